"""Determinants and spectral radii, written out so that they vectorise over a batch.

Traced code never calls LAPACK. On a CPU, JAX has each such call wait for other threads of the pool that it runs on, so
that a few side by side can wait for ever.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Inexact

from jaxpop.numerics.arrays import Either, array_library

_LARGEST_EXPANDED = 5  # determinants, whose cost doubles with each row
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


def perron_root(matrix: Array) -> Array:
    """The spectral radius of a non-negative matrix, by repeated squaring: no eigensolver, and differentiable."""
    if matrix.shape[0] == 1:
        return matrix[0, 0]

    def square(power: Array, _: None) -> tuple[Array, Array]:
        norm = jnp.maximum(power.sum(), jnp.finfo(power.dtype).tiny)
        return (power / norm) @ (power / norm), jnp.log(norm)

    last, logs = jax.lax.scan(square, matrix, length=_SQUARINGS)
    return jnp.where(last.sum() == 0, 0.0, jnp.exp(logs @ 0.5 ** jnp.arange(float(_SQUARINGS))))
