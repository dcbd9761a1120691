"""Finds every solution of n equations along the curve on which all but one of them hold.

The curve is followed by pseudo-arclength steps. A step is kept only when the cubic through the values and slopes
of the watched equation shows how often it changes sign, so steps shrink by themselves between close roots.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpop.numerics.flow import AnyArray, Flow, array_library
from jaxpop.numerics.linear import inverse
from jaxpop.numerics.precision import by_precision

System = Callable[[Array], tuple[Array, Array]]  # values and Jacobian
HOPELESS = -25.0  # a watched value so far below zero that its details no longer matter
_OVERFLOWING = 60.0  # a watched logarithm so large that what stops the walk is the range of floating point
_REMOTE = 14.0  # beyond this size of the watched coordinate, a value that runs straight is crossed in long steps
_MAX_EVALUATIONS = 4000


class Route(NamedTuple):
    """Where to look along the watched coordinate."""

    floor: float  # the start is lowered as far as this while a root may lie below it
    step: Array | float
    relax_after: Array | float  # past this, steps are long, and the search ends once the value is negative and falling


class Point(NamedTuple):
    at: Array
    tangent: Array
    value: Array
    slope: Array


class Crossings(NamedTuple):
    guesses: Array
    spans: Array  # the length of the step that holds each
    count: AnyArray  # may exceed the number of guesses
    complete: Array
    first: Array  # the watched value at the start
    definite: Array  # it was told from zero somewhere
    evaluations: Array
    closest: Array  # the turning point or end that came nearest to being a root
    margin: Array  # its distance from zero
    lowest: Array  # the first point next to a root or a turning point; NaN if there is none
    highest: Array  # the watched coordinate of the last


class _Walk(NamedTuple):
    last: Point
    trial: Array
    step: Array
    tries: Array
    started: Array
    side: Array
    done: Array
    evaluations: Array
    brackets: tuple[Point, Point]
    result: Crossings


def crossings(
    flow: Flow,
    system: System,
    start: Array,
    watched: Array,
    metric: np.ndarray,
    inside: Callable[[Array], Array],
    route: Route,
    capacity: int,
    wanted: AnyArray = True,
) -> Crossings:
    """Walk from `start` up the coordinate that the mask `watched` picks, for as long as points are `inside`.

    A walk that is not `wanted` takes no step. Under `vmap` that saves what a branch around it would not.
    """
    xp = flow.xp
    noise, shortest = by_precision((1e-9, 1e-9), (1e-4, 1e-4))
    axis = xp.asarray(watched, start.dtype)

    def length(vector: Array) -> Array:
        return xp.sqrt(xp.sum((metric * vector) ** 2))

    def correct(trial: Array, direction: Array) -> tuple[Point, Array]:
        values, jacobian = system(trial)
        undo = inverse(xp.where(watched[:, None], direction * metric**2, jacobian))
        shift, tangent = -xp.sum(undo * xp.where(watched, 0, values), 1), xp.sum(undo * axis, 1)
        tangent /= length(tangent)
        value, gradient = xp.where(watched, values, 0).sum(), xp.where(watched[:, None], jacobian, 0).sum(0)
        return Point(trial + shift, tangent, value + xp.sum(gradient * shift), xp.sum(gradient * tangent)), length(
            shift
        )

    def advance(walk: _Walk) -> _Walk:
        last, result, started = walk.last, walk.result, walk.started
        new, correction = correct(walk.trial, last.tangent)
        level = xp.sum(axis * new.at)
        sound = xp.isfinite(new.value + new.slope + correction)
        converged = sound & (correction < xp.clip(0.05 * xp.sqrt(abs(new.value)), by_precision(1e-7, 1e-3), 0.05))
        iterate = (
            sound
            & ~converged
            & xp.where(started, (walk.tries < 4) & (correction < walk.step / 2 + 0.1), walk.tries < 40)
        )

        nothing_below = (new.value * new.slope <= 0) | (abs(new.value) > 10 * abs(new.slope)) | (abs(new.value) < noise)
        descend = ~started & converged & ~nothing_below & (level > route.floor)
        span = length(new.at - last.at)
        definite = abs(new.value) > noise
        crossed = started & definite & (walk.side * new.value < 0)
        understood, monotone = _understood(last, new, span, crossed, noise)
        straight = xp.sum(last.tangent * new.tangent * metric**2) > 0.7
        tiny = walk.step < shortest
        accept = converged & ~descend & (~started | tiny | (understood & straight))
        retreat = ~accept & ~iterate & ~descend
        hopeless = started & (last.value < HOPELESS)
        stuck = retreat & (~started | tiny | (hopeless & (walk.step < 0.01)))

        is_root = accept & crossed & ~(tiny & (abs(new.value - last.value) > 1e-2))  # otherwise the value jumps
        slot = is_root & (xp.arange(capacity) == result.count)
        brackets = jax.tree.map(
            lambda kept, end: xp.where(slot.reshape(-1, *[1] * end.ndim), end, kept), walk.brackets, (last, new)
        )
        relaxed = level > route.relax_after
        finished = accept & (~inside(new.at) | (relaxed & (new.value < 0) & (new.slope < 0)))
        turned = started & ~monotone & (abs(new.slope) + abs(last.slope) > 1e-6) & (new.value > HOPELESS)
        nearer = accept & (turned | ~started | finished) & (abs(new.value) < result.margin)
        landmark = is_root | (accept & turned)
        result = result._replace(
            count=result.count + is_root,
            first=xp.where(started, result.first, new.value),
            complete=result.complete
            & ~(accept & ~started & ~nothing_below)
            & ~(stuck & ~(started & ((last.value < -5) | (last.value > _OVERFLOWING)))),
            closest=xp.where(nearer, new.at, result.closest),
            margin=xp.where(nearer, abs(new.value), result.margin),
            lowest=xp.where(landmark & xp.isnan(result.lowest), last.at, result.lowest),
            highest=xp.where(landmark, xp.maximum(result.highest, level), result.highest),
        )

        bend = abs(new.value - last.value - last.slope * span) + abs(new.slope - last.slope) * span
        featureless = started & (abs(level) > _REMOTE) & (bend < by_precision(1e-6, 1e-4))
        longest = xp.where(relaxed, 8.0, route.step * xp.where(featureless | (new.value < HOPELESS), 4, 1))
        step = xp.where(accept, xp.minimum(2 * walk.step, longest), xp.where(retreat, walk.step / 3, walk.step))
        last = Point(*(xp.where(accept, a, b) for a, b in zip(new, last, strict=True)))
        trial = xp.where(iterate, new.at, last.at + step * last.tangent)
        return _Walk(
            last=last,
            trial=xp.where(descend, new.at - 4 * new.tangent, trial),
            step=step,
            tries=xp.where(iterate, walk.tries + 1, 0),
            started=started | accept,
            side=xp.where(accept & definite, xp.sign(new.value), walk.side),
            done=finished | stuck,
            evaluations=walk.evaluations + 1,
            brackets=brackets,
            result=result,
        )

    zero, count, no = xp.zeros(()), xp.zeros((), int), xp.array(False)
    origin = Point(start, axis, zero, zero)
    slots = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (capacity, *leaf.shape)), origin)
    blank = Crossings(zero, zero, count, ~no, zero, no, count, start, zero + xp.inf, start * xp.nan, zero - xp.inf)
    walk = _Walk(origin, start, zero + route.step, count, no, zero, ~xp.asarray(wanted), count, (slots, slots), blank)
    walk = flow.loop(lambda walk: ~walk.done & (walk.evaluations < _MAX_EVALUATIONS), advance, walk)
    spans = flow.each(length, walk.brackets[1].at - walk.brackets[0].at)
    return walk.result._replace(
        guesses=_interpolate(flow, walk.brackets[0], walk.brackets[1], spans),
        spans=spans,
        complete=walk.result.complete & walk.done,
        definite=walk.side != 0,
        evaluations=walk.evaluations,
    )


def _understood(old: Point, new: Point, span: Array, crossed: Array, noise: float) -> tuple[Array, Array]:
    """Whether a step can hide no root, and whether the value is monotone over it."""
    xp = array_library(span)
    rise, first, second = new.value - old.value, old.slope * span, new.slope * span
    # The condition of Fritsch and Carlson (1980) for a monotone cubic.
    monotone = (first * rise >= 0) & (second * rise >= 0) & (xp.maximum(abs(first), abs(second)) <= 3 * abs(rise))
    bend = abs(first - rise) + abs(second - rise)
    clear = xp.minimum(abs(old.value), abs(new.value)) + noise > bend / 2
    return xp.where(crossed, monotone & (abs(rise) < 4), monotone | clear), monotone


def _interpolate(flow: Flow, old: Point, new: Point, span: Array) -> Array:
    """Where the cubic of each bracket crosses zero."""

    def cubic(share: Array, start: Array, end: Array, first: Array, second: Array) -> Array:
        rise = end - start
        return start + share * (
            rise + (1 - share) * ((1 - share) * (first * span - rise) - share * (second * span - rise))
        )

    def halve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        share, move = state
        before = cubic(share, old.value, new.value, old.slope, new.slope) * new.value < 0
        return share + flow.xp.where(before, move, -move), move / 2

    share, _ = flow.loop(lambda state: state[1] > 2e-4, halve, (flow.xp.full_like(span, 0.5), 0.25))
    return cubic(share, old.at.T, new.at.T, old.tangent.T, new.tangent.T).T


def newton(flow: Flow, system: System, guess: Array, wanted: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """A root, the inverse of the Jacobian next to it, and whether the last step was within the tolerance."""
    xp = flow.xp

    def step(state: tuple) -> tuple:
        at, _, _, count = state
        values, jacobian = system(at)
        undo = inverse(jacobian)
        shift = xp.sum(undo * values, 1)
        return at - shift, undo, abs(shift).max(), count + 1

    first = (guess, xp.eye(guess.size), xp.array(xp.inf), 0)
    root, undo, size, _ = flow.loop(lambda state: wanted & (state[2] > tolerance) & (state[3] < 20), step, first)
    return root, undo, size <= tolerance
