"""What the walk in `curve` makes of each trial point, and what it keeps of those that it accepts.

A point is accepted if it lies on the curve, the tangent has hardly turned, and the step to it can hide no root.
"""

from typing import NamedTuple

import numpy as np

from jaxpop.numerics import curve_steps
from jaxpop.numerics.arrays import array_library, map_nested
from jaxpop.numerics.curve_steps import HOPELESS, Point, Route, Space
from jaxpop.numerics.newton import Count, Number, Truth, Vector
from jaxpop.numerics.offsets import Offsets, leaps_a_feature
from jaxpop.numerics.precision import by_precision

# Of the watched value, which is a logarithm.
_UNLIKELY = -5.0  # a curve that cannot be followed further may be given up below this
_RECOVERY = 1.0  # unless it jumps up by this much just ahead
_OVERFLOWING = 60.0  # it may also be given up above this, where the range of floating point is what stops it
# Feedback can stiffen without bound, as where crowding lowers a threshold to the size at birth, until only rounding is
# left. Such a curve ends where it is first lost, if the value has stayed within the height while it stiffened so much.
_PLATEAU_HEIGHT, _STIFFENING = 1e-3, 1e5
_JUMP = 1e-2  # a change of sign larger than this over the shortest step is no root
_LEAST_SLOPE = 1e-6  # of a turning point's step. A flatter one turns by rounding alone
_WITHIN_REACH = 10.0  # a root that the tangent puts further off than this, beyond either end, is not believed in
_UNBENT = 0.99  # unless a step has left this share of the slope
_RUNAWAY = 0.25  # by which the slope may be steeper where a curve comes back to the floor than where it left

# Of the walk. Looser limits take fewer evaluations, and risk a jump to another curve.
_MOST_CORRECTIONS = (40, 4)  # to find the curve, and to return to it after a step
_FINEST_CORRECTION = (1e-7, 1e-3)  # that is ever asked for, in float64 and in float32
_STRAY = 0.1  # a correction may be half the step and this much more
_LEAST_ALIGNMENT = 0.7  # the cosine between successive tangents
_CRAWLING, _MOST_CRAWLED = 0.01, 80  # a short step, and enough of them to cross a jump or two


class Findings(NamedTuple):
    count: Count  # of the roots
    complete: Truth  # the whole route was covered
    closest: Vector  # the turning point or end that came nearest to being a root
    margin: Number  # its distance from zero
    fold_margin: Number  # the same, of the far end and of the turning points at which a new pair of roots could appear
    lowest: Vector  # the box around all roots and turning points; empty if there is none
    highest: Vector


class Plateau(NamedTuple):
    """The stretch since the value last changed. Stiffness is the largest term on the diagonal of the Jacobian."""

    value: Number
    first_stiffness: Number  # infinite until the value has changed at all
    stiffness: Number

    def ends_curve(self, value: Number) -> Truth:
        has_stiffened = self.stiffness > _STIFFENING * self.first_stiffness
        return has_stiffened & (abs(value - self.value) < _PLATEAU_HEIGHT) & (abs(value) > 10 * _PLATEAU_HEIGHT)

    def extended(self, value: Number, stiffness: Number, is_kept: Truth, is_start: Truth) -> "Plateau":
        xp, has_changed = array_library(value), is_kept & ~is_start & (abs(value - self.value) > _PLATEAU_HEIGHT)
        return Plateau(
            xp.where(has_changed | is_start, value, self.value),
            xp.where(has_changed, xp.maximum(stiffness, 1), self.first_stiffness),
            xp.where(is_kept, stiffness, self.stiffness),
        )


class Walk(NamedTuple):
    last: Point
    offsets: Offsets | None  # there
    trial: Vector
    step: Number
    corrections: Count
    started: Truth
    is_blind: Truth  # rounding hid the value over the last step
    first_slope: Number  # of the value, at the start
    sign: Number  # of the last value that was told from zero
    done: Truth
    evaluations: Count
    milestone: Vector  # the last point that made headway
    lingered: Count  # the evaluations since
    best: Number  # the highest value since the step to there began
    crawled: Count  # those in short steps far below zero
    plateau: Plateau
    brackets: tuple[Point, Point]  # the ends of the steps that hold roots, by slot
    findings: Findings


class Outcome(NamedTuple):
    """What becomes of a trial point. It is accepted, corrected, or given up for another start or a shorter step."""

    accept: Truth
    correct_again: Truth
    lower_start: Truth
    raise_start: Truth
    is_blind: Truth
    retreat: Truth
    crawls: Truth
    stuck: Truth  # it should retreat, but cannot
    at_wall: Truth  # it is lost at the end of a plateau
    is_root: Truth  # the step holds one
    turned: Truth  # or a turning point
    root_below: Truth  # the value heads for zero behind the point


def noise_level() -> float:
    """A value smaller than this has no sign, and no step need be shorter."""
    return by_precision(1e-9, 1e-4)


