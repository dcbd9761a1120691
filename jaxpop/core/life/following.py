"""The course of a life with its derivatives, which come from the variational equation on the same steps.

A change δ in what the life depends on changes each step's increments by δZ, where D δZ = h (f_y (δy + δZ) + δf).
An event at g = 0 moves by −δg / ġ, so the derivatives are exact across jumps.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxpop.core.life.course import Attempt, Course, Surroundings, blank_course, with_row
from jaxpop.core.life.individual import Individual, entry_values, individual
from jaxpop.core.life.stepping import Aim, integrate
from jaxpop.core.scope import Individuals, Scope
from jaxpop.numerics import radau
from jaxpop.numerics.elimination import solve_at_nodes
from jaxpop.numerics.lanes import in_any_lane
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.subroutine import subroutine

# Attempts at a step, besides a few for each event. Room costs time even where it is not used.
USUAL_ATTEMPTS, MOST_ATTEMPTS = 36, 500
# Results err by a hundredth of the tolerance, or less. A plain scope is a sweep's, which promises 5e-7.
_TOLERANCE, _PLAIN_TOLERANCE, _FLOAT32_TOLERANCE = 1e-8, 1e-7, 1e-4


def follow_life(
    scope: Scope, stage: str, arriving: Individuals | None, discount: Array | float, attempts: int
) -> tuple[Course, Surroundings]:
    """Of newborns, or of those who arrive from the stage before. `discount` is added to mortality."""
    one, own = individual(scope.model, stage, plain=True), scope.model.stages[stage]
    around = Surroundings(one.world(scope), own.start(scope), one.edges(scope, own))
    tolerance = by_precision(_PLAIN_TOLERANCE if scope.plain else _TOLERANCE, _FLOAT32_TOLERANCE)
    aim = jax.lax.stop_gradient(Aim(jnp.asarray(discount, float), jnp.asarray(tolerance, float)))
    return _course((one, attempts + 3 * one.most_pieces), around, entry_values(scope, stage, arriving), aim), around


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _course(static: tuple[Individual, int], around: Surroundings, first: Array, aim: Aim) -> Course:
    return subroutine(integrate, static, around, first, aim, like=blank_course(*static))


class _Changes(NamedTuple):
    """Of an attempt."""

    age: Float[Array, "..."]
    values: Float[Array, "... component"]
    share: Float[Array, "..."]
    polynomial: Float[Array, "... component power"]


def _moving(attempts: Attempt) -> _Changes:
    return _Changes(attempts.start.age, attempts.start.values, attempts.share, attempts.polynomial)


@_course.defjvp
def _course_derivative(static: tuple[Individual, int], primals: tuple, tangents: tuple) -> tuple[Course, Course]:
    course = _course(static, *primals)
    like = _moving(course.attempts), course.end.age, course.end.values
    # The guards of a scope that is not plain keep a saturated rate's derivative from being NaN.
    one = replace(static[0], plain=False)
    rows, age, values = subroutine(_vary, one, course.attempts, primals[0], *tangents[:2], like=like)
    still = jax.tree.map(
        lambda leaf: np.zeros(leaf.shape, leaf.dtype if leaf.dtype.kind == "f" else jax.float0), course
    )
    start = still.attempts.start._replace(age=rows.age, values=rows.values)
    attempts = still.attempts._replace(start=start, share=rows.share, polynomial=rows.polynomial)
    return course, still._replace(attempts=attempts, end=still.end._replace(age=age, values=values))


def _vary(one: Individual, attempts: Attempt, around: Surroundings, moved: Surroundings, first: Array) -> tuple:
    """The changes of all attempts, and of the last age and states."""
    made = (attempts.start.age < jnp.inf).sum()

    def advance(state: tuple) -> tuple:
        count, age, values, rows = state
        attempt = jax.tree.map(lambda leaf: leaf[count], attempts)
        changes, later_age, later_values = _vary_step(one, attempt, around, moved, age, values)
        return count + 1, later_age, later_values, with_row(rows, changes, count)

    start = 0, jnp.zeros(()), first, jax.tree.map(jnp.zeros_like, _moving(attempts))
    _, age, values, rows = jax.lax.while_loop(lambda state: in_any_lane(state[0] < made), advance, start)
    return rows, age, values


def _vary_step(
    one: Individual, attempt: Attempt, around: Surroundings, moved: Surroundings, age: Array, values: Array
) -> tuple[_Changes, Array, Array]:
    """`moved`, `age` and `values` are changes."""
    point, length, size = attempt.start, attempt.length, values.size
    nodes = point.values[:, None] + radau.increments_of(attempt.polynomial)

    def slopes(around: Surroundings, start: Array, shift: Array) -> Array:
        regime = around.regime(point.sides, point.interval)
        return length * one.change(regime, start + length * radau.NODES, nodes + shift[:, None])

    # The last direction is the change itself, and the others give the Jacobian.
    scaled = jax.tree.map(lambda change: jnp.stack([0 * change] * size + [change]), (moved, age))
    directions = *scaled, jnp.concatenate([np.eye(size), values[None]])
    along = jax.vmap(lambda *each: jax.jvp(slopes, (around, point.age, jnp.zeros(size)), each)[1], out_axes=-1)
    columns = jnp.where(length > 0, along(*directions), 0)
    increments = solve_at_nodes(radau.DERIVATIVE, columns[..., :size], columns[..., size:], one.coupled)
    polynomial = radau.polynomial(increments[..., 0])

    reached, speed = jax.jvp(partial(radau.increment_at, attempt.polynomial.T), (attempt.share,), (jnp.ones(()),))
    later = values + radau.increment_at(polynomial.T, attempt.share)

    def gap(around: Surroundings, age: Array, values: Array) -> Array:
        return one.trespass(around.regime(point.sides, point.interval), age, values)[attempt.event]

    end = around, point.age + length * attempt.share, point.values + reached
    directions = jax.tree.map(
        lambda one, other: jnp.stack([one, other]),
        (moved, age, later),
        (jax.tree.map(jnp.zeros_like, moved), length, speed),
    )
    push, approach = jax.vmap(lambda *each: jax.jvp(gap, end, each)[1])(*directions)
    # A threshold that is left from rest, and that nothing pushes, stays where it is.
    share = jnp.where((attempt.event >= 0) & ((push != 0) | (approach != 0)), -push / approach, 0)
    return _Changes(age, values, share, polynomial), age + length * share, later + speed * share
