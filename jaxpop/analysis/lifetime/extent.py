"""How far individuals get in a frozen environment, and a coordinate in which their way there is smooth."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxpop.numerics.precision import by_precision, epsilon

_DISTANCES = 2.0 ** np.concatenate([np.arange(-24, 40), np.arange(40, 101, 4)])
_STALL_PROBES = np.arange(1, 33) / 32
_INSIDE = 64  # roundings between a probe and the edge of its segment, where growth may jump
# In float64 and in float32.
_NEGLIGIBLE_HAZARD = (100.0, 50.0)  # which leaves room for weights that grow, and does not underflow
_POOL_GAP = (1e-7, 2e-3)  # short of the zero of growth. Nearer, growth would lose its digits to rounding
_FAR = 1e6  # in lengths of the range: a zero of growth further out than this bends nothing

Profile = Callable[[Array], Array]


class Extent(NamedTuple):
    """The coordinate u, with x = origin + (exp(bend u) − 1) / bend.

    A positive bend compresses an infinite tail. A negative one stretches the approach to a size where growth
    stalls, so that u is nearly age. No bend means u = x − origin.
    """

    origin: Array
    edges: Array  # of the segments, in u
    bend: Array | None = None
    pool: Array | None = None  # the size at which individuals gather, if `stalled`
    stalled: Array | None = None
    halted: Array | None = None  # growth does not fade to zero there, but jumps

    def locate(self, u: Array) -> tuple[Array, Array | float]:
        """x and dx/du."""
        if self.bend is None:
            return self.origin + u, 1.0
        return self.origin + jnp.expm1(self.bend * u) / self.bend, jnp.exp(self.bend * u)


def extent(edges: Float[Array, " edge"], growth: Profile, loss: Profile, unbounded: bool, may_stall: bool) -> Extent:
    origin = edges[0]
    if not unbounded and not may_stall:
        return Extent(origin, edges - origin)
    bend = None
    if unbounded:
        reach, scale = jax.lax.stop_gradient(_reach(edges[-2], edges[-2] - origin, growth, loss))
        edges, bend = edges.at[-1].set(edges[-2] + reach), 1 / scale
    pool = stalled = halted = None
    if may_stall:
        pole, pool, stalled, halted = _stall(edges, growth)
        bend = -1 / (pole - origin) if bend is None else jnp.where(stalled & ~halted, -1 / (pole - origin), bend)
        edges = jnp.where(stalled & (edges > pool), pool, edges)
    assert bend is not None
    return Extent(origin, jnp.log1p(bend * (edges - origin)) / bend, bend, pool, stalled, halted)


def _reach(
    last_break: Float[Array, ""], behind: Float[Array, ""], growth: Profile, loss: Profile
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The distance past the last break at which survival is negligible, and the length scale of the way there."""
    x = last_break + _DISTANCES
    speed = growth(x) + 0 * x
    per_length = jnp.where(speed > 0, loss(x) / speed, jnp.inf)
    # The smaller end of each interval underestimates the hazard, which errs towards too long a range.
    least = jnp.where(abs(per_length[1:]) < abs(per_length[:-1]), per_length[1:], per_length[:-1])
    hazard = jnp.nan_to_num(abs(jnp.cumsum(least * np.diff(_DISTANCES))), nan=jnp.inf, posinf=1e30) + 1e-30
    hazard = jnp.where(jnp.isfinite(per_length[1:]), hazard, jnp.inf)

    def distance_at(level: float) -> Array:
        after = jnp.where((hazard > level).any(), jnp.argmax(hazard > level), hazard.size - 1)
        ends = jnp.array([jnp.maximum(after - 1, 0), after])
        low, high = jnp.log(hazard[ends])
        near, far = jnp.log(_DISTANCES[1:])[ends]
        share = jnp.where(jnp.isfinite(high) & (high > jnp.log(level)), (jnp.log(level) - low) / (high - low), 1)
        return jnp.exp(near + jnp.clip(share, 0, 1) * (far - near))

    negligible = by_precision(*_NEGLIGIBLE_HAZARD)
    return distance_at(negligible), jnp.minimum(behind + distance_at(1.0), jnp.maximum(behind, 1))


