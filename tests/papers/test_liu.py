"""Liu (2017): closed forms, theorems, and the paper's equations against the general solver."""

import math

import numpy as np
import pytest
from conftest import load_case
from scipy.special import lambertw

import jaxpop
from jaxpop import InputError
from jaxpop.models.catalogue import TEMPLATES
from jaxpop.papers import liu

GROWING, KNOWN = load_case("juvenile_adult_growing")
# Age is −log(1 − slow s) / slow. The initial densities are multiples of those that a unit of births sustains.
CONSTANT = TEMPLATES["juvenile_adult"].build(
    {"birth_size": 0, "maturation_size": 1, "max_age": math.inf, "slow": 0.5, "m": 0.1, "v": 2, "b": 6, "h": 1}
    | {"young": 0, "old": 0, "flat": 0},
    {
        "growth": "1 - slow * s",
        "juvenile_mortality": "m",
        "adult_mortality": "v",
        "fertility": "b",
        "male_fraction": 0.5,
        "mating": "(M + 1e-300) / (h + M + 1e-300)",
    },
    {
        "juveniles": "young * (1 - slow * s)^(m / slow - 1) + flat",
        "adults": "old * (1 - slow * maturation_size)^(m / slow) * exp(-v * a)",
    },
)


def passage(params):
    """The delay, the survival through it, and the births at equilibrium."""
    p = CONSTANT.params | params
    delay = -math.log(1 - p["slow"]) / p["slow"]
    survival = math.exp(-p["m"] * delay)
    return delay, survival, p["h"] / (p["b"] * survival / p["v"] - 1) * 2 * p["v"] / survival


def test_maturation_and_the_characteristic_function():
    delay, survival, _ = passage({})
    assert liu.maturation(CONSTANT) == pytest.approx((delay, survival, 0.5), rel=1e-9)
    root = np.array([0, 1.5, -1 + 9j])
    exact = 1 - 6 * survival * np.exp(-root * delay) / (root + 2)
    np.testing.assert_allclose(liu.characteristic(CONSTANT, None, root), exact, rtol=1e-9)
    at_zero, at_rate = liu.characteristic(GROWING, None, [0, KNOWN["analyze"]["growth_rate"]])
    assert (1 - at_zero, 1 - at_rate) == pytest.approx((KNOWN["analyze"]["R0"], 1), rel=1e-8)


@pytest.mark.parametrize("seed", range(2))
def test_roots_are_the_branches_of_lamberts_function(seed):
    """With theorem 4.1: the real root leads, and has the sign of R0 − 1."""
    rng = np.random.default_rng(seed)
    params = {"slow": rng.uniform(0.3, 0.9), "v": rng.uniform(3, 4), "b": rng.uniform(*[(1.5, 3), (5, 30)][seed % 2])}
    delay, survival, _ = passage(params)
    exact = lambertw(params["b"] * survival * delay * math.exp(params["v"] * delay), np.arange(4)) / delay - params["v"]
    found = liu.roots(CONSTANT, params, 4)
    np.testing.assert_allclose(found, exact, atol=1e-8)
    assert (found[0].real > 0) == (params["b"] * survival > params["v"]) == bool(seed % 2)


def test_roots_stop_where_the_transform_diverges():
    found = liu.roots(CONSTANT, {"v": 0.3, "b": 3}, 6)
    assert found.size < 6 and found.real.min() > -0.3


def test_roots_are_those_of_the_general_solver_with_unlimited_mates():
    general = jaxpop.stability(CONSTANT, {"h": 0}, roots=2).extinction.roots
    np.testing.assert_allclose(liu.roots(CONSTANT, None, 2), general, atol=1e-6)


@pytest.mark.parametrize("name", ["juvenile_adult_growing", "juvenile_adult_no_juveniles"])
def test_renewal_system_matches_the_reference_run(name):
    model, known = load_case(name)
    run = liu.renewal(model, None, known["simulate"]["time"])
    for total in "PJAM":
        np.testing.assert_allclose(run[total], known["simulate"][total], atol=1e-6 * run[total].max())


def test_renewal_system_has_the_closed_form_of_the_first_delay():
    delay, survival, _ = passage({})
    times = np.array([0, 0.5, 1, 1.3, 1.9]) * delay
    run = liu.renewal(CONSTANT, {"young": 3, "h": 0}, times)
    # Founders mature at a steady rate, and so adults rise as 1 − exp(−v t). Their young follow one delay later.
    adults = 3 * survival / 2 * -np.expm1(-2 * np.where(times > delay, times - delay, times))
    np.testing.assert_allclose(run["A"][:3], adults[:3], atol=1e-6)
    np.testing.assert_allclose(run["B"][[0, 1, 3, 4]], np.append([3, 3], 6 * adults[3:]) * survival / 0.5, rtol=1e-6)


