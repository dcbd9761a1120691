"""Steady states to a checked accuracy, with their derivatives."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxpop.analysis.equilibria.balance import Balance
from jaxpop.analysis.equilibria.search import (
    EXHAUSTIVE,
    METICULOUS,
    Found,
    Scan,
    Terrain,
    held,
    narrowed,
    nothing_found,
    polished,
    search,
    search_in_numpy,
)
from jaxpop.analysis.lifetime.coordinates import fed_from_outside
from jaxpop.analysis.lifetime.equations import Equations, HostEquations, Outputs, Problem, linearised_rows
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
from jaxpop.analysis.lifetime.unknowns import bare_state, unknowns
from jaxpop.core.features import feature_count
from jaxpop.core.model import Model, Params
from jaxpop.core.peaks import has_unseen_peak, with_located_shoulders
from jaxpop.core.validity import admissible
from jaxpop.numerics import inversion, panels
from jaxpop.numerics.calling import call_lanes, iterate_lanes
from jaxpop.numerics.flow import HOST
from jaxpop.numerics.interpreter import workers
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.tracing import implicit_root, value_and_jacobian
from jaxpop.status import Status, first_failure

NEAR_MISS = 5.0  # the margin, in e-folds, within which a state that nearly exists needs an accurate mesh
NEGLIGIBLE = 1e-3  # an error of the mesh, as a share of the margin, that can have hidden no state
_NEARBY = 1.5  # in e-folds of an invader
SURE_MISS = 10  # a state is only known not to exist if its margin is so many times the error of the mesh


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


def terrain(model: Model) -> Terrain:
    layout = unknowns(model)
    # An error in a hierarchy's total feeds on itself along the whole life.
    ranked = {model.hierarchies[name].integral for stage in model.stages for name in model.felt_hierarchies(stage)}
    steep = tuple(row for row, name in enumerate(layout.names) if name in ranked)
    return Terrain(layout, feature_count(model), steep)


def search_lanes(
    problem: Problem, params: Params, meshes: Meshes | None, scan: Scan, slots: int, tolerance: float
) -> Found:
    """Many points on one mesh, from Python. Each parameter has a value for each lane, or one for all."""
    model, count = problem.model, max(values.shape[-1] for values in params.values())
    params = with_located_shoulders(call_lanes, model, params)
    bare = np.broadcast_to(call_lanes(bare_state, model, params), (len(unknowns(model).names), count))
    driver = partial(search_in_numpy, terrain(model), scan, slots, tolerance)
    return iterate_lanes(driver, linearised_rows, problem, bare, params, jax.tree.map(lambda x: x[:, None], meshes))


def while_searching(model: Model, work: Callable[[], object]) -> AbstractContextManager[None]:
    """A search with several invaders is long. A worker takes the next one, and `work` may be done here meanwhile."""
    if unknowns(model).optional == 1 or model.tracks_individuals:
        return nullcontext()
    workers.start_early(search_in_numpy.__module__, 1)
    return workers.meanwhile(work)


def mesh_errors(equations: Equations, found: Found, meshes: Meshes) -> Errors:
    """The errors that matter to a search: at its states, and where it nearly found one more."""
    xp, layout = equations.flow.xp, unknowns(equations.model)
    is_filled = xp.arange(len(found.states) + 1) < xp.minimum(found.count, len(found.states))
    states = xp.where(is_filled[:, None], xp.concatenate([found.states, found.states[:1]]), found.closest)
    if equations.flow is HOST:  # the empty slots all hold the same state
        is_filled, states = is_filled[: is_filled.sum() + 1], states[: is_filled.sum() + 1]
    errors = equations.flow.each(lambda state: measure(equations, state, meshes), states)
    near_miss = (found.margin < NEAR_MISS) & (errors.tail < accepted_error()) & xp.isfinite(errors.total)
    return worst(errors, (is_filled | near_miss) & ~layout.missing(states)[:, : layout.species].all(1))


def newton_tolerance() -> float:
    """Of Newton's last step."""
    return by_precision(1e-7, 1e-3)


def _search(equations: Equations, meshes: Meshes, scan: Scan, slots: int) -> Found:
    """Without the axis of lanes."""
    settings = terrain(equations.model), scan, slots, newton_tolerance()
    if isinstance(equations, HostEquations) and workers.has_other_work():
        found = equations.iterate(partial(search_in_numpy, *settings), equations.bare(), meshes)
    else:
        found = search(equations.flow, *settings, partial(equations.linearise_lanes, meshes), equations.bare())
    return jax.tree.map(lambda lanes: lanes[..., 0], found)


