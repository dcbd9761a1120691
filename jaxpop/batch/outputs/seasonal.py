"""R0, the growth rate and the generation time of a seasonal model across a sweep.

Each level of mesh has its own kernel, which takes the points that the level before left in doubt. Growth rates are
sought from a guess between a few anchors.
"""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpop.analysis.periodic import demography, growth, refinement
from jaxpop.analysis.periodic.calendar import Mesh, Room
from jaxpop.analysis.periodic.growth import LEVELS, Plan, Solution
from jaxpop.analysis.periodic.refinement import Goal
from jaxpop.analysis.periodic.renewal import cohort_count
from jaxpop.batch.outputs.skeleton import Anchors, Ranks, Skeleton, spread_out
from jaxpop.batch.parameters.points import Values
from jaxpop.batch.solver import Attempt, Kernel, Results, Run, Solver, count_of, each_point, rows_of, run_here, some
from jaxpop.core.model import Model, Params
from jaxpop.core.seasons import require_seasons
from jaxpop.numerics.compiling import BRIEF, STEPWISE
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.threads import cores, in_this_precision
from jaxpop.status import Status

_FEW = 256  # up to so many points are solved from Python, by the kernels of single calls
_MANY = 2048  # among more, some will probably need a third level
_CHUNK = 256
_COHORTS, _MOST_LANES = 192, 32  # side by side on a CPU. More leave the cache, and more points wait for the slowest
_MOST_PERIODS = 2000  # a longer life would hold up the other lanes, and is solved apart
_REACH = 0.02  # as in a Plan. It errs by a sixth of its cube, which is well within what a sweep accepts
# The finer of two meshes that differ by this much errs by half of it at most, and mostly by far less.
_ACCEPTED_DIFFERENCE = (1e-5, 1e-3)  # in float64 and in float32
_SMALL_GAIN = 0.1  # a logarithm of R0
_POINTS_AN_ANCHOR, _MOST_ANCHORS = 16, 1024  # more anchors give closer guesses, but are solved on one core
_NEEDS_ROOM = Status.TOO_MANY_STEPS  # marks a point with more jumps or a longer life than a batch holds
# A kernel's inputs beside the parameters, under names that no parameter can have.
_EDGES, _OCCASIONS, _ROOT, _IS_RATE = "mesh edges", "mesh occasions", "the root", "is rate"

Statuses = Int[np.ndarray, " point"]


class _Task(NamedTuple):
    plan: Plan
    outputs: tuple[str, ...]
    wrt: tuple[str, ...]
    accepted: float  # the difference between two meshes
    growth_rates: Skeleton | None = None  # to guess from


def _meshes(plan: Plan, base: Params, varied: Params) -> dict[str, Array]:
    mesh, status = jax.vmap(lambda own: growth.first_mesh(plan, base | own))(varied)
    return {_EDGES: mesh.edges, _OCCASIONS: mesh.occasion, "status": status}


def _parameters(base: Params, own: Params) -> Params:
    return {name: own.get(name, value) for name, value in base.items()}


def _solutions(static: tuple[Plan, int], base: Params, varied: Params) -> dict[str, Array]:
    def point(own: Params) -> Solution:
        mesh = Mesh(own[_EDGES], own[_OCCASIONS].astype(int))
        return growth.on_level(static, _parameters(base, own), mesh, own[_ROOT], own[_IS_RATE] != 0)

    return jax.vmap(point)(varied)._asdict()


def _slopes(static: tuple[Plan, int, tuple[str, ...]], base: Params, varied: Params) -> dict[str, Array]:
    def point(own: Params) -> Float[Array, " name"]:
        return growth.slopes(static, _parameters(base, own), own[_ROOT], own[_IS_RATE] != 0)

    return {"slopes": jax.vmap(point)(varied)}


