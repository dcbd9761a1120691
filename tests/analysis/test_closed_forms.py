"""Demography, equilibria and roots against closed forms, at the edges of what a model may be."""

import math

import mutualists
import numpy as np
import pytest
from conftest import load_case
from scipy.optimize import brentq
from scipy.special import lambertw

import jaxpop
from jaxpop import Stage
from jaxpop.models import custom

# Nicholson's blowflies: dA/dt = b A(t − T) exp(−A(t − T) / N0) − delta A.
BLOWFLIES, _ = load_case("nicholson_hopf")
ALLEE = custom(
    {"b": 3.0, "scale": 1.0, "c": 0.3},
    variable="a",
    end=5,
    growth=1,
    mortality="c / (5 - a)",
    fertility="b * (P / scale) / (1 + (P / scale)^2)",
)


def blowfly_roots(b, delay, delta, count):
    gain = delta * (1 - math.log(b / delta))
    return lambertw(gain * delay * math.exp(delta * delay), np.arange(count)) / delay - delta


def hopf_point(delay, delta):
    frequency = brentq(lambda w: delta * math.sin(w * delay) + w * math.cos(w * delay), 1e-9, math.pi / delay)
    return delta * math.exp(1 + math.hypot(1, frequency / delta)), frequency


@pytest.mark.parametrize("seed", range(4))
def test_demography_with_a_delay(seed):
    b, delay, delta = np.random.default_rng(seed).uniform([0.02, 1, 0.05], [6, 20, 0.5])
    params = {"b": b, "maturation_size": delay, "delta": delta}
    rate = lambertw(b * delay * math.exp(delta * delay)).real / delay - delta
    assert jaxpop.reproduction_number(BLOWFLIES, params) == pytest.approx(b / delta, rel=1e-9)
    assert jaxpop.growth_rate(BLOWFLIES, params) == pytest.approx(rate, rel=1e-8)
    assert jaxpop.generation_time(BLOWFLIES, params) == pytest.approx(math.log(b / delta) / rate, rel=1e-8)


def test_profiles_and_reproductive_value():
    size, rate = np.array([0, 5, 13.9, 14.1, 40]), float(jaxpop.growth_rate(BLOWFLIES))
    survival = np.exp(-0.16 * np.maximum(size - 14, 0))
    total = -math.expm1(-14 * rate) / rate + math.exp(-14 * rate) / (rate + 0.16)
    profile = jaxpop.stable_profile(BLOWFLIES, None, size)["density"]
    np.testing.assert_allclose(profile, survival * np.exp(-rate * size) / total, rtol=1e-6)
    value = jaxpop.reproductive_value(BLOWFLIES, None, size)["density"]
    np.testing.assert_allclose(value, np.exp(rate * np.minimum(size, 14)), rtol=1e-6)
    (steady,) = jaxpop.equilibrium_profiles(BLOWFLIES, None, size)["density"]
    np.testing.assert_allclose(steady, 0.16 * 440 * math.log(6 / 0.16) * survival, rtol=1e-6)


def test_reproductive_value_up_to_a_singular_end():
    model = custom({}, variable="a", end=5, growth=1, mortality="1 / (5 - a)", fertility=0.4)  # R0 is 1
    ages = np.linspace(0, 5, 6)
    np.testing.assert_allclose(jaxpop.reproductive_value(model, None, ages)["density"], 1 - ages / 5, atol=1e-6)


def test_roots_and_their_derivatives():
    found = jaxpop.stability(BLOWFLIES, roots=3, sensitivities=True)
    (spectrum,) = found.equilibria
    assert spectrum.stable is False and found.extinction.stable is False
    np.testing.assert_allclose(spectrum.roots, blowfly_roots(6, 14, 0.16, 3), atol=1e-7)
    for name, step in {"b": (1e-5, 0, 0), "maturation_size": (0, 1e-5, 0), "delta": (0, 0, 1e-5)}.items():
        ahead, behind = (blowfly_roots(*np.array([6, 14, 0.16]) + sign * np.array(step), 1)[0] for sign in (1, -1))
        assert spectrum.sensitivity[name] == pytest.approx((ahead - behind) / 2e-5, rel=1e-5)


@pytest.mark.parametrize(("factor", "stable"), [(0.999, True), (1, None), (1.001, False)])
def test_a_root_on_the_axis_is_not_called(factor, stable):
    assert jaxpop.stability(BLOWFLIES, {"b": factor * hopf_point(14, 0.16)[0]}, roots=1).equilibria[0].stable is stable


