"""Finds every solution of n equations along the curve on which all but one of them hold.

The method is pseudo-arclength continuation: a step along the tangent, then Newton corrections across it. The equation
that is left out is the watched one. A step is kept only when the cubic through its values and slopes at both ends shows
how often it changes sign, so steps shrink by themselves between close roots. That cannot show a peak that lies wholly
within a step, so a system may add rows that locate its narrow features: see `offsets`.

Every array ends in an axis of lanes, each with a curve of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxpop.numerics.arrays import Either, array_library
from jaxpop.numerics.flow import Flow
from jaxpop.numerics.linear import inverse
from jaxpop.numerics.offsets import Offsets, leaps_a_feature, longest_approach, offsets_at
from jaxpop.numerics.precision import by_precision

Vector = Float[Either, "unknown lane"]
Number = Float[Either, " lane"]
Count = Int[Either, " lane"]
Truth = Bool[Either, " lane"]
Matrix = Float[Either, "unknown unknown lane"]
# The values and the Jacobian at a point of the given lanes. Any rows below those of the equations are offsets.
System = Callable[[Vector, Count], tuple[Vector, Matrix]]

# The watched value is a logarithm, and so are most coordinates.
_HOPELESS = -25.0  # a value so far below zero that its details no longer matter
_UNLIKELY = -5.0  # a curve that cannot be followed further may be given up below this
_OVERFLOWING = 60.0  # or above this, where the range of floating point is what stops it
_REMOTE = 14.0  # beyond this size of a coordinate, a value that runs straight is crossed in long steps
_LONG_STEP = 8.0  # outside the range that is searched closely
_MOST_CORRECTIONS = (40, 4)  # to find the curve, and to return to it after a step
_LEAST_ALIGNMENT = 0.7  # the cosine between successive tangents; less may be a jump to another curve
_LARGEST_RISE = 4.0  # of the value over a step that holds a root, for the cubic to guess it well
_JUMP = 1e-2  # a change of sign larger than this over the shortest step is no root
_CRAWLING, _MOST_CRAWLED = 0.01, 80  # a short step, and enough of them to cross a jump or two
_MAX_EVALUATIONS = 4000
_HEADWAY, _MOST_WITHOUT_HEADWAY = 0.3, 400  # a distance, and the evaluations within it after which a walk is trapped


class Route(NamedTuple):
    """Where to look. Steps are long outside a box, and past it the walk ends once the value is negative and falling."""

    floor: float  # the start is lowered as far as this while a root may lie below it
    ceiling: float  # the search is incomplete if a root may lie above this
    step: float  # inside the box
    low: Float[Either, "unknown 1"]
    high: Float[Either, "unknown 1"]


class Point(NamedTuple):
    at: Vector
    tangent: Vector
    value: Number  # of the watched equation
    slope: Number

    def stretched(self, factor: Number) -> "Point":
        """With its derivatives by a length that runs so many times slower."""
        return self._replace(tangent=self.tangent * factor, slope=self.slope * factor)


class Findings(NamedTuple):
    count: Count  # of the roots
    complete: Truth  # the whole route was covered
    closest: Vector  # the turning point or end that came nearest to being a root
    margin: Number  # its distance from zero
    fold_margin: Number  # the same, of the far end and of the turning points at which a new pair of roots could appear
    lowest: Vector  # the box around all roots and turning points; empty if there is none
    highest: Vector


class Crossings(NamedTuple):
    guesses: Float[Either, "slot unknown lane"]  # there may be more roots than slots
    spans: Float[Either, "slot lane"]  # the length of the step that holds each
    definite: Truth  # the value was told from zero somewhere
    findings: Findings


class _Walk(NamedTuple):
    last: Point
    offsets: Offsets | None  # there
    trial: Vector
    step: Number
    corrections: Count
    started: Truth
    sign: Number  # of the last value that was told from zero
    done: Truth
    evaluations: Count
    milestone: Vector  # the last point that made headway
    lingered: Count  # the evaluations since
    crawled: Count  # those in short steps far below zero
    brackets: tuple[Point, Point]  # the ends of the steps that hold roots, by slot
    findings: Findings


class Space(NamedTuple):
    """The coordinates that curves lie in."""

    weights: Float[Either, "unknown lane"]  # of each in a distance
    logarithmic: Bool[np.ndarray, "unknown 1"]
    contains: Callable[[Vector], Truth]
    features: int = 0  # the number of offsets

    def length(self, vector: Vector) -> Number:
        return (((self.weights * vector) ** 2).sum(-2)) ** 0.5


def crossings(
    flow: Flow,
    system: System,
    space: Space,
    start: Vector,
    watched: Bool[Either, "unknown 1"],
    route: Route,
    capacity: int,
    wanted: Truth,
) -> Crossings:
    """Walk from `start` up the coordinate that `watched` picks, for as long as the space contains the curve."""
    xp = flow.xp
    noise, shortest = by_precision((1e-9, 1e-9), (1e-4, 1e-4))

    def advance(walk: _Walk, lanes: Count) -> _Walk:
        last, started = walk.last, walk.started
        local = space._replace(weights=walk.offsets.weights) if walk.offsets else space
        (values, jacobian), size = system(walk.trial, lanes), len(start)
        new, correction = _correct(local, watched, values[:size], jacobian[:size], walk.trial, last.tangent)
        offsets = walk.offsets and offsets_at(values[size:], jacobian[size:], new.at - walk.trial, new.tangent, watched)
        level = (watched * new.at).sum(0)

        # The nearer a root, the more exactly the point must lie on the curve.
        finite = xp.isfinite(new.value + new.slope + correction)
        on_curve = finite & (correction < _clip(0.05 * xp.sqrt(abs(new.value)), by_precision(1e-7, 1e-3), 0.05))
        cannot_shrink = walk.step < shortest
        may_jump = cannot_shrink & bool(space.features)  # the curve breaks off where a rate jumps
        is_near = (walk.corrections < _MOST_CORRECTIONS[1]) & (may_jump | (correction < walk.step / 2 + 0.1))
        correct_again = finite & ~on_curve & xp.where(started, is_near, walk.corrections < _MOST_CORRECTIONS[0])

        root_below = (new.value * new.slope > 0) & (abs(new.value) <= 10 * abs(new.slope)) & (abs(new.value) >= noise)
        lower_start = ~started & on_curve & root_below & (level > route.floor)

        span, definite = local.length(new.at - last.at), abs(new.value) > noise
        crossed = started & definite & (walk.sign * new.value < 0)
        hides_nothing, monotone = _judge_step(last, new, span, crossed, noise)
        if walk.offsets and offsets:
            hides_nothing &= ~leaps_a_feature(walk.offsets, offsets, span, new.at - last.at)
        aligned = (last.tangent * new.tangent * local.weights**2).sum(0) > _LEAST_ALIGNMENT
        accept = on_curve & ~lower_start & (~started | cannot_shrink | (hides_nothing & aligned))
        retreat = ~accept & ~correct_again & ~lower_start
        crawls = started & (last.value < _UNLIKELY) & (walk.step < _CRAWLING)
        not_worth_it = crawls & ((last.value < _HOPELESS) | (walk.crawled > _MOST_CRAWLED))
        stuck = retreat & (~started | cannot_shrink | not_worth_it)

        is_root = accept & crossed & ~(cannot_shrink & (abs(new.value - last.value) > _JUMP))
        turned = started & ~monotone & (abs(new.slope) + abs(last.slope) > 1e-6) & (new.value > _HOPELESS)
        has_passed = _has_passed(space, route, watched, new)
        finished = accept & (~space.contains(new.at) | (has_passed & (new.value < 0) & (new.slope < noise)))
        nears_zero = (new.value * new.slope < 0) & (abs(new.slope) > noise) & definite
        will_reach_it = (abs(new.value) <= 10 * abs(new.slope)) | (abs(new.slope) > 0.99 * abs(last.slope))
        root_above = finished & (level > route.ceiling) & nears_zero & will_reach_it
        excused = started & ((last.value < _UNLIKELY) | (last.value > _OVERFLOWING))
        found = walk.findings
        nearer = accept & (turned | ~started | finished) & (abs(new.value) < found.margin)
        # Where the value turns back towards zero a pair of roots can only vanish.
        turns_away = turned & ~((last.value * last.slope > 0) & (new.value * new.slope < 0))
        landmark = is_root | (accept & turned)
        findings = Findings(
            count=found.count + is_root,
            complete=found.complete & ~(accept & ~started & root_below) & ~root_above & ~(stuck & ~excused),
            closest=xp.where(nearer, new.at, found.closest),
            margin=xp.where(nearer, abs(new.value), found.margin),
            fold_margin=xp.minimum(xp.where(accept & turns_away | finished, abs(new.value), xp.inf), found.fold_margin),
            lowest=xp.where(landmark, xp.minimum(found.lowest, xp.minimum(last.at, new.at)), found.lowest),
            highest=xp.where(landmark, xp.maximum(found.highest, xp.maximum(last.at, new.at)), found.highest),
        )

        def with_bracket() -> tuple[Point, Point]:
            slot = is_root & (xp.arange(capacity)[:, None] == found.count)
            ends = (last, new)
            if space.features:  # brackets are read with the plain weights
                ends = last.stretched(factor := span / space.length(new.at - last.at)), new.stretched(factor)
            return jax.tree.map(
                lambda kept, end: xp.where(slot[:, None] if end.ndim > 1 else slot, end, kept), walk.brackets, ends
            )

        longest = xp.where(has_passed, _LONG_STEP, _longest_step(space, route, last, new, span))
        longer = xp.where(started, xp.minimum(2 * walk.step, longest), longest)
        step = xp.where(accept, longer, xp.where(retreat, walk.step / 3, walk.step))
        kept = Point(*(xp.where(accept, now, before) for now, before in zip(new, last, strict=True)))
        if walk.offsets and offsets:
            kept, offsets, step = _heed_features(space, kept, walk.offsets, offsets, accept, step)
        trial = xp.where(correct_again, new.at, kept.at + step * kept.tangent)
        made_headway = local.length(kept.at - walk.milestone) > _HEADWAY
        return _Walk(
            last=kept,
            offsets=offsets,
            trial=xp.where(lower_start, new.at - 4 * new.tangent, trial),
            step=step,
            corrections=xp.where(correct_again, walk.corrections + 1, 0),
            started=started | accept,
            sign=xp.where(accept & definite, xp.sign(new.value), walk.sign),
            done=finished | stuck,
            evaluations=walk.evaluations + 1,
            milestone=xp.where(made_headway, kept.at, walk.milestone),
            lingered=xp.where(made_headway, 0, walk.lingered + 1),
            crawled=walk.crawled + crawls,
            brackets=with_bracket() if xp is not np or is_root.any() else walk.brackets,
            findings=findings,
        )

    zero, count, no = (xp.zeros(wanted.shape, kind) for kind in (start.dtype, int, bool))
    origin = Point(start, watched + xp.zeros_like(start), zero, zero)
    slots = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (capacity, *leaf.shape)), origin)
    nothing = Findings(
        count, ~no, start, zero + xp.inf, zero + xp.inf, *(xp.full_like(start, x) for x in (xp.inf, -xp.inf))
    )
    far = xp.zeros((space.features, *zero.shape), start.dtype)
    offsets = Offsets(far, far, space.weights + xp.zeros_like(start)) if space.features else None
    step, brackets = zero + route.step, (slots, slots)
    walk = _Walk(origin, offsets, start, step, count, no, zero, ~wanted, count, start, count, count, brackets, nothing)
    walk = flow.loop_lanes(_goes_on, advance, walk)
    spans = space.length(walk.brackets[1].at - walk.brackets[0].at)
    findings = walk.findings._replace(complete=walk.findings.complete & walk.done)
    return Crossings(_cubic_roots(flow, walk.brackets[0], walk.brackets[1], spans), spans, walk.sign != 0, findings)


def _goes_on(walk: _Walk) -> Truth:
    return ~walk.done & (walk.evaluations < _MAX_EVALUATIONS) & (walk.lingered < _MOST_WITHOUT_HEADWAY)


def _clip(x: Number, low: float, high: float) -> Number:
    xp = array_library(x)
    return xp.minimum(xp.maximum(x, low), high)  # NumPy's own `clip` is slow to call


def _correct(
    space: Space, watched: Bool[Either, "unknown 1"], values: Vector, jacobian: Matrix, trial: Vector, tangent: Vector
) -> tuple[Point, Number]:
    """One Newton step at right angles to the last tangent, and its length."""
    xp = array_library(values, trial)
    inverse_jacobian = inverse(xp.where(watched[:, None], tangent * space.weights**2, jacobian))
    shift, tangent = -(inverse_jacobian * xp.where(watched, 0, values)).sum(1), (inverse_jacobian * watched).sum(1)
    tangent = tangent / space.length(tangent)
    value, gradient = xp.where(watched, values, 0).sum(0), xp.where(watched[:, None], jacobian, 0).sum(0)
    point = Point(trial + shift, tangent, value + (gradient * shift).sum(0), (gradient * tangent).sum(0))
    return point, space.length(shift)


def _judge_step(old: Point, new: Point, span: Number, crossed: Truth, noise: float) -> tuple[Truth, Truth]:
    """Whether a step can hide no root, and whether the value is monotone over it."""
    xp = array_library(span)
    rise, first, second = new.value - old.value, old.slope * span, new.slope * span
    # The condition of Fritsch and Carlson (1980) for a monotone cubic.
    monotone = (first * rise >= 0) & (second * rise >= 0) & (xp.maximum(abs(first), abs(second)) <= 3 * abs(rise))
    bend = abs(first - rise) + abs(second - rise)
    clear_of_zero = xp.minimum(abs(old.value), abs(new.value)) + noise > bend / 2
    return xp.where(crossed, monotone & (abs(rise) < _LARGEST_RISE), monotone | clear_of_zero), monotone


def _heed_features(
    space: Space, point: Point, old: Offsets, new: Offsets, moved: Truth, step: Number
) -> tuple[Point, Offsets, Number]:
    """The point and its offsets in the weights that suit the features nearby, and a step that stops short of them."""
    xp = array_library(step)
    # An offset is flat on the very top of a peak, so weights fade slowly.
    weights = xp.maximum(xp.maximum(new.weights, old.weights / 2), space.weights)
    offsets = Offsets(*(xp.where(moved, *pair) for pair in zip(new._replace(weights=weights), old, strict=True)))
    factor = xp.where(moved, 1 / space._replace(weights=weights).length(point.tangent), 1)
    offsets = offsets._replace(slopes=offsets.slopes * factor)
    return point.stretched(factor), offsets, xp.minimum(step, longest_approach(offsets))


def _has_passed(space: Space, route: Route, watched: Bool[Either, "unknown 1"], point: Point) -> Truth:
    """Whether the watched coordinate has reached the route's box, and the curve is on its way out again."""
    leaving = ((point.at > route.high) & (point.tangent > 0)) | ((point.at < route.low) & (point.tangent < 0))
    return (watched & (point.at >= route.low)).any(0) & (space.logarithmic & leaving).any(0)


