"""Cuts cohorts where their members have passed a break, a threshold or the end of a stage within a step.

Each of those has a level function, which turns negative beyond it, and the cut is at a root of that function's cubic in
the label. The part beyond becomes a cohort of its own, whose nodes are taken back to the moments at which they crossed,
so that they can go on from there under their new rates.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxpop.core.scope import Scope
from jaxpop.engines.cohorts import polynomials
from jaxpop.engines.cohorts.lineage import FAR, Lineage, Segments, drift, margin
from jaxpop.engines.cohorts.polynomials import NODES, AtNodes, ByCohort, Cohorts, Lanes, choose, interpolate, mean, once
from jaxpop.engines.cohorts.world import World
from jaxpop.numerics.precision import by_precision

Levels = Float[Array, "level node cohort lane"]
Rows = Float[Array, "row node cohort lane"]  # the hazard, then the states
_UPPER, _LOWER = 0, 1  # the levels of a segment's edges. Those of the thresholds follow
# Those who halt on a threshold stay there to within this share of it. Anyone further over has crossed.
_SLACK = 1e-4
_LOOK_BACK = 1.25  # times the step before. A bound that a node meets would take away its derivative
_DELAY = (1e-9, 1e-4)  # of a crossing along its path, in float64 and float32, so that whoever halts is on the far side


class Path(NamedTuple):
    """The nodes' course so far in a step: a parabola through their start, their first slope and where they are."""

    start: Cohorts
    tangent: Rows  # the change that the first slope would have made
    change: Rows
    share: Array  # of the step, that has passed

    def at(self, progress: float) -> Cohorts:
        change = self.change if progress == 1 else progress * (self.tangent + progress * (self.change - self.tangent))
        return self.start._replace(
            numbers=once(self.start.numbers * jnp.exp(-change[0])), states=self.start.states + change[1:]
        )


class Cut(NamedTuple):
    share: ByCohort  # of the label, that has crossed
    is_older_part: Bool[Array, "cohort lane"]
    level: Int[Array, "cohort lane"]  # what was crossed

    def labels(self, crossed: bool) -> AtNodes:
        """The nodes of one of the two parts, in the label of the whole."""
        share = self.share if crossed else 1 - self.share
        return jnp.where(self.is_older_part == crossed, 1 - share, 0) + share * NODES


def levels(lineage: Lineage, scope: Scope, cohorts: Cohorts) -> tuple[Levels, Levels]:
    """Functions that are positive while a node is where its cohort belongs, and the slack of each."""
    (low, high), x = lineage.bounds(cohorts.segment), cohorts.states[0]
    found = [(jnp.where(high < FAR, high + drift(high) - x, 1), abs(high))]
    if lineage.has_breaks:
        start = lineage.by_stage(cohorts.segment, lambda name: lineage.edges[name][0])
        found.append((jnp.where(low > start, x - low, 1), abs(low)))
    for row, (name, index) in enumerate(lineage.thresholds):
        gap, size = lineage.gap(scope, name, index, cohorts)
        is_in = lineage.is_in(name, cohorts.segment)
        found.append((jnp.where(is_in, jnp.where(cohorts.sides[row], gap, -gap), 1), size))
    if lineage.has_until:
        found.append((jnp.where(lineage.has_ended(scope, cohorts), -1.0, 1.0), 0.0))  # type: ignore[arg-type]
    values, sizes = (lineage.stacked(column, x) for column in zip(*found, strict=True))
    return values, _SLACK * sizes


def no_cut(cohorts: Cohorts) -> Cut:
    return Cut(jnp.zeros_like(cohorts.width), jnp.zeros_like(cohorts.width, bool), jnp.zeros_like(cohorts.segment))


