"""A march through time that reverse mode can differentiate, by checkpointing.

Going forwards it keeps the state before each step, and going backwards it takes each step again. If those states would
fill much memory, it keeps only the first of each block of steps, and takes each block again too. Memory then grows as
the square root of the run's length.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Float, Int

from jaxpop.engines.engine import State

_MOST_BYTES = 2**22  # of states that are all kept. Under `vmap` each run takes as much
_BEFORE_A_STEP = "the state before a step"

Record = TypeVar("Record")  # arrays, which gain a first axis of times
Progress = tuple[State, Int[Array, ""]]  # with the index of the next time to record


def bounded_march(
    state: State,
    advance: Callable[[State, Array], State],
    record: Callable[[State], Record],
    times: Float[Array, " time"],
    steps: int,
) -> tuple[State, Record]:
    """The same steps as `_march`, in blocks, of which those not needed are skipped.

    Every step is recorded, and those on a time are kept.
    """
    length = math.isqrt(steps) + 1
    blank = jax.tree.map(lambda leaf: jnp.zeros((times.size, *leaf.shape), leaf.dtype), jax.eval_shape(record, state))

    @partial(jax.checkpoint, prevent_cse=False)
    def step(carry: Progress, _: None) -> tuple[Progress, tuple[Record, Int[Array, ""]]]:
        state, slot = carry
        state = advance(state, jnp.minimum(slot, times.size - 1))
        arrived = ~jnp.any(state.time < times[jnp.minimum(slot, times.size - 1)]) & (slot < times.size)
        return (state, slot + arrived), (record(state), jnp.where(arrived, slot, times.size))

    def named_step(carry: Progress, _: None) -> tuple[Progress, tuple[Record, Int[Array, ""]]]:
        return step(jax.tree.map(partial(checkpoint_name, name=_BEFORE_A_STEP), carry), None)

    def block(carry: Progress) -> tuple[Progress, tuple[Record, Int[Array, " step"]]]:
        def skip() -> tuple[Progress, tuple[Record, Int[Array, " step"]]]:
            records = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape[1:]), leaf.dtype), blank)
            return carry, (records, jnp.full(length, times.size))

        return jax.lax.cond(carry[1] < times.size, lambda: jax.lax.scan(named_step, carry, length=length), skip)

    # Nothing else is saved. Each block would keep its own copy of what never changes, by a kernel for each shape.
    fits = steps * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state)) <= _MOST_BYTES
    block = jax.checkpoint(block, policy=jax.checkpoint_policies.save_only_these_names(*[_BEFORE_A_STEP] * fits))

    def keep(carry: tuple[Progress, Record], _: None) -> tuple[tuple[Progress, Record], None]:
        progress, kept = carry
        progress, (records, slots) = block(progress)
        return (progress, jax.tree.map(lambda old, new: old.at[slots].add(new, mode="drop"), kept, records)), None

    ((state, _), kept), _ = jax.lax.scan(keep, ((state, jnp.zeros((), int)), blank), length=length)
    return state, kept
