"""The two engines: their order, what they conserve, and each as a check on the other."""

import math

import numpy as np
import pytest
from conftest import load_case
from scipy.integrate import quad, simpson

import jaxpop
from jaxpop import Hierarchy, SolverError
from jaxpop.core.formula import Lookup
from jaxpop.engines import accuracy
from jaxpop.engines.simulation import make_job
from jaxpop.models import custom


def run_at(model, params, times, engine, resolution, wrt=()):
    job = make_job(model, times, None, 1e-4, engine)._replace(wrt=wrt)
    values = {name: np.asarray(value, float) for name, value in (model.params | params).items()}
    solution = accuracy.attempt(job, engine, resolution, values, model.params)
    assert not solution.run.status.any()
    return (solution.run.totals, solution.slopes) if wrt else solution.run.totals


# Immigrants arrive at rate 1. Past size T their growth is `slow`, and they die at the rate `mu`.
QUEUE = custom(
    {"T": 1.0, "slow": 0.4, "mu": 0.5},
    end=10,
    growth="where(s < T, 1, slow)",
    mortality="where(s >= T, mu, 0)",
    fertility=0,
    immigration=1,
    initial={"density": 0},
)
TIMES = np.linspace(0, 6, 7)


def queue(T=1.0, mu=0.5):
    return np.minimum(TIMES, T) - np.expm1(-mu * np.maximum(TIMES - T, 0)) / mu


@pytest.mark.parametrize(
    ("params", "engine"),
    [({}, "galerkin"), ({"slow": 0.0}, "cohorts"), ({"mu": 1e5}, "cohorts"), ({"mu": 300.0, "slow": 0.0}, "cohorts")],
    ids=str,
)
def test_growth_that_jumps_or_halts_and_stiff_mortality(params, engine):
    run = jaxpop.simulate(QUEUE, params, TIMES, totals=["P"])
    exact = queue(mu=params.get("mu", 0.5))
    assert run.engine == engine and abs(run["P"] - exact).max() < 1e-4 * exact.max()


def test_the_galerkin_engine_refuses_what_it_cannot_solve():
    with pytest.raises(SolverError, match='engine="cohorts"'):
        jaxpop.simulate(QUEUE, {"slow": 0.0}, TIMES, totals=["P"], engine="galerkin")


def test_rates_that_change_and_jump_in_time():
    model = custom(
        {},
        growth=1,
        mortality="0.5 + where(3.3 < t < 4.1, 1, 0)",
        fertility="0.6 * (1 + sin(2 * pi * t))",
        initial={"density": "exp(-s)"},
    )
    exact = np.exp(0.1 * TIMES - np.clip(TIMES - 3.3, 0, 0.8))
    np.testing.assert_allclose(jaxpop.simulate(model, None, TIMES, rtol=1e-6)["P"], exact, atol=1e-6 * exact.max())


@pytest.mark.parametrize(("engine", "resolutions", "order"), [("galerkin", (8, 16), 3.8), ("cohorts", (16, 32), 3.8)])
def test_order_of_convergence(engine, resolutions, order):
    """A smooth solution: exp(r t) times the stable profile."""
    rate = 0.3
    lifetime = quad(lambda a: a * math.exp(-rate * a - a**2 / 4), 0, 4)[0]
    profile = f"exp(-{rate} * s - s^2 / 4)"
    model = custom({}, end=4, growth=1, mortality="s / 2", fertility=f"s / {lifetime}", initial={"density": profile})
    exact = quad(lambda a: math.exp(-rate * a - a**2 / 4), 0, 4)[0] * math.exp(rate * 5)
    coarse, fine = (abs(run_at(model, {}, [5.0], engine, each)["P"].item() - exact) for each in resolutions)
    assert math.log2(coarse / fine) > order


def test_a_pulse_keeps_its_number_and_width_over_a_hundred_widths():
    model = custom(
        {},
        end=110,
        growth=1,
        mortality=0,
        fertility=0,
        integrals={"first": "s", "second": "s^2"},
        initial={"density": "where(1 < s < 2, 3, 0)"},
    )
    number, first, second = (
        run_at(model, {}, [100.0], "cohorts", 16)[name].item() for name in ("P", "first", "second")
    )
    assert (number, first / number) == pytest.approx((3, 101.5), rel=1e-12)
    assert math.sqrt(12 * (second / number - (first / number) ** 2)) == pytest.approx(1, rel=1e-8)


@pytest.mark.extended
def test_growth_that_reverses_leaves_no_negative_density():
    """Everyone is carried back and forth, with no births or deaths, towards the size 2 + sin(t)."""
    model = custom(
        {},
        end=5,
        growth="2 + sin(t) - s",
        mortality=0,
        fertility=0,
        integrals={"mass": "s"},
        initial={"density": "where(3 < s < 4, 1, 0)"},
    )
    run = jaxpop.simulate(model, None, TIMES, densities=True, rtol=1e-3)
    exact = 2 + (np.sin(TIMES) - np.cos(TIMES)) / 2 + 2 * np.exp(-TIMES)
    assert run.engine == "cohorts" and run.densities["density"].min() >= 0
    np.testing.assert_allclose(run["mass"], exact, rtol=1e-3)


