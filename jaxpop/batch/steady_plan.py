"""Chooses the mesh and the search for a sweep's equilibria from a pilot, and audits that choice on more points."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analysis import steady
from jaxpop.analysis.balance import Balance
from jaxpop.analysis.equilibrium import MAX_EQUILIBRIA
from jaxpop.analysis.paths import Meshes
from jaxpop.analysis.quadrature import Quadrature, accepted_error, most_careful
from jaxpop.analysis.search import EXHAUSTIVE, Found, Scan, narrowed
from jaxpop.analysis.spectrum import Spectral
from jaxpop.analysis.unknowns import unknowns, vacant_state
from jaxpop.batch.meshing import fixed_mesh, with_marks
from jaxpop.batch.points import Values
from jaxpop.batch.solver import EFFORT, Kernel, Results, Scale, Solver, each_point, rows_of
from jaxpop.batch.steady_states import Task, alone, kernel, search_alone
from jaxpop.core.model import Model, Params
from jaxpop.numerics.flow import HOST
from jaxpop.status import Status

_STEPS = (0.5, 0.8, 1.2, 2.0)
_LANES = 256
_AUDITS = 3
_SUSPECTS = 8
_FLAGGED_EFFORT = 3000.0  # what it costs to solve a point again, in evaluations of the fast kernel


class _Solved(NamedTuple):
    """A point that was solved from Python, on a mesh of its own."""

    params: Params
    steady: steady.Steady
    quadrature: Quadrature

    @property
    def totals(self) -> np.ndarray:
        return np.asarray(self.steady.totals["P"][self.steady.populated])


def plan(task: Task, base: Params, pilot: Values, audit: Values, scale: Scale) -> Solver:
    """The `audit` holds points at random, on which the fast search is compared with the exhaustive one."""
    if scale is Scale.FEW:
        return replace(_solver(task._replace(width=task.width or MAX_EQUILIBRIA), base, [], None), kernel=None)
    solved: list[_Solved] = []
    for number, params in enumerate(rows_of(base, pilot)):
        solved += _solve(task, params, narrowed(task.model, _searches(solved)) if number % 8 else EXHAUSTIVE)
    fast = _fast_kernel(task, base, solved, audit, scale)
    for attempt in range(1, _AUDITS + 1):
        if fast is None or not (missed := _missed(task, fast, base, audit)):
            break
        solved += missed
        fast = _fast_kernel(task, base, solved, audit, scale)
        if fast and attempt == _AUDITS:
            fast = _scanning(fast, EXHAUSTIVE)
    return _solver(task, base, solved, fast)


def _solve(task: Task, params: Params, scan: Scan) -> list[_Solved]:
    """One entry, or none if it fails."""
    found, status, quadrature = search_alone(task.model, params, task.width or MAX_EQUILIBRIA, scan)
    return [] if status else [_Solved(params, found, quadrature)]


def _width(task: Task, solved: list[_Solved]) -> int:
    return task.width or max([4, *(each.totals.size + 2 for each in solved)])


def _solver(task: Task, base: Params, solved: list[_Solved], fast: Kernel | None) -> Solver:
    model, width = task.model, _width(task, solved)
    task = task._replace(width=width, slots=steady.slots_for(model, width))
    dims: dict[str, tuple[str, ...]] = {"n_equilibria": ()}
    dims |= {f"equilibrium_{name}": ("equilibrium",) for name in model.outputs}
    dims |= {f"equilibrium_{name}_sensitivity": ("equilibrium", "wrt") for name in model.outputs if task.wrt}
    dims |= {"equilibrium_stable": ("equilibrium",), "extinction_stable": ()} if task.stability else {}
    # A narrowed scan is trusted only once it has passed the audit.
    audited = fast is not None and np.isfinite(fast.shared[1].relax_after)
    scan = narrowed(model, _searches(solved)) if audited else EXHAUSTIVE
    careful = Kernel(kernel, task, 8, (base, scan), blocks=2, quick=True)
    singly = each_point(partial(alone, task, scan), base)
    return Solver(fast or careful, (careful, singly) if fast else (singly,), dims, slots=width)


def _fast_kernel(task: Task, base: Params, solved: list[_Solved], audit: Values, scale: Scale) -> Kernel | None:
    """On a fixed mesh, with the cheapest scan that is right at every solved point."""
    if not solved:
        return None
    model = task.model
    cases = [(params, state) for params, found, _ in solved for state in found.states[found.populated]]
    near_misses = [
        (params, found.found.closest)
        for params, found, _ in solved
        if found.found.margin < 5 and not found.populated.any() and _has_births(model, found.found.closest)
    ]
    vacant = [(each.params, HOST.call(vacant_state, model, each.params)) for each in solved if task.stability]
    adaptive = most_careful([each.quadrature for each in solved])
    quadrature = fixed_mesh(model, Balance, adaptive, cases + near_misses + vacant)
    slots = max(1, *(int(each.steady.found.count) for each in solved))
    spectral = _spectral_mesh(model, quadrature, cases) if task.stability else None
    fast = task._replace(quadrature=quadrature, slots=slots, width=min(_width(task, solved), slots), spectral=spectral)

    # One batch holds the solved points, and then others.
    batch = {name: np.append([each.params[name] for each in solved], values)[:_LANES] for name, values in audit.items()}
    scans = [narrowed(model, _searches(solved), margin=-0.5)._replace(step=step) for step in _STEPS]
    trials = [_scanning(Kernel(kernel, fast, _LANES, (base, scan), quick=scale is Scale.MANY), scan) for scan in scans]
    efforts = [_effort(trial(batch), solved) for trial in trials]
    return trials[int(np.argmin(efforts))] if min(efforts) < np.inf else None


def _effort(results: Results, solved: list[_Solved]) -> float:
    """A batch takes as long as its slowest point. An answer may be flagged, and done again. It may not be wrong."""
    for point, status, totals in zip(solved, results["status"], results["equilibrium_P"], strict=False):
        found = totals[~np.isnan(totals)]
        right = found.size == point.totals.size and np.allclose(found, point.totals, rtol=2 * accepted_error(), atol=0)
        if not (status or right):
            return np.inf
    valid = results["status"] != Status.INVALID_PARAMETERS
    return float(results[EFFORT][valid].max() + _FLAGGED_EFFORT * np.mean(results["status"][valid] != 0))


def _searches(solved: list[_Solved]) -> list[Found]:
    return [each.steady.found for each in solved]


def _scanning(fast: Kernel, scan: Scan) -> Kernel:
    """Scans of one shape and type share their compiled code."""
    layout = unknowns(fast.static.model)
    start = np.broadcast_to(scan.start, len(layout.names)) if layout.optional == 1 else scan.start
    arrays = Scan(*(np.asarray(each, jnp.result_type(float)) for each in scan._replace(start=start)))
    return replace(fast, shared=(fast.shared[0], arrays))


def _missed(task: Task, fast: Kernel, base: Params, audit: Values) -> list[_Solved]:
    """Some points at which the fast search reports success, and has not found every equilibrium."""
    quick, close = fast(audit), _scanning(fast, EXHAUSTIVE)(audit)
    differ = (quick["status"] == 0) & (close["n_equilibria"] != quick["n_equilibria"])
    # The fixed mesh may fail far from any equilibrium, so a close search that only got stuck is weaker evidence.
    plainly = np.isin(close["status"], (Status.SUCCESS, Status.TOO_MANY_EQUILIBRIA, Status.INACCURATE))
    order = np.flatnonzero(differ)
    missed = []
    for row in order[np.argsort(~plainly[order], stable=True)][:_SUSPECTS]:
        (params,) = rows_of(base, {name: values[[row]] for name, values in audit.items()})
        missed += [each for each in _solve(task, params, EXHAUSTIVE) if each.totals.size != quick["n_equilibria"][row]]
    return missed


def _has_births(model: Model, state: Array) -> bool:
    return not unknowns(model).missing(state)[: len(model.births)].all()


def _spectral_mesh(model: Model, quadrature: Quadrature, cases: list[tuple[Params, Array]]) -> Quadrature:
    meshes: Meshes = quadrature.meshes(model)
    with np.errstate(all="ignore"):
        for params, state in cases:
            spectral = Spectral(model, params, state, meshes, quadrature.stalls, phase=8.0)
            if spectral.function(np.zeros((), complex)).real > 0 and spectral.count(0.0):
                meshes = spectral.meshes
    return with_marks(quadrature, meshes)
