"""Small dense linear algebra, written out so that it vectorises over a batch, where a library call would loop."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Inexact

from jaxpop.numerics.arrays import Either, array_library

_LARGEST_EXPANDED = 5  # determinants, whose cost doubles with each row
_LARGEST_ELIMINATED = 8  # inverses, beyond which LAPACK is quicker
_FEW_LANES = 64  # as it is from Python, for up to so many
_SQUARINGS = 52  # of a matrix for its spectral radius. Each halves the error, so one for each bit of a float64


def determinant(matrix: Inexact[Either, "*batch n n"]) -> Inexact[Either, "*batch"]:
    xp, size = array_library(matrix), matrix.shape[-1]
    if xp is np or size > _LARGEST_EXPANDED:
        return xp.linalg.det(matrix)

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
    if size <= _LARGEST_ELIMINATED and (xp is not np or matrix[0, 0].size > _FEW_LANES):
        return _gauss_jordan(scaled) * scale
    try:
        return xp.moveaxis(xp.linalg.inv(xp.moveaxis(scaled, (0, 1), (-2, -1))), (-2, -1), (0, 1)) * scale
    except np.linalg.LinAlgError:
        return _gauss_jordan(scaled) * scale


def _gauss_jordan(matrix: Inexact[Either, "n n *lane"]) -> Inexact[Either, "n n *lane"]:
    """With partial pivoting. Rows stay in place, so the matrix ends as a permutation, which is undone last."""
    xp, size = array_library(matrix), len(matrix)
    index = np.arange(size).reshape(-1, *[1] * (matrix.ndim - 2))
    rows = xp.concatenate([matrix, (index[:, None] == index) + xp.zeros_like(matrix)], 1)
    pivots, used = list[Either](), xp.zeros(matrix.shape[1:], bool)
    for column in range(size):
        pivot = index == xp.where(used, -1, abs(rows[:, column])).argmax(0)
        row = xp.where(pivot[:, None], rows, 0).sum(0)
        row = row / row[column]
        rows = xp.where(pivot[:, None], row, rows - rows[:, column, None] * row)
        pivots, used = [*pivots, pivot], used | pivot
    return xp.where(xp.stack(pivots)[:, :, None], rows[:, size:], 0).sum(1)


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