def cut_off(cohorts: Cohorts, before: Levels, after: Levels, slack: Levels, is_founding: Array) -> tuple[Cohorts, Cut]:
    """Those who have not crossed, and the cut. Often nobody in a whole batch has, and the work is skipped."""
    young, old = polynomials.ends(after)
    is_over = (cohorts.width > 0) & ((young < 0) | (old < 0))

    def with_cut() -> tuple[Cohorts, Cut]:
        earlier = polynomials.ends(before)
        is_far_over = (polynomials.extremes(after + slack)[0] < 0) | is_founding
        is_falling = ((young < 0) & (young < earlier[0])) | ((old < 0) & (old < earlier[1]))
        cut = _deepest_cut(after, young, old, is_over & (is_falling | is_far_over))
        return remainder(cohorts, cut), cut

    is_needed = polynomials.over_cohorts(is_over.astype(young.dtype)).sum() > 0
    return lax.cond(is_needed, with_cut, lambda: (cohorts, no_cut(cohorts)))


def _deepest_cut(levels: Levels, young: Array, old: Array, crosses: Bool[Array, "level cohort lane"]) -> Cut:
    """One level for each cohort, the one that most have crossed. Any other waits for the next step."""
    estimate = jnp.where(crosses, -(jnp.minimum(young, 0) + jnp.minimum(old, 0)) / (abs(young) + abs(old)), 0)
    level, most = jnp.zeros(young.shape[1:], jnp.int32), estimate[0]
    for index in range(1, len(levels)):
        level, most = jnp.where(estimate[index] > most, index, level), jnp.maximum(most, estimate[index])
    level, most = once((level, lax.stop_gradient(most)))
    is_whole, is_older_part = most >= 1, polynomials.select(old, level) < 0
    is_partial = (most > 0) & ~is_whole
    label = polynomials.root(polynomials.select(levels, level), is_partial)
    return once(Cut(jnp.where(is_partial, jnp.where(is_older_part, 1 - label, label), is_whole), is_older_part, level))


def remainder(cohorts: Cohorts, cut: Cut) -> Cohorts:
    """Those who have not crossed."""
    labels, share = cut.labels(crossed=False), 1 - cut.share
    is_cut = (cut.share > 0) & (share > 0)
    return cohorts._replace(
        numbers=share * jnp.where(is_cut, interpolate(cohorts.numbers, labels), cohorts.numbers),
        states=jnp.where(is_cut, polynomials.interpolate_states(cohorts.states, labels), cohorts.states),
        width=lax.stop_gradient(share) * cohorts.width,
    )


def _moment_of_crossing(course: Float[Array, "3 node cohort lane"], earliest: Lanes) -> AtNodes:
    """The root of a parabola in the progress along a path.

    It is negative for a node that had to wait a step. Before −1 the parabola gives way to a line.
    """
    before, halfway, after = course
    falls = before - after > 0
    fall = jnp.where(falls, before - after, 1)
    guess, bulge = before / fall, 4 * halfway - 2 * (before + after)
    near = jnp.clip(guess, -1, 1)
    slope = bulge * (1 - 2 * near) - fall
    correction = bulge * near * (1 - near) / jnp.where(slope < -fall / 4, slope, -fall)
    root = jnp.minimum(guess, 1) - correction
    return jnp.where(falls, jnp.clip(root + by_precision(*_DELAY), earliest, 1), 0)


