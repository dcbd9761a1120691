"""Plans a sweep's equilibria: a pilot chooses the mesh, and a skeleton of points is searched in full on it."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from importlib import import_module
from threading import Thread

import numpy as np

from jaxpop.analysis.equilibria import steady
from jaxpop.analysis.equilibria.balance import Balance
from jaxpop.analysis.equilibria.equilibrium import MAX_EQUILIBRIA
from jaxpop.analysis.equilibria.search import EXHAUSTIVE, METICULOUS, Found, Scan, narrowed
from jaxpop.analysis.lifetime.equations import Problem
from jaxpop.analysis.lifetime.paths import may_stall
from jaxpop.analysis.lifetime.pure import quadratures_to_try
from jaxpop.analysis.lifetime.quadrature import Quadrature
from jaxpop.analysis.lifetime.unknowns import unknowns, vacant_state
from jaxpop.analysis.stability.spectrum import Spectral
from jaxpop.batch.outputs.meshing import fixed_mesh, marks_of
from jaxpop.batch.outputs.skeleton import NO_STATE, UNKNOWN, Anchors, Ranks, Skeleton, spread_out
from jaxpop.batch.outputs.steady_kernels import STATE
from jaxpop.batch.outputs.steady_states import OnMesh, Settled, Task, alone, search_points
from jaxpop.batch.parameters.points import Values
from jaxpop.batch.solver import Attempt, Scale, Solver, each_point, lanes_of, rows_of, run_here, some
from jaxpop.core.features import feature_count, peak_offsets
from jaxpop.core.model import Params
from jaxpop.numerics import panels
from jaxpop.numerics.calling import call_lanes
from jaxpop.numerics.interpreter import workers
from jaxpop.numerics.threads import in_this_precision
from jaxpop.status import Status

ANCHORS = (256, 1024)  # the least and the most
_POINTS_AN_ANCHOR = 64
_SURE_TO_SHARE = 4096  # points, from which a sweep will use the worker processes
_COST_OF_STATES = 2  # a model with states has so many times fewer anchors, each of which costs far more
_WINDOW = (0.25, 1.0)  # the margin and the step of a search between anchors that disagree, in e-folds
_PILOT_SCAN = Scan(step=2.0, collapse=-5.0)  # it only shapes the mesh
_SPECTRAL_CASES = 6  # stable states to whose frequencies the mesh is fitted
_PHASE = 8.0  # radians in a panel: enough to count roots, though not to locate them
_UNSOLVED = (Status.NOT_FINITE, Status.INACCURATE, Status.SEARCH_INCOMPLETE)


def plan(task: Task, base: Params, pilot: Values, sample: Values, size: int, scale: Scale) -> Solver:
    """`sample` holds points of the sweep at random, among which the anchors are chosen."""
    model, width = task.model, task.width
    if shares := size >= _SURE_TO_SHARE and not model.tracks_individuals:
        workers.start_early(Found.__module__)
    task = task._replace(width=width or 2 * MAX_EQUILIBRIA)
    quadrature, found = _pilot(task, base, pilot)
    fast = _on_fitted_mesh(task, base, pilot, quadrature, found, scale)

    ranks = Ranks.of(sample)
    count = int(np.clip(size // _POINTS_AN_ANCHOR, *ANCHORS)) // (_COST_OF_STATES if model.tracks_individuals else 1)
    anchors = some(sample, spread_out(ranks(sample), count))
    has_compiled_verdict = model.tracks_individuals and task.stability and scale is Scale.MANY
    if has_compiled_verdict and found.count.any():
        row = found.count.argmax(keepdims=True)  # one verdict compiles its kernel while the anchors are searched
        case = some(pilot, row) | {STATE: found.states[row, 0]}
        Thread(target=in_this_precision(fast.kernel("verdict")), args=(case,)).start()
    with workers.meanwhile(partial(import_module, "scipy.spatial")) if shares else nullcontext():  # for the skeleton
        settled, found = fast.search(EXHAUSTIVE, anchors, run_here)
    good = settled.status == 0
    skeleton = Skeleton.of(ranks, _anchors(ranks(anchors), settled, found))
    window = EXHAUSTIVE
    # A peak in a total can hold a pair of equilibria that no anchor has, at a size that no anchor reaches.
    has_peak = bool(feature_count(model, peak_offsets))
    if (complete := found.complete & np.isfinite(found.margin)).any() and not has_peak:
        lowest, highest = (np.moveaxis(corner[complete], 0, -1) for corner in (found.lowest, found.highest))
        window = narrowed(lowest, highest, *_WINDOW)

    task = task._replace(width=width or max(4, int(settled.is_equilibrium[good].sum(1).max(initial=0)) + 2))
    fast, few = replace(fast, task=task), replace(fast, task=task, scale=Scale.MANY)
    finer = fast.halved()
    first = quadrature.meshes(model)
    marks = marks_of({name: np.append(own, first[name]) for name, own in finer.problem.meshes().items()})
    careful = replace(
        finer, problem=Problem(Balance, model, True, marks), spectral=finer.spectral.halved()._replace(stalls=True)
    )
    attempts: tuple[Attempt, ...] = (
        Attempt(partial(fast.continued, skeleton.nearest)),
        Attempt(partial(few.continued, skeleton.across), (Status.SEARCH_INCOMPLETE,)),
        Attempt(partial(few.searched, window), (Status.SEARCH_INCOMPLETE,)),
        Attempt(partial(finer.searched, window), (Status.INACCURATE,)),
        Attempt(partial(careful.searched, METICULOUS if unknowns(model).optional > 1 else EXHAUSTIVE), _UNSOLVED),
        each_point(partial(alone, task), base),
    )
    if has_peak:
        attempts = attempts[2:]
    dims: dict[str, tuple[str, ...]] = {"n_equilibria": ()}
    dims |= {f"equilibrium_{name}": ("equilibrium",) for name in model.outputs}
    dims |= {f"equilibrium_{name}_sensitivity": ("equilibrium", "wrt") for name in model.outputs if task.wrt}
    dims |= {"equilibrium_stable": ("equilibrium",), "extinction_stable": ()} if task.stability else {}
    return Solver(attempts, dims, slots=task.width)


def _pilot(task: Task, base: Params, pilot: Values) -> tuple[Quadrature, Found]:
    """A search on the mesh that a single call starts from. Stalling growth is looked for only if it has to be."""
    model, slots = task.model, steady.slots_for(task.model, task.width)

    def searched(quadrature: Quadrature) -> tuple[Quadrature, Found]:
        meshes = {name: panels.trim(marks) for name, marks in quadrature.meshes(model).items()}
        return quadrature, search_points(
            quadrature.problem(Balance, model), meshes, _PILOT_SCAN, slots, lanes_of(base, pilot)
        )

    quadrature, found = searched(quadratures_to_try(model)[0])
    failed = ~found.complete | np.isinf(found.margin)
    if failed.any() and not quadrature.stalls and any(may_stall(model, name) for name in model.stages):
        stalling = searched(replace(quadrature, stalls=True))
        if (failed & stalling[1].complete & np.isfinite(stalling[1].margin)).any():
            return stalling
    return quadrature, found


def _on_fitted_mesh(
    task: Task, base: Params, pilot: Values, quadrature: Quadrature, found: Found, scale: Scale
) -> OnMesh:
    """The mesh must fit the pilot's equilibria, the states that were nearly one, and for stability the empty world."""
    model, layout = task.model, unknowns(task.model)
    states = np.concatenate([found.states, found.closest[:, None]], 1)
    is_state = np.arange(states.shape[1]) < np.minimum(found.count, states.shape[1] - 1)[:, None]
    has_births = ~layout.missing(states)[..., : layout.species].all(-1)
    matters = is_state & has_births
    matters[:, -1] = has_births[:, -1] & (found.margin < steady.NEAR_MISS) & ~matters.any(1)
    point, cases = np.nonzero(matters)[0], states[matters]
    if task.stability:
        vacant = call_lanes(vacant_state, model, lanes_of(base, pilot))
        point = np.append(point, np.arange(len(states)))
        cases = np.concatenate([cases, np.broadcast_to(vacant.T, states[:, 0].shape)])
    ranked = [name for name in model.stages if model.felt_hierarchies(name)]
    problem = fixed_mesh(quadrature, Balance, model, cases.T, lanes_of(base, some(pilot, point)), ranked)
    spectral = problem
    if task.stability:
        rows = rows_of(base, pilot)
        equilibria = [(rows[row], states[row, slot]) for row, slot in np.argwhere(is_state & has_births)]
        spectral = _spectral_mesh(problem, equilibria)
    return OnMesh(task, base, problem, spectral, scale)


