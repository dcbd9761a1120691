"""The course of one life through one stage, in a world that stands still: an ODE with events.

Steps of the Radau IIA method adapt themselves to a fixed tolerance. A step is cut short at the root of the first
threshold or break that it crosses, and the next starts on the other side. The root carries its derivatives, so those
of the life are exact across jumps. The life ends where the individual leaves, or where nobody is left.
"""

from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Int

from jaxpop.core.individual import Individual, Regime
from jaxpop.core.model import Params
from jaxpop.numerics import radau
from jaxpop.numerics.crossing import first_crossing
from jaxpop.numerics.gauss import gauss
from jaxpop.numerics.lanes import in_any_lane
from jaxpop.numerics.precision import by_precision, epsilon
from jaxpop.numerics.tracing import implicit_root, value_and_jacobian

_OLDEST = 1e30
_FORGOTTEN = 1e-3  # a state that has fallen below this share of its peak is followed to an absolute error
_GROWTH = 4.0  # of a step over the last. More would skip transients that only the derivatives have
_HAZARD_RULE = gauss(4)


def tolerance() -> float:
    """For the last Legendre coefficient of a step, relative to the state. Sums over a life err far less."""
    return by_precision(1e-8, 1e-4)


def last_hazard() -> float:
    """At this cumulative mortality nobody is left, whatever their weight. A third of it will do if the steps fail."""
    return by_precision(100.0, 50.0)


class Outcome(IntEnum):
    GOING = 0
    LEFT = 1  # at the stage's end, or on its condition
    DIED = 2
    ENDLESS = 3  # too few die, so that sums over the life diverge
    STUCK = 4  # a state blows up or is NaN
    TOO_MANY_STEPS = 5
    TOO_MANY_CROSSINGS = 6


class Point(NamedTuple):
    """Where an attempt at a step starts."""

    age: Float[Array, "..."]
    values: Float[Array, "... component"]
    sides: Float[Array, "... threshold"]
    interval: Int[Array, "..."]  # between breaks
    piece: Int[Array, "..."]  # the number of events so far
    progress: Float[Array, "..."]  # the number of steps so far, of which one that was cut short counts in part


class Attempt(NamedTuple):
    """One that was rejected, or came after the end, has no increments."""

    start: Point
    length: Float[Array, "..."]
    polynomial: Float[Array, "... component power"]
    event: Int[Array, "..."]  # the row of `trespass` that ended it, or -1


class Course(NamedTuple):
    attempts: Attempt  # along a first axis. Those that were never made come last, at an infinite age
    end: Point
    pieces: Int[Array, ""]
    outcome: Int[Array, ""]

    def at(self, age: Float[Array, "..."]) -> Float[Array, "component ..."]:
        starts = self.attempts.start
        row = jnp.searchsorted(stop_gradient(starts.age), stop_gradient(age), side="right") - 1
        share = (age - starts.age[row]) / self.attempts.length[row]
        values = starts.values[row] + radau.increment_at(self.attempts.polynomial[row], share[..., None])
        return jnp.moveaxis(values, -1, 0)


class _Control(NamedTuple):
    """What steers the steps. None of it carries derivatives."""

    length: Array  # of the next step
    hazard: Array
    peak: Array  # of each component so far
    steps: Array  # accepted since the last event
    is_fresh: Array  # nothing has been tried since the last event
    pieces: Array
    outcome: Array


class _Surroundings(NamedTuple):
    world: Params
    start: Array
    edges: Array
    discount: Array

    def regime(self, point: Point) -> Regime:
        low, high = (self.edges[jnp.minimum(point.interval + side, self.edges.size - 1)] for side in (0, 1))
        return Regime(self.world, self.start, point.sides, low, high)