def crossers(
    lineage: Lineage, world: World, path: Path, cut: Cut, before: Levels, after: Levels
) -> tuple[Cohorts, AtNodes]:
    """Those who have crossed, as they were at that moment, and the moment as a share of the step."""
    start, labels = path.start, cut.labels(crossed=True)
    halfway = levels(lineage, world.at(path.share / 2), once(path.at(0.5)))[0]
    course = polynomials.stack([polynomials.select(each, cut.level) for each in (before, halfway, after)])
    # Whoever had to wait crossed within the step before, which may have been far longer than this one.
    span = lax.stop_gradient(path.share * world.length)
    earliest = -jnp.maximum(_LOOK_BACK * world.previous_length / jnp.where(span > 0, span, jnp.inf), 1)
    progress = jnp.where(cut.share > 0, _moment_of_crossing(interpolate(course, labels), earliest), 1)
    tangent, change = interpolate(path.tangent, labels), interpolate(path.change, labels)
    moved = progress * (tangent + jnp.maximum(progress, -1) * (change - tangent))
    # Where mortality is huge the parabola overshoots.
    hazard = jnp.maximum(moved[0], jnp.minimum(polynomials.extremes(path.change[0])[0], 0) - (progress < 0))
    crossed = start._replace(
        numbers=cut.share * interpolate(start.numbers, labels) * jnp.exp(-hazard),
        states=polynomials.interpolate_states(start.states, labels) + moved[1:],
        width=lax.stop_gradient(cut.share) * start.width,
    )
    crossed = crossed._replace(states=jnp.where(cut.share > 0, crossed.states, start.states + path.change[1:]))
    moment = progress * path.share
    return _beyond(lineage, world.at(moment), crossed, cut), moment


def _beyond(lineage: Lineage, scope: Scope, crossed: Cohorts, cut: Cut) -> Cohorts:
    """The same individuals in their new segment, on their new side, or in the next stage."""
    segment, (low, high), is_cut = crossed.segment, lineage.bounds(crossed.segment), cut.share > 0
    rises = is_cut & (cut.level == _UPPER)
    leaves = rises & (high >= lineage.by_stage(segment, lambda name: lineage.edges[name][-1]))
    if lineage.has_breaks:
        falls = is_cut & (cut.level == _LOWER)
        past = jnp.where(rises, high, low - 2 * margin(low))
        entered = lineage.by_stage(segment, lambda name: lineage.segment_at(name, past))
        crossed = crossed._replace(segment=jnp.where(rises | falls, entered, segment))
    if lineage.thresholds:
        rows = 1 + lineage.has_breaks + jnp.arange(len(lineage.thresholds))[:, None, None]
        crossed = crossed._replace(sides=crossed.sides ^ (is_cut & (cut.level == rows)))
    if lineage.has_until:
        leaves |= is_cut & lineage.has_ended(scope, crossed)
    return handed_on(lineage, scope, crossed, segment, leaves)


def handed_on(
    lineage: Lineage, scope: Scope, crossed: Cohorts, segment: Segments, leaves: Bool[Array, "cohort lane"]
) -> Cohorts:
    """With those who leave the stage of their `segment` in the next stage, or gone."""
    gone = leaves & lineage.is_in(lineage.stages[-1], segment)
    found = crossed._replace(numbers=jnp.where(gone, 0, crossed.numbers), width=jnp.where(gone, 0, crossed.width))
    for name, later in zip(lineage.stages, lineage.stages[1:], strict=False):
        stage = lineage.model.stages[later]
        carried = scope.entering(later, lineage.members(scope, name, crossed))
        states = lineage.states_from(lineage.edges[later][0], carried, crossed.numbers)
        entering = lineage.placed(scope, later, stage.share(scope) * crossed.numbers, states, crossed.width)
        found = choose(leaves & lineage.is_in(name, segment), entering, found)
    return found


def held_at_breaks(lineage: Lineage, moved: Cohorts, uncrossed: Cohorts, cut: Cut) -> Cohorts:
    """Where growth points at a break from both sides individuals stay on it, and count as above it."""
    (low, high), x = lineage.bounds(moved.segment), moved.states[0]
    changes_segment = moved.segment != uncrossed.segment
    bounces = changes_segment & (cut.level == _LOWER) & (mean(x) > high)
    labels = cut.labels(crossed=True)
    stayed = uncrossed._replace(
        numbers=cut.share * interpolate(uncrossed.numbers, labels),
        states=polynomials.interpolate_states(uncrossed.states, labels),
        width=moved.width,
    )
    found = choose(bounces, stayed, moved)
    x = jnp.where(bounces, high, jnp.where(changes_segment & (cut.level == _UPPER) & (x < low), low, x))
    return found._replace(states=polynomials.concatenated([x[None], found.states[1:]]))