def _stall(
    edges: Float[Array, " edge"], growth: Profile
) -> tuple[Float[Array, ""], Float[Array, ""], Bool[Array, ""], Bool[Array, ""]]:
    """Where growth reaches zero, or would beyond the end; and where, whether and how individuals stop."""
    origin, end = edges[0], edges[-1]
    stop, found, speed_before = jax.lax.stop_gradient(_first_stop(edges, growth))
    speed, slope = jax.lax.stop_gradient(jax.jvp(growth, (stop,), (jnp.ones_like(stop),)))
    # The zero of growth moves with the parameters, to every order.
    zero = jax.lax.custom_root(growth, stop, lambda _, found: found, lambda linear, y: y / linear(jnp.ones_like(y)))
    span = end - origin
    gap = by_precision(*_POOL_GAP)
    halted = found & ~(speed_before < -slope * (stop - origin) * gap)
    fades = ~halted & (speed < -slope * span * _FAR)
    pole = jnp.where(fades, zero - speed / jnp.where(fades, slope, -1), end + span * _FAR)
    pool = pole - gap * (pole - origin)
    nearest = edges[jnp.argmin(abs(edges - stop))]
    pool = jnp.where(halted, jnp.where(abs(nearest - stop) <= gap * span, nearest, stop), jnp.minimum(pool, end))
    return pole, pool, halted | (pool < end), halted


def _first_stop(
    edges: Float[Array, " edge"], growth: Profile
) -> tuple[Float[Array, ""], Bool[Array, ""], Float[Array, ""]]:
    """The last point before growth first stops (or before the end), whether it does, and the growth there."""
    edges = jax.lax.stop_gradient(edges)
    inside = np.concatenate([[_INSIDE * epsilon()], _STALL_PROBES[:-1], [1 - _INSIDE * epsilon()]])
    probes = (edges[:-1, None] + jnp.diff(edges)[:, None] * inside).ravel()
    speeds = jax.lax.stop_gradient(growth(probes)) + 0 * probes
    stops = ~(speeds > 0) & jnp.repeat(jnp.diff(edges) > 0, inside.size)
    found, first = stops.any(), jnp.argmax(stops)

    floor = 4 * epsilon() * (abs(edges[0]) + abs(probes[first]))

    def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        """Try the middle, which finds a jump, and both sides of the secant's root, which find a smooth zero sooner."""
        (low, high), (rising, stopped) = bracket
        secant = low + (high - low) * rising / (rising - stopped)
        middle, reach = (low + high) / 2, floor / 3 + (high - low) ** 2 / (edges[-1] - edges[0])
        trials = jnp.stack([middle, secant - floor / 3, secant + floor / 3, secant - reach, secant + reach])
        trials = jnp.concatenate([jnp.where((trials > low) & (trials < high), trials, middle), bracket[0]])
        at_trials = jax.lax.stop_gradient(growth(trials[:-2])) + 0 * middle + np.zeros(5)
        speeds = jnp.concatenate([at_trials, bracket[1]])
        after = jnp.argmin(jnp.where(speeds > 0, jnp.inf, trials))
        ends = jnp.stack([jnp.argmax(jnp.where(trials < trials[after], trials, -jnp.inf)), after])
        return trials[ends], speeds[ends]

    def is_wide(bracket: tuple[Array, Array]) -> Array:
        places, _ = bracket
        return found & (places[1] - places[0] > floor)

    ends = jnp.stack([jnp.maximum(first - 1, 0), first])
    (low, _), _ = jax.lax.while_loop(is_wide, narrow, (probes[ends], speeds[ends]))
    low = jnp.where(found, low, edges[-1] - _INSIDE * epsilon() * (edges[-1] - edges[0]))
    speed = growth(low)
    return low, found, jnp.where(speed > 0, speed, jnp.inf)
