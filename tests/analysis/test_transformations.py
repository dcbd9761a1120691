"""jit, vmap, grad and jacfwd through the four pure functions, against finite differences of plain calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import extended, load_case

import jaxpop
from jaxpop.numerics.compiling import quick_compile

MODEL, _ = load_case("size_structured_feedback")
NAMES = ("b", "maturation_size")  # the second moves a break
POINTS = np.array([[1.5, 2.0], [2.2, 1.3], [1.5, -1.0]])  # the last is invalid
FUNCTIONS = {
    "R0": lambda params: jaxpop.reproduction_number(MODEL, params),
    "growth_rate": lambda params: jaxpop.growth_rate(MODEL, params),
    "equilibria": lambda params: jnp.nansum(jaxpop.equilibria(MODEL, params, max_equilibria=2)["P"]),
    "simulate": lambda params: jaxpop.simulate(MODEL, params, [1.0, 5.0], totals=["P"], rtol=1e-5)["P"].sum(),
}


def jit(function):
    return jax.jit(function, compiler_options=quick_compile())


@pytest.mark.parametrize("name", ["R0", "equilibria", "simulate", *extended("growth_rate")])
def test_derivatives_equal_finite_differences(name):
    def function(point):
        return FUNCTIONS[name](dict(zip(NAMES, point, strict=True)))

    values, gradients = jit(jax.vmap(jax.value_and_grad(function)))(POINTS)
    tolerance = 1e-4 if name == "simulate" else 1e-6
    for point, value, gradient in zip(POINTS[:2], values, gradients, strict=False):
        differences = [(function(point + step) - function(point - step)) / 1e-3 for step in 5e-4 * np.eye(2)]
        assert value == pytest.approx(float(function(point)), rel=tolerance / 10)
        np.testing.assert_allclose(gradient, differences, rtol=tolerance)
    assert np.isnan(values[2]) or (name == "equilibria" and values[2] == 0)
    assert np.isnan(gradients[2]).all()
    if name in ("R0", "simulate"):  # the other two share R0's rule for derivatives
        np.testing.assert_allclose(jit(jax.jacfwd(function))(POINTS[0]), gradients[0], rtol=1e-8)


def test_the_step_function_is_pure_and_batches():
    init, step, totals = jaxpop.stepper(MODEL, resolution=16)

    def final(b):
        params = {"b": b}
        state = jax.lax.while_loop(lambda state: state.time < 5, lambda state: step(state, params, 5.0), init(params))
        return totals(state, params)["P"]

    expected = [jaxpop.simulate(MODEL, {"b": b}, [1.0, 5.0], totals=["P"], rtol=1e-5)["P"][1] for b in POINTS[:2, 0]]
    np.testing.assert_allclose(jax.jit(jax.vmap(final))(POINTS[:2, 0]), expected, rtol=1e-4)


def test_the_branch_not_taken_leaks_no_nan():
    model = jaxpop.models.custom({"T": 1.0}, end=2, growth=1, mortality=0, fertility="where(s > T, sqrt(s - T)^4, 0)")
    assert jax.grad(lambda T: jaxpop.reproduction_number(model, {"T": T}))(0.5) == pytest.approx(-(1.5**2))


def test_an_undefined_value_has_no_derivative():
    model = jaxpop.models.custom({"b": 1.0}, end=2, growth=1, mortality=0, fertility="b")
    assert np.isnan(jit(jax.grad(lambda b: jaxpop.growth_rate(model, {"b": b})))(0.0))
