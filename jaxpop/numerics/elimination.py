"""Gauss-Jordan elimination without pivoting, for many small systems at once.

It suits the matrices of implicit time steps, whose pivots do not come near zero. `linear` has elimination with
pivoting, and says why neither calls LAPACK.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from jaxpop.numerics.arrays import Either, array_library

_UNROLLED = 3  # up to this size the loop is written out, which runs faster and compiles more slowly


def eliminate(
    matrix: Inexact[Array, "... size size"], right: Inexact[Array, "... size column"]
) -> Inexact[Array, "... size column"]:
    """The solution of matrix @ x = right."""
    size = matrix.shape[-1]
    if not size:
        return jnp.zeros((*matrix.shape[:-1], right.shape[-1]), matrix.dtype)

    def clear(index: int | Array, both: Array) -> Array:
        row, column = (jax.lax.dynamic_index_in_dim(both, index, both.ndim - axis) for axis in (2, 1))
        row = row * (1 / jax.lax.dynamic_index_in_dim(row, index, both.ndim - 1))
        return jnp.where(np.arange(size)[:, None] == index, row, both - column * row)

    both = jnp.concatenate([matrix, jnp.broadcast_to(right, (*matrix.shape[:-1], right.shape[-1]))], -1)
    if size > _UNROLLED:
        # Two pivots to a pass take turns at two buffers, where one would have to copy its own.
        return jax.lax.fori_loop(0, size, clear, both, unroll=2)[..., size:]
    for index in range(size):
        both = clear(index, both)
    return both[..., size:]


def solve_at_nodes(
    derivative: Float[np.ndarray, "node node"],
    jacobians: Float[Either, "... component node component"],
    sources: Float[Either, "... component node column"],
    coupled: int,
) -> Float[Either, "... component node column"]:
    """The linear ODE y' = J y + source within one step, whose method is the matrix that stands for the derivative.

    Each component past the first `coupled` depends only on those before it, and so is a plain integral.
    """
    xp, nodes, outer = array_library(jacobians, sources), len(derivative), sources.shape[:-3]
    solved = []
    if coupled:
        own = jacobians[..., :coupled, :, :coupled, None] * np.eye(nodes)[:, None]
        matrix = np.kron(np.eye(coupled), derivative) - own.reshape(*outer, coupled * nodes, -1)
        right = sources[..., :coupled, :, :].reshape(*outer, coupled * nodes, -1)
        solved = xp.split(np.linalg.solve(matrix, right) if xp is np else eliminate(matrix, right), coupled, -2)
    for row in range(coupled, sources.shape[-3]):
        known = sum(jacobians[..., row, :, index, None] * each for index, each in enumerate(solved))
        solved.append(np.linalg.inv(derivative) @ (sources[..., row, :, :] + known))
    return xp.stack(solved, -3)