@pytest.mark.extended
def test_a_hopf_curve():
    diagram = jaxpop.bifurcate(BLOWFLIES, None, "b", (0.1, 6), second=("delta", (0.14, 0.18)), samples=9)
    assert [point.type for point in diagram.points] == ["branch", "hopf"]
    assert diagram.points[0].parameter == pytest.approx(0.16, rel=1e-6)
    (curve,) = diagram.curves
    assert (curve.second.min(), curve.second.max()) == pytest.approx((0.14, 0.18))
    exact = np.array([hopf_point(14, delta) for delta in curve.second])
    np.testing.assert_allclose(np.stack([curve.parameter, curve.frequency], 1), exact, rtol=1e-5)


def allee_pair(b, c=0.3):
    half = b * 5 / (1 + c) / 2
    return np.array([half - math.sqrt(half**2 - 1), half + math.sqrt(half**2 - 1)])


def test_a_fold_curve():
    model = custom({"b": 3.0, "end": 2.0}, end="end", growth=1, mortality=0, fertility="b * P / (1 + P^2)")
    (curve,) = jaxpop.bifurcate(model, None, "b", (0.8, 1.25), second=("end", (1.8, 2.2)), samples=9).curves
    assert curve.type == "fold" and np.ptp(curve.second) == pytest.approx(0.4)
    np.testing.assert_allclose(curve.parameter, 2 / curve.second, rtol=1e-5)


@pytest.mark.parametrize("distance", [1e-4, 1e-6])
def test_both_equilibria_next_to_a_fold(distance):
    found = jaxpop.equilibria(ALLEE, {"b": 0.52 * (1 + distance)})
    np.testing.assert_allclose(found["P"][found.mask], allee_pair(0.52 * (1 + distance)), rtol=1e-6)
    assert jaxpop.equilibria(ALLEE, {"b": 0.52 * (1 - distance)}).count == 0


@pytest.mark.parametrize("scale", [1e-6, 1, 1e9])
@pytest.mark.parametrize("c", [0.05, 0.3, 4])
def test_any_scale_of_population_and_any_divergence_of_mortality(scale, c):
    found = jaxpop.equilibria(ALLEE, {"scale": scale, "c": c})
    np.testing.assert_allclose(found["P"][found.mask], scale * allee_pair(3, c), rtol=1e-7)


def test_many_equilibria_alternate_in_stability():
    def excess(total):
        return (1.2 + 0.5 * np.sin(total)) * np.exp(-total / 30) - 1

    model = custom({}, variable="a", growth=1, mortality=1, fertility="(1.2 + 0.5 * sin(P)) * exp(-P / 30)")
    grid = np.linspace(0, 30, 301)
    exact = [brentq(excess, grid[k], grid[k + 1]) for k in np.flatnonzero(np.diff(np.sign(excess(grid))))]
    found = jaxpop.stability(model, roots=1).equilibria
    assert [each.totals["P"] for each in found] == pytest.approx(exact, rel=1e-8)
    assert [each.stable for each in found] == [True, False, True, False, True]
    with pytest.raises(jaxpop.SolverError, match="Raise max_equilibria"):
        jaxpop.equilibria(model, max_equilibria=4)


def test_fertility_that_overflows_in_a_crowd():
    found = jaxpop.equilibria(custom({}, growth=1, mortality=1, fertility="0.5 * exp(0.01 * P)"))
    assert found["P"][found.mask].tolist() == pytest.approx([100 * math.log(2)])


def test_growth_that_fades_before_the_end_of_an_infinite_range():
    model = custom({"b": 3, "mu": 0.2, "L": 1}, growth="L - s", mortality="mu", fertility="b * s / (1 + P)")
    assert jaxpop.reproduction_number(model) == pytest.approx(3 / (0.2 * 1.2), rel=1e-7)
    assert jaxpop.growth_rate(model) == pytest.approx(max(np.roots([1, 1.4, 0.24 - 3])), rel=1e-7)
    assert jaxpop.equilibria(model, {"L": 1.7})["P"][0] == pytest.approx(1.7 * 12.5 - 1, rel=1e-7)


def test_growth_that_halts_at_maturity():
    adult = "where(s >= 3, 1, 0)"
    model = custom(
        {},
        end=5,
        integrals={"A": adult},
        growth=f"1 - {adult}",
        mortality=f"2 * {adult}",
        fertility=f"30 * exp(-A) * {adult}",
    )
    (spectrum,) = jaxpop.stability(model, roots=1).equilibria
    assert spectrum.totals["A"] == pytest.approx(math.log(15), rel=1e-8)
    assert spectrum.roots[0] == pytest.approx(blowfly_roots(30, 3, 2, 1)[0], abs=1e-7)


def test_no_fertility_no_mortality_and_immigration():
    model = custom(
        {"b": 2.0, "floor": 0.0, "arrivals": 0.0},
        variable="a",
        growth=1,
        mortality="floor + 0.01 * P",
        fertility="b",
        immigration="arrivals",
    )
    assert jaxpop.reproduction_number(model) == math.inf and np.isnan(jaxpop.growth_rate(model))
    assert jaxpop.equilibria(model)["P"][0] == pytest.approx(200)
    barren = {"b": 0.0, "floor": 0.1}
    assert jaxpop.reproduction_number(model, barren) == 0 and jaxpop.equilibria(model, barren).count == 0
    assert jaxpop.equilibria(model, barren | {"arrivals": 6.0})["P"][0] == pytest.approx(20)


