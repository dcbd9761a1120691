"""Finds every steady state, by letting each species or environment variable invade the states that lack it.

An invader is raised from next to nothing to next to infinity while everything else stays at rest. Wherever it just
replaces itself on the way there is a steady state. Two that fail alone are also tried together.

Every array ends in an axis of lanes, each with parameters of its own. Worker processes run this module, so it
imports no JAX.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxpop.analysis.lifetime.coordinates import Unknowns, search_range
from jaxpop.numerics import curve
from jaxpop.numerics.arrays import Either, array_library, map_nested
from jaxpop.numerics.curve_steps import LAST_CORRECTION, Route, Space
from jaxpop.numerics.looping import NUMPY, Flow
from jaxpop.numerics.newton import Count, Matrix, Number, System, Truth, Vector, newton
from jaxpop.numerics.precision import by_precision

Corners = Float[Either, "invasion unknown lane"]  # of a box for each invasion
States = Float[Either, "slot unknown lane"]

# In e-folds, how far a curve may leave the range that is searched: below it for what can be absent, above for the rest.
_ROOM_BELOW, _ROOM_ABOVE = 5, 10
_STRAY = 0.01  # Newton's method may move a guess by half its step and this much more
_SAME_STATE = (1e-6, 1e-3)  # in every coordinate, in float64 and in float32


class Terrain(NamedTuple):
    """What a search knows of a model, beside its equations."""

    layout: Unknowns
    features: int  # the narrow ones, each of which adds a row below the equations
    steep: tuple[int, ...]  # as in a Space


class Scan(NamedTuple):
    """For each of the `invasions`, the box of states that is searched closely, and the step there."""

    step: float = 0.5
    low: Float[np.ndarray, "invasion unknown"] | float = -np.inf
    high: Float[np.ndarray, "invasion unknown"] | float = np.inf
    collapse: float = -np.inf  # as in a Route
    correction: float = LAST_CORRECTION


EXHAUSTIVE = Scan()
# Where a resident all but dies out and recovers, the curve has a hairpin, and a point can seem to lie beyond its tip.
METICULOUS = Scan(correction=5e-4)


class Found(NamedTuple):
    states: States
    inverse_jacobians: Float[Either, "slot unknown unknown lane"]
    count: Count  # may exceed the number of slots
    converged: Truth
    complete: Truth
    isolated: Truth
    closest: Vector  # the state that came nearest to being one more
    margin: Number
    fold_margin: Float[Either, "invasion lane"]
    lowest: Corners  # around every root and turning point
    highest: Corners


def invasions(layout: Unknowns) -> list[tuple[int, int]]:
    """What is raised, and whose equation is watched: each invader alone, and then each pair in two turns.

    The first of a pair is raised until the second could just invade. Then the second is raised, with as much of the
    first as keeps it at rest, until the first replaces itself.
    """
    pairs = [turn for pair in combinations(range(layout.optional), 2) for turn in (pair, pair[::-1])]
    return [*((each, each) for each in range(layout.optional)), *pairs]


def narrowed(lowest: Corners, highest: Corners, margin: float, step: float = EXHAUSTIVE.step) -> Scan:
    """Search closely only within `margin` of the roots and turning points that any lane has shown."""
    return Scan(step, lowest.min(-1) - margin, highest.max(-1) + margin)


def nothing_found(layout: Unknowns, state: Vector, capacity: int) -> Found:
    xp = array_library(state)
    zero, yes = xp.zeros_like(state[0]), xp.ones(state[0].shape, bool)
    states, never = (
        xp.tile(state, (capacity, 1, 1)),
        xp.full((len(invasions(layout)), *state.shape), xp.inf, state.dtype),
    )
    matrices = xp.zeros((capacity, len(state), *state.shape), state.dtype)
    return Found(states, matrices, zero.astype(int), yes, yes, yes, state, zero + xp.inf, never[:, 0], never, -never)


def held(layout: Unknowns, state: Vector, mismatch: Vector, jacobian: Matrix) -> tuple[Vector, Matrix]:
    """The equations with what is absent held so. The lane axis may be left out."""
    xp, missing = array_library(state, mismatch), layout.missing(state.T).T
    identity = np.eye(len(state), dtype=state.dtype).reshape(jacobian.shape[:2] + (1,) * (state.ndim - 1))
    return xp.where(missing, 0, mismatch), xp.where(missing[:, None] | missing, identity, jacobian)


def _space(terrain: Terrain, dtype: np.dtype) -> Space:
    layout = terrain.layout
    (low, high), is_optional = search_range(), layout.is_optional[:, None]

    def contains(state: Vector) -> Truth:
        in_range = layout.missing(state.T).T | ((state > low - _ROOM_BELOW) & (state < high))
        is_finite = abs(state) < (high + _ROOM_ABOVE - np.log(layout.scales))[:, None]
        return array_library(state).where(is_optional, in_range, is_finite).all(0)

    return Space(layout.metric[:, None].astype(dtype), is_optional, contains, terrain.features, terrain.steep)


def search(
    flow: Flow, terrain: Terrain, scan: Scan, capacity: int, tolerance: float, equations: System, bare: Vector
) -> Found:
    """The steady states with anything present. With several optional unknowns, the one with none comes first.

    `bare` is the state in which everything that can be absent is.
    """
    xp, layout, space, (low, high) = flow.xp, terrain.layout, _space(terrain, bare.dtype), search_range()
    index, turns = np.arange(len(layout.names)), xp.array(invasions(layout))
    windows = xp.asarray(np.broadcast_arrays(scan.low, scan.high, np.zeros((len(turns), index.size)))[:2], bare.dtype)

    def invade(resident: Vector, turn: Count, wanted: Truth) -> Found:
        """Raise one unknown, and find where the equation of the watched one holds."""
        raised, watched = turns[turn]
        invader, rows = (index == raised)[:, None], xp.where(index == raised, watched, index)
        rows = xp.where(index == watched, raised, rows)

        def system(states: Vector, lanes: Count) -> tuple[Vector, Matrix]:
            mismatch, jacobian = equations(states, lanes % wanted.size)
            if layout.optional == 1:
                return mismatch, jacobian
            own = held(layout, states, mismatch[rows], jacobian[rows])
            if not space.features:
                return own
            return xp.concatenate([own[0], mismatch[index.size :]]), xp.concatenate([own[1], jacobian[index.size :]])

        unfilled = layout.is_integral[:, None] & (abs(resident) < 1)
        rare = xp.where(invader, low, xp.where(unfilled, (low - np.log(layout.scales))[:, None], resident))
        box_low, box_high = windows[:, turn, :, None]
        route = Route(low, high, scan.step, box_low, box_high, scan.collapse, scan.correction)
        seen = curve.crossings(flow, system, space, rare.astype(bare.dtype), invader, route, capacity, wanted)
        states, inverse_jacobians, converged = _polish(flow, system, space, *seen[:2], seen.findings.count, tolerance)
        found, own = seen.findings, (np.arange(len(turns)) == turn)[:, None]
        return Found(
            states=states,
            inverse_jacobians=inverse_jacobians[:, :, rows],
            count=found.count,
            converged=converged,
            complete=found.complete,
            isolated=seen.definite | ~wanted,
            closest=found.closest,
            margin=found.margin,
            fold_margin=xp.where(own, found.fold_margin, xp.inf),
            lowest=xp.where(own[:, None], found.lowest, xp.inf),
            highest=xp.where(own[:, None], found.highest, -xp.inf),
        )

    if layout.optional == 1:
        return invade(bare, 0, xp.ones(bare[0].shape, bool))
    first = nothing_found(layout, bare, capacity)
    return _assemble(flow, layout, invade, first._replace(count=first.count + 1))


def search_in_numpy(
    terrain: Terrain, scan: Scan, capacity: int, tolerance: float, equations: System, bare: Vector
) -> Found:
    """For a worker, since a flow cannot be pickled."""
    return search(NUMPY, terrain, scan, capacity, tolerance, equations, bare)


def _polish(
    flow: Flow,
    system: System,
    space: Space,
    guesses: States,
    spans: Float[Either, "slot lane"],
    count: Count,
    tolerance: float,
) -> tuple[States, Float[Either, "slot unknown unknown lane"], Truth]:
    """Newton's method from every guess, with the slots side by side as lanes. Each must stay within its own step."""
    xp, (capacity, size, _) = flow.xp, guesses.shape
    filled = xp.arange(capacity)[:, None] < count
    roots = newton(flow, system, xp.moveaxis(guesses, 0, 1).reshape(size, -1), filled.ravel(), tolerance)
    states, inverse_jacobians, met = (xp.moveaxis(x.reshape(*x.shape[:-1], capacity, -1), -2, 0) for x in roots)
    stayed = abs((states - guesses) * space.weights).max(1) < spans / 2 + _STRAY
    repeated = (coincide(states, states) & np.tri(capacity, k=-1, dtype=bool)[..., None]).any(1)
    good = met & stayed & ~repeated
    return xp.where(good[:, None], states, guesses), inverse_jacobians, (good | ~filled).all(0)