def _kernel(plan: Plan, base: Params, level: int, wrt: tuple[str, ...] = ()) -> Kernel:
    """That of the solutions on a level, or with `wrt` that of their slopes."""
    cohorts = cohort_count(plan.model, plan.spans * LEVELS[level].parts * LEVELS[level].nodes)
    lanes = int(np.clip(_COHORTS // max(cohorts, 1), 1, _MOST_LANES))
    function, static = (_slopes, (plan, level, wrt)) if wrt else (_solutions, (plan, level))
    return Kernel(function, static, lanes, base, blocks=_CHUNK // lanes, effort=STEPWISE)


def _named(
    found: dict[bool, Solution], slopes: Mapping[bool, Float[np.ndarray, "*point name"]], outputs: tuple[str, ...]
) -> Results:
    values, status = demography.results(found, outputs)
    for is_rate, name in zip((False, True), demography.OUTPUTS, strict=False):
        if name in values and slopes:
            values[f"{name}_sensitivity"] = slopes[is_rate]
    return {name: np.array(each) for name, each in (*values.items(), ("status", status))}


def _with_meshes(plan: Plan, base: Params, varied: Values, run: Run) -> tuple[Values, Statuses]:
    """The points with their first meshes, and the status of those."""
    meshes = run(Kernel(_meshes, plan, _MOST_LANES, base, effort=BRIEF), varied)
    return varied | {name: meshes[name] for name in (_EDGES, _OCCASIONS)}, meshes["status"]


def _starting_from(points: Values, roots: Float[np.ndarray, " point"], is_rate: bool) -> Values:
    return points | {_ROOT: roots, _IS_RATE: np.full(roots.size, is_rate)}


def _compile_ahead(plan: Plan, base: Params, pilot: Values, levels: int) -> None:
    """On other threads, for a point that fails at once."""
    no_mesh = {_EDGES: np.full((1, plan.spans + 1), np.nan), _OCCASIONS: np.zeros((1, plan.spans))}
    point = _starting_from(some(pilot, np.arange(1)) | no_mesh, np.zeros(1), is_rate=False)
    compilers = ThreadPoolExecutor(cores())
    for level in range(levels):
        compilers.submit(in_this_precision(_kernel(plan, base, level)), point)
    compilers.shutdown(wait=False)


def _growth_rate_skeleton(plan: Plan, base: Params, sample: Values, size: int) -> Skeleton:
    """Rough growth rates at some points. A search takes about five trials from zero, and two from these."""
    ranks = Ranks.of(sample)
    anchors = some(sample, spread_out(ranks(sample), min(size // _POINTS_AN_ANCHOR, _MOST_ANCHORS)))
    points, _ = _with_meshes(plan, base, anchors, run_here)
    roots = _kernel(plan, base, 0)(_starting_from(points, np.zeros(count_of(anchors)), is_rate=True))["root"]
    return Skeleton.of(ranks, Anchors.of_numbers(ranks(anchors), roots))


def _guesses(task: _Task, points: Values, offspring: Solution | None) -> Float[np.ndarray, " point"]:
    """At the growth rates, or NaN. Near R0 = 1 a generation time needs one that was sought from zero."""
    assert task.growth_rates
    expected = task.growth_rates.nearest(points)
    is_small = offspring is not None and abs(offspring.root) < _SMALL_GAIN
    return np.where(expected.trusted & np.logical_not(is_small), expected.states[:, 0, 0], np.nan)


def _of_one_kind(
    task: _Task, base: Params, points: Values, status: Statuses, is_rate: bool, offspring: Solution | None, run: Run
) -> tuple[Solution, Float[np.ndarray, "point name"]]:
    """Growth rates, or else R0. `offspring` is R0, if that has been found already."""

    def solve(level: int, rows: Int[np.ndarray, " row"], start: Float[np.ndarray, " row"], *wrt: str) -> Results:
        return run(_kernel(task.plan, base, level, wrt), _starting_from(some(points, rows), start, is_rate))

    guesses = _guesses(task, points, offspring) if is_rate else np.full(status.size, np.nan)
    goal = Goal(is_rate, task.accepted, refinement.level_count(task.plan))
    solution, found_on = refinement.refined(lambda *each: Solution(**solve(*each)), status, goal, guesses)
    slopes, has_slopes = np.full((status.size, len(task.wrt)), np.nan), np.isfinite(solution.root) & bool(task.wrt)
    for level in np.unique(found_on[has_slopes]).tolist():
        rows = np.flatnonzero(has_slopes & (found_on == level))
        slopes[rows] = solve(level, rows, solution.root[rows], *task.wrt)["slopes"]
    # Where the finest meshes gave roots and disagreed, they would do so again for the point alone.
    has_no_root = (solution.status == Status.INACCURATE) & np.isnan(solution.last_step)
    return solution._replace(status=np.where(has_no_root, _NEEDS_ROOM, solution.status)), slopes


def _together(task: _Task, base: Params, varied: Values, run: Run) -> Results:
    points, status = _with_meshes(task.plan, base, varied, run)
    found, slopes = dict[bool, Solution](), {}
    for is_rate in demography.kinds_for(task.outputs):
        found[is_rate], slopes[is_rate] = _of_one_kind(task, base, points, status, is_rate, found.get(False), run)
    return _named(found, slopes if task.wrt else {}, task.outputs)


def _covering(plans: list[Plan]) -> Plan:
    rooms = np.max([each.room for each in plans], 0).tolist()
    return plans[0]._replace(room=Room(*rooms), spans=max(each.spans for each in plans))


def _alone(task: _Task, params: Params) -> Results:
    model, kinds = task.plan.model, demography.kinds_for(task.outputs)
    solved = {kind: demography.solved(model, params, kind, task.plan, task.accepted) for kind in kinds}
    if any(each.solution.status == Status.INACCURATE for each in solved.values()):
        # The point may have more jumps than the arrays hold.
        roomier = _covering([task.plan, growth.plan_for(model, params)])
        if roomier != task.plan:
            return _alone(task._replace(plan=roomier), params)
    slopes = {kind: demography.slopes_of(each, params, kind, task.wrt) for kind, each in solved.items() if task.wrt}
    return _named({kind: each.solution for kind, each in solved.items()}, slopes, task.outputs)


def plan(
    model: Model, base: Params, pilot: Values, sample: Values, outputs: tuple[str, ...], wrt: tuple[str, ...], size: int
) -> Solver:
    """The arrays have room for every jump of the pilot's points. A point with more is solved on arrays of its own."""
    rows = rows_of(base, pilot)
    require_seasons(model, rows[0])
    arrays = _covering([growth.plan_for(model, params, spare=0) for params in rows])
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(outputs, ())
    dims |= {f"{name}_sensitivity": ("wrt",) for name in demography.OUTPUTS[:2] if wrt and name in outputs}
    if size <= _FEW:
        task = _Task(arrays, outputs, wrt, growth.accepted_difference())
        return Solver((each_point(partial(_alone, task), base),), dims, chunk=_FEW // 16)
    task = _Task(arrays, outputs, wrt, by_precision(*_ACCEPTED_DIFFERENCE))
    batched = task._replace(plan=arrays._replace(most_periods=_MOST_PERIODS, reach=_REACH))
    _compile_ahead(batched.plan, base, pilot, 3 if size > _MANY else 2)
    if outputs != ("R0",):
        batched = batched._replace(growth_rates=_growth_rate_skeleton(batched.plan, base, sample, size))
    singly = each_point(partial(_alone, task), base)._replace(retries=(_NEEDS_ROOM,))
    return Solver((Attempt(partial(_together, batched, base)), singly), dims, chunk=_CHUNK)
