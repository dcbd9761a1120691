"""JAX's primitives in NumPy, on arrays of (*shape, lane)."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise
from string import ascii_lowercase
from typing import NamedTuple

import numpy as np
from numpy import ndarray

Shape = tuple[int, ...]
_WORTH_A_CALL = 200  # numbers that take as long as one call of NumPy


def spread(x: ndarray, shape: Shape) -> ndarray:
    """With its own shape written out."""
    return x if x.shape[:-1] == shape else np.broadcast_to(x, (*shape, x.shape[-1]))


def logistic(x: ndarray) -> ndarray:
    return 1 / (1 + np.exp(-x))


def inverse_root(x: ndarray) -> ndarray:
    return 1 / np.sqrt(x)


def one_minus_square(x: ndarray) -> ndarray:
    return (1 - x) * (1 + x)


def complex_from(real: ndarray, imaginary: ndarray) -> ndarray:
    result = np.empty(np.broadcast_shapes(real.shape, imaginary.shape), np.result_type(real, np.complex64))
    result.real, result.imag = real, imaginary
    return result


def polar_by_tangent(modulus: ndarray, angle: ndarray) -> ndarray:
    """modulus exp(i angle). NumPy takes a tangent far sooner than a sine and a cosine."""
    tangent = np.tan(angle / 2)
    share = 2 * modulus / (1 + tangent * tangent)
    result = np.empty(share.shape, np.result_type(share, np.complex64))
    np.subtract(share, modulus, out=result.real)
    np.multiply(share, tangent, out=result.imag)
    return result


def finite_slope(slope: ndarray, value: ndarray) -> ndarray:
    """0 where it is NaN, or the value is not finite."""
    both = slope + value
    if math.isfinite(abs(both.sum())) and slope.ndim == both.ndim:
        return slope
    return np.where(np.isnan(slope) | ~np.isfinite(value), 0, slope)


def sorts_no_later(x: ndarray, y: ndarray) -> ndarray:
    """NaN comes last."""
    return (x <= y) | (y != y)


def sorts_earlier(x: ndarray, y: ndarray) -> ndarray:
    return ~sorts_no_later(y, x)


def clamp(low: ndarray, x: ndarray, high: ndarray) -> ndarray:
    return np.minimum(np.maximum(x, low), high)


_SAME_NAME = "abs acos acosh add asin asinh atan atan2 atanh cbrt ceil conj cos cosh exp exp2 expm1 floor imag log"
_SAME_NAME += " log1p real sign sin sinh sqrt square tan tanh"
ELEMENTWISE: dict[str, Callable[..., ndarray]] = {name: getattr(np, name) for name in _SAME_NAME.split()} | {
    **{"add_any": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "rem": np.fmod},
    **{"max": np.maximum, "min": np.minimum, "clamp": clamp, "is_finite": np.isfinite},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater},
    **{"ge": np.greater_equal, "lt_to": sorts_earlier, "le_to": sorts_no_later},
    **{"logistic": logistic, "rsqrt": inverse_root, "complex": complex_from, "one_minus_square": one_minus_square},
}


def convert(x: ndarray, *, dtype: np.dtype) -> ndarray:
    return (x.real if x.dtype.kind == "c" and dtype.kind != "c" else x).astype(dtype)


def truncate(x: ndarray, *, dtype: np.dtype) -> ndarray:
    """To whole numbers. XLA takes NaN to 0 and stops at the ends of their range, where NumPy wraps around."""
    ends = np.iinfo(dtype)
    if ((x > ends.min) & (x < ends.max)).all():
        return x.astype(dtype)
    whole = np.where(np.isnan(x), 0, x).astype(dtype)
    whole[x <= ends.min], whole[x >= ends.max] = ends.min, ends.max
    return whole


def whole_quotient(x: ndarray, y: ndarray) -> ndarray:
    return (x - np.fmod(x, y)) // y


def select(condition: ndarray, otherwise: ndarray, then: ndarray) -> ndarray:
    """Most selections are guards, which hold everywhere or nowhere."""
    if condition.size == 1:
        return then if condition else otherwise
    count = np.count_nonzero(condition)
    return otherwise if count == 0 else then if count == condition.size else np.where(condition, then, otherwise)


def rearrange(x: ndarray, *, index: tuple) -> ndarray:
    """Add or drop axes of length 1."""
    return x[index]


def transpose(x: ndarray, *, order: Shape) -> ndarray:
    return x.transpose(order)


def reshape(x: ndarray, *, old: Shape, new: Shape) -> ndarray:
    return spread(x, old).reshape(*new, x.shape[-1])


def part(x: ndarray, *, shape: Shape, index: tuple) -> ndarray:
    return spread(x, shape)[index]


def join(*parts: ndarray, places: Sequence[tuple], shape: Shape) -> ndarray:
    result = np.empty((*shape, max([x.shape[-1] for x in parts])), parts[0].dtype)
    for x, place in zip(parts, places, strict=True):
        result[place] = x
    return result


def fold(x: ndarray, *, how: np.ufunc, shape: Shape, axes: Shape) -> ndarray:
    return how.reduce(spread(x, shape), axes, x.dtype)


def position(x: ndarray, *, how: str, shape: Shape, axis: int, dtype: np.dtype) -> ndarray:
    """`how` is argmax or argmin."""
    return getattr(spread(x, shape), how)(axis).astype(dtype)


def running(x: ndarray, *, how: np.ufunc, shape: Shape, axis: int, reverse: bool) -> ndarray:
    x = spread(x, shape)
    if reverse:
        return np.flip(running(np.flip(x, axis), how=how, shape=shape, axis=axis, reverse=False), axis)
    if x.size < _WORTH_A_CALL * x.shape[axis]:
        return how.accumulate(x, axis, x.dtype)
    result = x.copy()  # `accumulate` takes one number at a time
    for before, row in pairwise(result.swapaxes(0, axis)):
        how(before, row, out=row)
    return result


def sort(keys: ndarray, values: ndarray, *, shape: Shape, axis: int) -> ndarray:
    return np.take_along_axis(spread(values, shape), np.argsort(spread(keys, shape), axis, stable=True), axis)


def product(x: ndarray, y: ndarray, *, shapes: tuple[Shape, Shape], subscripts: str) -> ndarray:
    return np.einsum(subscripts, spread(x, shapes[0]), spread(y, shapes[1]))


def matrix_product(x: ndarray, matrix: ndarray, *, shapes: tuple[Shape, Shape]) -> ndarray:
    """Over the last axis of x and the first of the matrix, which BLAS does if all lanes share the matrix."""
    x, matrix = spread(x, shapes[0]), spread(matrix, shapes[1])
    if x.dtype.kind == "c" and matrix.dtype.kind == "f":  # its two parts are as so many more lanes
        x = np.ascontiguousarray(np.broadcast_to(x, (*x.shape[:-1], max(x.shape[-1], matrix.shape[-1]))))
        if matrix.shape[-1] == 1:
            return (matrix[..., 0].T @ x.view(matrix.dtype)).view(x.dtype)
        return complex_from(*(matrix_product(part.copy(), matrix, shapes=shapes) for part in (x.real, x.imag)))
    if matrix.shape[-1] > 1:
        return np.einsum("...kl,kml->...ml", x, matrix)
    return (x[..., 0] @ matrix[..., 0])[..., None] if x.shape[-1] == 1 else matrix[..., 0].T @ x


def subscripts_of(ranks: tuple[int, int], contracted: Sequence[Shape], shared: Sequence[Shape]) -> str:
    """A `dot_general` as an einsum."""
    left, right = list(ascii_lowercase[: ranks[0]]), list(ascii_lowercase[ranks[0] : sum(ranks)])
    for one, other in (*zip(*contracted, strict=True), *zip(*shared, strict=True)):
        right[other] = left[one]
    kept = [left[axis] for axis in shared[0]] + [each for each in left + right if (left + right).count(each) == 1]
    return f"{''.join(left)}L,{''.join(right)}L->{''.join(kept)}L"


class Windows(NamedTuple):
    """Where a gather reads or a scatter writes: windows into an array, each at a start of its own."""

    shape: Shape  # of the array
    starts_shape: Shape  # its last axis runs over the moving axes
    moving: Shape  # the axes that a start applies to
    sizes: Shape  # of a window
    to_windows: tuple  # an index that adds a window's own axes to a start
    offsets: ndarray  # the flat positions when every start is 0
    clipped: bool  # otherwise a window that does not fit is filled, or dropped

    def columns(self, starts: ndarray) -> list[tuple[int, ndarray, int]]:
        """Each moving axis, the starts along it, and the last start at which a window fits."""
        starts = spread(starts, self.starts_shape)
        return [
            (axis, starts[..., column, :][self.to_windows], self.shape[axis] - self.sizes[axis])
            for column, axis in enumerate(self.moving)
        ]


def take(x: ndarray, flat: ndarray, *, shape: Shape) -> ndarray:
    x = spread(x, shape).reshape(-1, x.shape[-1])
    if flat.shape[-1] == 1:
        return x.take(flat[..., 0], 0)
    return x.take(flat if x.shape[-1] == 1 else flat * x.shape[-1] + np.arange(x.shape[-1]))


def put(x: ndarray, flat: ndarray, new: ndarray, *, shape: Shape, adds: bool) -> ndarray:
    """What goes to the position one past the last is dropped."""
    lanes = max(x.shape[-1], flat.shape[-1], new.shape[-1])
    result = np.zeros((math.prod(shape) + 1, lanes), x.dtype)
    kept = result[:-1].reshape(*shape, lanes)
    kept[...] = x
    index = flat[..., 0] if flat.shape[-1] == 1 else (flat, np.arange(lanes))
    if adds:
        np.add.at(result, index, new)
    else:
        result[index] = new
    return kept


def positions(starts: ndarray, *, windows: Windows) -> ndarray:
    """In the flattened array, of the nearest windows that fit."""
    flat = windows.offsets
    for axis, start, last in windows.columns(starts):
        inside, stride = np.minimum(np.maximum(start, 0), last), math.prod(windows.shape[axis + 1 :])
        flat = flat + (inside if stride == 1 else inside * stride)
    return flat


def fitting(starts: ndarray, *, windows: Windows) -> ndarray:
    columns = [] if windows.clipped else windows.columns(starts)
    return reduce(np.logical_and, ((start >= 0) & (start <= last) for _, start, last in columns), np.ones(1, bool))
