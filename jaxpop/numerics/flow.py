"""Lets one search algorithm run inside a trace, or from Python around a small kernel.

Traced, it composes with JAX's transformations. From Python it answers far sooner, because XLA takes longer to compile
a search than the search takes to run, and because a batch can drop the lanes that are done.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int, PyTree, Shaped

from jaxpop.numerics.arrays import Either
from jaxpop.numerics.calling import call

State = TypeVar("State")


class Loop(Protocol):
    """As `lax.while_loop`."""

    def __call__(
        self, going: Callable[[State], Bool[Either, ""]], step: Callable[[State], State], state: State, /
    ) -> State: ...


class LaneLoop(Protocol):
    """For arrays that end in an axis of lanes, each with a test of its own. A step is told which lanes it holds."""

    def __call__(
        self,
        going: Callable[[State], Bool[Either, " lane"]],
        step: Callable[[State, Int[np.ndarray, " lane"]], State],
        state: State,
        /,
    ) -> State: ...


class Conditional(Protocol):
    """As `lax.cond`."""

    def __call__(
        self, condition: Bool[Either, ""], then: Callable[[], State], otherwise: Callable[[], State], /
    ) -> State: ...


class Flow(NamedTuple):
    xp: ModuleType  # the array library
    loop: Loop
    loop_lanes: LaneLoop
    cond: Conditional
    each: Callable[..., PyTree[Either]]  # each(function, *arrays) maps over their first axis
    call: Callable[..., PyTree[Either]]  # call(function, static, *arrays) runs a function written in JAX


def _loop(going: Callable, step: Callable, state: State) -> State:
    while going(state):
        state = step(state)
    return state


def _loop_dropping_lanes(going: Callable, step: Callable, state: State) -> State:
    results = jax.tree.map(np.array, state)
    lanes = np.arange(going(state).size)
    while lanes.size:
        if (busy := going(state)).all():
            state = step(state, lanes)
            continue
        done, rest = np.flatnonzero(~busy), np.flatnonzero(busy)
        leaves, tree = jax.tree.flatten(state)
        for whole, part in zip(jax.tree.leaves(results), leaves, strict=True):
            whole[..., lanes[done]] = part.take(done, -1)
        state, lanes = jax.tree.unflatten(tree, [part.take(rest, -1) for part in leaves]), lanes[rest]
    return results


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


def _branch(condition: Bool[Either, ""] | bool, then: Callable[[], State], otherwise: Callable[[], State]) -> State:
    return then() if condition else otherwise()


def _each(function: Callable[..., State], *arrays: Shaped[np.ndarray, "row ..."]) -> State:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(function(*row) for row in zip(*arrays, strict=True)))


def _map(function: Callable[..., State], *arrays: Shaped[Either, "row ..."]) -> State:
    """In turn, which takes XLA less compiling than `vmap` does."""
    return jax.lax.map(lambda row: function(*row), arrays)


def _inline(function: Callable[..., State], *arguments: object) -> State:
    return function(*arguments)


TRACED = Flow(jnp, _traced_loop, _loop_holding_lanes, jax.lax.cond, _map, _inline)
HOST = Flow(np, _loop, _loop_dropping_lanes, _branch, _each, call)
