"""A march through time that reverse mode can differentiate, in memory that grows as the square root of its length."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.engines.engine import State


def bounded_march(state: State, advance: Callable, record: Callable, times: Array, steps: int) -> tuple[State, Any]:
    """The same steps as `_march`, in checkpointed blocks. Every step is recorded, and those on a time are kept."""
    length = math.isqrt(steps) + 1
    blank = jax.tree.map(lambda leaf: jnp.zeros((times.size, *leaf.shape), leaf.dtype), jax.eval_shape(record, state))

    def step(carry: tuple[State, Array], _: None) -> tuple[tuple[State, Array], Any]:
        state, slot = carry
        state = advance(state, jnp.minimum(slot, times.size - 1))
        arrived = ~jnp.any(state.time < times[jnp.minimum(slot, times.size - 1)]) & (slot < times.size)
        return (state, slot + arrived), (record(state), jnp.where(arrived, slot, times.size))

    @jax.checkpoint
    def block(carry: tuple[State, Array]) -> tuple[tuple[State, Array], Any]:
        def skip() -> tuple[tuple[State, Array], Any]:
            records = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape[1:]), leaf.dtype), blank)
            return carry, (records, jnp.full(length, times.size))

        return jax.lax.cond(carry[1] < times.size, lambda: jax.lax.scan(step, carry, length=length), skip)

    def keep(carry: tuple, _: None) -> tuple[tuple, None]:
        progress, kept = carry
        progress, (records, slots) = block(progress)
        return (progress, jax.tree.map(lambda old, new: old.at[slots].add(new, mode="drop"), kept, records)), None

    ((state, _), kept), _ = jax.lax.scan(keep, ((state, jnp.zeros((), int)), blank), length=length)
    return state, kept