def _longest_step(space: Space, route: Route, old: Point, new: Point, span: Number) -> Number:
    xp = array_library(span)
    bend = abs(new.value - old.value - old.slope * span) + abs(new.slope - old.slope) * span
    # A coordinate that stands still, as an invader does while it drives out the resident, need not be remote.
    remote = ((abs(new.at) > _REMOTE) | (abs(new.tangent) < 1e-3) | ~space.logarithmic).all(0)
    featureless = remote & (bend < by_precision(1e-6, 1e-4))
    close = route.step * xp.where(featureless | (new.value < _HOPELESS), 4, 1)
    to_box = xp.where(space.logarithmic, xp.maximum(route.low - new.at, new.at - route.high), 0).max(0)
    return xp.maximum(close, xp.minimum(to_box, 2 * _LONG_STEP))


def _cubic_roots(flow: Flow, old: Point, new: Point, span: Float[Either, "slot lane"]) -> Vector:
    """Where the cubic of each bracket crosses zero, by bisection."""

    def cubic(share: Number, span: Number, start: Number, end: Number, first: Number, second: Number) -> Number:
        rise = end - start
        bulge = (1 - share) * (first * span - rise) - share * (second * span - rise)
        return start + share * (rise + (1 - share) * bulge)

    def halve(state: tuple[Number, float]) -> tuple[Number, float]:
        share, move = state
        before = cubic(share, span, old.value, new.value, old.slope, new.slope) * new.value < 0
        return share + flow.xp.where(before, move, -move).astype(share.dtype), move / 2

    share, _ = flow.loop(lambda state: state[1] > 2e-4, halve, (flow.xp.full_like(span, 0.5), 0.25))
    return cubic(share[:, None], span[:, None], old.at, new.at, old.tangent, new.tangent)


def newton(flow: Flow, system: System, guess: Vector, wanted: Truth, tolerance: float) -> tuple[Vector, Matrix, Truth]:
    """A root, the inverse of the Jacobian next to it, and whether the last step was within the tolerance."""
    xp = flow.xp

    def step(state: tuple, lanes: Count) -> tuple:
        at, _, _, left = state
        values, jacobian = (rows[: len(at)] for rows in system(at, lanes))
        inverse_jacobian = inverse(jacobian)
        shift = (inverse_jacobian * values).sum(1)
        return at - shift, inverse_jacobian, abs(shift).max(0), left - 1

    identity = xp.eye(len(guess), dtype=guess.dtype)[..., None] + xp.zeros_like(guess)
    first = (guess, identity, xp.full_like(guess[0], xp.inf), xp.where(wanted, 20, 0))
    root, inverse_jacobian, size, _ = flow.loop_lanes(lambda s: (s[2] > tolerance) & (s[3] > 0), step, first)
    return root, inverse_jacobian, size <= tolerance
