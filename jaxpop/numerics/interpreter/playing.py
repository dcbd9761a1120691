"""Carries out a tape. A loop drops the lanes that are done, so each point costs only the iterations that it needs."""

from collections.abc import Callable
from functools import cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from jaxpop.numerics.interpreter.operations import rearrange
from jaxpop.numerics.interpreter.tape import Kind, Tape

Player = Callable[..., list[ndarray]]
# driver(system, start) is an iteration in NumPy. system(point, lanes) gives a tape's results at a point of some lanes.
Driver = Callable[[Callable[[ndarray, ndarray], Any], ndarray], Any]
# NumPy copies what is broadcast to a buffer, unless a row of lanes is longer than that. From so many on, that is waste.
_UNBUFFERED = 128
_WORTH_OVERWRITING = 4096  # numbers in an array
_LANE_MULTIPLE = 8  # in batches that are multiples of this a lane rounds alike, unless BLAS changes its method


def player(tape: Tape) -> Player:
    steps = []
    for operation, options, inputs, outputs, kind in tape.steps:
        played = {name: player(each) if isinstance(each, Tape) else each for name, each in options.items()}
        function: Callable = partial(operation, **played) if options else operation
        if operation is rearrange:  # the same, in a third of the time
            function = itemgetter(options["index"])
        arity = len(inputs) if kind in (Kind.PLAIN, Kind.IN_PLACE) else 0
        steps.append((function, arity, kind is Kind.IN_PLACE, inputs, outputs[0], outputs))

    def play(*arguments: ndarray) -> list[ndarray]:
        registers: list = [*arguments, *tape.constants]
        registers += [None] * (tape.registers - len(registers))
        for function, arity, in_place, inputs, output, outputs in steps:
            if in_place and registers[output].size > _WORTH_OVERWRITING:
                registers[output] = _overwriting(
                    function, registers[inputs[0]], registers[inputs[1]], registers[output]
                )
            elif arity == 2:  # spelt out, since this loop is all the overhead
                registers[output] = function(registers[inputs[0]], registers[inputs[1]])
            elif arity == 1:
                registers[output] = function(registers[inputs[0]])
            elif arity == 3:
                registers[output] = function(registers[inputs[0]], registers[inputs[1]], registers[inputs[2]])
            elif arity:
                registers[output] = function(*[registers[each] for each in inputs])
            else:
                for each, value in zip(outputs, function(*[registers[each] for each in inputs]), strict=True):
                    registers[each] = value
        return [registers[each] for each in tape.results]

    return play


def _overwriting(function: Callable, x: ndarray, y: ndarray, spent: ndarray) -> ndarray:
    """A third array would crowd the cache."""
    try:
        return function(x, y, spent) if x.dtype == y.dtype else function(x, y)
    except ValueError:  # the result has more lanes, or a longer axis
        return function(x, y)


class Layout(NamedTuple):
    """Of a tape's results, and how many lanes to play at a time."""

    shapes: list[tuple[int, ...]]
    dtypes: list[np.dtype]
    width: int


@np.errstate(all="ignore")
def play_lanes(play: Player, arrays: list[ndarray], layout: Layout) -> list[ndarray]:
    """Any number of lanes, in blocks of about equal width. An array with one lane is shared by all."""
    count = max(x.shape[-1] for x in arrays)
    results = [np.empty((*shape, count), dtype) for shape, dtype in zip(layout.shapes, layout.dtypes, strict=True)]
    if min(count, layout.width) >= _UNBUFFERED:
        np.setbufsize(_UNBUFFERED)  # until `errstate` is left
    for block in np.array_split(np.arange(count), -(-count // layout.width)):
        lanes = padded(block)
        parts = play(*[x if x.shape[-1] == 1 else x.take(lanes, -1) for x in arrays])
        for whole, part in zip(results, parts, strict=True):
            whole[..., block[0] : block[-1] + 1] = part[..., : block.size]
    return results


@np.errstate(all="ignore")
def drive(driver: Driver, evaluate: Callable[[list[ndarray]], list[ndarray]], arrays: list[ndarray]) -> tuple:
    """The driver moves the first array, and the rest stay as they are."""
    start, *fixed = arrays

    def system(point: ndarray, lanes: ndarray) -> list[ndarray]:
        if lanes.size == 1 < start.shape[-1]:  # the last lane left would count as shared, and round differently
            return [x[..., :1] for x in system(point.repeat(2, -1), lanes.repeat(2))]
        return evaluate([np.asarray(point, start.dtype), *(x if x.shape[-1] == 1 else x[..., lanes] for x in fixed)])

    return driver(system, start)


class Share(NamedTuple):
    """Some lanes of a batch. The tape is played on them once, or as often as a driver asks."""

    arrays: list[ndarray]
    layout: Layout
    driver: Driver | None = None

    def done_by(self, play: Player) -> tuple:
        evaluate = partial(play_lanes, play, layout=self.layout)
        return drive(self.driver, evaluate, self.arrays) if self.driver else tuple(evaluate(self.arrays))


@cache
def keep_freed_memory() -> None:
    """glibc maps fresh pages for every large array, until it has once freed a larger one."""
    np.empty(30 * 2**20, np.int8)


def padded(lanes: ndarray) -> ndarray:
    """Indices of lanes, with the last repeated up to a round number."""
    return np.concatenate([lanes, lanes[-1:].repeat(-lanes.size % _LANE_MULTIPLE)])


def loop(*arrays: ndarray, test: Player, body: Player, carries: int) -> list[ndarray]:
    """The first arrays are carried from one iteration to the next, and the rest are only read."""
    carried, fixed = list(arrays[:carries]), arrays[carries:]
    results: list[ndarray] = []
    while np.count_nonzero(going := test(*carried, *fixed)[0]) == going.size:
        carried = body(*carried, *fixed)
    lanes = np.arange(going.size)
    while going.any():
        results = _written(results, carried, lanes)
        rest = padded(np.flatnonzero(going))
        lanes, taken = lanes[rest], [x if x.shape[-1] == 1 else x.take(rest, -1) for x in (*carried, *fixed)]
        carried, fixed = body(*taken), tuple(taken[carries:])
        while (going := test(*carried, *fixed)[0]).all():
            carried = body(*carried, *fixed)
    return _written(results, carried, lanes) if results else carried


def _written(results: list[ndarray], carried: list[ndarray], lanes: ndarray) -> list[ndarray]:
    """The results of all lanes, with those of some brought up to date. The first call has them all."""
    if not results:
        return [np.array(np.broadcast_to(x, (*x.shape[:-1], lanes.size))) for x in carried]
    for index, (old, new) in enumerate(zip(results, carried, strict=True)):
        if old.shape[:-1] != new.shape[:-1]:
            shape = np.broadcast_shapes(old.shape, (*new.shape[:-1], 1))
            results[index] = np.array(np.broadcast_to(old, shape))
        results[index][..., lanes] = new
    return results


def scan(*arrays: ndarray, body: Player, carries: int, scanned: int, rows: range) -> list[ndarray]:
    """The arrays are those carried, those scanned over, and those only read."""
    carried, columns, fixed = arrays[:carries], arrays[carries : carries + scanned], arrays[carries + scanned :]
    kept = {}
    for index in rows:
        results = body(*carried, *(x[index if len(x) > 1 else 0] for x in columns), *fixed)
        carried, kept[index] = tuple(results[:carries]), results[carries:]
    stacks = zip(*(kept[index] for index in sorted(kept)), strict=True)
    return [*carried, *(np.stack(np.broadcast_arrays(*stack)) for stack in stacks)]