def _spectral_mesh(problem: Problem, cases: list[tuple[Params, np.ndarray]]) -> Problem:
    """Fine enough for the frequencies at which these states could be unstable."""
    meshes, counted = problem.meshes(), 0
    with np.errstate(all="ignore"):
        for index in np.random.default_rng(0).permutation(len(cases)):
            spectral = Spectral(
                problem.model, cases[index][0], cases[index][1], meshes, problem.stalls, phase=_PHASE, near_axis=True
            )
            if spectral.function(np.zeros((), complex)).real > 0 and spectral.count(0.0):
                meshes, counted = spectral.meshes, counted + 1
            if counted == _SPECTRAL_CASES:
                break
    return problem._replace(marks=marks_of(meshes))


def _anchors(at: np.ndarray, settled: Settled, found: Found) -> Anchors:
    """Sorted by kind and then by births, states keep their slots from one anchor to the next."""
    good = (settled.status == 0)[:, None]
    kinds = np.where(good, settled.kinds, NO_STATE)
    order = np.lexsort((settled.states[..., 0], -kinds))[:, : max((kinds != NO_STATE).sum(1).max(), 1)]
    kinds, states = np.take_along_axis(kinds, order, 1), np.take_along_axis(settled.states, order[..., None], 1)
    states = np.where((kinds != NO_STATE)[..., None], states, 0)
    kinds[~good[:, 0], 0] = UNKNOWN
    invasible = settled.extinction["invasion"] > 0
    return Anchors(at, states, kinds, invasible, settled.invaders.sum(1) + invasible, found.fold_margin)
