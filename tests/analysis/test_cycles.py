"""Periodic solutions and their branches, against maps and ODEs that some models reduce to, and against simulation."""

import json

import numpy as np
import pytest
from conftest import CASES, load_case
from pytest import approx
from scipy.integrate import solve_ivp

import jaxpop
from jaxpop import InputError
from jaxpop.cli import main
from jaxpop.models import custom

YEARLY = {"period": 1}
# Those aged 1 breed and then only crowd: x[n + 1] = b x[n] exp(−(own x[n] + (1 − own) x[n − 1]) / K).
RICKER = custom(
    {"b": 2.0, "K": 10.0, "own": 1.0},
    variable="a",
    end=2.5,
    seasons=YEARLY,
    mortality=0,
    integrals={"crowd": "where(a < 1.5, own, 1 - own)"},
    events={"brood": {"time": 0.25, "offspring": "b * (a < 1.5) * exp(-crowd / K)"}},
)


def assert_matches(cycle, known):
    assert (cycle.period, cycle.stable, cycle.accurate) == (approx(known["period"], rel=1e-6), known["stable"], True)
    assert cycle.multipliers[0] == approx(complex(*known["multipliers"][0]), abs=1e-5)
    for measure in {"min", "max", "mean"} & known.keys():
        assert {name: getattr(cycle, measure)[name] for name in known[measure]} == approx(known[measure], rel=2e-5)


def settled(model, params, start, cycle):
    """A simulation over the cycle's times, so many periods on. An event's own time is left out, for rounding."""
    return jaxpop.simulate(model, params, start * cycle.period + cycle.time[1::10], rtol=1e-5)


def test_the_ricker_map_has_its_multiplier_and_its_sensitivities():
    (cycle,) = jaxpop.cycles(RICKER, {"b": 5.0}, sensitivities=["b", "K"])
    births = 10 * np.log(5)
    assert (cycle.min["P"], cycle.mean["P"], cycle.max["P"]) == approx(births * np.array([2, 2.5, 3]), rel=1e-7)
    assert cycle.multipliers == approx([1 - np.log(5)], abs=1e-7)
    assert cycle.sensitivity["mean"]["P"] == approx({"b": 2.5 * 10 / 5, "K": 2.5 * np.log(5)}, rel=1e-6)
    assert cycle["P"][[0, 100]] == approx(births * np.array([2, 3]))
    assert jaxpop.cycles(RICKER, {"b": 0.9}) == []


def test_past_a_period_doubling_both_solutions_are_found():
    yearly, biennial = jaxpop.cycles(RICKER, {"b": 9.0})
    assert [(each.period, each.stable) for each in (yearly, biennial)] == [(1, False), (2, True)]
    x = [1.0]
    for _ in range(400):
        x.append(9 * x[-1] * np.exp(-x[-1] / 10))
    assert biennial.max["P"] == approx(sum(x[-2:]) + max(x[-2:]), rel=1e-6)
    assert biennial.multipliers[0] == approx(np.prod(1 - np.array(x[-2:]) / 10), abs=1e-6)


def test_delayed_crowding_gives_a_torus():
    diagram = jaxpop.bifurcate(RICKER, {"own": 0.0}, "b", (0.5, 4), samples=9)
    assert [(each.type, each.parameter) for each in diagram.points] == [("branch", approx(1)), ("torus", approx(np.e))]
    extinct, living = diagram.branches
    assert (extinct.stable == (extinct.parameter < 1 + 1e-6)).all()
    assert (living.stable == (living.parameter < np.e + 1e-5)).all()
    assert living.max["P"] == approx(30 * np.log(living.parameter), abs=1e-3)
    assert json.loads(json.dumps(diagram.to_dict()))["branches"][1]["min"]["P"] == living.min["P"].tolist()
    assert jaxpop.plot.bifurcation(diagram).axes[0].collections


