"""Peaks and steps in age that fall between the nodes of an ordinary mesh, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import load_case

import jaxpop
from jaxpop import SolverError, Status
from jaxpop.models import custom


def peak(a, centre, width):
    return 0.001 + 20 * jnp.exp(-(((a - centre) / width) ** 2) / 2) / (width * math.sqrt(2 * math.pi))


PEAKED = custom({"centre": 20, "width": 3}, variable="a", growth=1, mortality="0.05 + P / 1e4", fertility=peak)


def offspring(centre, width, mortality=0.05):
    return 0.001 / mortality + 20 * np.exp(-mortality * centre + (mortality * width) ** 2 / 2)


@pytest.mark.parametrize("name", ["hard_breeds_at_28", "hard_peak_on_a_baseline"])
def test_a_species_that_breeds_near_one_age(name):
    model, known = load_case(name)
    report, known = jaxpop.analyze(model), known["analyze"]
    assert report["R0"] == pytest.approx(known["R0"], rel=1e-8)
    assert [each["P"] for each in report["equilibria"]] == pytest.approx([known["equilibria"][0]["P"]], rel=1e-8)


def test_a_sweep_follows_a_peak_that_moves_and_narrows():
    grid = {"centre": np.linspace(25, 70, 8), "width": np.geomspace(0.01, 3, 5)}
    result = jaxpop.sweep(PEAKED, grid, outputs=["R0", "equilibria"])
    exact = offspring(result["centre"], result["width"])
    np.testing.assert_allclose(result["R0"], exact, rtol=5e-7)
    np.testing.assert_array_equal(result["n_equilibria"], exact > 1)
    replacement = offspring(result["centre"], result["width"], 0.05 + result["equilibrium_P"] / 1e4)
    assert abs(replacement - 1).max() < 5e-7


def test_a_steep_step_beside_the_edge_of_a_panel():
    model = custom({}, variable="a", end=12, growth=1, mortality=0, fertility="1 + tanh((a - 5.003) / 0.0002)")
    assert jaxpop.reproduction_number(model) == pytest.approx(2 * (12 - 5.003), rel=1e-8)


def test_a_traced_peak_is_followed_or_flagged():
    def by_centre(model, centre, width):
        return jax.value_and_grad(lambda c: jaxpop.reproduction_number(model, {"centre": c, "width": width}))(centre)

    value, slope = by_centre(PEAKED, 37.0, 0.01)
    assert (value, slope) == pytest.approx((offspring(37, 0.01), -0.05 * (offspring(37, 0.01) - 0.02)), rel=1e-6)
    # Its own peak is too wide to need breaks, so there are none for a narrow one that arrives traced.
    wide = custom({"centre": 20, "width": 6}, variable="a", end=90, growth=1, mortality=0.05, fertility=peak)
    values = jax.vmap(lambda width: jaxpop.reproduction_number(wide, {"width": width}))(jnp.array([6, 0.01]))
    assert np.isfinite(values[0]) and np.isnan(values[1])


def test_the_second_derivative_where_growth_stalls():
    """The cube root of mass approaches gain / 0.9 at the rate 0.3."""
    model = custom(
        {"gain": 3}, start=0.001, end=1000, growth="gain * s^(2/3) - 0.9 * s", mortality=0.02, fertility="0.01 * s"
    )

    def exact(gain):
        length, gap = gain / 0.9, gain / 0.9 - 0.1
        return 0.01 * (length**3 / 0.02 - 3 * length**2 * gap / 0.32 + 3 * length * gap**2 / 0.62 - gap**3 / 0.92)

    found = jax.hessian(lambda gain: jaxpop.reproduction_number(model, {"gain": gain}))(3.0)
    assert found == pytest.approx(float(jax.hessian(exact)(3.0)), rel=1e-6)


def test_float32_at_a_threshold_of_zero_and_beyond_its_range():
    fertility = "where(a > a1, b, 0) / (1 + P / K)"
    model = custom({"b": 500, "a1": 0, "K": 1}, variable="a", end=20, growth=1, mortality=1, fertility=fertility)
    with pytest.warns(jaxpop.ModelWarning, match="1 of 2 points"):
        result = jaxpop.sweep(model, {"K": [1e3, 1e15]}, outputs=["growth_rate", "equilibria"], precision="float32")
    np.testing.assert_allclose(result["growth_rate"], 499, rtol=1e-3)
    assert result["equilibrium_P"][0].item() == pytest.approx(499e3, rel=1e-3)
    assert result["status"].values.tolist() == [0, Status.SEARCH_INCOMPLETE]


def test_an_r0_that_is_zero_over_zero_is_an_error():
    model = custom({}, variable="a", end=5, growth=1, mortality=1, integrals={"A": "a > 1"}, fertility="3 * A / P")
    with pytest.raises(SolverError, match="NaN"):
        jaxpop.reproduction_number(model)
