"""Carries out a tape. A loop drops the lanes that are done, so each point costs only the iterations that it needs."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy import ndarray

from jaxpop.numerics import subroutine
from jaxpop.numerics.interpreter.tape import Tape

Player = Callable[..., list[ndarray]]
_LANE_MULTIPLE = 8  # a lane's rounding errors are the same in any batch whose size is a multiple of this


def player(tape: Tape) -> Player:
    steps = []
    for operation, options, inputs, outputs in tape.steps:
        played = {name: player(each) if isinstance(each, Tape) else each for name, each in options.items()}
        function = partial(operation, **played) if options else operation
        steps.append(
            (function, 0 if operation in (loop, scan, subroutine.run) else len(inputs), inputs, outputs[0], outputs)
        )

    def play(*arguments: ndarray) -> list[ndarray]:
        registers: list = [*arguments, *tape.constants]
        registers += [None] * (tape.registers - len(registers))
        for function, arity, inputs, output, outputs in steps:
            if arity == 2:  # spelt out, since this loop is all the overhead
                registers[output] = function(registers[inputs[0]], registers[inputs[1]])
            elif arity == 1:
                registers[output] = function(registers[inputs[0]])
            elif arity:
                registers[output] = function(*[registers[each] for each in inputs])
            else:
                for each, value in zip(outputs, function(*[registers[each] for each in inputs]), strict=True):
                    registers[each] = value
        return [registers[each] for each in tape.results]

    return play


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