def judge(
    space: Space,
    route: Route,
    walk: Walk,
    new: Point,
    offsets: Offsets | None,
    correction: Number,
    span: Number,
    level: Number,
) -> Outcome:
    xp, last, started, noise = array_library(span), walk.last, walk.started, noise_level()
    finite, cannot_shrink = xp.isfinite(new.value + new.slope + correction), walk.step < noise

    # The nearer a root, the more exactly the point must lie on the curve.
    allowed = xp.maximum(route.correction * xp.sqrt(xp.minimum(abs(new.value), 1)), by_precision(*_FINEST_CORRECTION))
    on_curve = finite & (correction < allowed)
    may_jump = cannot_shrink & bool(space.features)  # the curve breaks off where a rate jumps
    is_near = (walk.corrections < _MOST_CORRECTIONS[1]) & (may_jump | (correction < walk.step / 2 + _STRAY))
    correct_again = finite & ~on_curve & xp.where(started, is_near, walk.corrections < _MOST_CORRECTIONS[0])

    root_below = (new.value * new.slope > 0) & _is_within_reach(new) & (abs(new.value) >= noise)
    lower_start = ~started & on_curve & root_below & (level > route.floor)

    crossed = started & (abs(new.value) > noise) & (walk.sign * new.value < 0)
    hides_nothing, monotone = curve_steps.judge_step(last, new, span, crossed, noise)
    if walk.offsets and offsets:
        hides_nothing &= ~leaps_a_feature(walk.offsets, offsets, span, new.at - last.at)
    aligned = (last.tangent * new.tangent * space.weights**2).sum(0) > _LEAST_ALIGNMENT
    is_blind = started & on_curve & xp.isinf(walk.plateau.first_stiffness) & curve_steps.is_blind(last, new, span)
    raise_start = walk.is_blind & ~is_blind & ~correct_again
    starts_again = lower_start | raise_start
    accept = on_curve & ~starts_again & (~started | cannot_shrink | is_blind | (hides_nothing & aligned))

    retreat = ~accept & ~correct_again & ~starts_again
    crawls = started & (last.value < _UNLIKELY) & (walk.step < _CRAWLING)
    is_promising = on_curve & (new.value > last.value + _RECOVERY)  # as beyond a threshold below which nothing is born
    not_worth_it = crawls & ~is_promising & (~finite | (last.value < HOPELESS) | (walk.crawled > _MOST_CRAWLED))
    stuck = retreat & (~started | cannot_shrink | not_worth_it)
    at_wall = retreat & ~on_curve & walk.plateau.ends_curve(new.value)

    jumped = cannot_shrink & (abs(new.value - last.value) > _JUMP)
    is_level = abs(new.slope) + abs(last.slope) <= _LEAST_SLOPE
    turned = accept & started & ~is_blind & ~monotone & ~is_level & (new.value > HOPELESS)
    is_root = accept & crossed & ~jumped
    fates = accept, correct_again, lower_start, raise_start, is_blind, retreat
    return Outcome(*fates, crawls, stuck, at_wall, is_root, turned, root_below)


def _is_within_reach(point: Point) -> Truth:
    return abs(point.value) <= _WITHIN_REACH * abs(point.slope)


def with_finding(walk: Walk, new: Point, outcome: Outcome, finished: Truth, route: Route, level: Number) -> Findings:
    xp, last, found, noise = array_library(finished), walk.last, walk.findings, noise_level()
    is_start = outcome.accept & ~walk.started
    is_past_floor, is_past_ceiling = level < route.floor, level > route.ceiling

    nears_zero = (new.value * new.slope < 0) & (abs(new.slope) > noise) & (abs(new.value) > noise)
    # Long steps along a level curve zigzag about it, and so does their slope.
    is_unbent = (abs(new.slope) > _UNBENT * abs(last.slope)) & (new.slope * last.slope >= 0)
    will_reach_it = _is_within_reach(new) | is_unbent
    root_outside = (is_start & outcome.root_below) | (finished & is_past_ceiling & nears_zero & will_reach_it)
    # Where mortality vanishes at some density the curve dips to no births at all, and may come back beyond.
    runs_away = finished & is_past_floor & (new.value > 0) & (new.slope > abs(walk.first_slope) + _RUNAWAY)
    may_give_up = walk.started & ((last.value < _UNLIKELY) | (last.value > _OVERFLOWING))
    if walk.offsets:  # a curve that breaks off at a threshold may go on beyond it
        may_give_up &= ~(walk.offsets.is_at_a_feature & (new.value > last.value + _RECOVERY))

    nearer = (outcome.turned | is_start | finished) & (abs(new.value) < found.margin)
    # Where the value turns back towards zero a pair of roots can only vanish.
    turns_back = (last.value * last.slope > 0) & (new.value * new.slope < 0)
    may_fold, landmark = (outcome.turned & ~turns_back) | finished, outcome.is_root | outcome.turned
    return Findings(
        count=found.count + outcome.is_root,
        complete=outcome.raise_start | (found.complete & ~root_outside & ~runs_away & ~(outcome.stuck & ~may_give_up)),
        closest=xp.where(nearer, new.at, found.closest),
        margin=xp.where(nearer, abs(new.value), xp.where(outcome.raise_start, xp.inf, found.margin)),
        fold_margin=xp.minimum(xp.where(may_fold, abs(new.value), xp.inf), found.fold_margin),
        lowest=xp.where(landmark, xp.minimum(found.lowest, xp.minimum(last.at, new.at)), found.lowest),
        highest=xp.where(landmark, xp.maximum(found.highest, xp.maximum(last.at, new.at)), found.highest),
    )


def with_bracket(space: Space, walk: Walk, new: Point, span: Number, is_root: Truth) -> tuple[Point, Point]:
    xp, ends = array_library(is_root), (walk.last, new)
    if xp is np and not is_root.any():
        return walk.brackets
    slot = is_root & (xp.arange(len(walk.brackets[0].value))[:, None] == walk.findings.count)
    if space.features:  # brackets are read with the plain weights
        factor = span / space.length(new.at - walk.last.at)
        ends = walk.last.stretched(factor), new.stretched(factor)
    return map_nested(
        lambda kept, end: xp.where(slot[:, None] if end.ndim > 1 else slot, end, kept), walk.brackets, ends
    )
