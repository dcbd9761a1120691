"""The length of each step of a life, and what ends the life.

A step of the Radau IIA method is kept if the last Legendre coefficient of its polynomial is within the tolerance. That
coefficient grows as the eighth power of the step, which gives the next length. Steps also stay short enough in the
hazard ∫ mortality da to make a mesh for survival.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxpop.core.life.course import Outcome, Point
from jaxpop.core.life.individual import Individual, Regime
from jaxpop.numerics import radau
from jaxpop.numerics.crossing import Crossing
from jaxpop.numerics.precision import by_precision, epsilon

Number = Float[Array, ""]
Truth = Bool[Array, ""]

_OLDEST = 1e30
_FIRST_STEP = 2.0  # of a piece, times its fastest rate
_SAFETY = 0.8  # the share of the longest accurate step that is tried. More is rejected more often
_GROWTH = 4.0  # of a step over the last. More would skip transients that only the derivatives have
_SETTLED_STEPS = 12  # after so many in a piece every transient is over, and steps may grow faster
_SHRINKING, _AFTER_DIVERGING = 0.1, 0.25  # the least factor of a step, and that after Newton's method has failed
_FIRST_HAZARD = 3.0  # of a step. It may also kill as many again as have died
_MOST_OVERKILL = 3.0  # times that, above which the step is taken again
_LEAST_EFFORT = 0.15  # more keeps a mesh finer where steps are short or few are left, at the cost of the rest
_LEAST_SHARE = 0.3  # of a step before its event, where the nodes have to see that part
_MOST_EXCESS = 100.0  # how far a step may end past a break, in units of the variable's error
_RETRY_PAST = 1.1  # a step that is taken again for a nearer event is this multiple of the way there
_AT_START = 1e3  # roundings of the age, within which an event lies at the start of its step
_PAST_BREAK = 32  # roundings of a clock, by which a step passes its break
_LONGEST_FIRST_STEP = 1e3  # where every rate is slow
_SHORTEST_DEADLY = 1e-4  # relative to the age
_EASED_FROM = 7  # the hazard beyond which the tolerance is eased
_EFFORT_FALL = 16  # the hazard over which the effort falls by an e-fold

# In float64 and in float32.
_MOST_SLACK = (100, 10)  # a factor of the tolerance
_SHORTEST_FIRST_STEP = (1e-10, 1e-4)  # relative to the age, to which it must add something
_SHARE_PAST_BREAK = (1e-12, 1e-5)  # of a step, besides those roundings


class Control(NamedTuple):
    """What steers the steps. None of it carries derivatives."""

    length: Number  # of the next step
    hazard: Number
    peak: Float[Array, " component"]  # so far
    steps: Int[Array, ""]  # accepted since the last event
    is_fresh: Truth  # nothing has been tried since the last event
    pieces: Int[Array, ""]
    outcome: Int[Array, ""]

    @property
    def slack(self) -> Number:
        """By how much the tolerance is eased where few are left. It is bounded, since they may do all the breeding."""
        return jnp.clip(jnp.exp((self.hazard - _EASED_FROM) / 2), 1, by_precision(*_MOST_SLACK))

    @property
    def allowed_hazard(self) -> Number:
        return _FIRST_HAZARD + abs(self.hazard)


def last_hazard() -> float:
    """At this cumulative mortality nobody is left, whatever their weight. A third of it will do if the steps fail."""
    return by_precision(100.0, 50.0)


def ending(
    one: Individual, regime: Regime, point: Point, control: Control, is_last: Truth, is_settled: Truth
) -> Int[Array, ""]:
    """The outcome, if the life ends before this attempt."""
    leaves = point.interval > len(one.breaks)
    if one.stage.until:
        leaves |= is_settled & (one.stage.until(one.here(regime, point.age, point.values)) != 0)
    is_stuck = ~(control.length > 4 * epsilon() * point.age + 1e-37) | ~jnp.isfinite(point.values).all()
    few_left = control.hazard > last_hazard() / 3
    has_died = (control.hazard > last_hazard()) | (few_left & (is_stuck | is_last))
    endings: list[tuple[Array, Array | int]] = [
        (control.outcome != Outcome.GOING.value, control.outcome),
        (leaves, Outcome.LEFT.value),
        (has_died, Outcome.DIED.value),
        ((control.hazard < -last_hazard()) | (point.age > _OLDEST), Outcome.ENDLESS.value),
        (point.piece >= one.most_pieces, jnp.where(few_left, Outcome.DIED.value, Outcome.TOO_MANY_CROSSINGS.value)),
        (is_stuck, Outcome.STUCK.value),
        (is_last, Outcome.TOO_MANY_STEPS.value),
    ]
    outcome = jnp.zeros_like(control.outcome)
    for condition, code in reversed(endings):
        outcome = jnp.where(condition, code, outcome)
    return outcome


def wished_length(control: Control, age: Number, pace: Number) -> Number:
    """A new piece starts with a step that suits its own fastest rate, the `pace`."""
    first = jnp.where(pace > 0, jnp.minimum(_FIRST_STEP / pace, _LONGEST_FIRST_STEP), 1)
    first = jnp.maximum(first, by_precision(*_SHORTEST_FIRST_STEP) * age)
    return jnp.where(control.is_fresh, jnp.minimum(control.length, first), control.length)


def up_to_break(one: Individual, regime: Regime, point: Point, length: Number) -> Number:
    """A clock's next break is known, so the step goes only so far past it that the crossing is seen."""
    if not one.has_clock:
        return length
    x, speed = one.position(regime, point.age, point.values), one.speed(regime)
    rounding = _PAST_BREAK * epsilon() * (abs(regime.start) / speed + point.age)
    to_break = jnp.maximum(regime.high - x, 0) / speed + rounding
    return jnp.minimum(length, to_break + by_precision(*_SHARE_PAST_BREAK) * length)


