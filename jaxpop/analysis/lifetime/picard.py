"""Picard iteration for a hierarchy: below ← sweep(below), where `below` is how much of it lies below each node.

It converges, because what lies below a size depends only on what happens below it. Derivatives are carried through the
sweeps in forward mode, and converge with them.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpop.numerics.precision import by_precision

Below = dict[str, Float[Array, "row node"]]  # by hierarchy
Kept = TypeVar("Kept")  # what else a sweep gives

_TOLERANCE = (1e-11, 1e-6)  # in float64 and in float32
_SLACK = 100  # an iteration that rounding stops within this multiple of its tolerance still counts
# Where a hierarchy has no effect, as at alpha = 1, values settle at once. Each order of derivative takes a sweep more.
_LEAST_SWEEPS = 4


@jax.custom_jvp
def _with_finite_slope(value: Array) -> Array:
    """A guess may lie where a rate is infinitely steep. That must not spoil the sweeps that follow."""
    return value


_with_finite_slope.defjvps(lambda tangent, *_: jnp.where(jnp.isfinite(tangent), tangent, 0))


def settle(sweep: Callable[[Below], tuple[Below, Kept]], guess: Below, blank: Kept, most: int) -> tuple[Below, Kept]:
    """The results of the last sweep, or NaN if `most` are not enough."""
    tolerance = by_precision(*_TOLERANCE)

    def goes_on(state: tuple) -> Array:
        *_, change, count = state
        return ((change > tolerance) | (count < _LEAST_SWEEPS)) & (count < most)

    def again(state: tuple) -> tuple:
        (old, _), _, count = state
        new, kept = sweep(jax.tree.map(_with_finite_slope, old))
        now, before = jax.lax.stop_gradient((new, old))
        changes = [abs(now[h][:, -1] - before[h][:, -1]).max() / (abs(now[h][:, -1]).max() + 1e-37) for h in now]
        return (new, kept), jnp.stack(changes).max(), count + 1

    last, change, _ = jax.lax.while_loop(goes_on, again, ((guess, blank), jnp.inf, 0))
    return jax.tree.map(lambda part: jnp.where(change <= _SLACK * tolerance, part, jnp.nan), last)
