"""Lets one search algorithm run inside a trace, or from Python around a small kernel.

Traced, it composes with JAX's transformations. From Python it answers far sooner, because XLA takes longer to compile
a search than the search takes to run, and because a batch can drop the lanes that are done.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Shaped

from jaxpop.numerics.arrays import Either
from jaxpop.numerics.calling import call
from jaxpop.numerics.looping import NUMPY, Flow, State, in_turn, inline


def _traced_loop(going: Callable, step: Callable, state: State) -> State:
    """With a count in its test. Where a test reads one array, XLA copies the whole body in search of a bound."""
    counted = jax.lax.while_loop(
        lambda own: going(own[0]) & (own[1] >= 0), lambda own: (step(own[0]), own[1] + 1), (state, np.int32(0))
    )
    return counted[0]


def _loop_holding_lanes(going: Callable, step: Callable, state: State) -> State:
    def advance(old: State) -> State:
        busy = going(old)
        new = step(old, np.arange(busy.size))
        return new if busy.size == 1 else jax.tree.map(lambda moved, held: jnp.where(busy, moved, held), new, old)

    return jax.lax.while_loop(lambda old: going(old).any(), advance, state)


def _map(function: Callable[..., State], *arrays: Shaped[Either, "row ..."]) -> State:
    """In turn, which takes XLA less compiling than `vmap` does."""
    return jax.lax.map(lambda row: function(*row), arrays)


TRACED = Flow(jnp, _traced_loop, _loop_holding_lanes, jax.lax.cond, _map, inline)
HOST = NUMPY._replace(each=partial(in_turn, jax.tree.map), call=call)
