"""Equilibria and their stability across a sweep."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analysis import steady
from jaxpop.analysis.balance import Balance
from jaxpop.analysis.characteristic import Characteristic
from jaxpop.analysis.equilibrium import steady_kernel
from jaxpop.analysis.linearisation import linearise
from jaxpop.analysis.pure import ladder, on_host
from jaxpop.analysis.quadrature import Quadrature, accepted_error
from jaxpop.analysis.search import Scan
from jaxpop.analysis.stability import extinction_of, spectrum_of
from jaxpop.analysis.unknowns import vacant_state
from jaxpop.analysis.winding import count_roots
from jaxpop.batch.solver import EFFORT, Results
from jaxpop.core.geometry import untie
from jaxpop.core.model import Model, Params
from jaxpop.numerics import panels
from jaxpop.numerics.flow import TRACED
from jaxpop.numerics.precision import full_products
from jaxpop.numerics.tracing import with_sensitivities
from jaxpop.status import Status, first_failure

OUTPUTS = ("equilibria", "stability")


class Task(NamedTuple):
    model: Model
    wrt: tuple[str, ...]
    stability: bool
    width: int  # the most equilibria a point may have; 0 until a pilot has chosen
    quadrature: Quadrature = Quadrature()
    slots: int = 0
    spectral: Quadrature | None = None  # a fixed mesh for the characteristic function


def _verdicts(task: Task, params: Params, found: steady.Steady) -> tuple[Array, Array, Array]:
    """Whether each equilibrium is stable, whether extinction is, and whether any of that is in doubt."""
    model, stalls = task.model, task.quadrature.stalls
    params = untie(model, params)
    meshes = (
        task.spectral.meshes(model)
        if task.spectral
        else {name: panels.cut(panels.cut(m)) for name, m in found.meshes.items()}
    )

    def one(slot: tuple[Array, Array]) -> tuple[Array, Array]:
        state, wanted = slot
        function = Characteristic(TRACED, model, linearise(model, params, state, meshes, stalls))
        count = count_roots(function, 0.0, 1, wanted, first_is_enough=True)
        sure = count.resolved & (count.clearance > 40 * accepted_error()) & ~function.has_ranked_pool()
        return count.roots == 0, wanted & ~sure

    vacant, balance = vacant_state(model, params), Balance(model, params, stalls)
    coarse, fine = (
        jnp.where(balance.layout.missing(vacant), balance.mismatch(vacant, own), -jnp.inf).max()
        for own in (meshes, {name: panels.cut(marks) for name, marks in meshes.items()})
    )
    states, wanted = found.states[: task.width], (found.populated & (found.status == 0))[: task.width]
    # Several environment variables can cycle by themselves, away from the empty state that nothing invades.
    if may_cycle := len(model.environment) > 1:
        states, wanted = jnp.vstack([states, vacant]), jnp.append(wanted, (fine < 0) & (found.status == 0))
    # One slot after another, so that a slot that is unstable throughout a batch costs one step.
    stable, doubtful = jax.lax.map(one, (states, wanted))
    vanishes = (fine < 0) & (stable[-1] if may_cycle else True)
    return stable[: task.width], vanishes, doubtful.any() | ~(abs(fine) > 5 * abs(fine - coarse) + accepted_error())


def _results(task: Task, populated: Array, status: Array, totals: dict, slopes: dict) -> dict:
    xp = jnp if isinstance(populated, Array) else np
    undefined = xp.array([(populated[:, None] & xp.isnan(each)).any() for each in slopes.values()]).any()
    status = first_failure(
        (status != 0, status),
        (populated.sum() > task.width, Status.TOO_MANY_EQUILIBRIA),
        (undefined, Status.NOT_FINITE),
    )
    held = (populated & (status == 0))[: task.width]
    results = {"status": status, "n_equilibria": xp.where(status == 0, populated.sum(), -1).astype(np.int8)}
    for name in task.model.outputs:
        results[f"equilibrium_{name}"] = xp.where(held, totals[name][: task.width], np.nan)
        if task.wrt:
            results[f"equilibrium_{name}_sensitivity"] = xp.where(held[:, None], slopes[name][: task.width], np.nan)
    return results


@full_products
def kernel(task: Task, shared: tuple[Params, Scan], varied: Params) -> dict:
    model, (base, scan) = task.model, shared

    def point(own: Params) -> dict:
        params = base | own
        found = steady.solve(model, params, task.quadrature, scan, task.slots)
        totals, slopes = with_sensitivities(
            lambda moved: steady.differentiable_totals(model, moved, found, task.quadrature.stalls), params, task.wrt
        )
        results = _results(task, found.populated, found.status, totals, slopes)
        if task.stability:
            stable, vanishes, doubtful = _verdicts(task, params, found)
            results["status"] = first_failure((results["status"] != 0, results["status"]), (doubtful, Status.MARGINAL))
            results["equilibrium_stable"] = jnp.where(jnp.isnan(results["equilibrium_P"]) | doubtful, jnp.nan, stable)
            results["extinction_stable"] = jnp.where(results["status"] == 0, vanishes, jnp.nan)
        return results | {EFFORT: found.found.evaluations}

    return jax.vmap(point)(varied)


def search_alone(model: Model, params: Params, width: int, scan: Scan) -> tuple[steady.Steady, Status, Quadrature]:
    """From Python. If a narrowed scan fails, the exhaustive one is tried."""
    if np.ndim(scan.start):
        quadrature = ladder(model)[0]
        with np.errstate(all="ignore"):
            found, status = steady_kernel(model, params, quadrature, width, scan)
        if not status:
            return found, Status.SUCCESS, quadrature
    return on_host(steady_kernel, model, params, max_equilibria=width)


def alone(task: Task, scan: Scan, params: Params) -> Results:
    model = task.model
    found, status, quadrature = search_alone(model, params, task.width, scan)
    slopes = {name: np.full((len(found.states), len(task.wrt)), np.nan) for name in model.outputs}
    verdicts = np.full(task.width, np.nan)
    vanishes = None
    with np.errstate(all="ignore"):
        for slot in np.flatnonzero(found.populated & (status == 0)):
            state = found.states[slot]
            if task.wrt:
                equations = quadrature.equations(Balance, model, params)
                for name, row in steady.sensitivities(equations, state, found.meshes, task.wrt)[1].items():
                    slopes[name][slot] = row
            if task.stability:
                verdicts[slot] = spectrum_of(model, params, quadrature, state, found.meshes, 1, False).stable
        if task.stability and not status:
            vanishes = extinction_of(model, params, quadrature, 1, False).stable
    results = _results(task, found.populated, np.int8(status), found.totals, slopes)  # type: ignore[arg-type]
    if task.stability:
        results |= {"equilibrium_stable": verdicts, "extinction_stable": np.array(vanishes, float)}
        if not status and (vanishes is None or np.isnan(verdicts[: results["n_equilibria"]]).any()):
            results["status"] = np.int8(Status.MARGINAL)
    return results
