"""Small dense linear algebra. Closed forms vectorise over a batch, where a library call would loop."""

import jax
import jax.numpy as jnp
from jax import Array

_CLOSED_FORM = 3


def _adjugate(matrix: Array) -> Array:
    size = matrix.shape[0]
    if size == 1:
        return jnp.ones_like(matrix)
    if size == 2:
        return matrix[::-1, ::-1].T * jnp.array([[1.0, -1.0], [-1.0, 1.0]])
    after, later = jnp.roll(matrix, -1, 0), jnp.roll(matrix, -2, 0)
    return (jnp.roll(after, -1, 1) * jnp.roll(later, -2, 1) - jnp.roll(after, -2, 1) * jnp.roll(later, -1, 1)).T


def determinant(matrix: Array) -> Array:
    if matrix.shape[0] > _CLOSED_FORM:
        return jnp.linalg.det(matrix)
    return jnp.sum(matrix[0] * _adjugate(matrix)[:, 0])


def inverse(matrix: Array) -> Array:
    if matrix.shape[0] > _CLOSED_FORM:
        scale = 1 / jnp.abs(matrix).max(1)  # pivoting goes wrong on rows in very different units
        return jnp.linalg.inv(matrix * scale[:, None]) * scale
    adjugate = _adjugate(matrix)
    return adjugate / jnp.sum(matrix[0] * adjugate[:, 0])


def solve(matrix: Array, vector: Array) -> Array:
    return jnp.sum(inverse(matrix) * vector, 1)


def perron_root(matrix: Array) -> Array:
    """The spectral radius of a non-negative matrix, by repeated squaring: no eigensolver, and differentiable."""
    if matrix.shape[0] == 1:
        return matrix[0, 0]

    def square(power: Array, _: None) -> tuple[Array, Array]:
        norm = jnp.maximum(power.sum(), jnp.finfo(power.dtype).tiny)
        return (power / norm) @ (power / norm), jnp.log(norm)

    last, logs = jax.lax.scan(square, matrix, length=52)
    return jnp.where(last.sum() == 0, 0.0, jnp.exp(logs @ 0.5 ** jnp.arange(52.0)))
