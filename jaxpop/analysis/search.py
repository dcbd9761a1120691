"""Finds every steady state, by letting each species or environment variable invade the states that lack it.

An invader is raised from next to nothing to next to infinity while everything else stays at rest. Wherever it just
replaces itself on the way there is a steady state. Two that fail alone are also tried together.
"""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpop.analysis.equations import Equations
from jaxpop.analysis.paths import Meshes
from jaxpop.analysis.unknowns import Unknowns, search_range, unknowns, vacant_state
from jaxpop.core.model import Model, Params
from jaxpop.numerics import curve
from jaxpop.numerics.flow import AnyArray, Flow
from jaxpop.numerics.precision import by_precision


class Scan(NamedTuple):
    """How to walk. A pilot narrows it for a sweep."""

    step: AnyArray = 0.5
    start: AnyArray = np.nan  # a state, or NaN for next to nothing
    relax_after: AnyArray = np.inf


EXHAUSTIVE = Scan()


class Found(NamedTuple):
    states: AnyArray
    undo: AnyArray  # the inverse Jacobian at each
    count: AnyArray  # may exceed the number of states
    converged: AnyArray
    complete: AnyArray
    isolated: AnyArray
    evaluations: AnyArray
    closest: AnyArray  # the state that came nearest to being one more
    margin: AnyArray
    lowest: AnyArray
    highest: AnyArray


def narrowed(model: Model, searches: Iterable[Found], margin: float = 3.0) -> Scan:
    """Start just below the lowest root or turning point that was seen, and hurry from `margin` past the highest."""
    seen = [found for found in searches if np.isfinite(found.lowest).all()]
    if unknowns(model).optional > 1 or not seen:
        return EXHAUSTIVE
    lowest = min((found.lowest for found in seen), key=lambda state: state[0])
    return Scan(start=lowest, relax_after=max(found.highest for found in seen) + margin)


def nothing_found(xp: Any, state: AnyArray, capacity: int) -> Found:
    yes, zero = xp.array(True), xp.zeros(())
    states, undo = xp.tile(state, (capacity, 1)), xp.zeros((capacity, state.size, state.size))
    return Found(
        states, undo, xp.zeros((), int), yes, yes, yes, xp.zeros((), int), state, zero + xp.inf, state * xp.nan, zero
    )


def _bare(model: Model, params: Params) -> AnyArray:
    return vacant_state(model, params, bare=True)


def held_system(equations: Equations, meshes: Meshes, rows: AnyArray) -> curve.System:
    """The equations in the order of `rows`, with what is absent held so."""
    xp, layout = equations.flow.xp, unknowns(equations.model)

    def system(state: AnyArray) -> tuple[AnyArray, AnyArray]:
        mismatch, jacobian = equations.linearise(state, meshes)
        if layout.optional == 1:
            return mismatch, jacobian
        missing, held = layout.missing(state), xp.eye(state.size)
        return xp.where(missing, 0, mismatch[rows]), xp.where(missing[:, None] | missing, held, jacobian[rows])

    return system


def search(equations: Equations, meshes: Meshes, scan: Scan, capacity: int, tolerance: float) -> Found:
    """The steady states with anything present. With several optional unknowns, the one with none comes first."""
    model, flow = equations.model, equations.flow
    xp, layout = flow.xp, unknowns(model)
    low, high = search_range()
    index = np.arange(len(layout.names))

    def inside(state: AnyArray) -> AnyArray:
        in_range = layout.missing(state) | ((state > low - 5) & (state < high))
        return xp.where(layout.is_optional, in_range, abs(state) + np.log(layout.scales) < high + 10).all()

    def invade(resident: AnyArray, raised: AnyArray, watched: AnyArray, wanted: AnyArray) -> Found:
        """Raise one unknown, and find where the equation of the `watched` one holds."""
        invader = index == raised
        rows = index if layout.optional == 1 else xp.where(invader, watched, xp.where(index == watched, raised, index))
        unfilled = layout.is_integral & (abs(resident) < 1)
        rare = xp.where(invader, low, xp.where(unfilled, low - np.log(layout.scales), resident))
        start = xp.where(xp.isnan(scan.start), rare, scan.start)
        system, route = held_system(equations, meshes, rows), curve.Route(low, scan.step, scan.relax_after)
        seen = curve.crossings(flow, system, start, invader, layout.metric, inside, route, capacity, wanted)
        held = xp.arange(capacity) < seen.count
        states, undo, met = flow.each(partial(curve.newton, flow, system, tolerance=tolerance), seen.guesses, held)
        stayed = abs((states - seen.guesses) * layout.metric).max(1) < seen.spans / 2 + 0.01
        good = met & stayed & ~xp.tril(_coincide(states, states), -1).any(1)
        states = xp.where(good[:, None], states, seen.guesses)
        undo = undo if layout.optional == 1 else undo[..., rows]
        complete = seen.complete
        if np.ndim(scan.start):  # a change of sign shows an equilibrium below a late start
            complete &= ~(equations.survey(rare, meshes).mismatch[0] * seen.first < 0) | xp.isnan(scan.start).any()
        return Found(states, undo, seen.count, (good | ~held).all(), complete, seen.definite, *seen[-5:])

    bare = flow.call(_bare, model, equations.params) if model.environment else xp.asarray(layout.vacant)
    if layout.optional == 1:
        return invade(bare, 0, 0, True)
    return _assemble(flow, layout, invade, nothing_found(xp, bare, capacity)._replace(count=xp.ones((), int)))


