"""Gauss-Jordan elimination without pivoting, for many small systems at once.

It suits the matrices of implicit time steps, whose pivots do not come near zero. A library call would take the systems
one at a time, and two such calls that run side by side can wait for each other's threads for ever.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Inexact

_UNROLLED = 3  # up to this size the loop is written out, which runs faster and compiles more slowly


def eliminate(
    matrix: Inexact[Array, "... size size"], right: Inexact[Array, "... size column"]
) -> Inexact[Array, "... size column"]:
    """The solution of matrix @ x = right."""
    size = matrix.shape[-1]

    def clear(index: int | Array, both: Array) -> Array:
        row, column = (jax.lax.dynamic_index_in_dim(both, index, both.ndim - axis) for axis in (2, 1))
        row = row * (1 / jax.lax.dynamic_index_in_dim(row, index, both.ndim - 1))
        return jnp.where(np.arange(size)[:, None] == index, row, both - column * row)

    both = jnp.concatenate([matrix, jnp.broadcast_to(right, (*matrix.shape[:-1], right.shape[-1]))], -1)
    if size > _UNROLLED:
        return jax.lax.fori_loop(0, size, clear, both)[..., size:]
    for index in range(size):
        both = clear(index, both)
    return both[..., size:]
