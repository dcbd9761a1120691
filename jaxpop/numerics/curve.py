"""Finds every solution of n equations along the curve on which all but one of them hold.

The method is pseudo-arclength continuation: a step along the tangent, then Newton corrections across it. The equation
that is left out is the watched one. A step is kept only when the cubic through its values and slopes at both ends shows
how often it changes sign, so steps shrink by themselves between close roots. That cannot show a peak that lies wholly
within a step, so a system may add rows that locate its narrow features: see `offsets`.

Every array ends in an axis of lanes, each with a curve of its own.
"""

from typing import NamedTuple

from jaxtyping import Bool, Float

from jaxpop.numerics import curve_steps
from jaxpop.numerics.arrays import Either, map_nested
from jaxpop.numerics.curve_judging import Findings, Plateau, Walk, judge, noise_level, with_bracket, with_finding
from jaxpop.numerics.curve_steps import HOPELESS, LONG_STEP, Point, Route, Space
from jaxpop.numerics.looping import Flow
from jaxpop.numerics.newton import Count, System, Truth, Vector
from jaxpop.numerics.offsets import Offsets, offsets_at
from jaxpop.numerics.precision import by_precision

Watched = Bool[Either, "unknown 1"]  # picks the watched equation, and the coordinate that is raised

# Of the walk. `curve_judging` has the limits that a step must meet.
_LENGTHEN, _SHORTEN = 2, 3  # factors of the step, after one that is kept and one that is not
_LOWERING = 4.0  # of the start, while a root may lie below it
# At a vanishing density 1 − exp(−P) rounds to 0. The start is raised from where that ends to where it is accurate.
_RAISING = (18.0, 8.0)  # in float64 and in float32
_BLIND_STEP = 1.0  # the longest until then
_HEADWAY, _MOST_WITHOUT_HEADWAY = 0.3, 400  # a distance, and the evaluations within it after which a walk is trapped
# Prey that are eaten down to a refuge end within rounding of it. A walk that has sunk so far ends after so many.
_MOST_PINNED = 200
_MAX_EVALUATIONS = 4000


class Crossings(NamedTuple):
    guesses: Float[Either, "slot unknown lane"]  # there may be more roots than slots
    spans: Float[Either, "slot lane"]  # the length of the step that holds each
    definite: Truth  # the value was told from zero somewhere
    findings: Findings