class _Assembly(NamedTuple):
    turn: AnyArray
    known: Found
    barren: AnyArray  # the invaders that found no state of their own beside the present resident
    helper: AnyArray  # the state at which one of a pair lets the other in, or NaN


def _assemble(flow: Flow, layout: Unknowns, invade: Callable[..., Found], first: Found) -> Found:
    """Let every known state be invaded by each thing that it lacks, and then by each pair that failed singly.

    A pair takes two turns. The first is raised until the second could just invade. Then the second is raised, with
    as much of the first as keeps it at rest, until the first replaces itself.
    """
    xp, size, capacity = flow.xp, len(layout.names), len(first.states)
    pairs = [turn for pair in combinations(range(layout.optional), 2) for turn in (pair, pair[::-1])]
    turns = xp.array([*((each, each) for each in range(layout.optional)), *pairs])

    def going(state: _Assembly) -> AnyArray:
        return state.turn < xp.minimum(state.known.count, capacity) * len(turns)

    def explore(state: _Assembly) -> _Assembly:
        known, (raised, watched) = state.known, turns[state.turn % len(turns)]
        alone, opening, closing = raised == watched, raised < watched, raised > watched
        resident = xp.where(closing, state.helper, known.states[state.turn // len(turns)])
        may_pair = xp.where(opening, state.barren[raised] & state.barren[watched], ~xp.isnan(state.helper).any())
        wanted = going(state) & xp.where(alone, layout.missing(resident)[raised], may_pair)
        nothing = nothing_found(xp, resident, capacity)
        new = flow.cond(wanted, lambda: invade(resident, raised, watched, wanted), lambda: nothing)
        # The way of a pair may well lead nowhere, which casts no doubt on the search.
        of_pair = nothing._replace(states=new.states, undo=new.undo, evaluations=new.evaluations)
        of_pair = of_pair._replace(count=new.count * closing, converged=new.converged | opening)
        counted = jax.tree.map(lambda own, paired: xp.where(alone, own, paired), new, of_pair)
        return _Assembly(
            state.turn + 1,
            _merge(xp, known, counted),
            xp.where(alone & (np.arange(size) == raised), wanted & (new.count == 0), state.barren),
            xp.where(opening & (new.count > 0), new.states[0], xp.nan),
        )

    start = _Assembly(xp.zeros((), int), first, xp.zeros(size, bool), first.closest * xp.nan)
    return flow.loop(going, explore, start).known


def _coincide(some: AnyArray, others: AnyArray) -> AnyArray:
    return abs(some[:, None] - others[None]).max(-1) < by_precision(1e-6, 1e-3)


def _merge(xp: Any, known: Found, new: Found) -> Found:
    slots = xp.arange(known.states.shape[0])
    fresh = (slots < new.count) & ~(_coincide(new.states, known.states) & (slots < known.count)).any(1)
    order = xp.argsort(~xp.concatenate([slots < known.count, fresh]), stable=True)[: slots.size]
    nearer = new.margin < known.margin
    return known._replace(
        states=xp.concatenate([known.states, new.states])[order],
        undo=xp.concatenate([known.undo, new.undo])[order],
        count=known.count + fresh.sum() + xp.maximum(new.count - slots.size, 0),
        converged=known.converged & new.converged,
        complete=known.complete & new.complete,
        evaluations=known.evaluations + new.evaluations,
        isolated=known.isolated & new.isolated,
        closest=xp.where(nearer, new.closest, known.closest),
        margin=xp.where(nearer, new.margin, known.margin),
    )
