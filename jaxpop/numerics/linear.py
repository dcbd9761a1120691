"""Dense linear algebra, written out so that it vectorises over a batch.

Traced code never calls LAPACK. On a CPU, JAX has each such call wait for other threads of the pool that it runs on, so
that a few side by side can wait for ever.
"""

from contextlib import suppress
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Inexact

from jaxpop.numerics.arrays import Either, array_library

_LARGEST_EXPANDED = 5  # determinants, whose cost doubles with each row
_LARGEST_UNROLLED = 8  # inverses. Beyond, a loop is far quicker to compile, and NumPy's own is quicker to run
_FEW_LANES = 64  # as NumPy's is for up to so many
_SQUARINGS = 52  # of a matrix for its spectral radius. Each halves the error, so one for each bit of a float64


def determinant(matrix: Inexact[Either, "*batch n n"]) -> Inexact[Either, "*batch"]:
    xp, size = array_library(matrix), matrix.shape[-1]
    if xp is np:
        return np.linalg.det(matrix)
    if size > _LARGEST_EXPANDED:
        return _product_of_pivots(jnp.asarray(matrix))

    @cache
    def minor(columns: tuple[int, ...]) -> Array:
        """Of the last rows, by Laplace's expansion."""
        row = size - len(columns)
        if len(columns) == 1:
            return entry(row, columns[0])
        terms = [entry(row, own) * minor(columns[:at] + columns[at + 1 :]) for at, own in enumerate(columns)]
        return sum(terms[2::2], terms[0]) - sum(terms[3::2], terms[1])

    entry = cache(lambda row, column: matrix[..., row, column])
    return minor(tuple(range(size)))


def _product_of_pivots(matrix: Inexact[Array, "*batch n n"]) -> Inexact[Array, "*batch"]:
    """Gaussian elimination with complete pivoting. A zero pivot then comes last, and spoils no derivative."""
    size, axes = matrix.shape[-1], (-2, -1)
    places = np.arange(size * size).reshape(size, size)

    def clear(carried: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        rest, is_left = carried
        largest = jnp.where(is_left, abs(rest), -1).reshape(*rest.shape[:-2], -1).argmax(-1)
        is_pivot = places == largest[..., None, None]
        in_row, in_column = is_pivot.any(-1, keepdims=True), is_pivot.any(-2, keepdims=True)
        pivot = jnp.where(is_pivot, rest, 0).sum(axes, keepdims=True)
        row = jnp.where(in_row, rest, 0).sum(-2, keepdims=True) / jnp.where(pivot == 0, 1, pivot)
        column = jnp.where(in_column, rest, 0).sum(-1, keepdims=True)
        # So many rows and columns are passed in moving the pivot to the first place.
        swaps = (is_left & (in_row | in_column) & (places < largest[..., None, None])).sum(axes)
        signed = jnp.where(swaps % 2 == 1, -pivot[..., 0, 0], pivot[..., 0, 0])
        return (rest - column * row, is_left & ~in_row & ~in_column), signed

    return jax.lax.scan(clear, (matrix, jnp.ones(matrix.shape, bool)), length=size)[1].prod(0)


def inverse(matrix: Inexact[Either, "n n *lane"]) -> Inexact[Either, "n n *lane"]:
    """A singular matrix gives NaN or infinities in its own lane."""
    xp, size = array_library(matrix), len(matrix)
    if size == 1:
        return 1 / matrix
    if size == 2:
        (a, b), (c, d) = matrix
        return xp.stack([xp.stack([d, -b]), xp.stack([-c, a])]) / (a * d - b * c)
    if size == 3:
        after, later = xp.roll(matrix, -1, 0), xp.roll(matrix, -2, 0)
        cofactors = xp.roll(after, -1, 1) * xp.roll(later, -2, 1) - xp.roll(after, -2, 1) * xp.roll(later, -1, 1)
        return cofactors.swapaxes(0, 1) / (matrix[0] * cofactors[0]).sum(0)
    scale = 1 / abs(matrix).max(1)  # pivoting goes wrong on rows in very different units
    scaled = matrix * scale[:, None]
    if xp is np and (size > _LARGEST_UNROLLED or matrix[0, 0].size <= _FEW_LANES):
        with suppress(np.linalg.LinAlgError):
            return np.moveaxis(np.linalg.inv(np.moveaxis(scaled, (0, 1), (-2, -1))), (-2, -1), (0, 1)) * scale
    return _gauss_jordan(scaled) * scale


def _gauss_jordan(matrix: Inexact[Either, "n n *lane"]) -> Inexact[Either, "n n *lane"]:
    """With partial pivoting. Rows are picked by masks, since each lane has its own."""
    xp, size = array_library(matrix), len(matrix)
    index = np.arange(size).reshape(-1, *[1] * (matrix.ndim - 2))

    def clear(column: int | Array, rows: Inexact[Either, "n 2*n *lane"]) -> Inexact[Either, "n 2*n *lane"]:
        is_pivot = (index == xp.where(index < column, -1, abs(rows[:, column])).argmax(0))[:, None]
        row = xp.where(is_pivot, rows, 0).sum(0)
        row, others = row / row[column], xp.where(is_pivot, rows[column], rows)
        return xp.where((index == column)[:, None], row, others - others[:, column][:, None] * row)

    rows = xp.concatenate([matrix, (index[:, None] == index) + xp.zeros_like(matrix)], 1)
    if xp is not np and size > _LARGEST_UNROLLED:
        return jax.lax.fori_loop(0, size, clear, rows)[:, size:]
    for column in range(size):
        rows = clear(column, rows)
    return rows[:, size:]


def solve(matrix: Inexact[Either, "n n *lane"], vector: Inexact[Either, " n *lane"]) -> Inexact[Either, " n *lane"]:
    return (inverse(matrix) * vector).sum(1)


def perron_root(matrix: Array) -> Array:
    """The spectral radius of a non-negative matrix, by repeated squaring: no eigensolver, and differentiable."""
    if matrix.shape[0] == 1:
        return matrix[0, 0]

    def square(power: Array, _: None) -> tuple[Array, Array]:
        norm = jnp.maximum(power.sum(), jnp.finfo(power.dtype).tiny)
        return (power / norm) @ (power / norm), jnp.log(norm)

    last, logs = jax.lax.scan(square, matrix, length=_SQUARINGS)
    return jnp.where(last.sum() == 0, 0.0, jnp.exp(logs @ 0.5 ** jnp.arange(float(_SQUARINGS))))
