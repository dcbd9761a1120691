"""The Galerkin engine's mesh and its time step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop
from jaxpop.engines import accuracy
from jaxpop.engines.elements import mesh
from jaxpop.engines.runge_kutta import STAGE_TIMES, runge_kutta_step
from jaxpop.engines.simulation import make_job
from jaxpop.engines.trajectory import Method, run
from jaxpop.engines.tuning import Tuning

SLOT = jaxpop.models.custom(
    {"width": 0.1, "toll": 10.0},
    variable="a",
    end=20,
    growth=1,
    mortality="where(3 < a < 3 + width, toll / width, 0)",
    fertility=0,
    immigration=1,
    initial={"density": 0},
)


def test_doubling_the_resolution_refines_a_narrow_segment_too():
    params = {"width": jnp.array(0.01), "toll": jnp.array(1.0)}
    meshes = [mesh(SLOT, "density", params, resolution, resolution, jnp.zeros(())) for resolution in (8, 16, 32)]
    assert [int(((own.left >= 3) & (own.left < 3.00999)).sum()) for own in meshes] == [1, 2, 4]
    for own in meshes:
        np.testing.assert_allclose(own.left + own.size, np.append(own.left[1:], 20))


def test_heavy_mortality_in_a_narrow_slot():
    """One element would let 0.4% of those who enter through, where hardly any survive."""
    exact = 3 - 0.01 * np.expm1(-10) + np.exp(-10) * (12 - 3.1)
    assert jaxpop.simulate(SLOT, None, [12.0], totals=["P"], engine="galerkin")["P"][0] == pytest.approx(exact, 1e-4)


def test_a_total_beyond_a_break_converges_while_a_front_draws_near():
    """Nobody is born, so the adults are the founders who have reached the age of 2, and the front is at the age t."""
    model = jaxpop.models.custom(
        {}, variable="a", end=20, mortality=0.3, fertility=0, integrals={"A": "a > 2"}, density="exp(-a / 2)"
    )
    times = np.linspace(0.6, 1.8, 3)
    exact = 2 * np.exp(-0.3 * times) * (np.exp(-(2 - times) / 2) - np.exp(-(20 - times) / 2))
    job = make_job(model, times, ["A"], 1e-4, "galerkin")
    runs = [accuracy.attempt(job, "galerkin", resolution, {}, {}).run for resolution in (32, 48, 64)]
    errors = [abs(own.totals["A"][:, 0] / exact - 1).max() for own in runs]
    assert (np.array(errors) < [1e-4, 2e-5, 1e-5]).all()


@pytest.mark.parametrize("reverse", [False, True])
def test_a_step_has_an_error_of_fifth_order(reverse):
    """y' = t y from t = 1."""
    dt = jnp.array([0.04, 0.02])
    times = 1 + STAGE_TIMES[:, None] * dt
    y, _ = runge_kutta_step(lambda y, _, t: t * y, lambda *_: (), jnp.ones(2), (), dt, times, Tuning(reverse))
    errors = abs(y - np.exp(dt + dt**2 / 2))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(5, abs=0.1)


@pytest.mark.parametrize(
    ("name", "varied"),
    [
        ("size_structured", "b"),
        *(
            pytest.param(*each, marks=pytest.mark.extended)
            for each in [
                ("size_structured", "maturation_size"),
                ("size_structured", "v"),
                ("juvenile_adult", "b"),
                ("hierarchical", "b"),
                ("two_sex", "b"),
                ("hermaphrodite", "b0"),
            ]
        ),
    ],
)
def test_a_lasting_kernel_gives_the_same_run(name, varied):
    model, times = getattr(jaxpop.models, name)(), jnp.linspace(0, 10, 6)

    def totals(lasting):
        def at(values):
            method = Method("galerkin", 6, lasting=lasting)
            return run(model, method, ("P",), model.params | {varied: values}, model.params, times).totals["P"]

        values = model.params[varied] * jnp.array([1.0, 1.3])
        return jax.jit(lambda: jax.jvp(at, (values,), (jnp.ones(2),)))()

    np.testing.assert_allclose(totals(True), totals(False), rtol=1e-12, equal_nan=False)
