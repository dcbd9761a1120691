"""Plans a sweep's trajectories: a pilot chooses the engine, and the cheapest resolutions that most points pass."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from jaxpop.batch.outputs.trajectories import (
    MANY_POINTS,
    Schedule,
    Task,
    believed_order,
    climb,
    is_smooth,
    kernel,
    on_schedule,
    smallest,
    solution_of,
    with_care,
)
from jaxpop.batch.parameters.points import Values
from jaxpop.batch.solver import Attempt, Kernel, Scale, Solver, rows_of, run_here, some
from jaxpop.core.model import Params
from jaxpop.core.validity import warn_of_initial
from jaxpop.engines import accuracy
from jaxpop.engines.accuracy import Errors, Job, Rows, Solution
from jaxpop.engines.choice import engines_for
from jaxpop.engines.runaway import warn_of_runaway
from jaxpop.numerics.threads import cores, in_this_precision
from jaxpop.status import Status

# The ladders of resolutions that a pilot tries, and three from which it measures the order. If none will do, all
# are doubled.
_LADDERS = {"galerkin": ((4, 8, 12), (6, 10), (6, 12), (8, 12)), "cohorts": ((8, 12, 18, 24), (12, 18, 24), (15, 24))}
_TRIPLES = {"galerkin": (4, 6, 12), "cohorts": (8, 12, 24)}
_DOUBLINGS = 4
_PILOT_TOLERANCE = 0.7  # times rtol, since the pilot does not hold the hardest point
_PASSING = 0.8  # the share of the pilot that a ladder must pass
_BELOW_TOLERANCE = 100  # differences that are so many times less than rtol are too irregular to show an order
_BEST_ORDER = 5  # of the gain from one doubling
_COST_OF_FAILING = 20  # a point that is done apart, in runs at the top of the ladder
_COST = {"galerkin": 1, "cohorts": 5}  # of one step of one element or cohort
# In those units. The other engine is tried if a point costs more than the first, and the sweep more than the second.
_CHEAP, _COMPILING = 300_000, 6e8
_RIVAL_SLACK = 2  # it is given up if one run costs so many times what the first engine's points do
_CHUNK_COST = 3e7  # about half a second, so that the cores finish together and an interrupted sweep loses little
_CHUNK, _CHUNK_WITH_CARE = (64, 2048), 16  # the fewest and the most points; and those of a sweep with no schedule
_STEPS_OVER_PILOT = 8  # a point that needs more would hold up its batch, so it is done apart
_HANDED_OVER = (Status.NEEDS_COHORTS, Status.TOO_MANY_STEPS)


def _pilot_order(task: Task, engine: str, pilot: Values, runs: dict[int, Solution], triple: list[int]) -> float:
    """An order that three quarters of the pilot reach."""
    gaps = [np.asarray(accuracy.gap(runs[b], runs[a], task.base | pilot, task.job)) for a, b in pairwise(triple)]
    trusted = believed_order(task.job.model, engine)
    orders = np.where(gaps[1] < task.rtol / _BELOW_TOLERANCE, trusted, accuracy.measured_order(triple, *gaps))
    return min(float(np.quantile(orders, 0.25)), trusted)


def _rehearse(task: Task, schedule: Schedule, pilot: Values, runs: dict[int, Solution]) -> tuple[Schedule, Errors]:
    """The schedule with its cost for each point, and the pilot's errors over what they may be."""
    work = []

    def compute(_: str, resolution: int, rows: Rows) -> Solution:
        work.append(smallest(schedule.capacities, resolution) * int(runs[resolution].run.steps[rows].sum()))
        return accuracy.lanes_of(runs[resolution], rows)

    stricter = task._replace(rtol=_PILOT_TOLERANCE * task.rtol)
    excess = climb(stricter, schedule, pilot, compute).error / stricter.rtol
    finest = np.asarray(runs[schedule.resolutions[-1]].run.steps)
    work.append(_COST_OF_FAILING * max(schedule.capacities) * finest[~(excess <= 1)].sum())
    cost = float(_COST[schedule.engine] * sum(work) / excess.size)
    most = min(_STEPS_OVER_PILOT * int(finest.max()), schedule.max_steps)
    return schedule._replace(max_steps=most, cost=cost), excess


def _pilot_runs(task: Task, kernels: dict[int, Kernel], pilot: Values) -> dict[int, Solution]:
    """Side by side, the finest and the coarsest first, so that two kernels are also compiled side by side."""
    rungs = [max(kernels), *sorted(kernels)[:-1]]
    with ThreadPoolExecutor(min(cores(), len(rungs))) as pool:
        results = pool.map(in_this_precision(lambda rung: run_here(kernels[rung], pilot)), rungs)
        return {rung: solution_of(task.job, each) for rung, each in zip(rungs, results, strict=True)}


class Calibration(NamedTuple):
    schedule: Schedule | None
    refused: Rows  # the points of the pilot that this engine cannot run at all
    cost: float = np.inf  # of a point. Without a schedule it is a forecast, or infinite if none can be found