def test_a_sweep_reports_the_stable_solution():
    result = jaxpop.sweep(RICKER, {"b": [0.5, 3.0]}, outputs="cycles", wrt="K")
    assert result["n_cycles"].values.tolist() == [0, 1]
    assert np.isnan(result["cycle_P_mean"][0])
    point = result.sel(b=3.0)
    assert (point["cycle_stable"], point["cycle_multiplier"]) == (1, approx(np.log(3) - 1))
    assert point["cycle_P"].sel(phase=0.5) == approx(30 * np.log(3))
    assert point["cycle_P_mean_sensitivity"].item() == approx(2.5 * np.log(3))
    assert jaxpop.plot.sweep(result).axes


@pytest.mark.extended
def test_a_perturbed_run_returns_at_the_rate_of_the_leading_multiplier():
    model, known = load_case("seasons_birth_pulse")
    (cycle,) = jaxpop.cycles(model)
    assert_matches(cycle, known["cycles"]["cycles"][0])
    gaps = np.asarray(jaxpop.simulate(model, None, np.arange(150.5, 160), rtol=1e-7)["P"]) - cycle["P"][100]
    assert abs(gaps[0]) > 1e-3
    assert (gaps[1:] * gaps[:-1] < 0).all()
    assert (np.diff(gaps)[8] / np.diff(gaps)[0]) ** (1 / 8) == approx(abs(cycle.multipliers[0]), abs=1e-4)


@pytest.mark.extended
def test_the_command(tmp_path, capsys):
    study, out, plot = CASES / "seasons_birth_pulse.toml", tmp_path / "cycles.csv", tmp_path / "cycles.png"
    assert main(["cycles", str(study), "--json", "--out", str(out), "--plot", str(plot)]) == 0
    (cycle,) = json.loads(capsys.readouterr().out)["cycles"]
    assert (cycle["multipliers"][0], cycle["sensitivity"]["period"]["b"]) == (approx([-0.9591372707, 0]), 0)
    assert len(out.read_text().splitlines()) > 200 and plot.exists()
    assert main(["cycles", str(study), "--set", "b=1", "--out", str(tmp_path / "none.nc")]) == 0
    assert "No periodic solution" in capsys.readouterr().out


@pytest.mark.extended
def test_nicholsons_cycle_scales_with_its_units():
    model, known = load_case("cycles_nicholson")
    (cycle,) = jaxpop.cycles(model, sensitivities=True)
    assert_matches(cycle, known["cycles"]["cycles"][0])
    slopes = cycle.sensitivity["period"]
    assert 14 * slopes["maturation_size"] - 3 * slopes["b"] - 0.16 * slopes["delta"] == approx(cycle.period, rel=1e-6)
    assert 440 * cycle.sensitivity["mean"]["A"]["N0"] == approx(cycle.mean["A"], rel=1e-6)


@pytest.mark.extended
def test_the_two_sex_cycle_outlives_both_equilibria():
    model, known = load_case("cycles_two_sex")
    points = {each.type: each.parameter for each in jaxpop.bifurcate(model, None, "b", (24, 27.5), cycles=True).points}
    for point in known["bifurcate"]["points"]:
        assert points[point["type"]] == approx(point["parameter"], rel=1e-6)
    assert points["cycle_fold"] < 25 < points["fold"]
    assert [cycle.stable for cycle in jaxpop.cycles(model, {"b": 25})] == [False, True]


@pytest.mark.extended
def test_a_cycle_with_growth_that_follows_the_food_solves_the_closed_equations():
    def change(_, state):
        number, length, surface, food = state
        fed = food / (1 + food)
        rates = [0.75 * fed * surface, fed * number - length, 2 * (fed * length - surface)] - 0.15 * state[:3]
        return np.append(rates, 0.5 * food * (1 - food / 25) - fed * surface)

    def one_period(state):
        return solve_ivp(change, (0, cycle.period), state, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]

    (cycle,) = jaxpop.cycles(load_case("custom_daphnia")[0], {"K": 25, "mu": 0.15})
    state = np.array([cycle["P"][0], 2.0, cycle["surface"][0], cycle["S"][0]])
    for _ in range(14):
        state = one_period(state)
    assert one_period(state) == approx(state, rel=1e-6)
    monodromy = np.array([(one_period(state + 1e-5 * e) - one_period(state - 1e-5 * e)) / 2e-5 for e in np.eye(4)])
    assert cycle.multipliers[0] == approx(np.sort(abs(np.linalg.eigvals(monodromy)))[-2], abs=1e-4)


