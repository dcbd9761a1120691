"""Rates with a narrow peak in a total or the environment. A newborn leaves 0.5 + 1.5 × peak offspring, so there is an
equilibrium on each flank, where the peak is 1/3."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import extended

import jaxpop
from jaxpop.core.features import feature_count

BELL = np.sqrt(np.log(3))
# The formula, and the distance of the equilibria from K in units of w.
PEAKS = {
    "bell": ("exp(-(P - K)^2 / w^2)", BELL),
    "Lorentzian": ("w^2 / (w^2 + (P - K) * (P - K))", np.sqrt(2)),
    "tent": ("max(0, 1 - abs(P - K) / w)", 2 / 3),
    "window": ("(K - w < P < K + w) * (1 - ((P - K) / w)^2)", np.sqrt(2 / 3)),
    "two steps": ("(1 + tanh((P - K) / w)) * (1 - tanh((P - K) / w))", np.arccosh(np.sqrt(3))),
}


@cache
def peaked(rate, peak):
    gain = f"(0.5 + 1.5 * {peak})"
    rates = {"fertility": f"mu * {gain}", "mortality": "mu"}
    if rate == "mortality":
        rates = {"fertility": "mu", "mortality": f"mu / {gain}"}
    return jaxpop.models.custom({"K": 20, "w": 1, "mu": 0.3}, variable="a", end=np.inf, growth=1, **rates)


def places(seed, count):
    rng = np.random.default_rng(seed)
    centres = 10 ** rng.uniform(-4, 9, count)
    return centres, centres * np.geomspace(0.2, 1e-4, count)


def flanks(model, centre, width, total="P"):
    found = jaxpop.equilibria(model, {"K": centre, "w": width})
    return np.sort(found[total][: int(found.count)])


@pytest.mark.parametrize(
    "case",
    [
        ("fertility", "bell"),
        ("mortality", "bell"),
        *extended(*((rate, shape) for rate in ("fertility", "mortality") for shape in list(PEAKS)[1:])),
    ],
    ids=str,
)
def test_both_equilibria_on_a_narrow_peak(case):
    peak, distance = PEAKS[case[1]]
    for centre, width in zip(*places(1, 5), strict=True):
        found = (flanks(peaked(case[0], peak), centre, width) - centre) / width
        np.testing.assert_allclose(found, [-distance, distance], rtol=1e-4)


@pytest.mark.extended
def test_a_peak_between_two_steep_powers():
    model = peaked("mortality", "4 / (1 + (K / P)^(K / w)) / (1 + (P / K)^(K / w))")
    for centre in np.geomspace(1, 1e3, 40)[3::11]:
        expected = centre * np.exp(3e-3 * np.arccosh(5) * np.array([-1, 1]))
        np.testing.assert_allclose(flanks(model, centre, 3e-3 * centre), expected, rtol=1e-7)


def test_a_python_rate_that_peaks_at_one_level_of_food():
    model = jaxpop.models.custom(
        {"K": 0.3, "w": 1e-3, "mu": 0.3},
        variable="a",
        end=np.inf,
        growth=1,
        fertility="mu",
        mortality=lambda R, K, w, mu: mu / (0.5 + 1.5 * jnp.exp(-(((R - K) / w) ** 2))),
        environment={"R": "1 - R - R * P"},
        initial={"density": "exp(-a)", "R": 1},
    )
    np.testing.assert_allclose(flanks(model, 0.3, 1e-3, "R"), 0.3 + 1e-3 * BELL * np.array([-1, 1]), rtol=1e-8)


@pytest.mark.parametrize("rate", ["fertility", *extended("mortality")])
def test_a_sweep_keeps_the_pair_at_every_point(rate):
    grid = {"K": np.linspace(10, 30, 30), "w": np.geomspace(0.004, 2, 30)}
    result = jaxpop.sweep(peaked(rate, PEAKS["bell"][0]), grid, outputs=["equilibria"])
    assert (result["n_equilibria"] == 2).all()
    for slot, side in enumerate((-1, 1)):
        expected = result["K"] + side * BELL * result["w"]
        assert abs(result["equilibrium_P"].isel(equilibrium=slot) / expected - 1).max() < 5e-7


@pytest.mark.extended
def test_a_peak_that_only_traced_parameters_make_narrow():
    model = peaked("mortality", PEAKS["bell"][0])
    found = jax.jit(lambda w: jaxpop.equilibria(model, {"w": w})["P"][:2])(0.01)
    np.testing.assert_allclose(found, 20 + 0.01 * BELL * np.array([-1, 1]), rtol=1e-7)


@pytest.mark.extended
@pytest.mark.parametrize(
    "fertility",
    [
        "0.05 + 3 * exp(-((a - 7.3 - P / 10) / w)^2) / (w * sqrt(pi))",
        lambda a, P, w: 0.05 + 3 * jnp.exp(-(((a - 7.3 - P / 10) / w) ** 2)) / (w * np.sqrt(np.pi)),
    ],
    ids=["formula", "function"],
)
def test_breeding_near_one_age_that_crowding_delays(fertility):
    model = jaxpop.models.custom({"w": 0.01}, variable="a", end=40, growth=1, mortality=0.1, fertility=fertility)
    age = 10 * (np.log(3 / (1 + 0.5 * np.expm1(-4))) + (0.1 * 0.01) ** 2 / 4)
    np.testing.assert_allclose(jaxpop.equilibria(model)["P"][0], 10 * (age - 7.3), rtol=1e-7)


@pytest.mark.parametrize("crowding", ["1 / (1 + P / K)", "exp(-P / K)", "P / (K^2 + P^2)", "where(P > 0, K / P, 1)"])
def test_gentle_responses_cost_nothing(crowding):
    assert feature_count(peaked("fertility", crowding)) == 0


def test_a_python_rate_may_use_a_function_with_its_own_derivative():
    """Lifetime offspring are b ∫ (a − 1) exp(−a) da / (1 + P) = b / (e (1 + P)), from age 1 on."""
    fertility = jaxpop.rate(lambda a, b, P: b * jax.nn.relu(a - 1) / (1 + P), breaks=[1])
    model = jaxpop.models.custom({"b": 9.0}, variable="a", mortality=1, fertility=fertility)
    assert jaxpop.equilibria(model)["P"][0] == pytest.approx(9 / np.e - 1, rel=1e-6)
