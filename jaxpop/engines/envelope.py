"""Summarises a long run from every time step, so that no cycle or pulse is too short to be seen.

Samples at fixed times alias a short cycle. Here each window of time keeps the least and the greatest P within it.
In the second half of the run a Poincaré section is added: each time that P rises through a level closes a loop, and
the last loops keep their times and their extremes. The level is the middle of P's range just before.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpop.core.model import Model, Params
from jaxpop.core.validity import admissible
from jaxpop.engines.engine import State
from jaxpop.engines.trajectory import Method, run
from jaxpop.numerics.precision import epsilon
from jaxpop.numerics.tracing import stored
from jaxpop.status import Status, first_failure

PerLane = Float[Array, " lane"]

WINDOWS = 128
LOOPS = 24
MULTIPLE = "initial_multiple"
# Windows end at these shares of the horizon. They are uneven, so that the steps do not repeat with any period.
JITTER = 0.2
_NUMBERS = np.arange(1, WINDOWS + 1)
_ENDS = (_NUMBERS + JITTER * np.sin(2.4 * _NUMBERS) * (_NUMBERS % (WINDOWS // 8) > 0)) / WINDOWS


class Setting(NamedTuple):
    """What is fixed when runs are compiled. The model is a `scalable` one."""

    model: Model
    engine: str
    capacity: int


class Shared(NamedTuple):
    """What all lanes have in common. `reference` holds typical parameters, which shape the mesh."""

    base: Params
    reference: Params
    horizon: Float[np.ndarray, ""]
    resolution: Int[np.ndarray, ""]
    max_steps: Float[np.ndarray, ""]


class _Curve(NamedTuple):
    """The end of P's path so far, with its first and second divided differences."""

    time: PerLane
    value: PerLane
    step: PerLane  # the last one's length, or 0 if P has just jumped
    slope: PerLane
    bend: PerLane


class _Section(NamedTuple):
    low: PerLane  # of the loop that is under way
    high: PerLane
    crossings: Int[Array, " lane"]
    loops: Float[Array, "3 loop lane"]  # the closing time, low and high. Each overwrites the oldest


@lru_cache(maxsize=64)  # compiled code is keyed by the identity of a model
def scalable(model: Model) -> Model:
    """The model with one more parameter, which multiplies its initial densities."""
    rates = {f"unscaled_{name}": stage.initial for name, stage in model.stages.items() if stage.initial}
    stages = {name: stage.changed(initial=f"{MULTIPLE} * unscaled_{name}") for name, stage in model.stages.items()}
    return replace(model, params=model.params | {MULTIPLE: 1.0}, rates={**model.rates, **rates}, stages=stages)


def _extended(curve: _Curve, time: PerLane, value: PerLane) -> tuple[_Curve, PerLane]:
    """The curve after one more step, and the extreme of P around the point before, if P turned there.

    The extreme is that of a parabola through three points. At a kink it would overshoot, so the gentler of the last
    two bends sets its height.
    """
    step = time - curve.time
    has_length = step > 1e4 * epsilon() * time
    has_jumped = ~has_length & (abs(value - curve.value) > epsilon() ** 0.5 * abs(value))
    slope = (value - curve.value) / step
    bend = jnp.where(curve.step > 0, (slope - curve.slope) / (step + curve.step), 0)
    offset = (curve.slope + bend * curve.step) / (2 * bend)
    gentler = jnp.where(bend * curve.bend > 0, jnp.where(abs(bend) < abs(curve.bend), bend, curve.bend), 0)
    turns = has_length & (slope * curve.slope < 0) & (bend != 0)
    extreme = jnp.where(turns, curve.value - gentler * offset**2, value)
    rest = (
        jnp.where(has_length, new, old * ~has_jumped) for new, old in zip((step, slope, bend), curve[2:], strict=True)
    )
    return _Curve(time, value, *rest), extreme


def _crossed(section: _Section, level: PerLane, before: _Curve, after: _Curve, extreme: PerLane) -> _Section:
    rises = (before.value < level) & (after.value >= level)
    # One Newton step on the parabola improves the straight line's crossing.
    share = (level - before.value) / (after.value - before.value)
    time = before.time + share * (after.time - before.time)
    shift = after.bend * (time - before.time) * (after.time - time) / jnp.where(after.slope > 0, after.slope, jnp.inf)
    closed = jnp.stack(
        [jnp.clip(time + shift, before.time, after.time), jnp.minimum(section.low, extreme), section.high]
    )
    is_slot = np.arange(LOOPS)[:, None] == stored(jnp.where(rises, section.crossings % LOOPS, -1.0))
    return _Section(
        jnp.where(rises, after.value, jnp.minimum(section.low, jnp.minimum(after.value, extreme))),
        jnp.where(rises, after.value, jnp.maximum(section.high, jnp.maximum(after.value, extreme))),
        section.crossings + rises,
        jnp.where(is_slot, stored(closed)[:, None], section.loops),
    )


