"""`fate` and `critical_multiple`, on models whose totals obey equations with known solutions."""

import math
from itertools import pairwise

import numpy as np
import pytest
from conftest import load_case
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import jaxpop
from jaxpop.engines import verdicts
from jaxpop.engines.envelope import LOOPS, WINDOWS, Envelope
from jaxpop.models import custom

# With rates free of age, P' = (b season P / (P + mates) / (1 + P / K) − 1) P.
PLAIN = {"b": 1.5, "K": 100.0, "mates": 0.0, "start": 50.0}
RATES = {"variable": "a", "end": 40, "growth": 1, "mortality": 1, "initial": {"density": "start * exp(-a)"}}
CROWDING = "where(mates > 0, P / (P + mates), 1) / (1 + P / K)"
LOGISTIC = custom(PLAIN, fertility=f"b * {CROWDING}", **RATES)
SEASONAL = custom(
    PLAIN | {"swing": 0.5, "year": 1.0}, fertility=f"b * (1 + swing * sin(2 * pi * t / year)) * {CROWDING}", **RATES
)
BLOWFLIES = custom(
    {"p": 8.0, "d": 0.175, "tau": 15.0, "K": 100.0, "N0": 50.0},
    variable="a",
    growth=1,
    mortality="where(a > tau, d, 0)",
    integrals={"A": "a > tau"},
    births="p * A * exp(-A / K)",
    initial={"density": "where(a > tau, N0 * d * exp(-d * (a - tau)), N0 * d)"},
)
RICKER = custom(
    {"r": 1.0},
    variable="a",
    mortality=1,
    seasons={"period": 1},
    events={"spawning": {"time": 0.5, "offspring": "exp(1 + r - P)", "survival": 0}},
    initial={"density": "where(a < 1, 1, 0)"},
)
_SLOPE = math.log(8 / 0.175) - 1
HOPF = math.acos(-1 / _SLOPE) / math.sqrt(_SLOPE**2 - 1) / 0.175
ALLEE = {"b": 2.0, "mates": 10.0, "start": 1.0}
THRESHOLD = min(np.roots([1 / 100, -0.9, 10]))


@pytest.mark.parametrize(
    ("params", "horizon", "kind"),
    [
        ({}, 100, "steady"),
        ({"b": 0.8}, 100, "extinct"),
        ({"start": 0.0}, 100, "extinct"),
        ({"K": math.inf}, 100, "growing"),
        ({"start": 1e12}, 150, "steady"),
        ({"start": 1e12}, 20, "undecided"),  # the crash is not over
        ({"start": 1e-12}, 40, "undecided"),  # nor is the growth
        ({"b": 1.0}, 1000, "undecided"),  # P falls as 1 / t
        (ALLEE | {"start": 1e12}, 20, "undecided"),  # a rare population dies, but this one will stop at 77
        (ALLEE | {"start": 0.99 * THRESHOLD}, 100, "extinct"),
        (ALLEE | {"start": 1.01 * THRESHOLD}, 100, "steady"),
    ],
    ids=str,
)
def test_fates_of_a_logistic_population(params, horizon, kind):
    assert jaxpop.fate(LOGISTIC, params, horizon).kind == kind


@pytest.mark.parametrize("horizon", [40, 800, 1000, pytest.param(6400, marks=pytest.mark.extended)])
def test_a_yearly_cycle_is_found_at_any_horizon(horizon):
    def change(t, P):
        return (1.5 * (1 + 0.5 * np.sin(2 * np.pi * t)) / (1 + P / 100) - 1) * P

    exact = solve_ivp(change, (0, 61), [50.0], t_eval=np.linspace(60, 61, 2001), rtol=1e-9).y
    found = jaxpop.fate(SEASONAL, None, horizon)
    assert found.kind == "cycling"
    assert (found.period, found.amplitude) == pytest.approx((1, np.ptp(exact) / 2), rel=3e-3)


def test_a_seasonal_population_that_barely_changes_from_year_to_year_is_no_cycle():
    assert jaxpop.fate(SEASONAL, {"K": math.inf, "b": 1 - 1e-6}, 40).kind == "undecided"


@pytest.mark.parametrize("share", [0.9999, 0.999999])
def test_a_slow_decay_is_no_cycle(share):
    assert jaxpop.fate(BLOWFLIES, {"tau": share * HOPF, "N0": 382.0}, 1000).kind == "undecided"


def test_a_population_that_has_yet_to_breed_or_die_is_not_steady():
    waiting = BLOWFLIES.replace(density="where(a < 1, N0, 0)")
    assert jaxpop.fate(waiting, {"tau": 200.0}, 20).kind == "undecided"


def test_a_sweep_of_fates_agrees_with_the_characteristic_roots():
    """Nicholson's equation has one equilibrium, whose leading root is a value of Lambert's function."""
    rng = np.random.default_rng(3)
    p, tau = np.exp(rng.uniform(np.log([0.05, 1]), np.log([6, 14]), (150, 2))).T
    points = [{"p": one, "tau": other} for one, other in zip(p, tau, strict=True)]
    swept = jaxpop.sweep(BLOWFLIES, points, outputs=["fate"], times=[1500])
    kinds = np.array(verdicts.KINDS)[swept["fate"].values]
    root = lambertw(0.175 * (1 - np.log(p / 0.175)) * tau * np.exp(0.175 * tau)) / tau - 0.175
    expected = np.where(p < 0.175, "extinct", np.where(root.real < 0, "steady", "cycling"))
    decided = kinds != "undecided"
    assert not swept["status"].any() and decided.mean() > 0.85 and set(kinds[decided]) == set(expected)
    np.testing.assert_array_equal(kinds[decided], expected[decided])
    cycling = int(np.argmax(kinds == "cycling"))
    single = jaxpop.fate(BLOWFLIES, points[cycling], 1500)
    assert (single.period, single.amplitude) == pytest.approx(
        (swept["period"].values[cycling], swept["amplitude"].values[cycling]), rel=3e-3
    )