@partial(jax.jit, static_argnums=(0, 1))
def follow_life(
    one: Individual, capacity: int, world: Params, start: Array, edges: Array, values: Array, discount: Array
) -> Course:
    """From entry with these values, in at most `capacity` attempts. `discount` is added to mortality."""
    around = _Surroundings(world, start, edges, stop_gradient(discount))
    zero, none, fixed = jnp.zeros(()), jnp.zeros((), int), stop_gradient(values)
    point = Point(zero, values, _natural_sides(one, stop_gradient(around), fixed), none, none, zero)
    control = _Control(zero + jnp.inf, zero, abs(fixed), none, jnp.array(True), none + 1, none)
    never = point._replace(age=zero + jnp.inf, piece=none + one.most_pieces + 1, progress=zero + jnp.inf)
    blank = Attempt(never, zero + 1, jnp.zeros((values.size, radau.STAGES)), none - 1)
    attempts = jax.tree.map(lambda leaf: jnp.broadcast_to(stop_gradient(leaf), (capacity, *leaf.shape)), blank)

    def advance(state: tuple) -> tuple:
        count, point, control, attempts = state
        attempt, point, control = _attempt(one, around, point, control, count == capacity - 1)
        return (
            count + 1,
            point,
            control,
            jax.tree.map(lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, count, 0), attempts, attempt),
        )

    # The lanes of a batch share the count, so that each attempt is written in place.
    _, end, control, attempts = jax.lax.while_loop(
        lambda state: in_any_lane(state[2].outcome == Outcome.GOING.value), advance, (0, point, control, attempts)
    )
    return Course(attempts, end, control.pieces, control.outcome)


def _natural_sides(one: Individual, around: _Surroundings, values: Array) -> Array:
    regime = Regime(around.world, around.start, jnp.zeros(0), around.edges[0], around.edges[1])
    here = one.here(regime, jnp.zeros(()), values, held=False)
    return one.thresholds.sides(one.thresholds.gaps(here)).astype(values.dtype)


class _Outlook(NamedTuple):
    """The equations at the start of an attempt."""

    jacobian: Float[Array, "component component"]
    pace: Array  # the fastest rate of decay, of oscillation or of death
    trespass: Array
    noise: Array  # what the states' errors do to it