def _calibrate(
    task: Task, engine: str, max_steps: int, pilot: Values, scale: Scale, budget: float = np.inf, is_rival: bool = False
) -> Calibration:
    """The cheapest schedule that most of the pilot passes.

    No finer kernel is compiled if a point would then cost more than the budget. A rival gives up even within a run.
    """
    # Across jumps the errors of cohorts scatter widely. Room for the harder points saves compiling a kernel for them.
    doubling = first = int(engine == "cohorts" and not is_smooth(task.job.model))
    while doubling <= _DOUBLINGS:
        ladders = [tuple(rung << doubling for rung in ladder) for ladder in _LADDERS[engine]]
        triple = [rung << doubling for rung in _TRIPLES[engine]]
        has_two_kernels = (engine == "galerkin" or doubling > 0) and task.size >= MANY_POINTS[engine]
        capacities = tuple(triple[1:] if has_two_kernels else triple[2:])
        rungs = {*triple, *chain(*ladders)}
        step_cost = _COST[engine] * triple[-1]
        affordable = int(min(_RIVAL_SLACK * budget / step_cost, max_steps)) if is_rival else max_steps
        kernels = {rung: kernel(task, engine, smallest(capacities, rung), rung, affordable) for rung in rungs}
        runs = _pilot_runs(task, kernels, pilot)
        status = np.asarray(runs[triple[-1]].run.status)
        is_refused = np.isin(status, _HANDED_OVER)
        if is_refused.mean() > (0 if is_rival else 0.5) or (doubling > first and status.all()):
            break
        kept = np.flatnonzero(~is_refused)
        own, runs = some(pilot, kept), {rung: accuracy.lanes_of(solution, kept) for rung, solution in runs.items()}
        order = _pilot_order(task, engine, own, runs, triple)
        # Only a vast sweep repays further kernels, whose arrays are no larger than its ladder needs.
        is_fitted = scale is Scale.VAST and engine == "galerkin"
        tried = [
            _rehearse(task, Schedule(engine, ladder if is_fitted else capacities, ladder, order, max_steps), own, runs)
            for ladder in ladders
        ]
        if passing := [schedule for schedule, excess in tried if np.mean(excess <= 1) >= _PASSING]:
            best = min(passing, key=lambda schedule: schedule.cost)
            return Calibration(best, np.flatnonzero(is_refused), best.cost)
        # A doubling that cannot be enough is not compiled.
        shortfall = np.quantile(np.nan_to_num(tried[-1][1], nan=1, posinf=1), _PASSING)
        further = max(int(np.ceil(np.log2(max(shortfall, 1)) / _BEST_ORDER)), 1)
        doubling += further
        forecast = float(step_cost * np.mean(runs[triple[-1]].run.steps)) * 4**further  # of one run
        if forecast > budget and doubling <= _DOUBLINGS:
            return Calibration(None, np.flatnonzero(is_refused), forecast)
    return Calibration(None, np.flatnonzero(is_refused))


def _schedules(task: Task, engines: tuple[str, ...], pilot: Values, scale: Scale) -> list[Schedule]:
    """The first solves every point. A second takes those that the first one's engine cannot run."""

    def calibrate(engine: str, points: Values = pilot, budget: float = np.inf, is_rival: bool = False) -> Calibration:
        return _calibrate(
            task, engine, accuracy.patience(task.job.model, engine, engines), points, scale, budget, is_rival
        )

    cheap = max(_CHEAP, _COMPILING / task.size) if len(engines) > 1 else np.inf
    first, second = calibrate(engines[0], budget=cheap), None
    if first.cost > cheap:
        is_rival = first.schedule is not None and not first.refused.size
        second = calibrate(engines[1], pilot, first.cost if is_rival else np.inf, is_rival)
        if not first.schedule and first.cost < second.cost:
            first = calibrate(engines[0], budget=second.cost)
        if second.cost < first.cost or not first.schedule:
            first, second = second, None
    elif first.refused.size and len(engines) > 1:
        second = calibrate(engines[1], some(pilot, first.refused))
    return [each.schedule for each in (first, second) if each and each.schedule]


def plan(job: Job, base: Params, pilot: Values, rtol: float, engine: str, size: int, scale: Scale) -> Solver:
    """The pilot holds valid points only."""
    cases = rows_of(base, pilot)
    warn_of_initial(job.model, *cases)
    warn_of_runaway(job.model, job.times[-1], *cases)
    middle = np.argmin(sum(abs(np.argsort(np.argsort(v)) - len(v) / 2) for v in pilot.values()))
    engines = engines_for(job.model, job.times[-1], cases, engine)
    task = Task(job, base, cases[middle], rtol, size)
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(job.outputs, ("time",))
    dims |= {f"{name}_sensitivity": ("time", "wrt") for name in job.outputs if job.wrt}
    schedules = [] if scale is Scale.FEW else _schedules(task, engines, pilot, scale)
    attempts = [Attempt(partial(on_schedule, task, schedule), _HANDED_OVER) for schedule in schedules]
    remaining = engines[engines.index(schedules[0].engine) :] if schedules else engines
    chunk = int(np.clip(_CHUNK_COST / schedules[0].cost, *_CHUNK)) if schedules else _CHUNK_WITH_CARE
    return Solver(
        (*attempts, Attempt(partial(with_care, task, remaining, schedules))), dims, chunk=1 << chunk.bit_length() - 1
    )
