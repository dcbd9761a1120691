"""Gauss panels laid over the course of a life, with edges on its events.

A mesh's marks count segments, as everywhere. Each smooth piece of the life is one segment, and the longest piece
takes those that are left over. Within a piece the marks are spread evenly over the ODE solver's steps, so that one
mesh suits lives of very different lengths. Nodes keep their share of their piece when the parameters change.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Bool, Float, Int

from jaxpop.core.life.course import Course, Outcome, Point, Surroundings, last_not_after
from jaxpop.core.life.following import MOST_ATTEMPTS, USUAL_ATTEMPTS, follow_life
from jaxpop.core.life.individual import Regime, individual, leaving
from jaxpop.core.model import Model
from jaxpop.core.scope import Scope
from jaxpop.core.thresholds import Sides
from jaxpop.numerics.gauss import gauss
from jaxpop.numerics.precision import epsilon

RULE = gauss(8)
_ANYWHERE = 0.37  # a share of a piece that is no round number
_CLEAR_OF_ROUNDING = 1e3  # in roundings of its age. A shorter piece is divided evenly, and not by its steps


class Life(NamedTuple):
    """One stage's course and its panels. `individual(model, stage)` has the equations."""

    age: Float[Array, "panel node"]  # since entering the stage
    values: Float[Array, "component panel node"]
    regime: Regime  # its arrays end in (panel, 1)
    width: Float[Array, " panel"]
    far_age: Float[Array, " panel"]  # at each panel's far edge
    far_values: Float[Array, "component panel"]
    event: Int[Array, " panel"]  # there: the row of `trespass`, or -1
    exits: Bool[Array, " panel"]  # whether that event ends the stage
    beyond: Regime  # after it
    end: Point
    last_regime: Regime
    outcome: Int[Array, ""]

    @property
    def has_left(self) -> Bool[Array, ""]:
        return self.outcome == Outcome.LEFT.value


def segment_count(model: Model, stage: str) -> int:
    """How many segments the marks of a stage's mesh run over."""
    return individual(model, stage).most_pieces if model.tracks_individuals else len(model.breaks[stage]) + 1


class Carried(NamedTuple):
    """What individuals are, besides their position."""

    states: dict[str, Array] | None
    sides: Sides | None


def carried(model: Model, stage: str, life: Life | None) -> Carried:
    """At the nodes."""
    if life is None:
        return Carried(None, None)
    one = individual(model, stage)
    return Carried(one.states(life.values), one.thresholds.held(life.regime.sides))


def live(scope: Scope, stage: str, marks: Array, discount: Array | float, is_hard: bool, before: Life | None) -> Life:
    """The life of newborns; in a later stage, of those who have lived `before`. A hard one may take more steps."""
    source = scope.model.stages[stage].inflow
    arriving = before and leaving(scope, source, before.last_regime, before.end.age, before.end.values)
    course, around = follow_life(scope, stage, arriving, discount, MOST_ATTEMPTS if is_hard else USUAL_ATTEMPTS)
    return _lay_panels(course, around, segment_count(scope.model, stage), jnp.asarray(marks, float))


def _lay_panels(course: Course, around: Surroundings, count: int, marks: Array) -> Life:
    starts = course.attempts.start
    numbers = jnp.arange(count + 1)
    opening = (starts.piece < numbers[:, None]).sum(1)  # the first attempt of each piece
    exists = numbers < course.pieces
    begins = jnp.where(exists, starts.age[opening], course.end.age)
    progress = jnp.where(exists, starts.progress[opening], course.end.progress)

    longest, spare = jnp.argmax(jnp.diff(progress)), count - course.pieces
    has_width = marks[1:] > marks[:-1]
    segment = jnp.floor((marks[:-1] + marks[1:]) / 2).astype(int)
    piece = jnp.where(has_width, jnp.clip(longest, segment - spare, segment), longest)
    ends = jnp.stack([marks[:-1], marks[1:]]) - (piece + spare * (piece > longest))
    # A panel of no width may sit on a singularity, so it is moved off it.
    ends = jnp.where(has_width, ends / (1 + spare * (piece == longest)), _ANYWHERE)

    begin, length = begins[piece], begins[piece + 1] - begins[piece]
    wanted = progress[piece] + ends * (progress[piece + 1] - progress[piece])
    row = last_not_after(starts.progress, wanted)
    ages = starts.age[row] + (wanted - starts.progress[row]) * course.attempts.stride[row]
    # Where two events coincide the piece between them has no length, but it has a derivative.
    least = 4 * epsilon() * stop_gradient(begin + length) + jnp.finfo(length.dtype).tiny ** 0.25
    is_inner = (ends > 0) & (ends < 1) & (length > _CLEAR_OF_ROUNDING * least)
    near, far = stop_gradient(jnp.where(is_inner, (ages - begin) / length, ends))

    age = begin[:, None] + length[:, None] * (near[:, None] + (far - near)[:, None] * RULE.nodes)
    closing = opening[piece + 1] - 1
    closes = has_width & (ends[1] == 1)
    far_age = jnp.where(closes, begins[piece + 1], begin + length * far)
    # The sides have settled by the last attempt of a piece.
    following = opening[jnp.minimum(piece + 2, count)] - 1
    following = jnp.where(piece + 1 < course.pieces, following, (starts.age < jnp.inf).sum() - 1)

    def by_panel(rows: Array) -> Regime:
        return around.regime(starts.sides[rows].T[..., None], starts.interval[rows][:, None])

    event = jnp.where(closes, course.attempts.event[closing], -1)
    return Life(
        age=age,
        values=course.at(age),
        regime=by_panel(closing),
        width=jnp.maximum(far - near, 0) * (length + least),
        far_age=far_age,
        far_values=course.at(far_age),
        event=event,
        exits=closes & (piece == course.pieces - 1) & (course.outcome == Outcome.LEFT.value),
        beyond=by_panel(jnp.where(event >= 0, following, closing)),
        end=course.end,
        last_regime=around.regime(course.end.sides, course.end.interval),
        outcome=course.outcome,
    )