def test_growth_is_exponential_towards_the_asymptotic_profiles():
    """Theorems 4.2 and 4.3. Growth is not faster than exponential."""
    params, x = {"young": 9, "old": 2}, {"juveniles": [0, 0.4, 1], "adults": [0.1, 3.0]}
    times = np.array([38, 42])
    run, discount = liu.renewal(CONSTANT, params, times, rtol=1e-4), np.exp(-liu.roots(CONSTANT, None, 1).real * times)
    np.testing.assert_allclose(run["B"] * discount, liu.amplitude(CONSTANT, params, rtol=1e-4), rtol=2e-4)
    general = jaxpop.stable_profile(CONSTANT, params, x)
    for name, limit in liu.asymptotic_profiles(CONSTANT, params, x, rtol=1e-4).items():
        np.testing.assert_allclose(limit, general[name] * run["P"][1] * discount[1], rtol=2e-4)


@pytest.mark.extended
def test_amplitude_with_unlimited_mates():
    # Only adults at first: F(t) = b A(0) exp(−v t), and the mean age of mothers is τ + 1 / (α + v).
    params = {"old": 5, "h": 0}
    (delay, survival, _), rate = passage(params), liu.roots(CONSTANT, params, 1)[0].real
    births = 6 * (5 * survival / 2) / (rate + 2) / (delay + 1 / (rate + 2))
    matured = births * survival * math.exp(-rate * delay)
    assert liu.amplitude(CONSTANT, params) == pytest.approx(matured / 0.5, rel=1e-6)
    profiles = liu.asymptotic_profiles(CONSTANT, params, [-1, 0, 2], rtol=1e-4)
    np.testing.assert_allclose(profiles["juveniles"], [0, births, 0], rtol=1e-4)
    np.testing.assert_allclose(profiles["adults"], [0, matured, matured * math.exp(-2 * (rate + 2))], rtol=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_the_equilibrium_separates_extinction_from_growth(seed):
    """Theorems 3.1 to 3.4, with both stages compared with their equilibrium densities."""
    rng = np.random.default_rng(seed)
    params = {"slow": rng.uniform(0.1, 0.6), "v": rng.uniform(1, 2), "b": rng.uniform(5, 9), "m": rng.uniform(0, 0.3)}
    births = passage(params)[2]

    def change(low, high, **changes):
        young, old = births * rng.uniform(low, high, 2)
        first, last = liu.renewal(CONSTANT, params | {"young": young, "old": old} | changes, [0, 30], rtol=1e-2)["P"]
        return last / first

    assert change(1, 1) == pytest.approx(1, rel=1e-2)
    assert change(0.5, 0.9) < 1e-6
    assert change(1.1, 1.5) > 100
    assert change(1e3, 1e4, b=params["v"] / 2) < 1e-3


def test_theorem_3_3_fails_if_only_the_adults_are_bounded():
    params = {"slow": 0.9, "b": 4}
    above = 1.2 * passage(params)[2]
    assert liu.renewal(CONSTANT, params | {"old": above}, [0, 30], rtol=1e-2)["P"][1] < 1e-6
    assert liu.renewal(CONSTANT, params | {"old": above, "young": above}, [0, 30], rtol=1e-2)["P"][1] > 5 * above


def test_theorem_3_2_fails_with_the_printed_bound_on_juveniles():
    # (A7) allows δ J*(s2) at every size. Where growth slows, that is far more than J*(s).
    params = {"slow": 0.9, "m": 0}
    allowed = 0.9 * passage(params)[2] / 0.1
    first, last = liu.renewal(CONSTANT, params | {"flat": allowed}, [0, 30], rtol=1e-2)["P"]
    assert last > 100 * first


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: liu.roots(jaxpop.models.two_sex()), "for the juvenile_adult model"),
        (lambda: liu.roots(CONSTANT, None, 0), "count"),
        (lambda: liu.roots(CONSTANT, {"b": 0}), "no growth rate"),
        (lambda: liu.maturation(CONSTANT, {"slow": 1}), "nobody matures"),
        (lambda: liu.characteristic(CONSTANT, None, math.nan), "finite numbers"),
        (lambda: liu.renewal(CONSTANT, None, [-1]), "at least 0"),
        (lambda: liu.amplitude(CONSTANT, {"old": 0.1}), "dies out"),
        (lambda: liu.amplitude(CONSTANT, {"b": 1, "old": 50}), "R0 is not above 1"),
        (lambda: liu.amplitude(GROWING.replace(mating="2 * M / (1 + M)")), "tends to 2"),
        (lambda: liu.asymptotic_profiles(GROWING, None, {"adult": [1]}), "Did you mean 'adults'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
