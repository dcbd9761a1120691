"""Steady states to a checked accuracy, with their derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.analysis.balance import Balance
from jaxpop.analysis.paths import Meshes
from jaxpop.analysis.quadrature import Errors, Quadrature, accepted_error, differ, mesh_tolerance, refine, worst
from jaxpop.analysis.search import Found, Scan, search
from jaxpop.analysis.unknowns import unknowns
from jaxpop.core.geometry import untie
from jaxpop.core.model import Model, Params
from jaxpop.core.validity import admissible
from jaxpop.numerics import panels
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.tracing import implicit_root
from jaxpop.status import Status, first_failure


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


def mesh_errors(balance: Balance, found: Found, meshes: Meshes) -> Errors:
    """The errors that matter to a search: at its states, and where it nearly found one more."""
    states = jnp.concatenate([found.states, found.closest[None]])
    counted = jnp.append(jnp.arange(len(found.states)) < found.count, found.margin < 5)
    errors = jax.vmap(lambda state: balance.errors(state, meshes))(states)
    counted &= ~balance.layout.missing(states)[:, : balance.layout.species].all(1)
    return worst(errors, counted & (jnp.isfinite(jax.vmap(lambda e: e.total)(errors)) | (jnp.arange(len(states)) < len(states) - 1)))


def _search_and_refine(balance: Balance, meshes: Meshes, scan: Scan, slots: int) -> tuple[Found, Meshes, Array]:
    def find(meshes: Meshes) -> Found:
        return search(balance, meshes, scan, slots, by_precision(1e-7, 1e-3))

    def again(state: tuple) -> tuple:
        meshes = state[1]
        found = find(meshes)
        finer, errors = refine(lambda meshes: mesh_errors(balance, found, meshes), meshes, mesh_tolerance())
        return found, finer, jnp.where(found.count > 0, errors.total, 0), differ(finer, meshes)

    size, yes, zero = len(balance.layout.names), jnp.array(True), jnp.zeros(())
    state = jnp.zeros(size)
    blank = Found(jnp.zeros((slots, size)), jnp.zeros((slots, size, size)), jnp.zeros((), int), yes, yes, yes, state, zero, state, zero)
    found, meshes, error, _ = jax.lax.while_loop(lambda state: state[-1], again, (blank, meshes, zero, yes))
    return found, meshes, error


def solve(model: Model, params: Params, quadrature: Quadrature, scan: Scan, slots: int) -> Steady:
    """Every steady state. Nothing here carries derivatives: `differentiable_totals` adds them."""
    params = jax.lax.stop_gradient(params)
    balance = Balance(model, untie(model, params), quadrature.stalls)
    layout, meshes = balance.layout, quadrature.meshes(model)
    if quadrature.adapts:
        found, meshes, error = _search_and_refine(balance, meshes, scan, slots)
        doubtful = ~(error <= accepted_error())
    else:
        found = search(balance, meshes, scan, slots, by_precision(1e-4, 1e-3))
        doubtful = found.margin < 100 * accepted_error()
    held = jnp.arange(slots) < found.count

    def check(state: Array, undo: Array) -> tuple[dict[str, Array], Array, Array, Array]:
        """Solve again on panels of half the width. The Newton step there shows how the error is amplified."""
        paths = balance.paths(state, {name: panels.cut(marks) for name, marks in meshes.items()})
        mismatch = balance.mismatch(state, paths)
        error = abs(jnp.sum(undo * balance.pinned(state, mismatch), 1)).max()
        totals = balance.totals(state, paths)
        # What is fed from outside cannot be absent.
        possible = jnp.all(~layout.missing(state) | (mismatch < by_precision(60.0, 25.0)))
        return totals, error, possible, mismatch

    # With nothing found, the mesh is checked where a state came closest to existing.
    states = jnp.where(held[:, None], found.states, found.closest)
    totals, errors, possible, mismatch = jax.vmap(check)(states, found.undo)
    doubtful |= jnp.any(held & ~(errors <= accepted_error()))
    if not quadrature.adapts:

        def coarse(state: Array) -> tuple[dict[str, Array], Array]:
            paths = balance.paths(state, meshes)
            return balance.totals(state, paths), balance.mismatch(state, paths)

        rough, rough_mismatch = jax.vmap(coarse)(states)
        for name, total in totals.items():
            doubtful |= jnp.any(held & ~(abs(rough[name] - total) <= accepted_error() * abs(total)))
        doubtful |= (found.count == 0) & ~(abs(rough_mismatch - mismatch)[0].max() < found.margin / 10)

    valid = held & possible
    populated = valid & (totals["births"] > 0)
    order = jnp.argsort(jnp.where(populated, totals["P"], jnp.inf)) if slots > 1 else slice(None)
    status = first_failure(
        (~admissible(model, params), Status.INVALID_PARAMETERS),
        (jnp.isinf(found.margin), Status.NOT_FINITE),
        (found.count > slots, Status.TOO_MANY_EQUILIBRIA),
        (~found.isolated, Status.NOT_ISOLATED),
        (doubtful | ~found.converged, Status.INACCURATE),
        (~found.complete, Status.SEARCH_INCOMPLETE),
    )
    states, valid, populated, totals = jax.tree.map(lambda each: each[order], (states, valid, populated, totals))
    return Steady(states, valid, populated, totals, status, meshes, found)


def differentiable_state(model: Model, params: Params, state: Array, meshes: Meshes, stalls: bool = True) -> Array:
    """A steady state that moves with the parameters, which the caller has untied."""
    traced = {name: marks for name, marks in meshes.items() if isinstance(marks, Array)}

    def residual(state: Array, params: Params, traced: Meshes) -> Array:
        return Balance(model, params, stalls).residual(state, {**meshes, **traced})

    return implicit_root(residual, state, params, traced)


def differentiable_totals(model: Model, params: Params, steady: Steady, stalls: bool = True) -> dict[str, Array]:
    """The totals of the equilibria with births, and NaN in the other slots."""
    balance = Balance(model, untie(model, params), stalls)

    def totals(state: Array) -> dict[str, Array]:
        state = differentiable_state(model, balance.params, state, steady.meshes, stalls)
        return balance.totals(state, balance.paths(state, steady.meshes))

    padding = jnp.where(steady.populated, 1, jnp.nan)
    return {name: total * padding for name, total in jax.vmap(totals)(steady.states).items()}
