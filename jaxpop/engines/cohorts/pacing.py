"""The length of each step: as long as its error allows, and ending where a rate is about to jump for many at once.

The error is the second difference of the Runge-Kutta slopes, which grows as the cube of the step. Its tolerance falls
as the cube of the resolution, so doubling the resolution halves every step.

A quota that is reached, or a pulse that matures, is a jump in time. Steps close in on it, and a very short one takes
it. Their ends move with the parameters as the jump does, which is what makes derivatives across it right.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxpop.core.scope import Scope
from jaxpop.engines.cohorts import crossing, polynomials
from jaxpop.engines.cohorts.lineage import FAR, MAX_SPLITTING_BREAKS, Lineage
from jaxpop.engines.cohorts.merging import Scales, sizes
from jaxpop.engines.cohorts.movement import YOUNG, is_singular_at_birth
from jaxpop.engines.cohorts.polynomials import AtNodes, Cohorts, Lanes, mean, over_cohorts
from jaxpop.numerics.precision import by_precision

PACE = 2.25  # a step times the fastest rate that matters, times the resolution
_REJECTED_ABOVE = 3.0  # times the tolerance
_LARGEST_RISE = 2.0  # of a step over the one before
_SHORTEST = 1e-7  # times the longest step. Where a population starts from nothing no step would be short enough
_LEAST_IMPORTANCE = 1e-5  # keeps the states of empty cohorts stable
_OLD_AGE = 0.02  # the last share of a finite life, in which errors of the hazard count for less
_NARROW = 0.1  # a cohort that passes a jump within this share of a step does so at once
_NOTICEABLE = 1e-4  # a smaller share of the population is not worth stopping for
_SLIDING_STEPS = 6  # in which a switch is not thrown, after which it is no longer taken to be sliding
_FIRST_STEP = 1 / 64  # times the longest step
_LARGEST_FALL = 0.1  # of a step after one that failed
_SHORT_OF_A_JUMP = 0.02  # the share of the way to a jump that a step leaves. Less overshoots, and more takes more steps
_TURNING_BACK = 0.01  # a jump that is crossed within this share of a step has only just been crossed the other way
_NOBODY = 1e-12  # a share of the population that may step over a peak
_FREE_SCALE = (1e-9, 1)  # the range of the time scale that stands in for the longest step, where that has no limit
_MOST_COUNTED = 1e9  # steps to a stop. With more, the way is not divided evenly
# Allowances for rounding, as shares. Pairs are for float64 and float32.
_OVERSTEP = 1e-4  # of a step, which the others may take up so that none is added
_AT_SHORTEST = 1.01  # times the shortest step: one that cannot be shortened
_RESOLVED_TIME = (1e-14, 1e-6)  # of the time: the least step that surely moves it
_AT_A_JUMP = (1e-5, 1e-2)  # of a step: the distance from which a jump is taken
_ON_ITS_ZERO = (1e-8, 1e-4)  # of a watched function's change in a step


class Pace(NamedTuple):
    """What one step tells the next."""

    proposal: Lanes  # 0 before the first step
    jump: Lanes  # the expected time of the next
    passage: Lanes  # how long that jump takes
    has_jumped: Bool[Array, " lane"]  # in the last step
    sliding: Int[Array, " lane"]  # steps left in which a switch is taken to be flicking on and off


def first_pace(lanes: Lanes) -> Pace:
    return Pace(proposal=lanes, jump=lanes + FAR, passage=lanes, has_jumped=lanes != 0, sliding=lanes.astype(jnp.int32))


class Plan(NamedTuple):
    end: Lanes
    reaches_stop: Bool[Array, " lane"]
    takes_jump: Bool[Array, " lane"]
    proposal: Lanes
    shortest: Lanes


def plan(pace: Pace, time: Lanes, stop: Lanes, longest: Lanes, resolution: Array | int) -> Plan:
    """The next step: an even share of the way to the stop, unless an expected jump comes first."""
    remaining = lax.stop_gradient(stop - time)
    scale = jnp.where(longest < FAR, longest, jnp.maximum(pace.proposal, jnp.clip(remaining, *_FREE_SCALE)))
    scale = lax.stop_gradient(scale)
    shortest = _SHORTEST * scale + by_precision(*_RESOLVED_TIME) * lax.stop_gradient(time)
    proposal = jnp.maximum(jnp.where(pace.proposal > 0, pace.proposal, scale * _FIRST_STEP), shortest)
    length = lax.stop_gradient(jnp.minimum(jnp.where(pace.sliding > 0, scale * 2 / resolution, FAR), longest))
    # One more step between outputs keeps two resolutions from sharing their ends, and with them an error.
    length = jnp.minimum(length * resolution / (resolution + 4), proposal)
    count = jnp.maximum(jnp.ceil(jnp.minimum(remaining / length, _MOST_COUNTED) - _OVERSTEP), 1)
    end = jnp.where(count == 1, stop, time + jnp.where(count < _MOST_COUNTED, (stop - time) / count, length))

    distance = lax.stop_gradient(jnp.maximum(pace.jump - time, 0))
    near = by_precision(*_AT_A_JUMP) * length + shortest + pace.passage
    takes_jump = distance <= near
    past_jump = jnp.where(takes_jump, time + distance + near - pace.jump, -_SHORT_OF_A_JUMP * distance)
    towards = pace.jump + lax.stop_gradient(past_jump)
    is_nearer = (towards < end) & (pace.sliding == 0)
    return Plan(jnp.where(is_nearer, towards, end), (count == 1) & ~is_nearer, takes_jump, proposal, shortest)


def error_of_cohorts(
    lineage: Lineage,
    scales: Scales,
    start: Cohorts,
    end: Cohorts,
    second_difference: Float[Array, "row node cohort lane"],
) -> Lanes:
    """The mean error in the hazard and in the states, each over its size."""
    count = 2 + len(lineage.state_names)
    of_states = sum(mean(abs(second_difference[1:count])) / (sizes(lineage, start) + scales.typical)[: count - 1])
    # Only survivors count, so that the certain death of the very old does not hold the run back.
    numbers = mean(abs(end.numbers))
    survivors = abs(end.numbers) * _time_to_matter(lineage, end)
    of_hazard = mean(jnp.minimum(abs(second_difference[0]), 1) * survivors) / jnp.where(numbers > 0, numbers, 1)
    if is_singular_at_birth(lineage.model, lineage.stages):
        of_hazard = jnp.where(np.arange(len(of_hazard))[:, None] < YOUNG, 0, of_hazard)
    importance = scales.importance(numbers)
    weighted = importance * of_hazard + (importance + _LEAST_IMPORTANCE) * of_states
    error = over_cohorts(jnp.where(start.width > 0, weighted, 0)) / jnp.maximum(over_cohorts(importance), 1)
    if lineage.shoulders:  # the stages of a long step could all miss a peak
        reached = jnp.stack([*polynomials.ends(start.states[0]), *polynomials.ends(end.states[0])])
        width = lineage.peak_width(start.segment, reached.min(0), reached.max(0))
        stride = abs(mean(end.states[0] - start.states[0])) / width
        error += jnp.where(abs(mean(start.numbers)) > _NOBODY * scales.population, stride / 2, 0).max(0) ** 3
    return error


def _time_to_matter(lineage: Lineage, cohorts: Cohorts) -> AtNodes | float:
    """A weight that falls to 0 at the greatest age. Mortality may diverge there, but its errors leave with the old."""
    model, last = lineage.model, lineage.stages[-1]
    if last in model.unbounded or model.reads(model.stages[last].growth) - model.rates.keys():
        return 1.0
    start, end = lineage.edges[last][0], lineage.edges[last][-1]
    ahead = jnp.clip((end - cohorts.states[0]) / (_OLD_AGE * (end - start)), 0, 1)
    return jnp.where(lineage.is_in(last, cohorts.segment), ahead**2, 1)


class Watched(NamedTuple):
    """Functions that change sign at a jump."""

    before: Float[Array, "function lane"]
    after: Float[Array, "function lane"]
    spread: Float[Array, "function lane"]  # within a cohort. It is infinite for one that need not be watched


def is_watched(lineage: Lineage) -> bool:
    """Whether many of its members may meet a jump at once."""
    has_jumps = any(any(jumps) for jumps in lineage.jumps.values())
    return has_jumps or (bool(lineage.model.events) and lineage.can_cross)


def watched_cohorts(
    lineage: Lineage, scales: Scales, first: Scope, start: Cohorts, last: Scope, end: Cohorts
) -> Watched:
    def gaps(scope: Scope, cohorts: Cohorts) -> Array:
        found = list(crossing.levels(lineage, scope, cohorts)[0]) if lineage.can_cross else []
        for name in lineage.counted:
            jumps, is_in = lineage.jumps[name], lineage.is_in(name, cohorts.segment)
            own = [cohorts.states[0] - at for at in lineage.weight_breaks(name)[:MAX_SPLITTING_BREAKS]]
            own += [lineage.gap(scope, name, index, cohorts)[0] for index in jumps.weight_thresholds]
            found += [jnp.where(is_in & jnp.isfinite(gap), gap, 1) for gap in own]
        return lineage.stacked(found or [1.0], cohorts.numbers)

    before, after = gaps(first, start), gaps(last, end)
    young, old = polynomials.ends(before)
    spread = jnp.where(mean(start.numbers) > _NOTICEABLE * scales.population, abs(old - young), jnp.inf)
    return Watched(*(each.reshape(-1, each.shape[-1]) for each in (mean(before), mean(after), spread)))


def judge(
    pace: Pace,
    planned: Plan,
    time: Lanes,
    error: Lanes,
    resolution: Array | int,
    watched: Watched | None,
    is_thrown: Bool[Array, " lane"],
) -> tuple[Bool[Array, " lane"], Pace]:
    """Whether the step is accepted. `is_thrown` says whether a switch on the totals was thrown at any stage of it."""
    length = lax.stop_gradient(planned.end - time)
    # For dy/dt = r y the error is (r dt)³ / 4, so this allows r dt up to PACE / resolution.
    error_ratio = lax.stop_gradient(error) * 4 * (resolution / PACE) ** 3
    is_shortest = length <= _AT_SHORTEST * planned.shortest
    is_accurate = (error_ratio <= _REJECTED_ABOVE) | is_shortest
    is_undefined = jnp.isnan(error_ratio)
    factor = jnp.where(is_undefined, _LARGEST_FALL, jnp.maximum(1 / jnp.cbrt(error_ratio + 1e-30), _LARGEST_FALL))
    wanted = length * factor
    # A step that something else cut short says little about how long the next may be.
    was_cut_short = (length < planned.proposal / _LARGEST_RISE) & (error_ratio <= 1)
    proposal = jnp.where(was_cut_short, planned.proposal, jnp.minimum(wanted, _LARGEST_RISE * planned.proposal))
    proposal = jnp.where(length > 0, proposal, pace.proposal)  # a step of no length learns nothing
    if watched is None:
        return is_accurate, pace._replace(proposal=proposal)

    before, after, spread = watched
    change = lax.stop_gradient(after - before)
    slope = change / jnp.where(length > 0, length, 1)
    is_sudden = (spread < _NARROW * abs(slope) * planned.proposal) & (length > 0)
    # One that sits on its zero, as a cohort that has halted there does, is not crossing it.
    is_sudden &= abs(before) > by_precision(*_ON_ITS_ZERO) * abs(change)
    crosses = is_sudden & ((before > 0) != (after > 0))
    nears = is_sudden & ~crosses & ((after > 0) != (slope > 0))
    is_unforeseen = crosses.any(0) & ~planned.takes_jump & (pace.sliding == 0)
    turns_back = (crosses & (abs(before) < _TURNING_BACK * abs(change))).any(0)
    slides = (is_thrown | turns_back) & (pace.has_jumped | (pace.sliding > 0))
    is_forced = (pace.sliding > 0) | planned.takes_jump
    is_accepted = (is_accurate & ~is_unforeseen) | (is_forced & ~jnp.isnan(error_ratio)) | is_shortest

    # The secant gives the time of the next jump: beyond a step that is accepted, or within one that is not.
    slope = jnp.where(is_sudden, slope, 1)
    times = jnp.where(is_accepted, planned.end - after / slope, time - before / slope)
    times = jnp.where(jnp.where(is_accepted, nears, crosses), times, FAR)
    first = jnp.argmin(times, 0, keepdims=True)
    jump, passage = (jnp.take_along_axis(each, first, 0, mode="clip")[0] for each in (times, spread / abs(slope)))
    sliding = jnp.where(slides, _SLIDING_STEPS, jnp.maximum(pace.sliding - is_accepted, 0))
    has_no_length = length <= 0
    return is_accepted, Pace(
        proposal=jnp.where((is_forced | is_unforeseen) & ~has_no_length, planned.proposal, proposal),
        jump=jnp.where(sliding > 0, FAR, jnp.where(has_no_length, pace.jump, jump)),
        passage=lax.stop_gradient(jnp.where(has_no_length, pace.passage, jnp.where(jump < FAR, passage, 0))),
        has_jumped=jnp.where(is_accepted, is_thrown | (planned.takes_jump & crosses.any(0)), pace.has_jumped),
        sliding=sliding,
    )
