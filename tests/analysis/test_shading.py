"""Hierarchies that slow growth down to a stop, as in a forest, against shooting along age."""

import jax
import numpy as np
import pytest
from conftest import extended
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fsolve

import jaxpop
from jaxpop.analysis.equilibria.balance import Balance
from jaxpop.analysis.lifetime.quadrature import Quadrature, measure
from jaxpop.analysis.lifetime.unknowns import unknowns
from jaxpop.models import custom

SHADE = {"hierarchies": {"shade": jaxpop.Hierarchy("area", "alpha", 1)}, "integrals": {"area": "s^2"}}
FOREST = custom(
    {"alpha": 0.0, "b": 1e-4, "slowing": 0.006},
    start=2,
    end=120,
    growth="s * (0.03 - slowing * log(s) - 1e-4 * shade)",
    mortality="0.01 + 1e-4 * shade",
    fertility="b * s^2 * exp(-0.03 * area)",
    **SHADE,
)


def forest_equilibrium(guess, alpha, b, slowing):
    """The births and the basal area."""

    def mismatch(logs):
        births, area = np.exp(logs)

        def change(_, tree):
            size, alive, below = tree
            shade = max(area - below, 0) + alpha * min(below, area)
            growth = size * (0.03 - slowing * np.log(size) - 1e-4 * shade)
            return growth, -(0.01 + 1e-4 * shade) * alive, births * alive * size**2

        def too_large(_, tree):
            return tree[0] - 120

        too_large.terminal = True
        total = solve_ivp(change, (0, 4000), [2, 1, 0], "DOP853", events=too_large, rtol=1e-12, atol=1e-14).y[2, -1]
        return np.log([b * np.exp(-0.03 * area) * total / births, total / area])

    return np.exp(fsolve(mismatch, np.log(guess), xtol=1e-10))


@pytest.mark.parametrize("own", [{}, {"slowing": 0.007}, *extended({"alpha": 0.5, "b": 2e-3})], ids=str)
def test_a_forest_has_its_equilibrium(own):
    """In the later cases the tallest trees stop growing within the range."""
    found = jaxpop.equilibria(FOREST, own)
    got = np.array([found["births"][0], found["area"][0]])
    assert found.count == 1
    assert got == approx(forest_equilibrium(1.05 * got, **FOREST.params | own), rel=1e-6)


@pytest.mark.extended
def test_a_sweep_of_forests():
    result = jaxpop.sweep(
        FOREST, {"alpha": np.linspace(0, 1, 9), "b": np.geomspace(1e-5, 2e-3, 40)}, outputs="equilibria"
    )
    assert (result["status"] == 0).all()
    for row, column in np.random.default_rng(0).integers([0, 10], [9, 40], (4, 2)):
        point = result.isel(alpha=row, b=column, equilibrium=0)
        got = np.array([point["equilibrium_births"], point["equilibrium_area"]])
        assert got == approx(forest_equilibrium(1.05 * got, float(point["alpha"]), float(point["b"]), 0.006), rel=1e-6)


def test_saplings_that_the_shade_holds_at_a_jump_count_as_an_error():
    """They would pile up at size 1, once the shade there passes 100."""
    growth = "1 - (1 < s < 1.2) * (1 + tanh(shade - 100))"
    model = custom({"alpha": 0.0}, end=5, growth=growth, mortality=0.2, fertility="2 * exp(-0.005 * area)", **SHADE)
    quadrature = Quadrature(on_host=True)
    equations = quadrature.equations(Balance, model, model.params)

    def error(area):
        state = np.array([np.log(area / 20), np.arcsinh(area / unknowns(model).scales[1])])
        return measure(equations, state, quadrature.meshes(model)).tail

    assert error(50) == 0
    assert error(400) > 0.9
    with pytest.raises(jaxpop.SolverError):
        jaxpop.equilibria(model)


def ranked(mortality):
    """Everybody grows at speed 1 to size 4, and has one offspring in a unit of time."""
    return jaxpop.models.hierarchical({"max_size": 4, "c": 0.2}, growth=1, mortality=mortality, fertility=1, harvest=0)


def strictly_ranked_total(c):
    """By shooting down from the largest, who have nobody above them."""

    def at_birth(log_leaving):
        def change(_, own):
            flux, above = own
            return -(0.1 + c * np.sqrt(abs(above))) * flux, -flux

        return solve_ivp(change, (4, 0), [np.exp(log_leaving), 0], "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]

    return at_birth(brentq(lambda leaving: np.diff(np.log(at_birth(leaving)))[0], -3, 1.2, xtol=1e-14))[1]


def test_a_rate_may_be_infinitely_steep_where_nobody_is_above():
    (found,) = jaxpop.analyze(ranked("0.1 + c * sqrt(E)"), {"alpha": 0})["equilibria"]
    assert found["P"] == approx(strictly_ranked_total(0.2), rel=1e-7)
    slope = (strictly_ranked_total(0.20001) - strictly_ranked_total(0.19999)) / 2e-5
    assert found["sensitivity"]["P"]["c"] == approx(slope, rel=1e-6)


@pytest.mark.extended
def test_second_derivatives_where_the_hierarchy_has_no_effect():
    """The values settle in one sweep there, sooner than their derivatives."""
    model = ranked("0.1 + c * E")

    def total(alpha):
        return jaxpop.equilibria(model, {"alpha": alpha})["P"][0]

    curvature = np.dot([35, -104, 114, -56, 11], [total(1 - 0.01 * k) for k in range(5)]) / 12e-4
    assert jax.jit(jax.hessian(total))(1.0) == approx(curvature, rel=1e-4)