def _found_again(equations: Equations, meshes: Meshes, before: Found, old: Meshes) -> Found | None:
    """From Python: a mesh that was refined for some states tells nothing new far from them, so look only nearby."""
    if not (before.count and before.complete):
        return None
    if before.converged and mesh_errors(equations, before, old).total < NEGLIGIBLE * min(before.margin, 1):
        system, lane = partial(equations.linearise_lanes, meshes), jax.tree.map(lambda x: x[..., None], before)
        found = polished(terrain(equations.model), system, lane, newton_tolerance())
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
        if flow is HOST and layout.optional > 1 and not found.complete:
            found = _search(equations, meshes, METICULOUS, slots)
        finer, errors = refine(flow, lambda meshes: mesh_errors(equations, found, meshes), meshes, mesh_tolerance())
        return found, finer, errors.total, meshes, differ(finer, meshes)

    blank = jax.tree.map(lambda x: x[..., 0], nothing_found(layout, flow.xp.zeros((len(layout.names), 1)), slots))
    first = (blank, meshes, flow.xp.zeros(()), meshes, flow.xp.array(True))
    return flow.loop(lambda state: state[-1], again, first)[:3]


def solve(model: Model, params: Params, quadrature: Quadrature, slots: int) -> Steady:
    """Every steady state. Inside a trace their totals carry derivatives, and nothing else does."""
    equations, flow = quadrature.equations(Balance, model, params), quadrature.flow
    xp, layout = flow.xp, unknowns(model)
    found, meshes, error = _search_and_refine(equations, quadrature.meshes(model), slots)
    doubtful = ~(error <= accepted_error()) & ((found.count > 0) | ~(error < found.margin / SURE_MISS))
    is_filled = xp.arange(slots) < found.count
    states = xp.where(is_filled[:, None], found.states, found.closest)
    missing = layout.missing(states)

    # A Newton step on panels of half the width shows the error as the equations amplify it.
    halved = {name: panels.cut(marks) for name, marks in meshes.items()}
    distinct = min(int(found.count) + 1, slots) if flow is HOST else slots  # the empty slots are all alike
    outputs_at = equations.outputs if flow is HOST else partial(_on_branch, quadrature.problem(Balance, model), params)
    outputs = flow.each(lambda state: outputs_at(state, halved), states[:distinct])
    mismatch, totals = jax.tree.map(lambda each: each[np.minimum(np.arange(slots), distinct - 1)], outputs[:2])
    errors = abs((found.inverse_jacobians * xp.where(missing, 0, mismatch)[:, None]).sum(2)).max(1)
    doubtful |= (is_filled & ~(errors <= accepted_error())).any()

    doubtful |= flow is not HOST and has_unseen_peak(model, params)

    valid = is_filled & ~(missing & fed_from_outside(mismatch)).any(1)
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


def _on_branch(problem: Problem, params: Params, state: Array, meshes: Meshes) -> Outputs:
    """Inside a trace: the outputs at a steady state, which moves with the parameters by the implicit function theorem.

    All partial derivatives are taken in one pass, since each further copy of the model would have to be compiled.
    """
    layout, size = unknowns(problem.model), state.size

    def residual(state: Array, params: Params, meshes: Meshes) -> Array:
        return jnp.where(layout.missing(state), state, problem.outputs(state, params, meshes).mismatch)

    outputs = jax.custom_jvp(lambda *arguments: problem.outputs(*arguments))

    @partial(outputs.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Array, Params, Meshes], tangents: tuple[Array, Params, Meshes]) -> tuple[Outputs, Outputs]:
        state, params, meshes = primals
        moving = {name: tangent for name, tangent in tangents[1].items() if not isinstance(tangent, SymbolicZero)}
        state = implicit_root(residual, state, params, meshes)  # for the derivatives of this rule
        values, by_name = ravel_pytree({name: params[name] for name in moving})
        value, slopes = value_and_jacobian(
            lambda both: problem.outputs(both[:size], params | by_name(both[size:]), meshes), jnp.append(state, values)
        )
        change = ravel_pytree(moving)[0]
        push, jacobian = held(layout, state, slopes.mismatch[:, size:] @ change, slopes.mismatch[:, :size])
        move = jnp.where(layout.missing(state)[:, None], 0, -inversion.inverse(jacobian) * push).sum(1)
        return value, jax.tree.map(lambda slope: slope @ jnp.append(move, change), slopes)

    return outputs(state, params, meshes)


def sensitivities(
    equations: HostEquations, state: Array, meshes: Meshes, names: tuple[str, ...]
) -> tuple[np.ndarray, dict]:
    """From Python: the derivatives of a steady state and of its totals by the named parameters."""
    slopes, size = equations.slopes(state, meshes, names), len(state)
    rows = np.where(unknowns(equations.model).missing(state)[:, None], np.eye(size, size + len(names)), slopes.mismatch)
    rows /= abs(rows[:, :size]).max(1, keepdims=True)
    moves = -np.linalg.solve(rows[:, :size], rows[:, size:])
    return moves, {name: slope[:size] @ moves + slope[size:] for name, slope in slopes.totals.items()}