def _march(
    first: State, advance: Callable, record: Callable, times: Array, max_steps: int
) -> tuple[State, tuple[dict, dict]]:
    """A time loop for `run`, whose totals are the summary."""

    def step(carry: tuple, slot: Array, level: PerLane) -> tuple:
        state, curve, section, low, high = carry
        state = advance(state, slot)
        after, extreme = _extended(curve, state.time, record(state)[0]["P"])
        low, high = (
            jnp.minimum(low, jnp.minimum(after.value, extreme)),
            jnp.maximum(high, jnp.maximum(after.value, extreme)),
        )
        return state, after, _crossed(section, level, curve, after, extreme), low, high

    def window(carry: tuple, slot: Array) -> tuple[tuple, tuple]:
        state, curve, section, least, most = carry
        level = jnp.where(slot >= WINDOWS // 2, (least + most) / 2, jnp.nan)
        state, curve, section, low, high = jax.lax.while_loop(
            lambda inner: jnp.any(inner[0].time < times[slot]),
            lambda inner: step(inner, slot, level),
            (state, curve, section, curve.value, curve.value),
        )
        sets_level = (slot >= 3 * WINDOWS // 8) & (slot < WINDOWS // 2)
        least, most = (
            jnp.where(sets_level, jnp.minimum(least, low), least),
            jnp.where(sets_level, jnp.maximum(most, high), most),
        )
        return (state, curve, section, least, most), (low, high)

    zero, start = 0 * first.time, record(first)[0]["P"]
    section = _Section(start, start, zero.astype(jnp.int32), jnp.zeros((3, LOOPS, *zero.shape)))
    carry = (first, _Curve(first.time, start, zero, zero, zero), section, zero + jnp.inf, zero - jnp.inf)
    (last, _, section, *_), (low, high) = jax.lax.scan(window, carry, jnp.arange(WINDOWS))
    ends = jnp.stack([start, record(last)[0]["births"], section.crossings])
    return last, ({"P": jnp.concatenate([low, high, *section.loops, ends])}, {})


def summarise(setting: Setting, shared: Shared, varied: Params) -> dict[str, Array]:
    """Traced. The `summary` of each lane's run, which `Envelope.unpack` reads, and its `status`."""
    model, base = setting.model, shared.base
    valid = jax.vmap(lambda own: admissible(model, base | own))(varied)
    # An invalid point runs as a typical one, since it might otherwise never finish.
    params = base | {name: jnp.where(valid, values, shared.reference[name]) for name, values in varied.items()}
    method = Method(setting.engine, setting.capacity, shared.max_steps)  # type: ignore[arg-type]
    times = shared.horizon * jnp.asarray(_ENDS)
    result = run(model, method, ("P", "births"), params, shared.reference, times, None, shared.resolution, _march)  # type: ignore[arg-type]
    return {
        "summary": result.totals["P"].T,
        "status": first_failure((~valid, Status.INVALID_PARAMETERS), (True, result.status)),
    }


class Envelope(NamedTuple):
    """The summaries of some runs. Loops come newest first, and those that a run did not make are NaN."""

    low: Float[np.ndarray, "run window"]
    high: Float[np.ndarray, "run window"]
    loop_time: Float[np.ndarray, "run loop"]
    loop_low: Float[np.ndarray, "run loop"]
    loop_high: Float[np.ndarray, "run loop"]
    start: Float[np.ndarray, " run"]  # P at time 0
    births: Float[np.ndarray, " run"]  # at the end

    @classmethod
    def unpack(cls, summary: Float[np.ndarray, "run value"]) -> "Envelope":
        low, high, *loops, ends = np.split(summary.astype(float), np.cumsum([WINDOWS] * 2 + [LOOPS] * 3), 1)
        number = np.nan_to_num(ends[:, 2:]).astype(int) - 1 - np.arange(LOOPS)
        # The first crossing has a time, but no whole loop before it.
        time, least, most = (
            np.where(number >= first, np.take_along_axis(own, number % LOOPS, 1), np.nan)
            for own, first in zip(loops, (0, 1, 1), strict=True)
        )
        return cls(low, high, time, least, most, ends[:, 0], ends[:, 1])

    def take(self, rows: np.ndarray) -> "Envelope":
        return Envelope(*(field[rows] for field in self))