def test_two_species_that_are_lotka_and_volterra_in_disguise():
    stages = {
        "prey": Stage("a", mortality="0.2 + 0.1 * hunters", fertility="1.2 - prey / 11", inflow="eggs"),
        "hunters": Stage("a", mortality=0.3, fertility="0.1 * prey", inflow="cubs"),
    }
    together, alone = jaxpop.stability(custom({}, stages=stages), roots=1).equilibria
    assert (alone.totals["prey"], alone.totals["hunters"], alone.roots[0]) == pytest.approx((11, 0, 0.8))
    assert (together.totals["prey"], together.totals["hunters"]) == pytest.approx((3, 80 / 11))
    exact = np.linalg.eigvals([[-3 / 11, -0.3], [8 / 11, 0]])[0]
    assert together.stable and together.roots[0] == pytest.approx(exact, abs=1e-7)


def test_two_that_can_only_persist_together():
    found = jaxpop.equilibria(mutualists.MODEL)
    np.testing.assert_allclose(found["P"][found.mask], mutualists.equilibria(2), rtol=1e-8)


def test_nine_resources_that_are_alike_act_as_one():
    """The matrices are then too large to be written out."""

    def analysis(count):
        names = [f"food{index}" for index in range(count)]
        model = custom(
            {"b": 0.5},
            variable="a",
            end=40,
            environment={name: f"2 - {name} - 0.3 * {name} * P" for name in names},
            initial=dict.fromkeys(names, 1),
            growth=1,
            mortality=0.3,
            fertility=f"where(a > 2, b * ({' + '.join(names)}) / {count}, 0)",
        )
        (found,) = jaxpop.analyze(model)["equilibria"]
        return [found["P"], found["food0"], found["sensitivity"]["P"]["b"], *found["roots"][0]]

    assert analysis(9) == pytest.approx(analysis(1), rel=1e-7)


@pytest.mark.parametrize("seasons", [None, {"period": 3}], ids=["constant", "seasonal"])
def test_immigrants_are_nobodys_offspring_however_crowding_deters_them(seasons):
    """Those whom only residents attract do count, since they decide whether a rare population grows."""
    rates = {"variable": "a", "mortality": 0.5, "fertility": 0.2, "seasons": seasons}
    model = custom({"settling": 1.0, "pull": 0.0}, immigration="settling * exp(-P) + pull * P", **rates)
    assert jaxpop.reproduction_number(model) == pytest.approx(0.4, rel=1e-6)
    assert jaxpop.growth_rate(model) == pytest.approx(-0.3, rel=1e-6)
    assert jaxpop.reproduction_number(model, {"settling": 0, "pull": 0.1}) == pytest.approx(0.6, rel=1e-6)


def test_a_power_law_of_recruitment_has_no_finite_r0():
    rates = {"variable": "a", "mortality": 0.5, "fertility": 1, "births": "offspring^power"}
    result = jaxpop.sweep(
        custom({"power": 1.0}, **rates), {"power": [0.5, 0.95, 1, 1.05]}, outputs=["R0", "growth_rate"]
    )
    assert result["R0"].values == pytest.approx([np.inf, np.inf, 2, 0])
    assert result["growth_rate"].values == pytest.approx([np.nan, np.nan, 0.5, np.nan], nan_ok=True)
    with pytest.raises(jaxpop.SolverError):  # the limit is 2, but at no density that floats can hold
        jaxpop.reproduction_number(custom({}, **rates | {"births": "offspring / (1 + P^0.03)"}))
    with pytest.raises(jaxpop.SolverError):
        jaxpop.reproduction_number(custom({"power": 0.8}, seasons={"period": 1}, **rates))


def test_analyze_says_when_the_environment_cycles_by_itself():
    """A Rosenzweig-MacArthur pair cycles once the capacity passes 1 + 2 R, with R = 3/7 at rest."""
    environment = {"R": "R * (1 - R / K) - R * Z / (1 + R) - 0.1 * R * P", "Z": "Z * (R / (1 + R) - 0.3)"}
    rates = {"variable": "a", "mortality": 0.5, "fertility": "2 * R", "initial": {"R": 1, "Z": 1}}
    model = custom({"K": 1.0}, environment=environment, **rates)
    for capacity in (1.8, 1.9):
        report = jaxpop.analyze(model, {"K": capacity})
        assert report["R0"] == pytest.approx(12 / 7)
        assert any("oscillates" in note for note in report["notes"]) == (capacity > 13 / 7)
