"""Steady states to a checked accuracy, with their derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analysis.equilibria.balance import Balance
from jaxpop.analysis.equilibria.search import EXHAUSTIVE, Found, Scan, narrowed, nothing_found, polished, search
from jaxpop.analysis.lifetime.equations import Equations, HostEquations
from jaxpop.analysis.lifetime.paths import Meshes
from jaxpop.analysis.lifetime.quadrature import (
    Errors,
    Quadrature,
    accepted_error,
    differ,
    measure,
    mesh_tolerance,
    refine,
    worst,
)
from jaxpop.analysis.lifetime.unknowns import fed_from_outside, unknowns
from jaxpop.core.geometry import untie
from jaxpop.core.model import Model, Params
from jaxpop.core.peaks import has_unseen_peak
from jaxpop.core.validity import admissible
from jaxpop.numerics import panels
from jaxpop.numerics.flow import HOST
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.tracing import implicit_root
from jaxpop.status import Status, first_failure

NEAR_MISS = 5.0  # the margin, in e-folds, within which a state that nearly exists needs an accurate mesh
NEGLIGIBLE = 1e-3  # an error of the mesh, as a share of the margin, that can have hidden no state
_NEARBY = 1.5  # in e-folds of an invader


class Steady(NamedTuple):
    """Steady states in fixed slots: first those with births, by rising P, then those without."""

    states: Array
    valid: Array
    populated: Array
    totals: dict[str, Array]
    status: Array
    meshes: Meshes
    found: Found


def slots_for(model: Model, max_equilibria: int) -> int:
    """Slots for so many equilibria with births, and for the states without that lead to them."""
    layout = unknowns(model)
    return max_equilibria + (2 ** (layout.optional - layout.species) if layout.optional > 1 else 0)


def mesh_errors(equations: Equations, found: Found, meshes: Meshes) -> Errors:
    """The errors that matter to a search: at its states, and where it nearly found one more."""
    xp, layout = equations.flow.xp, unknowns(equations.model)
    held = xp.arange(len(found.states) + 1) < xp.minimum(found.count, len(found.states))
    states = xp.where(held[:, None], xp.concatenate([found.states, found.states[:1]]), found.closest)
    if equations.flow is HOST:  # the empty slots all hold the same state
        held, states = held[: held.sum() + 1], states[: held.sum() + 1]
    errors = equations.flow.each(lambda state: measure(equations, state, meshes), states)
    near_miss = (found.margin < NEAR_MISS) & (errors.tail < accepted_error()) & xp.isfinite(errors.total)
    return worst(errors, (held | near_miss) & ~layout.missing(states)[:, : layout.species].all(1))


def _tolerance() -> float:
    """Of Newton's last step."""
    return by_precision(1e-7, 1e-3)


def _search(equations: Equations, meshes: Meshes, scan: Scan, slots: int) -> Found:
    """Without the axis of lanes."""
    found = search(equations, meshes, scan, slots, _tolerance())
    return jax.tree.map(lambda lanes: lanes[..., 0], found)


def _found_again(equations: Equations, meshes: Meshes, before: Found, old: Meshes) -> Found | None:
    """From Python: a mesh that was refined for some states tells nothing new far from them, so look only nearby."""
    if not (before.count and before.complete):
        return None
    if before.converged and mesh_errors(equations, before, old).total < NEGLIGIBLE * min(before.margin, 1):
        found = polished(equations, meshes, jax.tree.map(lambda x: x[..., None], before), _tolerance())
        if found.converged:
            return jax.tree.map(lambda lanes: lanes[..., 0], found)
    nearby = narrowed(before.lowest[..., None], before.highest[..., None], _NEARBY)
    found = _search(equations, meshes, nearby, len(before.states))
    same = found.complete and found.count == before.count
    return found._replace(closest=before.closest, margin=before.margin) if same else None


def _search_and_refine(equations: Equations, meshes: Meshes, slots: int) -> tuple[Found, Meshes, Array]:
    flow, layout = equations.flow, unknowns(equations.model)

    def again(state: tuple) -> tuple:
        before, meshes, _, old, _ = state
        found = flow is HOST and _found_again(equations, meshes, before, old)
        found = found or _search(equations, meshes, EXHAUSTIVE, slots)
        finer, errors = refine(flow, lambda meshes: mesh_errors(equations, found, meshes), meshes, mesh_tolerance())
        return found, finer, errors.total, meshes, differ(finer, meshes)

    blank = jax.tree.map(lambda x: x[..., 0], nothing_found(layout, flow.xp.zeros((len(layout.names), 1)), slots))
    first = (blank, meshes, flow.xp.zeros(()), meshes, flow.xp.array(True))
    return flow.loop(lambda state: state[-1], again, first)[:3]


