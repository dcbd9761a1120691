"""Finds where the first of several functions turns positive within a step of `radau`.

Each function's polynomial is sampled on a grid, with every peak moved to the vertex of the parabola through it, so
that a brief visit above zero is seen. The root is then closed in on by the Illinois variant of regula falsi.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.polynomial import legendre

from jaxpop.numerics import radau
from jaxpop.numerics.precision import epsilon

_CELLS = 16  # more see a peak's height better, and cost in every step
_GRID = np.arange(_CELLS + 1) / _CELLS
_ON_GRID = legendre.legvander(2 * _GRID - 1, radau.STAGES) @ radau.MODES
_FIRST_SLOPE = 2 * legendre.legval(-1.0, legendre.legder(radau.MODES))
_AT_START = 1e-6  # a root within this share of a step is the one that the step started from
_MAX_ITERATIONS = 60


class Crossing(NamedTuple):
    found: Bool[Array, ""]
    share: Float[Array, ""]  # of the step; 1 if there is none
    which: Int[Array, ""]  # function
    is_unclear: Bool[Array, ""]  # it falls from zero and is back within a cell, so that a shorter step is needed


def first_crossing(
    function: Callable[[Float[Array, ""]], Float[Array, " function"]],
    values: Float[Array, "function point"],
    noise: Float[Array, " function"],
    wanted: Bool[Array, ""],
) -> Crossing:
    """`values` are those at radau.POINTS. A function that stays below its `noise` has not crossed."""
    grid = values @ _ON_GRID.T
    before, middle, after = grid[:, :-2], grid[:, 1:-1], grid[:, 2:]
    bend, tilt = 2 * middle - before - after, (after - before) / 2
    has_peak = (bend > 0) & (abs(tilt) < bend)
    offset = jnp.where(has_peak, tilt / bend, 0)
    peaks = jnp.where(middle + offset * tilt / 2 > noise[:, None], _GRID[1:-1] + offset / _CELLS, np.inf)
    firsts = jnp.minimum(peaks.min(1), jnp.where(grid > noise[:, None], _GRID, np.inf).min(1))
    high = firsts.min()
    suspected = wanted & (high <= 1)
    high = jnp.where(suspected, high, 1.0)
    low = jnp.maximum(jnp.ceil(high * _CELLS) - 1, 0) / _CELLS
    # One that is first seen a cell later may still have crossed earlier.
    per_size = jnp.where(firsts <= high + 1 / _CELLS, 1 / (abs(values).max(1) + jnp.finfo(high.dtype).tiny), np.nan)

    def scaled(share: Array) -> Array:
        return jnp.nan_to_num(function(share) * per_size, nan=-np.inf)

    share, index, crosses = _illinois(scaled, low, high, suspected)
    found, falls = suspected & crosses, (values * _FIRST_SLOPE).sum(1) / _CELLS < -noise
    return Crossing(found, jnp.where(found, share, 1.0), index, found & (share < _AT_START) & falls[index])


class _Bracket(NamedTuple):
    kept: Array  # an end, and the largest function's value there
    kept_value: Array
    newest: Array
    newest_value: Array
    which: Array
    iterations: Array
    going: Array
    crosses: Array


def _illinois(functions: Callable[[Array], Array], low: Array, high: Array, wanted: Array) -> tuple[Array, ...]:
    """The root of the largest function, which one that is, and whether it is positive at `high` at all."""

    def narrow(old: _Bracket) -> _Bracket:
        secant = old.newest - old.newest_value * (old.newest - old.kept) / (old.newest_value - old.kept_value)
        at = jnp.where(old.iterations == 0, high, jnp.where(old.iterations == 1, low, secant))
        values = functions(at)
        value = values.max()
        swaps = (old.iterations == 1) | ((value > 0) != (old.newest_value > 0))
        kept = jnp.where(swaps, old.newest, old.kept)
        kept_value = jnp.where(swaps, old.newest_value, old.kept_value / 2)
        crosses = old.crosses | (value > 0)
        already_past = (old.iterations == 1) & (value >= 0)
        converged = (old.iterations > 1) & ~((abs(value) > 8 * epsilon()) & (abs(at - old.newest) > 4 * epsilon()))
        going = crosses & ~already_past & ~converged & (old.iterations < _MAX_ITERATIONS)
        return _Bracket(kept, kept_value, at, value, values.argmax(), old.iterations + 1, going, crosses)

    zero = jnp.zeros((), int)
    first = _Bracket(low, 0 * low, high, 0 * high, zero, zero, wanted, wanted & False)
    end = jax.lax.while_loop(lambda bracket: bracket.going, narrow, first)
    return end.newest, end.which, end.crosses
