"""The discrete adjoint of the time loop, against JAX's own derivatives of the same steps written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxpop
from jaxpop.engines import reverse
from jaxpop.engines.engine import State

TIMES, STEP = np.array([0.0, 0.5, 0.75, 2.0]), 0.25
POINT = np.array([0.7, 1.3, 0.4])


def grown(number, rate, capacity, dt):
    return number + dt * rate * number * (1 - number.sum() / capacity)


def marched(x, step=STEP):
    rate, capacity, founders = x

    def advance(state, slot):
        dt = jnp.minimum(jnp.minimum(step, state.ahead), jnp.asarray(TIMES)[slot] - state.time)
        number = grown(state.stages["n"], rate, capacity, dt)
        return state._replace(time=state.time + dt, stages={"n": number}, steps=state.steps + (dt > 0))

    def record(state):
        total = state.stages["n"].sum()
        return {"P": total, "clock": state.time, "kinked": jnp.sqrt(total - total)}

    first = State(jnp.zeros(()), {"n": founders * np.array([1.0, 0.5])}, {}, {}, jnp.int32(0), jnp.int8(0))
    first = first._replace(ahead=jnp.array(np.inf))  # a limit that does not bind, and must come back as it was kept
    return reverse.reversible_march(first, advance, record, jnp.asarray(TIMES), 30)[1]["P"]


def written_out(x, step=STEP):
    numbers = [x[2] * np.array([1.0, 0.5])]
    for _ in range(round(TIMES[-1] / step)):
        numbers.append(grown(numbers[-1], x[0], x[1], step))
    return jnp.stack([numbers[round(time / step)].sum() for time in TIMES])


@pytest.fixture(params=["every step kept", "blocks"])
def memory(request, monkeypatch):
    if request.param == "blocks":
        monkeypatch.setattr(reverse, "_MOST_BYTES", 0)


MODES = {"f": jax.jacfwd, "r": jax.jacrev}


@pytest.mark.parametrize("order", ["", "f", "r", "fr", "rf", "rr", "rrr"])
def test_derivatives_of_any_order_in_either_mode(memory, order):
    """A record that is not used has no derivative here, and must spoil none."""
    ours, plain = jax.jit(marched), written_out
    for mode in reversed(order):
        ours, plain = MODES[mode](ours), jax.jacfwd(plain)
    assert np.asarray(jax.jit(ours)(POINT)) == approx(np.asarray(jax.jit(plain)(POINT)), rel=1e-10, abs=1e-12)


def test_a_mixed_derivative_by_what_the_inner_one_holds_fixed(memory):
    def mixed(function):
        inner = jax.grad(lambda rate, founders: function((rate, 1.3, founders))[-1] ** 2)
        return float(jax.grad(inner, 1)(0.7, 0.4))

    assert mixed(marched) == approx(mixed(written_out), rel=1e-10)


@pytest.mark.parametrize("nesting", ["vmap of grad", "grad of vmap"])
def test_runs_of_unequal_length_in_one_batch(memory, nesting):
    steps, points = np.array([0.25, 0.125, 0.25]), POINT * np.random.default_rng(0).uniform(0.8, 1.2, (3, 3))
    cost = jax.jit(lambda x, step: (marched(x, step) ** 2).sum())
    if nesting == "vmap of grad":
        found = jax.vmap(jax.grad(cost))(points, steps)
    else:
        found = jax.grad(lambda points: jax.vmap(cost)(points, steps).sum())(points)
    for own, x, step in zip(found, points, steps, strict=True):
        expected = jax.grad(lambda x, step=step: (written_out(x, step) ** 2).sum())(x)
        assert np.asarray(own) == approx(np.asarray(expected), rel=1e-10)


def test_the_gradient_of_a_sum_over_sites_that_share_a_parameter():
    """Where mortality and fertility are the same at all sizes, P = P(0) exp((b − m) t)."""
    model = jaxpop.models.size_structured(
        {"b": 0.5, "m": 0.2, "maturation_size": 0, "max_size": np.inf},
        growth="1",
        mortality="m",
        fertility="b",
        density="exp(-s)",
    )

    def total(b, mortalities):
        def at_site(m):
            return jaxpop.simulate(model, {"b": b, "m": m}, [0.0, 2.0], totals=["P"], rtol=1e-3)["P"][-1]

        return jax.vmap(at_site)(mortalities).sum()

    mortalities = np.array([0.15, 0.2, 0.3])
    by_b, by_m = jax.jit(jax.grad(total, (0, 1)))(0.5, mortalities)
    each = 2 * np.exp(2 * (0.5 - mortalities))
    assert float(by_b) == approx(each.sum(), rel=1e-3)
    assert np.asarray(by_m) == approx(-each, rel=1e-3)