def is_deadly(control: Control, hazard: Number, length: Number, age: Number) -> Truth:
    """Whether a step kills too many. At a singular age no step is short enough, so a very short one passes."""
    kills_too_many = ~(abs(hazard) < _MOST_OVERKILL * control.allowed_hazard)
    return kills_too_many & ((length > _SHORTEST_DEADLY * age) | jnp.isnan(hazard))


def share_to_retry(
    one: Individual, crossing: Crossing, beyond: Float[Array, " limit"], noise: Float[Array, " limit"], per_age: Number
) -> Number:
    """1 if the step can be cut at its event. Otherwise it has to be taken again, for this share of its length."""
    share, retry = crossing.share, jnp.ones(())
    is_at_start = ~(per_age * share > _AT_START * epsilon())
    if one.may_overlook:
        retry = jnp.where((share < _LEAST_SHARE) & ~is_at_start, _RETRY_PAST * share, retry)
    if one.confined and not one.has_clock:
        # Past a break the variable is held back. That kink must not reach the polynomial's slope.
        excess = beyond[crossing.which] / noise[crossing.which]
        is_at_break = crossing.found & (crossing.which >= len(one.thresholds.each))
        is_far_past = is_at_break & (excess > _MOST_EXCESS) & (excess < np.inf) & ~is_at_start
        retry = jnp.where(is_far_past, share + (1 - share) * _MOST_EXCESS / 10 / excess, retry)
    return jnp.where(crossing.is_unclear, _SHRINKING, retry)


def effort(control: Control, error: Number, whole_hazard: Number) -> Number:
    """How much of a mesh a step needs: less if it was easy, or if few live to take it."""
    need = jnp.maximum(error ** (1 / radau.STAGES), abs(whole_hazard) / control.allowed_hazard)
    return jnp.clip(need * jnp.exp(-control.hazard / _EFFORT_FALL), _LEAST_EFFORT, 1)


def next_factor(control: Control, error: Number, iterations: Number, whole_hazard: Number, gained: Number) -> Number:
    """The next length over this one. `whole_hazard` is that of the uncut step, of which the life has `gained` some."""
    most = jnp.where(control.steps > _SETTLED_STEPS, _GROWTH**3, _GROWTH)
    by_error = jnp.clip(_SAFETY * jnp.nan_to_num(error, nan=1e9) ** (-1 / radau.STAGES), _SHRINKING, most)
    by_error = jnp.where(jnp.isfinite(iterations), by_error, _AFTER_DIVERGING)
    by_newton = jnp.where(iterations > radau.MAX_ITERATIONS - 3, 1, most)
    by_hazard = (control.allowed_hazard + abs(gained)) / abs(whole_hazard)
    by_hazard = jnp.maximum(jnp.nan_to_num(by_hazard, nan=_SHRINKING, posinf=np.inf), _SHRINKING)
    return jnp.minimum(jnp.minimum(by_error, by_newton), by_hazard)