@pytest.mark.extended
def test_fates_on_the_cohort_engine():
    kinds = [jaxpop.fate(LOGISTIC, {"b": b}, 100, engine="cohorts").kind for b in (0.8, 1.5)]
    assert kinds == ["extinct", "steady"]


@pytest.mark.extended
def test_a_stable_equilibrium_is_steady_under_the_ripple_of_merging_cohorts():
    model, _ = load_case("custom_daphnia")
    assert jaxpop.stability(model).equilibria[0].stable and jaxpop.fate(model, None, 2000).kind == "steady"


@pytest.mark.extended
@pytest.mark.parametrize(("r", "years"), [(1.5, 1), (2.3, 2), (2.6, 4), (3.0, math.nan)])
def test_a_yearly_birth_pulse_has_the_periods_of_the_ricker_map(r, years):
    """Adults breed once and die. P before a pulse follows N ↦ N exp(r − N), and after it is e times the next N."""
    found = jaxpop.fate(RICKER, {"r": r}, 200)
    assert found.kind == ("undecided" if math.isnan(years) else "cycling")
    if found.kind == "cycling":
        orbit = [0.5]
        for _ in range(200):
            orbit.append(orbit[-1] * math.exp(r - orbit[-1]))
        amplitude = (math.e * max(orbit[-8:]) - min(orbit[-8:])) / 2
        assert (found.period, found.amplitude) == pytest.approx((years, amplitude), rel=2e-3)


def envelope_of(curve, horizon=200.0):
    """What the engine's time loop keeps, found here from dense samples."""
    times = np.linspace(0, horizon, 2000 * WINDOWS, endpoint=False)
    values = curve(times)
    windows = values.reshape(WINDOWS, -1)
    earlier = windows[3 * WINDOWS // 8 : WINDOWS // 2]
    above = values >= (earlier.min() + earlier.max()) / 2
    rises = np.flatnonzero(~above[:-1] & above[1:] & (times[1:] > horizon / 2))[::-1]
    loops = np.full((3, LOOPS), np.nan)
    loops[0, : min(rises.size, LOOPS)] = times[rises[:LOOPS]]
    for index, (end, start) in enumerate(pairwise(rises[: LOOPS + 1])):
        loops[1:, index] = values[start:end].min(), values[start:end].max()
    return Envelope(*(np.array([part]) for part in (windows.min(1), windows.max(1), *loops, values[0], values[-1])))


@pytest.mark.parametrize(
    ("curve", "kind", "period"),
    [
        (lambda t: 5 + 2 * np.sin(2 * np.pi * t / 7), "cycling", 7),
        (lambda t: 5 + 2 * np.sin(2 * np.pi * t) + 0.3 * np.sin(np.pi * t + 1), "cycling", 2),
        (lambda t: 5 + 2 * np.sin(2 * np.pi * t) + 0.3 * np.sin(2 * np.pi * t / 3), "cycling", 3),
        (lambda t: 5 + 2 * np.sin(2 * np.pi * t) + 0.05 * np.exp(-t / 90) * np.sin(np.pi * t + 1), "cycling", 1),
        (lambda t: 5 + np.sin(2 * np.pi * t) + np.sin(2 * np.pi * t / math.pi), "undecided", math.nan),
        (lambda t: 5 + np.sin(20 * t) * (1 + 0.2 * np.cos(2 * np.pi * t / 100)), "undecided", math.nan),
        (lambda t: 5 + np.exp(-t / 200) * np.sin(t), "undecided", math.nan),
        (lambda t: 5 + np.exp(-t / 10) * np.sin(t), "steady", math.nan),
        (lambda t: 5 + np.exp(-t / 15) + 1e-4 * np.exp((t - 200) / 5), "undecided", math.nan),
        (lambda t: np.exp(t / 20), "growing", math.nan),
        (lambda t: 1 - np.exp(-t / 300), "undecided", math.nan),
        (lambda t: np.exp(-t / 10), "extinct", math.nan),
    ],
)
def test_fates_of_known_curves(curve, kind, period):
    found = verdicts.classify(envelope_of(curve), 200.0, False)
    assert verdicts.KINDS[found.kind[0]] == kind
    assert found.period[0] == pytest.approx(period, rel=1e-3, nan_ok=True)


@pytest.mark.parametrize(
    ("params", "expected"),
    [(ALLEE, THRESHOLD), (ALLEE | {"start": 1e12}, THRESHOLD / 1e12), (ALLEE | {"b": 1.2}, math.inf), ({}, 0)],
    ids=str,
)
def test_the_critical_multiple(params, expected):
    assert jaxpop.critical_multiple(LOGISTIC, params, 120) == pytest.approx(expected, rel=1e-3, abs=0)


@pytest.mark.parametrize("horizon", [1, 10, 20])
def test_a_horizon_too_short_for_the_critical_multiple_is_refused(horizon):
    with pytest.raises(jaxpop.SolverError, match="Lengthen the horizon"):
        jaxpop.critical_multiple(LOGISTIC, ALLEE, horizon)


@pytest.mark.extended
def test_runs_that_fail_do_not_count_as_survivors():
    model = custom({}, end=4, growth=1, mortality=0.5, fertility="2 * sqrt(1 - t / 5)", initial={"density": 1})
    with pytest.raises(jaxpop.SolverError, match="Runs at the threshold fail"):
        jaxpop.critical_multiple(model, None, 50)