def _look(one: Individual, regime: Regime, point: Point, discount: Array) -> _Outlook:
    def equations(values: Array) -> tuple[Array, Array]:
        return one.change(regime, point.age, values), one.trespass(regime, point.age, values)

    (_, trespass), slopes = value_and_jacobian(equations, point.values)
    jacobian, by_values = (jnp.where(jnp.isfinite(each), each, 0) for each in slopes)
    loss = abs(one.mortality(regime, point.age, point.values) + discount)
    pace = jnp.sqrt(abs(jacobian * jacobian.T).sum()) + jnp.where(jnp.isfinite(loss), loss, 0)
    noise = (abs(by_values) * abs(point.values)).sum(1) * tolerance() / 10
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
    endings = [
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
    one: Individual, around: _Surroundings, point: Point, control: _Control, is_last: Bool[Array, ""]
) -> tuple[Attempt, Point, _Control]:
    """Try one step. Whatever decides on it is computed from values that carry no derivatives."""
    moving = radau.Step(around.regime(point), point.age, point.values)
    regime, age, start = stop_gradient(moving)
    fixed, count = point._replace(age=age, values=start), len(one.thresholds.each)
    outlook = _look(one, regime, fixed, around.discount)
    # An event can make the gap of another threshold jump across zero.
    misplaced = control.is_fresh & (outlook.trespass[:count] > 10 * outlook.noise[:count])
    outcome = _ending(one, regime, fixed, control, is_last, ~misplaced.any())
    going = (outcome == Outcome.GOING.value) & ~misplaced.any()

    first_length = jnp.where(outlook.pace > 0, jnp.minimum(2 / outlook.pace, 1e3), 1)
    first_length = jnp.maximum(first_length, by_precision(1e-10, 1e-4) * age)
    wished = jnp.where(control.is_fresh, jnp.minimum(control.length, first_length), control.length)
    length = jnp.where(going, _up_to_break(one, regime, fixed, wished), 0)

    own_decay = 1 + length * abs(jnp.diagonal(outlook.jacobian))
    rounding = 100 * epsilon() * length * (abs(outlook.jacobian) * abs(start)).sum(1) / own_decay
    floor = jnp.maximum(abs(start), _FORGOTTEN * control.peak) + rounding / tolerance()
    equation = radau.Equation(one.change, one.coupled)
    increments, iterations = radau.solve(
        equation, moving, radau.newton(equation, length, outlook.jacobian, floor, tolerance() / 30)
    )
    polynomial = radau.polynomial(increments)
    increments, coefficients = stop_gradient((increments, polynomial))

    def along(share: Array) -> tuple[Array, Array]:
        return age + length * share, start[:, None] + radau.increment_at(coefficients[:, None], share)

    reach = abs(increments).max(1)
    errors = radau.last_mode(increments) / (tolerance() * (floor + reach) + 1e-300)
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

    loss = one.mortality(regime, *along(crossing.share * _HAZARD_RULE.nodes)) @ _HAZARD_RULE.weights + around.discount
    hazard = loss * length * crossing.share
    # A step may kill as many again as have died, so that the steps also make a mesh for survival.
    allowed = 3 + abs(control.hazard)
    is_deadly = ~(abs(hazard) < 3 * allowed) & ((length > 1e-4 * age) | jnp.isnan(hazard))
    accepted = is_accurate & ~is_deadly
    has_event = accepted & crossing.found

    share = _root_with_derivatives(one, crossing.share, (moving, polynomial), (length, crossing.index, has_event))
    polynomial = jnp.where(accepted, polynomial, 0)
    event = jnp.where(has_event, crossing.index, -1)
    flips = jnp.where(outcome == Outcome.GOING.value, misplaced | (event == np.arange(count)), False)
    later = Point(
        age=jnp.where(accepted, point.age + length * share, point.age),
        values=jnp.where(accepted, point.values + radau.increment_at(polynomial, share), point.values),
        sides=jnp.where(flips, 1 - point.sides, point.sides),
        interval=point.interval + (event == count) - (event == count + 1),
        piece=point.piece + has_event,
        progress=point.progress + jnp.where(accepted, crossing.share, 0),
    )

    # Far into a long piece every transient is over.
    most = jnp.where(control.steps > 12, _GROWTH**3, _GROWTH)
    factor = jnp.clip(0.8 * jnp.nan_to_num(error, nan=1e9) ** (-1 / radau.STAGES), 0.1, most)
    factor = jnp.where(jnp.isfinite(iterations), factor, 0.25)
    factor = jnp.minimum(factor, jnp.where(iterations > radau.MAX_ITERATIONS - 3, 1, most))
    by_hazard = jnp.nan_to_num((allowed + accepted * abs(hazard)) / abs(loss * length), nan=0.1, posinf=np.inf)
    factor = jnp.minimum(factor, jnp.maximum(by_hazard, 0.1))
    next_length = jnp.where(accepted & (length < wished), wished, length * factor)
    # A state that starts from zero has no size but the one that it was heading for.
    heading = jnp.where(jnp.isfinite(iterations) & (start == 0) & jnp.isfinite(reach), reach, 0)
    control = _Control(
        length=jnp.where(going, next_length, control.length),
        hazard=control.hazard + jnp.where(accepted, hazard, 0),
        peak=jnp.maximum(control.peak, jnp.maximum(abs(stop_gradient(later.values)), heading)),
        steps=jnp.where(has_event, 0, control.steps + accepted),
        is_fresh=has_event | (control.is_fresh & ~going),
        pieces=jnp.where(accepted, point.piece + 1, control.pieces),
        outcome=outcome,
    )
    return Attempt(point, jnp.where(accepted, length, 1), polynomial, event), later, control


def _up_to_break(one: Individual, regime: Regime, point: Point, length: Array) -> Array:
    """A clock's next break is known, so the step goes only so far past it that the crossing is seen."""
    if not one.has_clock:
        return length
    x, speed = one.position(regime, point.age, point.values), one.speed(regime)
    rounding = 32 * epsilon() * (abs(regime.start) / speed + point.age)
    return jnp.minimum(
        length, (jnp.maximum(regime.high - x, 0) / speed + rounding) + by_precision(1e-12, 1e-5) * length
    )


def _root_with_derivatives(one: Individual, share: Array, moving: tuple, fixed: tuple) -> Array:
    def residual(share: Array, moving: tuple, fixed: tuple) -> Array:
        (step, polynomial), (length, index, has_event) = moving, fixed
        values = step.start[:, None] + radau.increment_at(polynomial[:, None], share)
        trespass = one.trespass(step.arguments, step.time + length * share, values)
        # A threshold that is left with no speed, as from rest at birth, stays where it is.
        return jnp.where(has_event, trespass[index] + 1e-150 * share, share)

    return implicit_root(residual, share[None], moving, fixed)[0]
