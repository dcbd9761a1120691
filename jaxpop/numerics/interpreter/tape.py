"""A straight list of array operations, recorded with what is constant worked out and what is repeated done once."""

import io
import math
import pickle
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

_SMALL = 4096  # constants up to this size are compared, so that equal ones are one value
_TYPICAL_ITERATIONS = 8
_NEUTRAL: dict[Callable, int] = {np.add: 0, np.multiply: 1}
_ARITHMETIC = (np.add, np.subtract, np.multiply, np.divide)  # which keep the dtype, and round alike in place


@dataclass(eq=False)
class Value:
    """An array on a tape. `depth` counts the loops whose iterations it varies with."""

    depth: int = 0
    constant: np.ndarray | None = None
    size: int = 1  # at most, in one lane
    rank: int | None = None  # its axes besides the lane's, once it stands for something in the jaxpr
    rows: dict[tuple[int, int], "Value"] = field(default_factory=dict)  # what it was joined from, by range of rows

    def of_size(self, shape: tuple[int, ...]) -> "Value":
        """Note the shape of what it stands for."""
        if self.rank is None:
            self.rank = len(shape)
        self.size = max(self.size, math.prod(shape[len(shape) - self.rank :]))
        return self

    def equals(self, number: float) -> bool:
        return self.constant is not None and self.constant.size == 1 and self.constant.item() == number


class Kind(Enum):
    """A loop and a subroutine give a list of arrays."""

    PLAIN = auto()
    IN_PLACE = auto()  # its output's register holds one of its two inputs, which it may overwrite
    LOOP = auto()
    SUBROUTINE = auto()


class Step(NamedTuple):
    operation: Callable
    options: dict
    inputs: tuple[Value, ...]
    outputs: tuple[Value, ...]
    kind: Kind


class Work(NamedTuple):
    """What a tape costs. A loop of unknown length is taken to be of a typical one."""

    length: int  # the steps written on it
    steps: int  # those carried out
    numbers: int  # that they give, in one lane
    largest: int  # array
    subroutines: int = 0  # calls of code that is compiled by itself


class Tape(NamedTuple):
    """Steps over numbered registers. The first hold the arguments, and the next the constants."""

    constants: list[np.ndarray]
    registers: int
    steps: list[tuple[Callable, dict, tuple[int, ...], tuple[int, ...], Kind]]
    results: list[int]
    work: Work


@dataclass
class Recorder:
    """A step is recorded in the outermost loop in which its inputs exist, so that it is not repeated needlessly."""

    bodies: list[list[Step]] = field(default_factory=lambda: [[]])
    known: dict[Hashable, Value] = field(default_factory=dict)
    loops: dict[Hashable, list[Value]] = field(default_factory=dict)

    def constant(self, array: np.ndarray) -> Value:
        """From an array that has its lane axis."""
        value = Value(0, array, array.size, array.ndim - 1)
        return (
            value if array.size > _SMALL else self.known.setdefault((array.dtype, array.shape, array.tobytes()), value)
        )

    def variable(self, rank: int) -> Value:
        return Value(len(self.bodies) - 1, rank=rank)

    def record(self, operation: Callable, *inputs: Value, **options: object) -> Value:
        if all(each.constant is not None for each in inputs):
            with np.errstate(all="ignore"):
                return self.constant(operation(*(each.constant for each in inputs), **options))
        for one, other in (inputs, inputs[::-1]) if operation in _NEUTRAL else ():
            if one.equals(_NEUTRAL[operation]):
                return other
        key = (operation, inputs, as_bytes(options) if options else b"")
        if key not in self.known:
            (self.known[key],) = self.append(operation, inputs, options, 1, Kind.PLAIN)
        return self.known[key]

    def record_loop(self, loop: Callable, inputs: Sequence[Value], options: dict, count: int) -> list[Value]:
        """Each derivative repeats the loops that it does not move."""
        if options["body"].work.subroutines:  # which cannot be compared
            return self.append(loop, inputs, options, count, Kind.LOOP)
        if (key := (loop, as_bytes(options), *inputs)) not in self.loops:
            self.loops[key] = self.append(loop, inputs, options, count, Kind.LOOP)
        return self.loops[key]

    def append(
        self, operation: Callable, inputs: Sequence[Value], options: dict, count: int, kind: Kind
    ) -> list[Value]:
        depth = max(each.depth for each in inputs)
        outputs = [Value(depth) for _ in range(count)]
        self.bodies[depth].append(Step(operation, options, tuple(inputs), tuple(outputs), kind))
        return outputs


def as_bytes(value: object) -> bytes:
    """Equal for equal values, whichever of their parts are the same objects."""
    pickler = pickle.Pickler(content := io.BytesIO())
    pickler.fast = True
    pickler.dump(value)
    return content.getvalue()


def needed(steps: Sequence[Step], results: Iterable[Value]) -> tuple[list[Step], list[Value]]:
    """The steps that the results depend on, and the values that these take from outside."""
    wanted, kept = dict.fromkeys(results), []
    for step in reversed(steps):
        if any(each in wanted for each in step.outputs):
            kept.append(step)
            wanted |= dict.fromkeys(step.inputs)
    made = {each for step in kept for each in step.outputs}
    return kept[::-1], [each for each in wanted if each not in made]


def finish(arguments: Sequence[Value], steps: Sequence[Step], results: Sequence[Value]) -> Tape:
    """A register is used again as soon as its value is spent, which keeps the arrays in the processor's cache."""
    steps, outside = needed(steps, results)
    constants = [each for each in outside if each.constant is not None]
    register = {value: number for number, value in enumerate([*arguments, *constants])}
    last_use = {value: at for at, step in enumerate(steps) for value in step.inputs} | dict.fromkeys(results, -1)
    count, free, numbered = len(register), list[int](), []
    private = _private_values(steps)
    for at, step in enumerate(steps):
        inputs, kind = tuple(register[each] for each in step.inputs), step.kind
        spent = [each for each in dict.fromkeys(step.inputs) if last_use[each] == at]
        if step.operation in _ARITHMETIC:
            spare = [each for each in spent if each in private and each.size == step.outputs[0].size]
            spent.sort(key=spare.__contains__)
            kind = Kind.IN_PLACE if spare else kind
        free += [register[each] for each in spent]
        for each in step.outputs:
            register[each], count = (free.pop(), count) if free else (count, count + 1)
        numbered.append((step.operation, step.options, inputs, tuple(register[each] for each in step.outputs), kind))
    arrays = [each.constant for each in constants if each.constant is not None]
    return Tape(arrays, count, numbered, [register[each] for each in results], _work(steps))


def _private_values(steps: Sequence[Step]) -> set[Value]:
    """Those whose memory nothing else shares. A ufunc makes a new array, where other steps may give views."""
    made = {step.outputs[0] for step in steps if isinstance(step.operation, np.ufunc)}
    return made - {each for step in steps if not isinstance(step.operation, np.ufunc) for each in step.inputs}


def _work(steps: Sequence[Step]) -> Work:
    parts = [Work(0, 0, 0, 1)]
    for step in steps:
        repeats, size = len(step.options.get("rows", range(_TYPICAL_ITERATIONS))), step.outputs[0].size
        bodies = [each.work for each in step.options.values() if isinstance(each, Tape)]
        parts += [own._replace(steps=repeats * own.steps, numbers=repeats * own.numbers) for own in bodies]
        parts.append(Work(1, 1, size, size, step.kind is Kind.SUBROUTINE))
    lengths, counts, numbers, sizes, calls = zip(*parts, strict=True)
    return Work(sum(lengths), sum(counts), sum(numbers), max(sizes), sum(calls))