def crossings(
    flow: Flow,
    system: System,
    space: Space,
    start: Vector,
    watched: Watched,
    route: Route,
    capacity: int,
    wanted: Truth,
) -> Crossings:
    """Walk from `start` up the coordinate that `watched` picks, for as long as the space contains the curve."""
    xp, size = flow.xp, len(start)

    def advance(walk: Walk, lanes: Count) -> Walk:
        """One evaluation of the system, at the trial point."""
        last, local = walk.last, space._replace(weights=walk.offsets.weights) if walk.offsets else space
        values, jacobian = system(walk.trial, lanes)
        new, correction = curve_steps.correct(local, watched, values[:size], jacobian[:size], walk.trial, last.tangent)
        offsets = walk.offsets and offsets_at(values[size:], jacobian[size:], new.at - walk.trial, new.tangent, watched)
        span, level = local.length(new.at - last.at), (watched * new.at).sum(0)
        outcome = judge(local, route, walk, new, offsets, correction, span, level)

        has_passed, accept = curve_steps.has_passed(space, route, watched, new), outcome.accept
        dies_away = has_passed & (new.value < 0) & (new.slope < noise_level())
        has_collapsed = (new.value < route.collapse) & (last.value > route.collapse) & walk.started
        finished = accept & (~space.contains(new.at) | dies_away | has_collapsed)

        longest = xp.where(has_passed, LONG_STEP, curve_steps.longest_step(space, route, last, new, span))
        longer = xp.where(walk.started, xp.minimum(_LENGTHEN * walk.step, longest), longest)
        step = xp.where(accept, longer, xp.where(outcome.retreat, walk.step / _SHORTEN, walk.step))
        step = xp.where(outcome.is_blind, xp.minimum(step, _BLIND_STEP), step)
        kept = Point(*(xp.where(accept, now, before) for now, before in zip(new, last, strict=True)))
        if walk.offsets and offsets:
            kept, offsets, step = curve_steps.heed_features(space, kept, walk.offsets, offsets, accept, step)
        ahead = xp.where(outcome.raise_start, by_precision(*_RAISING), step)
        trial = xp.where(outcome.correct_again, new.at, kept.at + ahead * kept.tangent)
        sign = xp.where(accept & (abs(new.value) > noise_level()), xp.sign(new.value), walk.sign)
        made_headway = local.length(kept.at - walk.milestone) > _HEADWAY
        best = xp.maximum(xp.where(made_headway, last.value, walk.best), kept.value)
        is_pinned = (walk.lingered > _MOST_PINNED) & (best < HOPELESS)
        stiffness = abs(xp.diagonal(jacobian[:size], axis1=0, axis2=1)).max(-1)
        return Walk(
            last=kept,
            offsets=offsets,
            trial=xp.where(outcome.lower_start, new.at - _LOWERING * new.tangent, trial),
            step=step,
            corrections=xp.where(outcome.correct_again, walk.corrections + 1, 0),
            started=(walk.started | accept) & ~outcome.raise_start,
            is_blind=outcome.is_blind | (walk.is_blind & outcome.correct_again),
            first_slope=xp.where(walk.started, walk.first_slope, new.slope),
            sign=xp.where(outcome.raise_start, 0, sign),
            done=finished | outcome.stuck | outcome.at_wall | is_pinned,
            evaluations=walk.evaluations + 1,
            milestone=xp.where(made_headway, kept.at, walk.milestone),
            lingered=xp.where(made_headway, 0, walk.lingered + 1),
            best=best,
            crawled=walk.crawled + outcome.crawls,
            plateau=walk.plateau.extended(new.value, stiffness, accept, ~walk.started),
            brackets=with_bracket(space, walk, new, span, outcome.is_root),
            findings=with_finding(walk, new, outcome, finished, route, level),
        )

    walk = flow.loop_lanes(_goes_on, advance, _first(flow, space, start, watched, route.step, capacity, wanted))
    before, after = walk.brackets
    spans = space.length(after.at - before.at)
    findings = walk.findings._replace(complete=walk.findings.complete & walk.done)
    return Crossings(curve_steps.cubic_roots(flow, before, after, spans), spans, walk.sign != 0, findings)


def _first(
    flow: Flow, space: Space, start: Vector, watched: Watched, step: float, capacity: int, wanted: Truth
) -> Walk:
    xp = flow.xp
    zero, count, no = (xp.zeros(wanted.shape, kind) for kind in (start.dtype, int, bool))
    origin, never = Point(start, watched + xp.zeros_like(start), zero, zero), xp.full_like(start, xp.inf)
    slots = map_nested(lambda leaf: xp.broadcast_to(leaf, (capacity, *leaf.shape)), origin)
    nothing = Findings(count, ~no, start, zero + xp.inf, zero + xp.inf, never, -never)
    far = xp.zeros((space.features, *zero.shape), start.dtype)
    offsets = Offsets(far, far, space.weights + xp.zeros_like(start)) if space.features else None
    return Walk(
        last=origin,
        offsets=offsets,
        trial=start,
        step=zero + step,
        corrections=count,
        started=no,
        is_blind=no,
        first_slope=zero,
        sign=zero,
        done=~wanted,
        evaluations=count,
        milestone=start,
        lingered=count,
        best=zero,
        crawled=count,
        plateau=Plateau(zero, zero + xp.inf, zero),
        brackets=(slots, slots),
        findings=nothing,
    )


def _goes_on(walk: Walk) -> Truth:
    return ~walk.done & (walk.evaluations < _MAX_EVALUATIONS) & (walk.lingered < _MOST_WITHOUT_HEADWAY)
