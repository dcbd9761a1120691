"""The loops and branches that a search is written against, and their form in NumPy alone. See `flow` for the rest."""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Bool, Int, Shaped

from jaxpop.numerics.arrays import Either, map_nested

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
    each: Callable[..., Any]  # each(function, *arrays) maps over their first axis
    call: Callable[..., Any]  # call(function, static, *arrays) runs a function written in JAX


def _loop(going: Callable, step: Callable, state: State) -> State:
    while going(state):
        state = step(state)
    return state


def _loop_dropping_lanes(going: Callable, step: Callable, state: State) -> State:
    results = map_nested(np.array, state)
    lanes = np.arange(going(state).size)

    def set_aside(whole: np.ndarray, part: np.ndarray) -> np.ndarray:
        whole[..., places] = part.take(done, -1)
        return part.take(rest, -1)

    while lanes.size:
        if (busy := going(state)).all():
            state = step(state, lanes)
            continue
        done, rest = np.flatnonzero(~busy), np.flatnonzero(busy)
        places, lanes = lanes[done], lanes[rest]
        state = map_nested(set_aside, results, state)
    return results


def _branch(condition: Bool[Either, ""] | bool, then: Callable[[], State], otherwise: Callable[[], State]) -> State:
    return then() if condition else otherwise()


def in_turn(tree_map: Callable, function: Callable[..., State], *arrays: Shaped[np.ndarray, "row ..."]) -> State:
    return tree_map(lambda *leaves: np.stack(leaves), *(function(*row) for row in zip(*arrays, strict=True)))


def inline(function: Callable[..., State], *arguments: object) -> State:
    return function(*arguments)


NUMPY = Flow(np, _loop, _loop_dropping_lanes, _branch, partial(in_turn, map_nested), inline)
