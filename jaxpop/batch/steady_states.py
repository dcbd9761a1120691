"""Equilibria and their stability across a sweep."""

from dataclasses import replace
from functools import partial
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
from jaxpop.analysis.paths import Meshes
from jaxpop.analysis.pure import on_host
from jaxpop.analysis.quadrature import Quadrature, accepted_error, most_careful
from jaxpop.analysis.search import Scan
from jaxpop.analysis.spectrum import Spectral
from jaxpop.analysis.stability import extinction_of, spectrum_of
from jaxpop.analysis.unknowns import unknowns, vacant_state
from jaxpop.analysis.winding import count_roots
from jaxpop.batch.meshing import fixed_mesh, with_marks
from jaxpop.batch.points import Values
from jaxpop.batch.solver import Kernel, Results, Solver, each_point, rows_of
from jaxpop.core.geometry import untie
from jaxpop.core.model import Model, Params
from jaxpop.numerics import panels
from jaxpop.numerics.flow import HOST, TRACED
from jaxpop.numerics.precision import full_products
from jaxpop.numerics.tracing import with_sensitivities
from jaxpop.status import Status, first_failure

OUTPUTS = ("equilibria", "stability")


class Task(NamedTuple):
    model: Model
    wrt: tuple[str, ...]
    stability: bool
    width: int  # the most equilibria a point may have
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

    # One slot after another, so that a slot that is unstable throughout a batch costs one step.
    stable, doubtful = jax.lax.map(
        one, (found.states[: task.width], (found.populated & (found.status == 0))[: task.width])
    )
    vacant, balance = vacant_state(model, params), Balance(model, params, stalls)
    coarse, fine = (
        jnp.where(balance.layout.missing(vacant), balance.mismatch(vacant, own), -jnp.inf).max()
        for own in (meshes, {name: panels.cut(marks) for name, marks in meshes.items()})
    )
    return stable, fine < 0, doubtful.any() | ~(abs(fine) > 5 * abs(fine - coarse) + accepted_error())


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
def _kernel(task: Task, shared: tuple[Params, Scan], varied: Params) -> dict:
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
        return results

    return jax.vmap(point)(varied)


def _alone(task: Task, params: Params) -> Results:
    model = task.model
    found, status, quadrature = on_host(steady_kernel, model, params, max_equilibria=task.width)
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


def _spectral_mesh(model: Model, quadrature: Quadrature, cases: list[tuple[Params, Array]]) -> Quadrature:
    meshes: Meshes = quadrature.meshes(model)
    with np.errstate(all="ignore"):
        for params, state in cases:
            spectral = Spectral(model, params, state, meshes, quadrature.stalls, phase=8.0)
            if spectral.function(np.zeros((), complex)).real > 0 and spectral.count(0.0):
                meshes = spectral.meshes
    return with_marks(quadrature, meshes)


def plan(
    model: Model, base: Params, pilot: Values, stability: bool, wrt: tuple[str, ...], max_equilibria: int | None
) -> Solver:
    model, rows = model.steady, rows_of(base, pilot)
    answers = [on_host(steady_kernel, model, params, max_equilibria=max_equilibria or 8) for params in rows]
    good = [
        (params, found, quadrature)
        for params, (found, status, quadrature) in zip(rows, answers, strict=True)
        if not status
    ]
    most = max((int(found.populated.sum()) for _, found, _ in good), default=0)
    width = max_equilibria or max(most + 2, 4)
    task = Task(model, wrt, stability, width, slots=steady.slots_for(model, width))
    careful = Kernel(_kernel, task, 8, (base, Scan()))
    cures = (careful, each_point(partial(_alone, task), base))
    dims: dict[str, tuple[str, ...]] = {"n_equilibria": ()} | {
        f"equilibrium_{name}": ("equilibrium",) for name in model.outputs
    }
    dims |= {f"equilibrium_{name}_sensitivity": ("equilibrium", "wrt") for name in model.outputs if wrt}
    dims |= {"equilibrium_stable": ("equilibrium",), "extinction_stable": ()} if stability else {}
    if not good:
        return Solver(careful, cures[1:], dims)

    cases = [(params, state) for params, found, _ in good for state in found.states[found.populated]]
    near_misses = [
        (params, found.found.closest)
        for params, found, _ in good
        if found.found.margin < 5 and not found.populated.any() and _has_births(model, found.found.closest)
    ]
    vacant = [(params, HOST.call(vacant_state, model, params)) for params, _, _ in good if stability]
    quadrature = fixed_mesh(model, Balance, most_careful([each for *_, each in good]), cases + near_misses + vacant)
    slots = max(max(int(found.found.count) for _, found, _ in good), 1)
    fast = task._replace(quadrature=quadrature, slots=slots, width=min(width, slots))
    if stability:
        fast = fast._replace(spectral=_spectral_mesh(model, quadrature, cases))

    # Of the steps that find at every pilot point what the exhaustive search found, the cheapest is taken.
    scans = [_narrowed(model, [found for _, found, _ in good], step) for step in (0.5, 0.8, 1.2, 2.0)]
    checked = replace(quadrature, on_host=True)

    def cost(scan: Scan, pilots: list) -> float:
        return sum(_cost(model, params, found, checked, scan, slots) for params, found, _ in pilots)

    ranked = sorted((cost(scan, good[::4]), index) for index, scan in enumerate(scans))
    others, best = [each for index, each in enumerate(good) if index % 4], (np.inf, 0)
    for so_far, index in ranked:
        if so_far * len(good) / len(good[::4]) < 0.95 * best[0]:
            best = min(best, (so_far + cost(scans[index], others), index))
    if best[0] == np.inf:
        return Solver(careful, cures[1:], dims)
    return Solver(Kernel(_kernel, fast, 256, (base, scans[best[1]])), cures, dims)


def _has_births(model: Model, state: Array) -> bool:
    return not unknowns(model).missing(state)[: len(model.births)].all()


def _narrowed(model: Model, pilots: list[steady.Steady], step: float) -> Scan:
    """Start just below the pilot's lowest root or turning point, and hurry after its highest."""
    seen = [each.found for each in pilots if np.isfinite(each.found.lowest).all()]
    if unknowns(model).optional > 1 or not seen:
        return Scan(step)
    return Scan(
        step,
        min((found.lowest for found in seen), key=lambda state: state[0]),
        max(found.highest for found in seen) - 0.5,
    )


def _cost(
    model: Model, params: Params, careful: steady.Steady, quadrature: Quadrature, scan: Scan, slots: int
) -> float:
    """In evaluations. A fast answer may be flagged, and is then done again at great cost. It may not be wrong."""
    with np.errstate(all="ignore"):
        fast = steady.solve(model, params, quadrature, scan, slots)
    found, wanted = (each.totals["P"][each.populated] for each in (fast, careful))
    if fast.status:
        return 3000.0
    right = found.shape == wanted.shape and np.allclose(found, wanted, rtol=2 * accepted_error(), atol=0)
    return float(fast.found.evaluations) if right else np.inf
