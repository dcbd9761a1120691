"""Inverses of small matrices, one in each lane. No lane's digits depend on the others.

Up to three rows they come from cofactors. Beyond, a trace uses Gauss-Jordan elimination, for the reason in `linear`.
"""

import numpy as np
from jaxtyping import Inexact, Int

from jaxpop.numerics.arrays import Either, array_library

_LARGEST_UNROLLED = 8  # rows. Beyond, a loop is far quicker to compile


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
    return (_by_lapack(scaled) if xp is np else _gauss_jordan(scaled)) * scale


def _by_lapack(matrix: Inexact[np.ndarray, "n n *lane"]) -> Inexact[np.ndarray, "n n *lane"]:
    each = np.moveaxis(matrix, (0, 1), (-2, -1))
    try:
        inverses = np.linalg.inv(each)
    except np.linalg.LinAlgError:  # one singular lane stops them all
        is_singular = (np.linalg.slogdet(each).sign == 0)[..., None, None]
        identity = np.eye(len(matrix), dtype=matrix.dtype)
        inverses = np.where(is_singular, np.nan, np.linalg.inv(np.where(is_singular, identity, each)))
    return np.moveaxis(inverses, (-2, -1), (0, 1))


def _gauss_jordan(matrix: Inexact[Either, "n n *lane"]) -> Inexact[Either, "n n *lane"]:
    """With partial pivoting. Rows are picked by masks, since each lane has its own."""
    xp, size = array_library(matrix), len(matrix)
    index = np.arange(size).reshape(-1, *[1] * (matrix.ndim - 2))

    def clear(column: int | Int[Either, ""], rows: Inexact[Either, "n 2*n *lane"]) -> Inexact[Either, "n 2*n *lane"]:
        is_pivot = (index == xp.where(index < column, -1, abs(rows[:, column])).argmax(0))[:, None]
        row = xp.where(is_pivot, rows, 0).sum(0)
        row, others = row / row[column], xp.where(is_pivot, rows[column], rows)
        return xp.where((index == column)[:, None], row, others - others[:, column][:, None] * row)

    rows = xp.concatenate([matrix, (index[:, None] == index) + xp.zeros_like(matrix)], 1)
    if size > _LARGEST_UNROLLED:
        from jax.lax import fori_loop  # not at the head, since a worker process has no JAX

        return fori_loop(0, size, clear, rows)[:, size:]
    for column in range(size):
        rows = clear(column, rows)
    return rows[:, size:]


def solve(matrix: Inexact[Either, "n n *lane"], vector: Inexact[Either, " n *lane"]) -> Inexact[Either, " n *lane"]:
    return (inverse(matrix) * vector).sum(1)
