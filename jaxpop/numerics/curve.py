"""Finds every solution of n equations along the curve on which all but one of them hold.

The curve is followed by pseudo-arclength steps. A step is kept only when the cubic through the values and slopes
of the watched equation shows how often it changes sign, so steps shrink by themselves between close roots.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.numerics.linear import inverse
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.tracing import value_and_jacobian

System = Callable[[Array], Array]
HOPELESS = -25.0  # a watched value so far below zero that its details no longer matter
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
    count: Array  # may exceed the number of guesses
    complete: Array
    definite: Array  # the watched value was told from zero somewhere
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


def _choose(condition: Array, new: Point, old: Point) -> Point:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def crossings(
    system: System,
    start: Array,
    watched: Array,
    metric: np.ndarray,
    inside: Callable[[Array], Array],
    route: Route,
    capacity: int,
) -> Crossings:
    """Walk from `start` up the coordinate that the mask `watched` picks, for as long as points are `inside`."""
    noise, shortest = by_precision((1e-9, 1e-9), (1e-4, 1e-4))
    axis = jnp.asarray(watched, start.dtype)

    def length(vector: Array) -> Array:
        return jnp.sqrt(jnp.sum((metric * vector) ** 2))

    def correct(trial: Array, direction: Array) -> tuple[Point, Array]:
        values, jacobian = value_and_jacobian(system, trial)
        undo = inverse(jnp.where(watched[:, None], direction * metric**2, jacobian))
        shift, tangent = -jnp.sum(undo * jnp.where(watched, 0, values), 1), jnp.sum(undo * axis, 1)
        tangent /= length(tangent)
        value, gradient = jnp.where(watched, values, 0).sum(), jnp.where(watched[:, None], jacobian, 0).sum(0)
        return Point(trial + shift, tangent, value + jnp.sum(gradient * shift), jnp.sum(gradient * tangent)), length(shift)

    def advance(walk: _Walk) -> _Walk:
        last, result, started = walk.last, walk.result, walk.started
        new, correction = correct(walk.trial, last.tangent)
        level = jnp.sum(axis * new.at)
        sound = jnp.isfinite(new.value + new.slope + correction)
        converged = sound & (correction < jnp.clip(0.05 * jnp.sqrt(abs(new.value)), by_precision(1e-7, 1e-3), 0.05))
        iterate = sound & ~converged & jnp.where(started, (walk.tries < 4) & (correction < walk.step / 2 + 0.1), walk.tries < 40)

        nothing_below = (new.value * new.slope <= 0) | (abs(new.value) > 10 * abs(new.slope)) | (abs(new.value) < noise)
        descend = ~started & converged & ~nothing_below & (level > route.floor)
        span = length(new.at - last.at)
        definite = abs(new.value) > noise
        crossed = started & definite & (walk.side * new.value < 0)
        understood, monotone = _understood(last, new, span, crossed, noise)
        straight = jnp.sum(last.tangent * new.tangent * metric**2) > 0.7
        tiny = walk.step < shortest
        accept = converged & ~descend & (~started | tiny | (understood & straight))
        retreat = ~accept & ~iterate & ~descend
        hopeless = started & (last.value < HOPELESS)
        stuck = retreat & (~started | tiny | (hopeless & (walk.step < 0.01)))

        is_root = accept & crossed & ~(tiny & (abs(new.value - last.value) > 1e-2))  # otherwise the value jumps
        slot = is_root & (jnp.arange(capacity) == result.count)
        brackets = jax.tree.map(
            lambda kept, end: jnp.where(slot.reshape(-1, *[1] * end.ndim), end, kept), walk.brackets, (last, new)
        )
        relaxed = level > route.relax_after
        finished = accept & (~inside(new.at) | (relaxed & (new.value < 0) & (new.slope < 0)))
        turned = started & ~monotone & (abs(new.slope) + abs(last.slope) > 1e-6) & (new.value > HOPELESS)
        nearer = accept & (turned | ~started | finished) & (abs(new.value) < result.margin)
        landmark = is_root | (accept & turned)
        result = result._replace(
            count=result.count + is_root,
            complete=result.complete & ~(accept & ~started & ~nothing_below) & ~(stuck & ~(started & (last.value < -5))),
            closest=jnp.where(nearer, new.at, result.closest),
            margin=jnp.where(nearer, abs(new.value), result.margin),
            lowest=jnp.where(landmark & jnp.isnan(result.lowest), last.at, result.lowest),
            highest=jnp.where(landmark, jnp.maximum(result.highest, level), result.highest),
        )

        longest = jnp.where(relaxed, 8.0, route.step * jnp.where(new.value < HOPELESS, 4, 1))
        step = jnp.where(accept, jnp.minimum(2 * walk.step, longest), jnp.where(retreat, walk.step / 3, walk.step))
        last = _choose(accept, new, last)
        trial = jnp.where(iterate, new.at, last.at + step * last.tangent)
        return _Walk(
            last=last,
            trial=jnp.where(descend, new.at - 4 * new.tangent, trial),
            step=step,
            tries=jnp.where(iterate, walk.tries + 1, 0),
            started=started | accept,
            side=jnp.where(accept & definite, jnp.sign(new.value), walk.side),
            done=finished | stuck,
            evaluations=walk.evaluations + 1,
            brackets=brackets,
            result=result,
        )

    zero, count, no = jnp.zeros(()), jnp.zeros((), int), jnp.array(False)
    origin = Point(start, axis, zero, zero)
    slots = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (capacity, *leaf.shape)), origin)
    blank = Crossings(zero, zero, count, ~no, no, start, zero + jnp.inf, start * jnp.nan, zero - jnp.inf)
    walk = _Walk(origin, start, zero + route.step, count, no, zero, no, count, (slots, slots), blank)
    walk = jax.lax.while_loop(lambda walk: ~walk.done & (walk.evaluations < _MAX_EVALUATIONS), advance, walk)
    spans = jax.vmap(length)(walk.brackets[1].at - walk.brackets[0].at)
    return walk.result._replace(
        guesses=jax.vmap(_interpolate)(*walk.brackets, spans),
        spans=spans,
        complete=walk.result.complete & walk.done,
        definite=walk.side != 0,
    )


def _understood(old: Point, new: Point, span: Array, crossed: Array, noise: float) -> tuple[Array, Array]:
    """Whether a step can hide no root, and whether the value is monotone over it."""
    rise, first, second = new.value - old.value, old.slope * span, new.slope * span
    # The condition of Fritsch and Carlson (1980) for a monotone cubic.
    monotone = (first * rise >= 0) & (second * rise >= 0) & (jnp.maximum(abs(first), abs(second)) <= 3 * abs(rise))
    bend = abs(first - rise) + abs(second - rise)
    clear = jnp.minimum(abs(old.value), abs(new.value)) + noise > bend / 2
    return jnp.where(crossed, monotone & (abs(rise) < 4), monotone | clear), monotone


def _interpolate(old: Point, new: Point, span: Array) -> Array:
    def cubic(share: Array, start: Array, end: Array, first: Array, second: Array) -> Array:
        rise = end - start
        return start + share * (rise + (1 - share) * ((1 - share) * (first * span - rise) - share * (second * span - rise)))

    def halve(turn: Array, share: Array) -> Array:
        before = cubic(share, old.value, new.value, old.slope, new.slope) * new.value < 0
        return share + jnp.where(before, 1, -1) * 0.25 / 2**turn

    share = jax.lax.fori_loop(0, 10, halve, jnp.full((), 0.5))
    return cubic(share, old.at, new.at, old.tangent, new.tangent)


def newton(system: System, guess: Array, wanted: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """A root, the inverse of the Jacobian next to it, and whether the last step was within the tolerance."""

    def step(state: tuple) -> tuple:
        at, _, _, count = state
        values, jacobian = value_and_jacobian(system, at)
        undo = inverse(jacobian)
        shift = jnp.sum(undo * values, 1)
        return at - shift, undo, abs(shift).max(), count + 1

    first = (guess, jnp.eye(guess.size), jnp.inf, 0)
    root, undo, size, _ = jax.lax.while_loop(lambda state: wanted & (state[2] > tolerance) & (state[3] < 20), step, first)
    return root, undo, size <= tolerance
