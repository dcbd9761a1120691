"""Small dense linear algebra. Closed forms vectorise over a batch, where a library call would loop."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.numerics.flow import array_library

_CLOSED_FORM = 3


def _adjugate(matrix: Array) -> Array:
    size, xp = matrix.shape[0], array_library(matrix)
    if size == 1:
        return xp.ones_like(matrix)
    if size == 2:
        return matrix[::-1, ::-1].T * xp.array([[1.0, -1.0], [-1.0, 1.0]])
    after, later = xp.roll(matrix, -1, 0), xp.roll(matrix, -2, 0)
    return (xp.roll(after, -1, 1) * xp.roll(later, -2, 1) - xp.roll(after, -2, 1) * xp.roll(later, -1, 1)).T


def determinant(matrix: Array) -> Array:
    xp = array_library(matrix)
    if xp is np or matrix.shape[-1] > _CLOSED_FORM:
        return xp.linalg.det(matrix)
    if matrix.ndim > 2:
        return jax.vmap(determinant)(matrix)
    return xp.sum(matrix[0] * _adjugate(matrix)[:, 0])


def inverse(matrix: Array) -> Array:
    xp = array_library(matrix)
    if matrix.shape[0] > _CLOSED_FORM:
        scale = 1 / xp.abs(matrix).max(1)  # pivoting goes wrong on rows in very different units
        try:
            return xp.linalg.inv(matrix * scale[:, None]) * scale
        except np.linalg.LinAlgError:
            return matrix * np.nan
    adjugate = _adjugate(matrix)
    return adjugate / xp.sum(matrix[0] * adjugate[:, 0])


def solve(matrix: Array, vector: Array) -> Array:
    return (inverse(matrix) * vector).sum(1)


def perron_root(matrix: Array) -> Array:
    """The spectral radius of a non-negative matrix, by repeated squaring: no eigensolver, and differentiable."""
    if matrix.shape[0] == 1:
        return matrix[0, 0]

    def square(power: Array, _: None) -> tuple[Array, Array]:
        norm = jnp.maximum(power.sum(), jnp.finfo(power.dtype).tiny)
        return (power / norm) @ (power / norm), jnp.log(norm)

    last, logs = jax.lax.scan(square, matrix, length=52)
    return jnp.where(last.sum() == 0, 0.0, jnp.exp(logs @ 0.5 ** jnp.arange(52.0)))