MIXED = {
    "stocked fish whose maturity moves with the food": lambda: custom(
        {"rain": 1.0},
        start=0.1,
        seasons=YEARLY,
        integrals={"surface": "s^2"},
        environment={"R": "1 - R - R * surface"},
        growth="R * (2 - s)",
        mortality=1.2,
        fertility="where(s > 0.6, 3 * R * s, 0)",
        events={
            "spring": {"time": 0.23, "set": {"R": "R + rain"}, "survival": 0.8, "stock": {"number": 0.3, "s": 0.4}}
        },
        initial={"density": "exp(-5 * s)", "R": 1},
    ),
    "a hierarchy": lambda: jaxpop.models.hierarchical(
        {"max_size": 3, "alpha": 0.3, "rain": 1.0},
        seasons=YEARLY,
        growth=1,
        mortality="0.2 + 0.3 * E",
        fertility="rain * s * (1 + 0.8 * sin(2 * pi * t))",
        harvest=0.1,
        density="exp(-s)",
    ),
    "a predator": lambda: custom(
        {"rain": 1.0},
        variable="a",
        end=3,
        seasons=YEARLY,
        environment={"Y": "(P - 1.5) * Y"},
        events={"hunt": {"time": 0.55, "set": {"Y": "exp(-0.5) * Y"}}},
        mortality="0.2 + 0.5 * P + Y * (mod(t, 1) < 0.4)",
        fertility="where(a > 0.3, 3 * rain, 0)",
        initial={"density": "exp(-a)", "Y": 0.5},
    ),
}


@pytest.mark.extended
@pytest.mark.parametrize("name", list(MIXED)[:2])
def test_a_run_settles_on_the_stable_solution(name):
    model = MIXED[name]()
    (cycle,) = [each for each in jaxpop.cycles(model) if each.stable]
    run = settled(model, None, 50, cycle)
    for total in model.totals:
        assert run[total] == approx(cycle[total][1::10], rel=3e-4)


@pytest.mark.extended
def test_a_predator_invades_and_its_mean_has_the_derivative_that_differences_give():
    model = MIXED["a predator"]()
    cycle, alone = jaxpop.cycles(model, sensitivities=["rain"])
    assert (alone.max["Y"], alone.multipliers[0]) == (0, approx(np.exp(alone.mean["P"] - 2)))
    assert (cycle.stable, cycle.mean["P"]) == (True, approx(2))
    more, less = (jaxpop.cycles(model, {"rain": 1 + step}, near=cycle)[0].mean["Y"] for step in (5e-3, -5e-3))
    assert cycle.sensitivity["mean"]["Y"]["rain"] == approx((more - less) / 1e-2, rel=1e-3)


def test_what_cannot_be_solved_is_refused():
    life = {"seasons": YEARLY, "growth": "1 / (1 + P)", "mortality": 0.3}
    moult = {"moult": {"time": 0.5, "set": {"fat": "where(s > 1, 0, fat)"}}}
    with pytest.raises(InputError, match=r"events.moult.set.fat: .* tanh"):
        jaxpop.cycles(custom({}, events=moult, states={"fat": {"birth": 0, "change": 1}}, fertility=1, **life))
    life |= {"integrals": {"big": "s > 1"}, "events": {"brood": {"time": 0.5, "offspring": "b"}}}
    with pytest.raises(InputError, match=r"rates.mortality: this has a threshold in 'big'"):
        jaxpop.cycles(custom({"b": 2}, **life | {"mortality": "where(big > 1, 2, 1)"}))
    with pytest.raises(InputError, match=r"rates.mortality: bifurcate cannot follow .* 'big'"):
        jaxpop.bifurcate(custom({"b": 2}, **life | {"mortality": "0.1 * big^2"}), None, "b", (1, 3))
    with pytest.raises(InputError, match="depends on the time t"):
        jaxpop.cycles(custom({}, variable="a", mortality="1 + sin(t)", fertility=2))
    with pytest.raises(InputError, match="near: "):
        jaxpop.cycles(RICKER, near=1.0)