def polished(terrain: Terrain, equations: System, found: Found, tolerance: float) -> Found:
    """From Python: the same states on a slightly different mesh."""
    layout, lanes = terrain.layout, found.count.size

    def system(states: Vector, which: Count) -> tuple[Vector, Matrix]:
        mismatch, jacobian = equations(states, which % lanes)
        return held(layout, states, mismatch[: len(states)], jacobian[: len(states)])

    space, spans = _space(terrain, found.states.dtype), np.zeros_like(found.states[:, 0])
    states, inverse_jacobians, converged = _polish(NUMPY, system, space, found.states, spans, found.count, tolerance)
    return found._replace(states=states, inverse_jacobians=inverse_jacobians, converged=converged)


class _Assembly(NamedTuple):
    turn: Count
    known: Found
    barren: Bool[Either, "unknown lane"]  # the invaders that found no state of their own beside the present resident
    helper: Vector  # the state at which one of a pair lets the other in, or NaN


def _assemble(flow: Flow, layout: Unknowns, invade: Callable[..., Found], first: Found) -> Found:
    """Let every known state be invaded by each thing that it lacks, and then by each pair that failed singly."""
    xp, (capacity, size, _) = flow.xp, first.states.shape
    turns = xp.array(invasions(layout))

    def going(state: _Assembly) -> Truth:
        return state.turn < xp.minimum(state.known.count, capacity) * len(turns)

    def explore(state: _Assembly) -> _Assembly:
        known, (raised, watched) = state.known, turns[state.turn % len(turns)]
        alone, opening, closing = raised == watched, raised < watched, raised > watched
        resident = xp.where(closing, state.helper, known.states[state.turn // len(turns)])
        may_pair = xp.where(opening, state.barren[raised] & state.barren[watched], ~xp.isnan(state.helper).any(0))
        wanted = going(state) & xp.where(alone, layout.missing(resident.T).T[raised], may_pair)
        nothing = nothing_found(layout, resident, capacity)
        new = flow.cond(wanted.any(), lambda: invade(resident, state.turn % len(turns), wanted), lambda: nothing)
        # The way of a pair may well lead nowhere, which casts no doubt on the search.
        of_pair = new._replace(count=new.count * closing, converged=new.converged | opening)
        of_pair = of_pair._replace(complete=nothing.complete, isolated=nothing.isolated, margin=nothing.margin)
        counted = map_nested(lambda own, paired: xp.where(alone, own, paired), new, of_pair)
        return _Assembly(
            state.turn + 1,
            _merge(known, counted),
            xp.where(alone & (np.arange(size) == raised)[:, None], wanted & (new.count == 0), state.barren),
            xp.where(opening & (new.count > 0), new.states[0], xp.nan),
        )

    start = _Assembly(xp.zeros((), int), first, xp.zeros(first.closest.shape, bool), first.closest * xp.nan)
    return flow.loop(lambda state: going(state).any(), explore, start).known


def coincide(some: States, others: States) -> Bool[Either, "slot slot lane"]:
    return abs(some[:, None] - others[None]).max(2) < by_precision(*_SAME_STATE)


def _merge(known: Found, new: Found) -> Found:
    xp, capacity = array_library(known.count, new.count), len(known.states)
    slots = xp.arange(capacity)[:, None]
    fresh = (slots < new.count) & ~(coincide(new.states, known.states) & (slots < known.count)).any(1)
    order = xp.argsort(~xp.concatenate([slots < known.count, fresh]), 0, stable=True)[:capacity, None]
    nearer = new.margin < known.margin
    matrices = xp.concatenate([known.inverse_jacobians, new.inverse_jacobians])
    return Found(
        states=xp.take_along_axis(xp.concatenate([known.states, new.states]), order, 0),
        inverse_jacobians=xp.take_along_axis(matrices, order[:, None], 0),
        count=known.count + fresh.sum(0) + xp.maximum(new.count - capacity, 0),
        converged=known.converged & new.converged,
        complete=known.complete & new.complete,
        isolated=known.isolated & new.isolated,
        closest=xp.where(nearer, new.closest, known.closest),
        margin=xp.where(nearer, new.margin, known.margin),
        fold_margin=xp.minimum(known.fold_margin, new.fold_margin),
        lowest=xp.minimum(known.lowest, new.lowest),
        highest=xp.maximum(known.highest, new.highest),
    )
