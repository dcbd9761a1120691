"""Finds every steady state, by letting each species or environment variable invade the states that lack it.

An invader is raised from next to nothing to next to infinity while everything else stays at rest. Wherever it just
replaces itself on the way there is a steady state.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxpop.analysis.equations import Equations
from jaxpop.analysis.paths import Meshes
from jaxpop.analysis.unknowns import search_range, unknowns, vacant_state
from jaxpop.core.model import Model, Params
from jaxpop.numerics import curve
from jaxpop.numerics.flow import AnyArray
from jaxpop.numerics.precision import by_precision


class Scan(NamedTuple):
    """How to walk. The default is exhaustive; a pilot narrows it for a sweep."""

    step: AnyArray = 0.5
    start: AnyArray | None = None
    relax_after: AnyArray = np.inf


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


def nothing_found(xp: Any, state: AnyArray, capacity: int) -> Found:
    yes, zero = xp.array(True), xp.zeros(())
    states, undo = xp.tile(state, (capacity, 1)), xp.zeros((capacity, state.size, state.size))
    return Found(
        states, undo, xp.zeros((), int), yes, yes, yes, xp.zeros((), int), state, zero + xp.inf, state * xp.nan, zero
    )


def _bare(model: Model, params: Params) -> AnyArray:
    return vacant_state(model, params, bare=True)


def held_system(equations: Equations, meshes: Meshes) -> curve.System:
    """The equations, with what is absent held so."""
    xp, layout = equations.flow.xp, unknowns(equations.model)

    def system(state: AnyArray) -> tuple[AnyArray, AnyArray]:
        mismatch, jacobian = equations.linearise(state, meshes)
        if layout.optional == 1:
            return mismatch, jacobian
        missing = layout.missing(state)
        return xp.where(missing, 0, mismatch), xp.where(missing[:, None] | missing, xp.eye(state.size), jacobian)

    return system


def search(equations: Equations, meshes: Meshes, scan: Scan, capacity: int, tolerance: float) -> Found:
    """The steady states with anything present. With several optional unknowns, the one with none comes first."""
    model, flow = equations.model, equations.flow
    xp, layout, system = flow.xp, unknowns(model), held_system(equations, meshes)
    low, high = search_range()

    def inside(state: AnyArray) -> AnyArray:
        in_range = layout.missing(state) | ((state > low - 5) & (state < high))
        return xp.where(layout.is_optional, in_range, abs(state) + np.log(layout.scales) < high + 10).all()

    def invade(resident: AnyArray, invader: AnyArray, start: AnyArray | None) -> Found:
        if start is None:
            unfilled = layout.is_integral & (abs(resident) < 1)
            start = xp.where(invader, low, xp.where(unfilled, low - np.log(layout.scales), resident))
        route = curve.Route(low, scan.step, scan.relax_after)
        seen = curve.crossings(flow, system, start, invader, layout.metric, inside, route, capacity)
        wanted = xp.arange(capacity) < seen.count
        states, undo, met = flow.each(partial(curve.newton, flow, system, tolerance=tolerance), seen.guesses, wanted)
        stayed = abs((states - seen.guesses) * layout.metric).max(1) < seen.spans / 2 + 0.01
        good = met & stayed & ~xp.tril(_coincide(states, states), -1).any(1)
        states = xp.where(good[:, None], states, seen.guesses)
        return Found(states, undo, seen.count, (good | ~wanted).all(), seen.complete, seen.definite, *seen[-5:])

    size = len(layout.names)
    bare = flow.call(_bare, model, equations.params) if model.environment else xp.asarray(layout.vacant)
    if layout.optional == 1:
        return invade(bare, np.arange(size) == 0, scan.start)

    def explore(state: tuple[AnyArray, Found]) -> tuple[AnyArray, Found]:
        turn, known = state
        resident, invader = known.states[turn // layout.optional], xp.arange(size) == turn % layout.optional
        lacking = (layout.missing(resident) & invader).any()
        return turn + 1, flow.cond(lacking, lambda: _merge(xp, known, invade(resident, invader, None)), lambda: known)

    first = nothing_found(xp, bare, capacity)._replace(count=xp.ones((), int))
    return flow.loop(
        lambda state: state[0] < xp.minimum(state[1].count, capacity) * layout.optional, explore, (0, first)
    )[1]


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
