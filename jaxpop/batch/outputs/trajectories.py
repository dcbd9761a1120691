"""Trajectories across a sweep. Every point is run at two resolutions, and their difference is its error estimate.

The resolution is an argument of the kernel, so one compiled kernel serves the pilot, the runs and their checks. Points
that fail are taken up a ladder of their own, in narrower batches.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.batch.parameters.points import Values
from jaxpop.batch.solver import Kernel, Results, Run, count_of, some
from jaxpop.core.forcing import forcing_of
from jaxpop.core.model import Model, Params
from jaxpop.core.validity import admissible
from jaxpop.engines import accuracy, trajectory
from jaxpop.engines.accuracy import Converged, Job, Rows, Solution
from jaxpop.engines.trajectory import Method
from jaxpop.numerics.compiling import STEPWISE
from jaxpop.status import Status, first_failure

_CACHED = {"galerkin": 768, "cohorts": 1024}  # lanes times capacity that suit a CPU's cache
_LANES = (8, 64)  # fewer fill no vector register, and take twice as long a point. More wait too long for the slowest
_FINEST_BATCHED = 192  # capacity. Larger kernels serve a hard point or two


class Setting(NamedTuple):
    """What is fixed when the kernel is compiled."""

    job: Job
    engine: str
    capacity: int
    lasting: bool


class Task(NamedTuple):
    job: Job
    base: Params
    reference: Params  # typical values, which shape the mesh of an infinite range
    rtol: float
    size: int = 0  # the number of points


class Schedule(NamedTuple):
    """How most points are solved."""

    engine: str
    capacities: tuple[int, ...]  # each has a kernel. A run takes the smallest that holds it
    resolutions: tuple[int, ...]
    order: float  # as the pilot measured it
    max_steps: int
    lasting: bool = False  # as for a `Method`
    cost: float = 0.0  # of a point


def smallest(capacities: tuple[int, ...], resolution: int) -> int:
    return min(capacity for capacity in capacities if capacity >= resolution)


def _kernel(setting: Setting, shared: tuple[Params, Params, Array, Array], varied: Params) -> dict:
    (job, engine, capacity, lasting), (base, reference, resolution, max_steps) = setting, shared
    valid = jax.vmap(lambda own: admissible(job.model, base | own))(varied)
    # An invalid point runs as a typical one, since it might otherwise never finish.
    params = base | {name: jnp.where(valid, values, reference[name]) for name, values in varied.items()}
    method = Method(engine, capacity, max_steps, lasting=lasting)  # type: ignore[arg-type]
    solution = accuracy.solve(job, method, params, reference, None, resolution)
    status = first_failure((~valid, Status.INVALID_PARAMETERS), (True, solution.run.status))
    return _by_point(job, solution) | {"status": status, "steps taken": solution.run.steps + 0 * status}


def _by_point(job: Job, solution: Solution) -> dict:
    slopes = {f"{name}_sensitivity": own.swapaxes(0, 1) for name, own in solution.slopes.items() if job.wrt}
    return {name: total.T for name, total in solution.run.totals.items()} | slopes


def kernel(task: Task, engine: str, capacity: int, resolution: int, max_steps: int, lasting: bool = False) -> Kernel:
    lanes = 2 ** int(np.log2(np.clip(_CACHED[engine] / capacity / (1 + len(task.job.wrt)), *_LANES)))
    lanes = 1 if capacity > _FINEST_BATCHED else _LANES[0] if accuracy.has_many_breaks(task.job.model) else lanes
    shared = (task.base, task.reference, np.int32(resolution), np.float32(max_steps))
    return Kernel(_kernel, Setting(task.job, engine, capacity, lasting), lanes, shared, blocks=4, effort=STEPWISE)


def scheduled(task: Task, schedule: Schedule, resolution: int) -> Kernel:
    capacity = smallest(schedule.capacities, resolution)
    return kernel(task, schedule.engine, capacity, resolution, schedule.max_steps, schedule.lasting)


def solution_of(job: Job, results: Results) -> Solution:
    totals = {name: results[name].T for name in job.outputs}
    slopes = {name: results[f"{name}_sensitivity"].swapaxes(0, 1) for name in job.outputs if job.wrt}
    return Solution(trajectory.Run(totals, {}, results["steps taken"], results["status"]), slopes)  # type: ignore[arg-type]


def _results(job: Job, solution: Solution) -> Results:
    status = np.asarray(solution.run.status)
    found = _by_point(job, solution).items()
    return {name: np.where((status == 0).reshape(-1, *[1] * (own.ndim - 1)), own, np.nan) for name, own in found} | {
        "status": status
    }


def is_smooth(model: Model) -> bool:
    return not any(model.breaks.values()) and not any(each.each for each in model.thresholds.values())


def believed_order(job: Job, engine: str) -> float:
    """The highest that is believed, given that the pilot showed it."""
    if engine == "galerkin" and forcing_of(job.model):
        return 1.0  # a short season of births leaves a narrow cohort, whose error falls irregularly
    if is_smooth(job.model):
        return 2.5 if engine == "galerkin" else 3.0
    # Jumps make either engine of order 2. A total whose weight jumps also errs irregularly, as a front passes there.
    return 2.0 if engine == "cohorts" or job.outputs == ("P",) else 1.7


def climb(task: Task, schedule: Schedule, varied: Values, compute: Callable[[str, int, Rows], Solution]) -> Converged:
    orders = accuracy.Orders(schedule.order, believed_order(task.job, schedule.engine))
    ladders = {schedule.engine: schedule.resolutions}
    return accuracy.refine(task.job, task.base | varied, count_of(varied), task.rtol, ladders, compute, orders)


def on_schedule(task: Task, schedule: Schedule, varied: Values, run: Run) -> Results:
    def compute(_: str, resolution: int, rows: Rows) -> Solution:
        return solution_of(task.job, run(scheduled(task, schedule, resolution), some(varied, rows)))

    return _results(task.job, climb(task, schedule, varied, compute).solution)


def with_care(task: Task, engines: tuple[str, ...], schedules: list[Schedule], varied: Values, run: Run) -> Results:
    """Each point as `simulate` would solve it, in the kernels of the schedules for as long as they are large enough."""
    model = task.job.model

    def compute(engine: str, resolution: int, rows: Rows) -> Solution:
        compiled = {size: each.lasting for each in schedules if each.engine == engine for size in each.capacities}
        capacity = smallest((*compiled, accuracy.capacity_for(model, engine, resolution)), resolution)
        steps = accuracy.patience(model, engine, engines)
        own = kernel(task, engine, capacity, resolution, steps, compiled.get(capacity, False))
        return solution_of(task.job, run(own, some(varied, rows)))

    ladders = {engine: accuracy.ladder(model, engine) for engine in engines}
    found = accuracy.refine(task.job, task.base | varied, count_of(varied), task.rtol, ladders, compute)
    return _results(task.job, found.solution)
