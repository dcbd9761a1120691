"""The rules that copy changes of shape, gathers and scatters to a tape."""

import math
from collections.abc import Sequence
from itertools import accumulate

import jax
import numpy as np

from jaxpop.numerics.interpreter import operations as op
from jaxpop.numerics.interpreter.inlining import Equation, Inliner, UnsupportedError, dtype_of, shape_of
from jaxpop.numerics.interpreter.operations import Shape, Windows
from jaxpop.numerics.interpreter.tape import Value

_ALL = slice(None)


def _pieces(axis: int, lengths: Sequence[int]) -> list[tuple]:
    """The indices of consecutive pieces along an axis."""
    return [(*[_ALL] * axis, slice(end - size, end)) for end, size in zip(accumulate(lengths), lengths, strict=True)]


class Indexing(Inliner):
    def joined(self, parts: Sequence[Value], lengths: Sequence[int], axis: int, shape: Shape) -> Value:
        whole = self.record(op.join, *parts, places=_pieces(axis, lengths), shape=shape)
        if axis == 0:
            whole.rows = {
                (end - size, end): x for end, size, x in zip(accumulate(lengths), lengths, parts, strict=True)
            }
        return whole

    def _iota(self, equation: Equation) -> Value:
        shape, axis = shape_of(equation.outvars[0]), equation.params["dimension"]
        return self.with_axes(self.literal(np.arange(shape[axis]), dtype_of(equation.outvars[0])), (axis,), len(shape))

    def _broadcast_in_dim(self, equation: Equation, x: Value) -> Value:
        own, rank = equation.params["broadcast_dimensions"], len(shape_of(equation.outvars[0]))
        own = own[len(own) - (x.rank or 0) :]
        return x if own == tuple(range(rank - len(own), rank)) else self.with_axes(x, own, rank)

    def _squeeze(self, equation: Equation, x: Value) -> Value:
        dropped, axes = equation.params["dimensions"], range(len(shape_of(equation.invars[0])))
        if max(dropped, default=-1) < len(axes) - (x.rank or 0):
            return x
        x = self.with_rank(x, len(axes))
        return self.record(op.rearrange, x, index=tuple(0 if axis in dropped else _ALL for axis in axes))

    def _transpose(self, equation: Equation, x: Value) -> Value:
        return self.transposed(x, equation.params["permutation"])

    def _reshape(self, equation: Equation, x: Value) -> Value:
        old = shape_of(equation.invars[0])
        order = equation.params["dimensions"] or range(len(old))
        old = tuple(old[axis] for axis in order)
        return self.record(op.reshape, self.transposed(x, order), old=old, new=shape_of(equation.outvars[0]))

    def _slice(self, equation: Equation, x: Value) -> Value:
        options, shape = equation.params, shape_of(equation.invars[0])
        starts, limits, strides = (
            options["start_indices"],
            options["limit_indices"],
            options["strides"] or [1] * len(shape),
        )
        takes_whole_rows = set(strides) == {1} and shape_of(equation.outvars[0])[1:] == shape[1:]
        if takes_whole_rows and x.rank == len(shape) and (starts[0], limits[0]) in x.rows:
            return x.rows[starts[0], limits[0]]
        return self.record(op.part, x, shape=shape, index=tuple(map(slice, starts, limits, strides)))

    def _rev(self, equation: Equation, x: Value) -> Value:
        axes, turned = range(len(shape_of(equation.invars[0]))), equation.params["dimensions"]
        return self.record(op.rearrange, x, index=tuple(slice(None, None, -1 if a in turned else 1) for a in axes))

    def _split(self, equation: Equation, x: Value) -> list[Value]:
        pieces = _pieces(equation.params["axis"], equation.params["sizes"])
        return [self.record(op.part, x, shape=shape_of(equation.invars[0]), index=index) for index in pieces]

    def _unstack(self, equation: Equation, x: Value) -> list[Value]:
        shape, axis = shape_of(equation.invars[0]), equation.params["axis"]
        rows = [x.rows.get((at, at + 1)) for at in range(shape[axis])]
        if axis == 0 and x.rank == len(shape) and all(row and (row.rank or 0) < len(shape) for row in rows):
            return list(filter(None, rows))
        return [self.record(op.part, x, shape=shape, index=(*[_ALL] * axis, at)) for at in range(shape[axis])]

    def _concatenate(self, equation: Equation, *parts: Value) -> Value:
        axis = equation.params["dimension"]
        return self.joined(parts, [shape_of(x)[axis] for x in equation.invars], axis, shape_of(equation.outvars[0]))

    def _stack(self, equation: Equation, *parts: Value) -> Value:
        axis, shape = equation.params["axis"], shape_of(equation.outvars[0])
        whole = self.record(op.join, *parts, places=[(*[_ALL] * axis, at) for at in range(len(parts))], shape=shape)
        if axis == 0:
            whole.rows = {(at, at + 1): x for at, x in enumerate(parts)}
        return whole

    def _pad(self, equation: Equation, x: Value, filler: Value) -> Value:
        shape, padding = shape_of(equation.outvars[0]), equation.params["padding_config"]
        if any(min(each) < 0 for each in padding):
            raise UnsupportedError("pad")
        inner = (slice(low, size - high, gap + 1) for (low, high, gap), size in zip(padding, shape, strict=True))
        return self.record(op.join, filler, x, places=[(), tuple(inner)], shape=shape)

    def _gather(self, equation: Equation, x: Value, starts: Value) -> Value:
        options, result = equation.params, equation.outvars[0]
        windows = _windows(equation, options["dimension_numbers"], options["slice_sizes"], shape_of(result))
        found = self.record(op.take, x, self.record(op.positions, starts, windows=windows), shape=windows.shape)
        if windows.clipped:
            return found
        filler = self.with_axes(self.literal(options["fill_value"], dtype_of(result)), (), len(shape_of(result)))
        return self.record(op.select, self.record(op.fitting, starts, windows=windows), filler, found)

    def _scatter(self, equation: Equation, x: Value, starts: Value, new: Value) -> Value:
        if equation.primitive.name == "scatter" and getattr(equation.params["update_jaxpr"], "eqns", None):
            raise UnsupportedError("a scatter that applies a function")
        numbers, shape, updates = equation.params["dimension_numbers"], *map(shape_of, equation.invars[::2])
        lengths, single = iter(updates[axis] for axis in numbers[0]), (*numbers[1], *numbers[3])
        sizes = tuple(1 if axis in single else next(lengths) for axis in range(len(shape)))
        windows = _windows(equation, numbers, sizes, updates)
        flat, fits = (self.record(each, starts, windows=windows) for each in (op.positions, op.fitting))
        flat = self.record(np.where, fits, flat, self.literal(math.prod(shape), np.dtype(int)))
        return self.record(op.put, x, flat, new, shape=shape, adds=equation.primitive.name != "scatter")

    _scatter_add = _scatter

    def one_window(self, shape: Shape, sizes: Shape, starts: Sequence[Value]) -> Value:
        rank = len(shape)
        offsets = np.ravel_multi_index(tuple(np.indices(sizes)), shape)[..., None]
        windows = Windows(shape, (rank,), tuple(range(rank)), sizes, (None,) * rank, offsets, True)
        joined = self.record(op.join, *starts, places=list(range(rank)), shape=(rank,))
        return self.record(op.positions, joined, windows=windows)

    def _dynamic_slice(self, equation: Equation, x: Value, *starts: Value) -> Value:
        shape = shape_of(equation.invars[0])
        return self.record(op.take, x, self.one_window(shape, shape_of(equation.outvars[0]), starts), shape=shape)

    def _dynamic_update_slice(self, equation: Equation, x: Value, new: Value, *starts: Value) -> Value:
        shape, sizes = map(shape_of, equation.invars[:2])
        return self.record(op.put, x, self.one_window(shape, sizes, starts), new, shape=shape, adds=False)


def _windows(equation: Equation, numbers: Sequence[Shape], sizes: Shape, result: Shape) -> Windows:
    """From the dimension numbers of a gather or a scatter, which list the same five things."""
    within, single, moving, paired, paired_starts = numbers
    shape, starts_shape = shape_of(equation.invars[0]), shape_of(equation.invars[1])
    across = [axis for axis in range(len(result)) if axis not in within]
    spanned = [axis for axis in range(len(shape)) if axis not in (*single, *paired)]
    follows = [*zip(spanned, within, strict=True), *zip(paired, (across[at] for at in paired_starts), strict=True)]
    places = np.indices(result, sparse=True)
    offsets = sum((places[at] * math.prod(shape[axis + 1 :]) for axis, at in follows), np.zeros(result, int))
    to_windows = tuple(None if axis in within else _ALL for axis in range(len(result)))
    drops = equation.params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP
    return Windows(shape, starts_shape, tuple(moving), tuple(sizes), to_windows, offsets[..., None], not drops)
