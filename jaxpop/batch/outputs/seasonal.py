"""R0, the growth rate and the generation time of a seasonal model across a sweep.

Each level of mesh has its own kernel, which takes the points that the level before left in doubt.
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
from jaxpop.analysis.periodic.growth import PARTS, Plan, Solution
from jaxpop.analysis.periodic.refinement import Goal, Sketch
from jaxpop.analysis.periodic.renewal import cohort_count
from jaxpop.batch.parameters.points import Values
from jaxpop.batch.solver import Attempt, Kernel, Results, Run, Solver, count_of, each_point, rows_of, some
from jaxpop.core.model import Model, Params
from jaxpop.core.seasons import require_seasons
from jaxpop.numerics.compiling import BRIEF, STEPWISE
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.threads import in_this_precision
from jaxpop.status import Status

_FEW = 256  # up to so many points are solved from Python, by the kernels of single calls
_CHUNK = 256
_COHORTS, _MOST_LANES = 192, 32  # side by side on a CPU. More leave the cache, and more points wait for the slowest
_MOST_PERIODS = 2000  # a longer life would hold up the other lanes, and is solved apart
_EXPECTED_LEVELS = (1, 0)  # compiled on another thread, before they are needed
_FEWEST_SKETCHED = 24  # cohorts
# A kernel's inputs beside the parameters, under names that no parameter can have.
_EDGES, _OCCASIONS, _ROOT, _IS_RATE = "mesh edges", "mesh occasions", "the root", "is rate"


class _Task(NamedTuple):
    plan: Plan
    outputs: tuple[str, ...]
    wrt: tuple[str, ...]
    accepted: float  # the difference between two meshes


def _meshes(plan: Plan, base: Params, varied: Params) -> dict[str, Array]:
    first, sketch, is_nested, status = jax.vmap(lambda own: growth.meshes(plan, base | own))(varied)
    named = {_EDGES: first.edges, _OCCASIONS: first.occasion, "is_nested": is_nested, "status": status}
    return named | {"sketch_edges": sketch.edges, "sketch_occasions": sketch.occasion}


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
    lanes = int(np.clip(_COHORTS // max(cohort_count(plan.model, plan.spans * PARTS[level]), 1), 1, _MOST_LANES))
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


def _sketch(task: _Task, base: Params, varied: Values, meshes: Results, is_rate: bool, run: Run) -> Sketch | None:
    """It repays its compiling only where the work grows with the square of the spans, and those are not few."""
    plan, count = task.plan._replace(spans=task.plan.spans // 2), count_of(varied)
    if cohort_count(plan.model, plan.spans) < _FEWEST_SKETCHED:
        return None
    mesh = {_EDGES: meshes["sketch_edges"], _OCCASIONS: meshes["sketch_occasions"]}
    found = run(_kernel(plan, base, 0), varied | mesh | {_ROOT: np.zeros(count), _IS_RATE: np.full(count, is_rate)})
    return Sketch(Solution(**found), meshes["is_nested"])


def _of_one_kind(
    task: _Task, base: Params, varied: Values, meshes: Results, is_rate: bool, run: Run
) -> tuple[Solution, Float[np.ndarray, "point name"]]:
    points, status = varied | {name: meshes[name] for name in (_EDGES, _OCCASIONS)}, meshes["status"]

    def inputs(rows: Int[np.ndarray, " row"], roots: Float[np.ndarray, " row"]) -> Values:
        return some(points, rows) | {_ROOT: roots, _IS_RATE: np.full(rows.size, is_rate)}

    def on_level(level: int, rows: Int[np.ndarray, " row"], start: Float[np.ndarray, " row"]) -> Solution:
        return Solution(**run(_kernel(task.plan, base, level), inputs(rows, start)))

    goal = Goal(is_rate, task.accepted, refinement.level_count(task.plan))
    with ThreadPoolExecutor(1) as compiler:
        nothing = inputs(np.zeros(1, int), np.zeros(1)) | {_EDGES: points[_EDGES][:1] * np.nan}  # it fails at once
        for level in _EXPECTED_LEVELS:
            compiler.submit(in_this_precision(run), _kernel(task.plan, base, level), nothing)
        sketch = _sketch(task, base, varied, meshes, is_rate, run)
        solution, found_on = refinement.refined(on_level, status, goal, sketch)
    slopes, has_slopes = np.full((status.size, len(task.wrt)), np.nan), np.isfinite(solution.root) & bool(task.wrt)
    for level in np.unique(found_on[has_slopes]).tolist():
        rows = np.flatnonzero(has_slopes & (found_on == level))
        slopes[rows] = run(_kernel(task.plan, base, level, task.wrt), inputs(rows, solution.root[rows]))["slopes"]
    return solution, slopes


def _together(task: _Task, base: Params, varied: Values, run: Run) -> Results:
    meshes = run(Kernel(_meshes, task.plan, _MOST_LANES, base, effort=BRIEF), varied)
    found, slopes = {}, {}
    for kind in demography.kinds_for(task.outputs):
        found[kind], slopes[kind] = _of_one_kind(task, base, varied, meshes, kind, run)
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
    model: Model, base: Params, pilot: Values, outputs: tuple[str, ...], wrt: tuple[str, ...], size: int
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
    # The finer of two meshes that differ by this much errs by about a tenth of it, or less.
    task = _Task(arrays, outputs, wrt, by_precision(1e-5, 1e-3))
    batched = task._replace(plan=arrays._replace(most_periods=_MOST_PERIODS))
    singly = each_point(partial(_alone, task), base)._replace(retries=(Status.INACCURATE,))
    return Solver((Attempt(partial(_together, batched, base)), singly), dims, chunk=_CHUNK)
