"""Finds the course of a life, without derivatives.

The states obey y' = f(a, y) between events, and are advanced by the Radau IIA method in steps that `control` chooses.
A step is cut short at the root of the first threshold or break that it crosses, and the next starts on the other side.
The life ends where the individual leaves, or where nobody is left.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpop.core.life import control as steering
from jaxpop.core.life.control import Control, Number, Truth
from jaxpop.core.life.course import Attempt, Course, Outcome, Point, Surroundings, blank_course, with_row
from jaxpop.core.life.individual import Individual, Regime
from jaxpop.numerics import radau
from jaxpop.numerics.crossing import first_crossing
from jaxpop.numerics.gauss import gauss
from jaxpop.numerics.lanes import in_any_lane
from jaxpop.numerics.precision import epsilon
from jaxpop.numerics.tracing import value_and_jacobian

_FORGOTTEN = 1e-3  # a state that has fallen below this share of its peak is followed to an absolute error
_NEWTON_SHARE = 1 / 30  # of the tolerance, that Newton's method may leave
_OF_THRESHOLDS = 1e-4  # the tolerance of a threshold's own polynomial, which only has to show where it may cross
_CLEAR_OF_NOISE = 10.0  # a gap of so many times its noise has a sure sign
_ERROR_BELOW = 10  # a step's polynomial errs by so many times less than it is allowed: see `radau.last_mode`
_ROUNDINGS = 100  # of the terms in a state's change, below which no error is asked for
_HAZARD_RULE = gauss(4)


class Aim(NamedTuple):
    """What the steps are fitted to. They carry no derivatives by it."""

    discount: Number  # added to mortality
    tolerance: Number  # for the last Legendre coefficient of a step, relative to the state


def integrate(
    static: tuple[Individual, int], around: Surroundings, values: Float[Array, " component"], aim: Aim
) -> Course:
    """From entry with these values, in at most so many attempts."""
    (one, capacity), zero, none = static, jnp.zeros(()), jnp.zeros((), int)
    here = one.here(around.regime(jnp.zeros(0), none), zero, values, held=False)
    point = Point(zero, values, one.thresholds.sides(one.thresholds.gaps(here)).astype(values.dtype), none, none, zero)
    control = Control(zero + jnp.inf, zero, abs(values), none, jnp.array(True), none + 1, none)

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
    pace: Number  # the fastest rate of decay, of oscillation or of death
    trespass: Float[Array, " limit"]
    noise: Float[Array, " limit"]  # what the states' errors do to it


def _look(one: Individual, regime: Regime, point: Point, discount: Number, allowance: Number) -> _Outlook:
    def equations(values: Array) -> tuple[Array, Array]:
        return one.change(regime, point.age, values), one.trespass(regime, point.age, values)

    (_, trespass), slopes = value_and_jacobian(equations, point.values)
    jacobian, by_values = (jnp.where(jnp.isfinite(each), each, 0) for each in slopes)
    loss = abs(one.mortality(regime, point.age, point.values) + discount)
    pace = jnp.sqrt(abs(jacobian * jacobian.T).sum()) + jnp.where(jnp.isfinite(loss), loss, 0)
    noise = (abs(by_values) * abs(point.values)).sum(1) * allowance / _ERROR_BELOW
    if one.has_clock:
        _, by_age = jax.jvp(lambda age: one.trespass(regime, age, point.values), (point.age,), (jnp.ones(()),))
        since_zero = point.age + abs(regime.start) / one.speed(regime)
        noise += 4 * epsilon() * since_zero * jnp.where(jnp.isfinite(by_age), abs(by_age), 0)
    return _Outlook(jacobian, pace, trespass, noise)


class _Trial(NamedTuple):
    """A whole step, before it is cut at any event."""

    polynomial: Float[Array, "component power"]
    iterations: Number  # infinite if Newton's method failed
    reach: Float[Array, " component"]  # the largest change
    trespass: Float[Array, "limit point"]  # at the start and the nodes
    error: Number  # over what it may be


def _try(
    one: Individual, regime: Regime, point: Point, length: Number, outlook: _Outlook, aim: Aim, control: Control
) -> _Trial:
    ages, start, allowance = point.age + length * radau.NODES, point.values, aim.tolerance * control.slack
    own_decay = 1 + length * abs(jnp.diagonal(outlook.jacobian))
    rounding = _ROUNDINGS * epsilon() * length * (abs(outlook.jacobian) * abs(start)).sum(1) / own_decay
    floor = jnp.maximum(abs(start), _FORGOTTEN * control.peak) + rounding / aim.tolerance
    increments, iterations = radau.solve(
        lambda increments: length * one.change(regime, ages, start[:, None] + increments),
        length * outlook.jacobian[: one.coupled, : one.coupled],
        floor,
        allowance * _NEWTON_SHARE,
    )
    reach = abs(increments).max(1)
    of_states = radau.last_mode(increments) / (allowance * (floor + reach) + 1e-300)
    at_nodes = one.trespass(regime, ages, start[:, None] + increments)
    trespass = jnp.concatenate([outlook.trespass[:, None], at_nodes], 1)
    allowed = _OF_THRESHOLDS * abs(trespass).max(1) + _CLEAR_OF_NOISE * outlook.noise + 1e-300
    of_thresholds = jnp.nan_to_num(radau.last_mode(at_nodes - trespass[:, :1]) / allowed)
    error = jnp.maximum(of_states.max(), of_thresholds.max())
    return _Trial(radau.polynomial(increments), iterations, reach, trespass, error)


def _attempt(
    one: Individual, around: Surroundings, aim: Aim, point: Point, control: Control, is_last: Truth
) -> tuple[Attempt, Point, Control]:
    """Try a step, find its first event, and keep the part before that or nothing."""
    regime, age, start = around.regime(point.sides, point.interval), point.age, point.values
    count, outlook = len(one.thresholds.each), _look(one, regime, point, aim.discount, aim.tolerance * control.slack)
    # An event can make the gap of another threshold jump across zero.
    misplaced = control.is_fresh & (outlook.trespass[:count] > _CLEAR_OF_NOISE * outlook.noise[:count])
    outcome = steering.ending(one, regime, point, control, is_last, ~misplaced.any())
    going = (outcome == Outcome.GOING.value) & ~misplaced.any()
    wished = steering.wished_length(control, age, outlook.pace)
    length = jnp.where(going, steering.up_to_break(one, regime, point, wished), 0)
    trial = _try(one, regime, point, length, outlook, aim, control)

    def along(share: Float[Array, " place"]) -> tuple[Float[Array, " place"], Float[Array, "component place"]]:
        return age + length * share, start[:, None] + radau.increment_at(trial.polynomial.T[..., None], share)

    is_accurate = going & jnp.isfinite(trial.iterations) & (trial.error <= 1)
    crossing = first_crossing(
        lambda share: one.trespass(regime, *along(share[None]))[:, 0], trial.trespass, outlook.noise, is_accurate
    )
    loss = one.mortality(regime, *along(crossing.share * _HAZARD_RULE.nodes)) @ _HAZARD_RULE.weights + aim.discount
    hazard = loss * length * crossing.share
    retry = steering.share_to_retry(one, crossing, trial.trespass[:, -1], outlook.noise, length / age)
    accepted = is_accurate & ~steering.is_deadly(control, hazard, length, age) & (retry == 1)
    has_event = accepted & crossing.found

    share, polynomial, gained = (jnp.where(accepted, each, 0) for each in (crossing.share, trial.polynomial, hazard))
    event = jnp.where(has_event, crossing.which, -1)
    flips = (outcome == Outcome.GOING.value) & (misplaced | (event == np.arange(count)))
    effort = jnp.where(accepted, steering.effort(control, trial.error, loss * length), 1)
    later = Point(
        age=age + length * share,
        values=start + radau.increment_at(polynomial.T, share),
        sides=jnp.where(flips, 1 - point.sides, point.sides),
        interval=point.interval + (event == count) - (event == count + 1),
        piece=point.piece + has_event,
        progress=point.progress + share * effort,
    )

    factor = steering.next_factor(control, trial.error, trial.iterations, loss * length, gained)
    next_length = jnp.where(accepted & (length < wished), wished, length * jnp.where(retry < 1, retry, factor))
    # A state that starts from zero has no size but the one that it was heading for.
    is_heading = jnp.isfinite(trial.iterations) & (start == 0) & jnp.isfinite(trial.reach)
    control = Control(
        length=jnp.where(going, next_length, control.length),
        hazard=control.hazard + gained,
        peak=jnp.maximum(control.peak, jnp.maximum(abs(later.values), jnp.where(is_heading, trial.reach, 0))),
        steps=jnp.where(has_event, 0, control.steps + accepted),
        is_fresh=has_event | (control.is_fresh & ~going),
        pieces=jnp.where(accepted, point.piece + 1, control.pieces),
        outcome=outcome,
    )
    return Attempt(point, jnp.where(accepted, length, 0), share, length / effort, polynomial, event), later, control
