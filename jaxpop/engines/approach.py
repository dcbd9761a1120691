"""Shortens the steps of a run as a total nears a narrow peak of a rate, which two runs could otherwise both step over.

Each peak has an offset o, its distance in units of its width (see `core.features`). With the speed do/dt of the last
step, the next may be as long as

    dt = share (1 + |o|) / |do/dt|,        share = 4 / resolution, or 1 / resolution on the peak,

so steps close in geometrically, several lie on the peak, and refining shortens them all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpop.core.features import peak_inputs, peak_offsets
from jaxpop.core.scope import Scope
from jaxpop.engines.elements import PerLane

_SHARE = 4.0  # over the resolution
_NEAR, _CARE = 20.0, 4.0  # within this offset steps are so many times shorter, or errors fall irregularly
_LEAP = 2.0  # times an offset's size: a change that no stable step on a peak comes near
_FIRST = 1e-4  # of the horizon: the step that shows the first speeds
_SHORTEST = 1e-7  # of the horizon. A total that jumps has no speed


class Approach(NamedTuple):
    """What one step tells the next."""

    time: PerLane
    offsets: Float[Array, "feature lane"]
    longest: PerLane
    has_leapt: Bool[Array, " lane"]  # off a peak. One that holds a total still makes the run stiff, and so unstable


def _offsets(scope: Scope, lanes: PerLane) -> Float[Array, "feature lane"]:
    values = {name: jax.lax.stop_gradient(scope[name]) + lanes for name in peak_inputs(scope.model)}
    return jax.vmap(lambda own: peak_offsets(scope.model, own), out_axes=-1)(values)


def first_approach(scope: Scope, lanes: PerLane, horizon: Float[Array, ""]) -> Approach:
    return Approach(lanes, _offsets(scope, lanes), lanes + _FIRST * horizon, lanes != 0)


def next_approach(
    last: Approach, scope: Scope, horizon: Float[Array, ""], resolution: int | Int[Array, ""]
) -> Approach:
    """At the state of this scope. A step of no length, as after an event, only brings the offsets up to date."""
    lanes = jnp.zeros_like(last.time)
    time, offsets = jax.lax.stop_gradient(scope["t"]) + lanes, _offsets(scope, lanes)
    is_near = abs(offsets) < _NEAR
    relative_change = abs(offsets - last.offsets) / (1 + abs(offsets)) * jnp.where(is_near, _CARE, 1)
    fastest = jnp.where(jnp.isfinite(relative_change), relative_change, 0).max(0)
    share = _SHARE / resolution
    # An offset is flat on the very top of a peak, so the limit may rise only slowly.
    rise = 1 + 2 * share / jnp.where(is_near.any(0), _CARE, 1)
    longest = jnp.minimum(share * (time - last.time) / fastest, rise * last.longest)
    longest = jnp.clip(longest, _SHORTEST * horizon, horizon)
    size = abs(last.offsets)
    has_leapt = ((size < _NEAR) & (abs(offsets - last.offsets) > _LEAP * (1 + size))).any(0)
    return Approach(time, offsets, jnp.where(time > last.time, longest, last.longest), has_leapt)