def solve(model: Model, params: Params, quadrature: Quadrature, slots: int) -> Steady:
    """Every steady state. Nothing here carries derivatives: `differentiable_totals` adds them."""
    equations, flow = quadrature.equations(Balance, model, params), quadrature.flow
    xp, layout = flow.xp, unknowns(model)
    found, meshes, error = _search_and_refine(equations, quadrature.meshes(model), slots)
    doubtful = ~(error <= accepted_error()) & ((found.count > 0) | ~(error < found.margin / 10))
    held = xp.arange(slots) < found.count
    states = xp.where(held[:, None], found.states, found.closest)
    missing = layout.missing(states)

    # A Newton step on panels of half the width shows the error as the equations amplify it.
    halved = {name: panels.cut(marks) for name, marks in meshes.items()}
    distinct = min(int(found.count) + 1, slots) if flow is HOST else slots  # the empty slots are all alike
    outputs = flow.each(lambda state: equations.outputs(state, halved), states[:distinct])
    mismatch, totals = jax.tree.map(lambda each: each[np.minimum(np.arange(slots), distinct - 1)], outputs[:2])
    errors = abs((found.inverse_jacobians * xp.where(missing, 0, mismatch)[:, None]).sum(2)).max(1)
    doubtful |= (held & ~(errors <= accepted_error())).any()

    doubtful |= flow is not HOST and has_unseen_peak(model, params)

    valid = held & ~(missing & fed_from_outside(mismatch)).any(1)
    populated = valid & (totals["births"] > 0)
    order = xp.argsort(xp.where(populated, totals["P"], xp.inf), stable=True) if slots > 1 else slice(None)
    status = first_failure(
        (~flow.call(admissible, model, equations.params), Status.INVALID_PARAMETERS),
        (xp.isinf(found.margin), Status.NOT_FINITE),
        (found.count > slots, Status.TOO_MANY_EQUILIBRIA),
        (~found.isolated, Status.NOT_ISOLATED),
        (doubtful | ~found.converged, Status.INACCURATE),
        (~found.complete, Status.SEARCH_INCOMPLETE),
    )
    states, valid, populated, totals = jax.tree.map(lambda each: each[order], (states, valid, populated, totals))
    return Steady(states, valid, populated, totals, status, meshes, found)


def differentiable_state(model: Model, params: Params, state: Array, meshes: Meshes, stalls: bool) -> Array:
    """Inside a trace: a steady state that moves with the parameters, which the caller has untied."""
    traced = {name: marks for name, marks in meshes.items() if isinstance(marks, Array)}
    layout = unknowns(model)

    def residual(state: Array, params: Params, traced: Meshes) -> Array:
        mismatch = Balance(model, params, stalls).mismatch(state, {**meshes, **traced})
        return jnp.where(layout.missing(state), state, mismatch) if layout.optional > 1 else mismatch

    return implicit_root(residual, state, params, traced)


def differentiable_totals(model: Model, params: Params, steady: Steady, stalls: bool) -> dict[str, Array]:
    """Inside a trace: the totals of the equilibria with births, and NaN in the other slots."""
    balance = Balance(model, untie(model, params), stalls)

    def totals(state: Array) -> dict[str, Array]:
        state = differentiable_state(model, balance.params, state, steady.meshes, stalls)
        return balance.evaluate(state, steady.meshes).totals

    padding = jnp.where(steady.populated, 1, jnp.nan)
    return {name: total * padding for name, total in jax.vmap(totals)(steady.states).items()}


def sensitivities(
    equations: HostEquations, state: Array, meshes: Meshes, names: tuple[str, ...]
) -> tuple[np.ndarray, dict]:
    """From Python: the derivatives of a steady state and of its totals by the named parameters."""
    slopes, size = equations.slopes(state, meshes, names), len(state)
    rows = np.where(unknowns(equations.model).missing(state)[:, None], np.eye(size, size + len(names)), slopes.mismatch)
    rows /= abs(rows[:, :size]).max(1, keepdims=True)
    moves = -np.linalg.solve(rows[:, :size], rows[:, size:])
    return moves, {name: slope[:size] @ moves + slope[size:] for name, slope in slopes.totals.items()}
