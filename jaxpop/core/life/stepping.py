"""Finds the course of a life, without derivatives.

Steps of the Radau IIA method adapt themselves to a fixed tolerance. A step is cut short at the root of the first
threshold or break that it crosses, and the next starts on the other side. The life ends where the individual leaves,
or where nobody is left.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxpop.core.life.course import Attempt, Course, Outcome, Point, Surroundings, blank_course, with_row
from jaxpop.core.life.individual import Individual, Regime
from jaxpop.numerics import radau
from jaxpop.numerics.crossing import Crossing, first_crossing
from jaxpop.numerics.gauss import gauss
from jaxpop.numerics.lanes import in_any_lane
from jaxpop.numerics.precision import by_precision, epsilon
from jaxpop.numerics.tracing import value_and_jacobian

_OLDEST = 1e30
_FORGOTTEN = 1e-3  # a state that has fallen below this share of its peak is followed to an absolute error
_GROWTH = 4.0  # of a step over the last. More would skip transients that only the derivatives have
_LEAST_EFFORT = 0.15  # more keeps a mesh finer where steps are short or few are left, at the cost of the rest
_LEAST_SHARE = 0.3  # of a step before its event, where the nodes have to see that part
_MOST_EXCESS = 100.0  # how far a step may end past a break, in units of the variable's error
_HAZARD_RULE = gauss(4)


class Aim(NamedTuple):
    """What the steps are fitted to. They carry no derivatives by it."""

    discount: Float[Array, ""]  # added to mortality
    tolerance: Float[Array, ""]  # for the last Legendre coefficient of a step, relative to the state


def last_hazard() -> float:
    """At this cumulative mortality nobody is left, whatever their weight. A third of it will do if the steps fail."""
    return by_precision(100.0, 50.0)


def _slack(hazard: Array) -> Array:
    """By how much the tolerance is eased where few are left. It is bounded, since those few may do all the breeding."""
    return jnp.clip(jnp.exp((hazard - 7) / 2), 1, by_precision(100, 10))


class _Control(NamedTuple):
    """What steers the steps. None of it carries derivatives."""

    length: Array  # of the next step
    hazard: Array
    peak: Array  # of each component so far
    steps: Array  # accepted since the last event
    is_fresh: Array  # nothing has been tried since the last event
    pieces: Array
    outcome: Array


def integrate(static: tuple[Individual, int], around: Surroundings, values: Array, aim: Aim) -> Course:
    """From entry with these values, in at most so many attempts."""
    (one, capacity), zero, none = static, jnp.zeros(()), jnp.zeros((), int)
    here = one.here(around.regime(jnp.zeros(0), none), zero, values, held=False)
    point = Point(zero, values, one.thresholds.sides(one.thresholds.gaps(here)).astype(values.dtype), none, none, zero)
    control = _Control(zero + jnp.inf, zero, abs(values), none, jnp.array(True), none + 1, none)

    def advance(state: tuple) -> tuple:
        count, point, control, attempts = state
        attempt, point, control = _attempt(one, around, aim, point, control, count == capacity - 1)
        return count + 1, point, control, with_row(attempts, attempt, count)

    # The lanes of a batch share the count, so that each attempt is written in place.
    first = 0, point, control, blank_course(one, capacity).attempts
    _, end, control, attempts = jax.lax.while_loop(
        lambda state: in_any_lane(state[2].outcome == Outcome.GOING.value), advance, first
    )
    return Course(attempts, end, control.pieces, control.outcome)


class _Outlook(NamedTuple):
    """The equations at the start of an attempt."""

    jacobian: Float[Array, "component component"]
    pace: Array  # the fastest rate of decay, of oscillation or of death
    trespass: Array
    noise: Array  # what the states' errors do to it


def _look(one: Individual, regime: Regime, point: Point, discount: Array, allowance: Array) -> _Outlook:
    def equations(values: Array) -> tuple[Array, Array]:
        return one.change(regime, point.age, values), one.trespass(regime, point.age, values)

    (_, trespass), slopes = value_and_jacobian(equations, point.values)
    jacobian, by_values = (jnp.where(jnp.isfinite(each), each, 0) for each in slopes)
    loss = abs(one.mortality(regime, point.age, point.values) + discount)
    pace = jnp.sqrt(abs(jacobian * jacobian.T).sum()) + jnp.where(jnp.isfinite(loss), loss, 0)
    noise = (abs(by_values) * abs(point.values)).sum(1) * allowance / 10
    if one.has_clock:
        _, by_age = jax.jvp(lambda age: one.trespass(regime, age, point.values), (point.age,), (jnp.ones(()),))
        since_zero = point.age + abs(regime.start) / one.speed(regime)
        noise += 4 * epsilon() * since_zero * jnp.where(jnp.isfinite(by_age), abs(by_age), 0)
    return _Outlook(jacobian, pace, trespass, noise)


def _ending(
    one: Individual, regime: Regime, point: Point, control: _Control, is_last: Array, is_settled: Array
) -> Array:
    """The outcome, if the life ends before this attempt."""
    leaves = point.interval > len(one.breaks)
    if one.stage.until:
        leaves |= is_settled & (one.stage.until(one.here(regime, point.age, point.values)) != 0)
    is_stuck = ~(control.length > 4 * epsilon() * point.age + 1e-37) | ~jnp.isfinite(point.values).all()
    few_left = control.hazard > last_hazard() / 3
    endings: list[tuple[Array, Array | int]] = [
        (control.outcome != Outcome.GOING.value, control.outcome),
        (leaves, Outcome.LEFT.value),
        ((control.hazard > last_hazard()) | (few_left & (is_stuck | is_last)), Outcome.DIED.value),
        ((control.hazard < -last_hazard()) | (point.age > _OLDEST), Outcome.ENDLESS.value),
        (point.piece >= one.most_pieces, jnp.where(few_left, Outcome.DIED.value, Outcome.TOO_MANY_CROSSINGS.value)),
        (is_stuck, Outcome.STUCK.value),
        (is_last, Outcome.TOO_MANY_STEPS.value),
    ]
    outcome = jnp.zeros_like(control.outcome)
    for condition, code in reversed(endings):
        outcome = jnp.where(condition, code, outcome)
    return outcome


def _attempt(
    one: Individual, around: Surroundings, aim: Aim, point: Point, control: _Control, is_last: Bool[Array, ""]
) -> tuple[Attempt, Point, _Control]:
    regime, age, start = around.regime(point.sides, point.interval), point.age, point.values
    count, allowance = len(one.thresholds.each), aim.tolerance * _slack(control.hazard)
    outlook = _look(one, regime, point, aim.discount, allowance)
    # An event can make the gap of another threshold jump across zero.
    misplaced = control.is_fresh & (outlook.trespass[:count] > 10 * outlook.noise[:count])
    outcome = _ending(one, regime, point, control, is_last, ~misplaced.any())
    going = (outcome == Outcome.GOING.value) & ~misplaced.any()

    first_length = jnp.where(outlook.pace > 0, jnp.minimum(2 / outlook.pace, 1e3), 1)
    first_length = jnp.maximum(first_length, by_precision(1e-10, 1e-4) * age)
    wished = jnp.where(control.is_fresh, jnp.minimum(control.length, first_length), control.length)
    length = jnp.where(going, _up_to_break(one, regime, point, wished), 0)

    own_decay = 1 + length * abs(jnp.diagonal(outlook.jacobian))
    rounding = 100 * epsilon() * length * (abs(outlook.jacobian) * abs(start)).sum(1) / own_decay
    floor = jnp.maximum(abs(start), _FORGOTTEN * control.peak) + rounding / aim.tolerance
    increments, iterations = radau.solve(
        lambda increments: length * one.change(regime, age + length * radau.NODES, start[:, None] + increments),
        length * outlook.jacobian[: one.coupled, : one.coupled],
        floor,
        allowance / 30,
    )
    polynomial = radau.polynomial(increments)

    def along(share: Array) -> tuple[Array, Array]:
        return age + length * share, start[:, None] + radau.increment_at(polynomial.T[..., None], share)

    reach = abs(increments).max(1)
    errors = radau.last_mode(increments) / (allowance * (floor + reach) + 1e-300)
    at_nodes = one.trespass(regime, age + length * radau.NODES, start[:, None] + increments)
    trespass = jnp.concatenate([outlook.trespass[:, None], at_nodes], 1)
    # A threshold's own polynomial only has to show where it may cross.
    roughness = radau.last_mode(at_nodes - trespass[:, :1]) / (
        1e-4 * abs(trespass).max(1) + 10 * outlook.noise + 1e-300
    )
    error = jnp.maximum(errors.max(), jnp.nan_to_num(roughness).max())
    is_accurate = going & jnp.isfinite(iterations) & (error <= 1)
    crossing = first_crossing(
        lambda share: one.trespass(regime, *along(share[None]))[:, 0], trespass, outlook.noise, is_accurate
    )

    loss = one.mortality(regime, *along(crossing.share * _HAZARD_RULE.nodes)) @ _HAZARD_RULE.weights + aim.discount
    hazard = loss * length * crossing.share
    # A step may kill as many again as have died, so that the steps also make a mesh for survival.
    allowed = 3 + abs(control.hazard)
    is_deadly = ~(abs(hazard) < 3 * allowed) & ((length > 1e-4 * age) | jnp.isnan(hazard))
    retry = _share_to_retry(one, crossing, at_nodes[:, -1], outlook.noise, length / age)
    accepted = is_accurate & ~is_deadly & (retry == 1)
    has_event = accepted & crossing.found

    share = jnp.where(accepted, crossing.share, 0)
    polynomial = jnp.where(accepted, polynomial, 0)
    event = jnp.where(has_event, crossing.which, -1)
    flips = jnp.where(outcome == Outcome.GOING.value, misplaced | (event == np.arange(count)), False)
    # A step that was easy, or that few live to take, needs less of a mesh.
    effort = jnp.maximum(error ** (1 / radau.STAGES), abs(loss * length) / allowed)
    effort = jnp.where(accepted, jnp.clip(effort * jnp.exp(-control.hazard / 16), _LEAST_EFFORT, 1), 1)
    later = Point(
        age=age + length * share,
        values=start + radau.increment_at(polynomial.T, share),
        sides=jnp.where(flips, 1 - point.sides, point.sides),
        interval=point.interval + (event == count) - (event == count + 1),
        piece=point.piece + has_event,
        progress=point.progress + share * effort,
    )

    # Far into a long piece every transient is over.
    most = jnp.where(control.steps > 12, _GROWTH**3, _GROWTH)
    factor = jnp.clip(0.8 * jnp.nan_to_num(error, nan=1e9) ** (-1 / radau.STAGES), 0.1, most)
    factor = jnp.where(jnp.isfinite(iterations), factor, 0.25)
    factor = jnp.minimum(factor, jnp.where(iterations > radau.MAX_ITERATIONS - 3, 1, most))
    by_hazard = jnp.nan_to_num((allowed + accepted * abs(hazard)) / abs(loss * length), nan=0.1, posinf=np.inf)
    factor = jnp.minimum(factor, jnp.maximum(by_hazard, 0.1))
    factor = jnp.where(retry < 1, retry, factor)
    next_length = jnp.where(accepted & (length < wished), wished, length * factor)
    # A state that starts from zero has no size but the one that it was heading for.
    heading = jnp.where(jnp.isfinite(iterations) & (start == 0) & jnp.isfinite(reach), reach, 0)
    control = _Control(
        length=jnp.where(going, next_length, control.length),
        hazard=control.hazard + jnp.where(accepted, hazard, 0),
        peak=jnp.maximum(control.peak, jnp.maximum(abs(later.values), heading)),
        steps=jnp.where(has_event, 0, control.steps + accepted),
        is_fresh=has_event | (control.is_fresh & ~going),
        pieces=jnp.where(accepted, point.piece + 1, control.pieces),
        outcome=outcome,
    )
    return Attempt(point, jnp.where(accepted, length, 0), share, length / effort, polynomial, event), later, control


def _up_to_break(one: Individual, regime: Regime, point: Point, length: Array) -> Array:
    """A clock's next break is known, so the step goes only so far past it that the crossing is seen."""
    if not one.has_clock:
        return length
    x, speed = one.position(regime, point.age, point.values), one.speed(regime)
    rounding = 32 * epsilon() * (abs(regime.start) / speed + point.age)
    return jnp.minimum(
        length, (jnp.maximum(regime.high - x, 0) / speed + rounding) + by_precision(1e-12, 1e-5) * length
    )


def _share_to_retry(one: Individual, crossing: Crossing, beyond: Array, noise: Array, per_age: Array) -> Array:
    """1 if the step can be cut at its event. Otherwise it has to be taken again, for this share of its length."""
    share, retry = crossing.share, jnp.ones(())
    is_at_start = ~(per_age * share > 1e3 * epsilon())
    if one.may_overlook:
        retry = jnp.where((share < _LEAST_SHARE) & ~is_at_start, 1.1 * share, retry)
    if one.confined and not one.has_clock:
        # Past a break the variable is held back. That kink must not reach the polynomial's slope.
        excess = beyond[crossing.which] / noise[crossing.which]
        is_at_break = crossing.found & (crossing.which >= len(one.thresholds.each))
        is_far_past = is_at_break & (excess > _MOST_EXCESS) & (excess < np.inf) & ~is_at_start
        retry = jnp.where(is_far_past, share + (1 - share) * _MOST_EXCESS / 10 / excess, retry)
    return jnp.where(crossing.is_unclear, 0.1, retry)
