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
from jaxpop.numerics.precision import by_precision, epsilon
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
_NO_LENGTH = (1e4, 8)  # roundings of the time, in float64 and float32. A step within so many is that of an event


class Setting(NamedTuple):
    """What is fixed when runs are compiled. The model is a `scalable` one."""

    model: Model
    engine: str
    capacity: int
    lasting: bool = False  # as in `Method`


class Shared(NamedTuple):
    """What all lanes have in common. `reference` holds typical parameters, which shape the mesh."""

    base: Params
    reference: Params
    horizon: Float[np.ndarray, ""]
    resolution: Int[np.ndarray, ""]
    max_steps: Float[np.ndarray, ""]


class _Curve(NamedTuple):
    """The end of P's path so far, with the divided differences of its last steps.

    Events act in steps of no length, and P may be half updated between them. Only the last of those counts.
    """

    time: PerLane
    value: PerLane  # at the end of the last step that had a length
    latest: PerLane  # after any events since
    step: PerLane
    slope: PerLane
    bend: PerLane  # the second divided difference


class _Move(NamedTuple):
    """What P did in one step: it jumped from `before` to `start`, and then moved to `end`."""

    before: PerLane
    start: PerLane
    end: PerLane
    low: PerLane
    high: PerLane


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


def _extended(curve: _Curve, time: PerLane, value: PerLane) -> tuple[_Curve, _Move]:
    """The curve after one more step.

    Where P turns, its extreme is that of a parabola through three points. At a kink that would overshoot, so the
    gentler of the last two bends sets its height.
    """
    step = time - curve.time
    has_length = step > by_precision(*_NO_LENGTH) * epsilon() * time
    is_smooth = (abs(curve.latest - curve.value) <= epsilon() ** 0.5 * abs(curve.value)) & (curve.step > 0)
    slope = (value - curve.latest) / step
    bend = jnp.where(is_smooth, (slope - curve.slope) / (step + curve.step), 0)
    offset = (curve.slope + bend * curve.step) / (2 * bend)
    gentler = jnp.where(bend * curve.bend > 0, jnp.where(abs(bend) < abs(curve.bend), bend, curve.bend), 0)
    turns = has_length & (slope * curve.slope < 0) & (bend != 0)
    start, end = jnp.where(has_length, curve.latest, curve.value), jnp.where(has_length, value, curve.value)
    extreme = jnp.where(turns, start - gentler * offset**2, start)
    differences = (jnp.where(has_length, new, old) for new, old in zip((step, slope, bend), curve[3:], strict=True))
    move = _Move(curve.value, start, end, jnp.minimum(extreme, end), jnp.maximum(extreme, end))
    return _Curve(time, end, value, *differences), move


def _crossed(section: _Section, level: PerLane, curve: _Curve, move: _Move) -> _Section:
    """The section after one more step, which closes a loop if P rose through the level."""
    jumps_through = (move.before < level) & (move.start >= level)
    moves_through = (move.start < level) & (move.end >= level)
    rises = jumps_through | moves_through
    # One Newton step on the parabola improves the straight line's crossing.
    since = (move.end - level) / curve.slope
    since = jnp.clip(since - curve.bend * since * (curve.step - since) / curve.slope, 0, curve.step)
    low = jnp.minimum(section.low, move.low)
    time = curve.time - jnp.where(moves_through, since, curve.step)
    closed = jnp.stack([time, jnp.where(moves_through, low, section.low), section.high])
    is_slot = np.arange(LOOPS)[:, None] == stored(jnp.where(rises, section.crossings % LOOPS, -1.0))
    return _Section(
        jnp.where(rises, move.end, low),
        jnp.where(rises, move.high, jnp.maximum(section.high, move.high)),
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
        curve, move = _extended(curve, state.time, record(state)[0]["P"])
        section = _crossed(section, level, curve, move)
        return state, curve, section, jnp.minimum(low, move.low), jnp.maximum(high, move.high)

    def window(carry: tuple, slot: Array) -> tuple[tuple, tuple]:
        state, curve, section, least, most = carry
        level = jnp.where(slot >= WINDOWS // 2, (least + most) / 2, jnp.nan)
        state, curve, section, low, high = jax.lax.while_loop(
            lambda inner: jnp.any(inner[0].time < times[slot]),
            lambda inner: step(inner, slot, level),
            (state, curve, section, curve.value, curve.value),
        )
        sets_level = (slot >= 3 * WINDOWS // 8) & (slot < WINDOWS // 2)  # the eighth before the middle
        least = jnp.where(sets_level, jnp.minimum(least, low), least)
        most = jnp.where(sets_level, jnp.maximum(most, high), most)
        return (state, curve, section, least, most), (low, high)

    zero, start = 0 * first.time, record(first)[0]["P"]
    section = _Section(start, start, zero.astype(jnp.int32), jnp.zeros((3, LOOPS, *zero.shape)))
    curve = _Curve(first.time, value=start, latest=start, step=zero, slope=zero, bend=zero)
    carry = (first, curve, section, zero + jnp.inf, zero - jnp.inf)
    (last, _, section, *_), (low, high) = jax.lax.scan(window, carry, jnp.arange(WINDOWS))
    ends = jnp.stack([start, record(last)[0]["births"], section.crossings])
    return last, ({"P": jnp.concatenate([low, high, *section.loops, ends])}, {})


def summarise(setting: Setting, shared: Shared, varied: Params) -> dict[str, Array]:
    """Traced. The `summary` of each lane's run, which `Envelope.unpack` reads, and its `status`."""
    model, base = setting.model, shared.base
    valid = jax.vmap(lambda own: admissible(model, base | own))(varied)
    # An invalid point runs as a typical one, since it might otherwise never finish.
    params = base | {name: jnp.where(valid, values, shared.reference[name]) for name, values in varied.items()}
    method = Method(setting.engine, setting.capacity, shared.max_steps, lasting=setting.lasting)  # type: ignore[arg-type]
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