RANDOM = {"v": (0.5, 1.5), "T": (0.5, 3), "m": (0.05, 0.5), "jump": (0, 0.5), "b": (0.3, 2), "k": (0, 0.05)}
RICH = custom(
    {name: np.mean(bounds) for name, bounds in RANDOM.items()},
    end=30,  # nobody gets there, so deaths are the only loss
    hierarchies={"E": Hierarchy("P", below=0.3)},
    integrals={"deaths": "mortality"},
    environment={"R": "1 - R - k * R * P"},
    growth="v * (0.5 + R / 2) / (1 + k * E)",
    mortality="m + where(s < T, jump, 0) + k * P / 10",
    fertility="where(s >= T, b * R * sqrt(s), 0)",
    initial={"density": "where(s < 4, 4 - s, 0)", "R": 1},
)


@pytest.mark.extended
def test_the_engines_agree_and_balance_births_against_losses():
    rng, times = np.random.default_rng(7), np.linspace(0, 8, 161)
    params = {name: rng.uniform(*bounds, 6) for name, bounds in RANDOM.items()}
    galerkin, cohorts = run_at(RICH, params, times, "galerkin", 64), run_at(RICH, params, times, "cohorts", 48)
    assert accuracy.disagreement(galerkin, cohorts).max() < 3e-4
    for run in (galerkin, cohorts):
        gain = simpson(run["births"] - run["deaths"], x=times, axis=0)
        assert (abs(gain - (run["P"][-1] - run["P"][0])) < 2e-4 * simpson(run["births"], x=times, axis=0)).all()


@pytest.mark.parametrize("b", np.random.default_rng(0).uniform([26, 26.5, 27.3], [26.5, 27, 28]).round(3))
def test_a_perturbed_simulation_grows_or_decays_at_the_rate_of_the_leading_root(b):
    """The perturbation's ringing obeys a short recurrence, whose roots give the rate and the frequency."""
    model, _ = load_case("two_sex_cycles")
    params, times = {"b": b}, np.arange(0, 400.0)
    upper = jaxpop.stability(model, params, roots=1).equilibria[1]
    (profile,) = jaxpop.equilibrium_profiles(model, params, [0.0])["density"][1]
    start = STARTED.params | params | {"newborns": 1.0001 * profile}
    excess = np.diff(run_at(STARTED, start, times, "galerkin", 48)["P"].ravel())[200:]
    terms, *_ = np.linalg.lstsq(np.stack([excess[k : k - 6] for k in range(6)], 1), excess[6:], rcond=1e-5)
    seen = np.log(np.roots([1, *-terms[::-1]]).astype(complex))
    assert abs(seen - upper.roots[0]).min() < 0.02 * abs(upper.roots[0].real) + 1e-5


STARTED = load_case("two_sex_cycles")[0].replace(
    {"newborns": 1.0}, density="newborns * (1 - a / max_age) * exp(-m0 * a)"
)

# dP/dt = b P² / (1 + P²) − P, which has the threshold (b − sqrt(b² − 4)) / 2.
ALLEE = custom(
    {"b": 2.5, "scale": 1.0},
    growth=1,
    mortality=1,
    fertility="b * (P / scale) / (1 + (P / scale)^2)",
    initial={"density": "scale * exp(-s)"},
)


def test_populations_of_any_scale():
    small, large = (jaxpop.simulate(ALLEE, {"scale": scale}, TIMES)["P"] / scale for scale in (1e-6, 1e9))
    np.testing.assert_allclose(small, large, rtol=1e-10)


@pytest.mark.extended
def test_a_monthly_life_table_over_a_century():
    """From the stationary age distribution with R0 = 1, the population stays at the expectation of life."""
    ages = np.arange(1200) / 12
    hazards = (0.002 + 0.05 * np.exp(-ages) + 3e-5 * np.exp(ages / 10)) * np.random.default_rng(1).uniform(
        0.8, 1.2, 1200
    )
    before = np.append(0, np.cumsum(hazards) / 12)
    lifetime = (np.exp(-before[:-1]) * -np.expm1(-hazards / 12) / hazards).sum()
    tables = {"hazard": Lookup(ages, hazards, "step"), "cumulative": Lookup(np.append(ages, 100), before)}
    model = custom(
        {},
        variable="a",
        end=100,
        growth=1,
        mortality=jaxpop.rate("hazard(a)", tables=tables),
        fertility=1 / lifetime,
        initial={"density": jaxpop.rate("exp(-cumulative(a))", tables=tables)},
    )
    np.testing.assert_allclose(jaxpop.simulate(model, None, np.linspace(0, 100, 11), totals=["P"])["P"], lifetime, 1e-4)
