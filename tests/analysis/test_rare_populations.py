"""Rates that are 0 in a rare population, truly or by rounding. Mortality is 1/2, so P is twice the births."""

import jax
import numpy as np
import pytest
from conftest import extended
from pytest import approx
from scipy.optimize import brentq

import jaxpop
from jaxpop.models import custom

# Each with its births, as a function of x = P / K, over K. All have the slope b at 0.
LAWS = {
    "Skellam": ({"births": "K * (1 - exp(-offspring / K))"}, lambda x, b: -np.expm1(-b * x)),
    "Nicholson-Bailey": ({"fertility": "b * (1 - exp(-P / K)) / (P / K)"}, lambda x, b: -b * np.expm1(-x)),
    "May": ({"births": "K * (1 - (1 + offspring / K / 0.7)^-0.7)"}, lambda x, b: 1 - (1 + b * x / 0.7) ** -0.7),
    "in part": (
        {"births": lambda offspring, K: 0.01 * offspring + 0.99 * K * jax.numpy.log(1 + offspring / K)},
        lambda x, b: 0.01 * b * x + 0.99 * np.log1p(b * x),
    ),
}


def model_of(**rates):
    return custom({"b": 1.0, "K": 1.0}, **{"variable": "a", "mortality": 0.5, "fertility": "b"} | rates)


def equilibrium(law, b):
    return brentq(lambda x: law(x, b) - x / 2, 1e-3, 1e3, xtol=1e-14) if b > 0.5 else np.nan


@pytest.mark.parametrize("name", LAWS)
def test_a_law_that_rounds_to_zero_keeps_its_equilibrium(name):
    rates, law = LAWS[name]
    model, rng = model_of(**rates), np.random.default_rng(0)
    for b, capacity in zip([0.4, 0.52, 1, 30], 10 ** rng.uniform(-2, 10, 4), strict=True):
        found = jaxpop.equilibria(model, {"b": b, "K": capacity})
        assert found.count == (b > 0.5)
        assert found["P"][0] / capacity == approx(equilibrium(law, b), rel=1e-6, nan_ok=True)


@pytest.mark.parametrize("name", ["Skellam", *extended("Nicholson-Bailey", "May", "in part")])
def test_sweeps_and_diagrams_see_it_invade(name):
    rates, law = LAWS[name]
    model, b = model_of(**rates), np.linspace(0, 3, 30)
    result = jaxpop.sweep(model, {"b": b, "K": np.geomspace(1e-2, 1e9, 12)}, outputs=["equilibria", "stability"])
    exact = np.array([equilibrium(law, each) for each in b])[:, None] * result["K"].values
    assert result["equilibrium_P"].values[..., 0] == approx(exact, rel=1e-6, nan_ok=True)
    assert (result["extinction_stable"] == (result["b"] < 0.5)).all()
    assert [point.parameter for point in jaxpop.bifurcate(model, {}, "b", (0.1, 2)).points] == approx([0.5])


@pytest.mark.extended
def test_its_derivative_under_jit():
    rates, law = LAWS["Skellam"]
    slope = jax.jit(jax.grad(lambda b: jaxpop.equilibria(model_of(**rates), {"b": b})["P"][0]))(1.0)
    assert slope == approx((equilibrium(law, 1.0001) - equilibrium(law, 0.9999)) / 2e-4, rel=1e-6)


def test_a_parasitoid_whose_attacks_round_to_zero_can_invade():
    """Without it P is 1, where it grows at the rate `gain` - 0.5."""
    environment = {"wasps": "gain * P * (1 - exp(-wasps)) - 0.5 * wasps"}
    rates = {"variable": "a", "mortality": "0.5 + 0.5 * P + 0.1 * wasps", "fertility": 1, "initial": {"wasps": 1}}
    result = jaxpop.sweep(
        custom({"gain": 1.0}, environment=environment, **rates),
        {"gain": [0.4, 0.6]},
        outputs=["equilibria", "stability"],
    )
    assert result["n_equilibria"].values.tolist() == [1, 2]
    assert result["equilibrium_stable"].values[:, :2] == approx(np.array([[1, np.nan], [1, 0]]), nan_ok=True)


@pytest.mark.parametrize("breeding", ["(P > 0.1 * K)", "(1e-4 * (1e-3 * K < P <= 0.1 * K) + (P > 0.1 * K))"])
def test_an_equilibrium_beyond_a_density_below_which_nobody_breeds(breeding):
    model = model_of(fertility=f"b * {breeding} / (1 + P / K)")
    for capacity in (1e-5, 1, 1e8):
        assert jaxpop.equilibria(model, {"K": capacity})["P"][0] == approx(capacity, rel=1e-6)


def test_a_search_that_a_deadly_threshold_stops_says_so():
    """There is an equilibrium near P = 1, on a curve that does not join the rare population's."""
    model = model_of(mortality="0.5 + 0.5 * P + 1e3 * (P < 0.2)", fertility="b * (a > 0.01)")
    with pytest.raises(jaxpop.SolverError, match="may be missing"):
        jaxpop.equilibria(model)
