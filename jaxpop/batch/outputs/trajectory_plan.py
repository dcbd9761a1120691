"""Plans a sweep's trajectories: a pilot chooses the engine, and the cheapest resolutions that most points pass."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from jaxpop.batch.outputs.trajectories import (
    Schedule,
    Task,
    believed_order,
    climb,
    is_smooth,
    on_schedule,
    scheduled,
    smallest,
    solution_of,
    with_care,
)
from jaxpop.batch.parameters.points import Values
from jaxpop.batch.solver import Attempt, Scale, Solver, count_of, rows_of, run_here, some
from jaxpop.core.forcing import forcing_of
from jaxpop.core.model import Model, Params
from jaxpop.engines import accuracy
from jaxpop.engines.accuracy import Errors, Job, Rows, Solution
from jaxpop.engines.choice import engines_for
from jaxpop.engines.doubts import warn_of_run
from jaxpop.numerics.threads import cores, in_this_precision
from jaxpop.status import Status

# The ladders of resolutions that a pilot tries, and three from which it measures the order. If none will do, all
# are doubled.
_LADDERS = {"galerkin": ((4, 8, 12), (6, 10), (6, 12), (8, 12)), "cohorts": ((8, 12, 18, 24), (12, 18, 24), (15, 24))}
_TRIPLES = {"galerkin": (3, 6, 12), "cohorts": (8, 12, 24)}
_COARSEST, _DOUBLINGS = 4, 4
_LONGEST_LEAP = 2  # in doublings. A mesh that misses something altogether says little of what will do
_SHARED_CAPACITY = 48  # one Galerkin kernel serves the pilot for two doublings
_MANY_POINTS = {"galerkin": 4096, "cohorts": 512}  # from so many on, a smaller kernel for the coarse runs is repaid
_PILOT_TOLERANCE = 0.7  # times rtol, since the pilot does not hold the hardest point
_PASSING = 0.8  # the share of the pilot that a ladder must pass
_BELOW_TOLERANCE = 100  # differences that are so many times less than rtol are too irregular to show an order
_BEST_ORDER = 5  # of the gain from one doubling
_COST_OF_FAILING = 20  # a point that is done apart, in runs at the top of the ladder
_COST = {"galerkin": 1, "cohorts": 8}  # of one step of one element or cohort
_LASTING = 0.75  # times that, in a lasting kernel
_A_KERNEL = {"galerkin": 6e7, "cohorts": 1.6e8}  # compiling one, in those units
# The other engine is tried if a point costs more than the first of these, and the sweep more than the second.
_CHEAP, _COMPILING = 300_000, 6e8
_RIVAL_SLACK = 2  # it is given up if one run costs so many times what the first engine's points do
_CHUNK_COST = 3e7  # about a second, so that the cores finish together and an interrupted sweep loses little
_CHUNK, _CHUNK_WITH_CARE = (64, 2048), 16  # the fewest and the most points; and those of a sweep with no schedule
_STEPS_OVER_PILOT = 8  # a point that needs more would hold up its batch, so it is done apart
_HANDED_OVER = (Status.NEEDS_COHORTS, Status.TOO_MANY_STEPS)


class Rehearsal(NamedTuple):
    """How the pilot fares on one ladder. Steps are means over its points."""

    schedule: Schedule
    excess: Errors  # over what the errors may be
    steps: dict[int, float]  # at each rung
    failing_steps: float  # at the top, of the points that fail even there


class Calibration(NamedTuple):
    schedule: Schedule | None
    cost: float  # of a point, with its share of compiling. Without a schedule it is a forecast, or infinite
    refused: Rows = np.zeros(0, int)  # the points of the pilot that this engine cannot run at all


def _doubled(rungs: Iterable[int], times: int) -> tuple[int, ...]:
    return tuple(max(rung << times, _COARSEST) for rung in rungs)


def _ladders(model: Model, engine: str) -> list[tuple[int, ...]]:
    """A front may happen to split a Galerkin step within a pulse, and give a coarse run the error of a finer one."""
    needs_doubling = engine == "galerkin" and forcing_of(model)
    return [ladder for ladder in _LADDERS[engine] if not needs_doubling or ladder[1] >= 2 * ladder[0]]


def _pilot_order(task: Task, engine: str, pilot: Values, runs: dict[int, Solution], triple: tuple[int, ...]) -> float:
    """An order that three quarters of the pilot reach."""
    gaps = [np.asarray(accuracy.gap(runs[b], runs[a], task.base | pilot, task.job)) for a, b in pairwise(triple)]
    trusted = believed_order(task.job, engine)
    orders = np.where(gaps[1] < task.rtol / _BELOW_TOLERANCE, trusted, accuracy.measured_order(triple, *gaps))
    return min(float(np.quantile(orders, 0.25)), trusted)


def _rehearse(task: Task, schedule: Schedule, pilot: Values, runs: dict[int, Solution]) -> Rehearsal:
    steps = dict.fromkeys(schedule.resolutions, 0.0)

    def compute(_: str, resolution: int, rows: Rows) -> Solution:
        steps[resolution] += int(runs[resolution].run.steps[rows].sum()) / count_of(pilot)
        return accuracy.lanes_of(runs[resolution], rows)

    stricter, top = task._replace(rtol=_PILOT_TOLERANCE * task.rtol), schedule.resolutions[-1]
    excess, finest = climb(stricter, schedule, pilot, compute).error / stricter.rtol, np.asarray(runs[top].run.steps)
    most = min(_STEPS_OVER_PILOT * int(finest.max()), schedule.max_steps)
    return Rehearsal(schedule._replace(max_steps=most), excess, steps, float(np.mean(finest * ~(excess <= 1))))


def _layouts(task: Task, rehearsal: Rehearsal) -> Iterator[Calibration]:
    """A ladder in the kernels that the pilot used, and in others that fit it better but must first be compiled."""
    piloted, _, steps, failing_steps = rehearsal
    engine, ladder = piloted.engine, piloted.resolutions
    fitted = (piloted._replace(capacities=own, lasting=engine == "galerkin") for own in (ladder, ladder[1:]))
    for schedule in (piloted, *fitted):
        work = sum(smallest(schedule.capacities, rung) * count for rung, count in steps.items())
        work = work * (_LASTING if schedule.lasting else 1) + _COST_OF_FAILING * ladder[-1] * failing_steps
        new = set(schedule.capacities) - set(piloted.capacities if schedule.lasting == piloted.lasting else ())
        cost = _COST[engine] * work
        yield Calibration(schedule._replace(cost=cost), cost + len(new) * _A_KERNEL[engine] / task.size)


def _side_by_side(task: Task, schedule: Schedule, pilot: Values) -> dict[int, Solution]:
    """The runs at each resolution. The finest and the coarsest come first, so that two kernels compile at once."""
    rungs = [schedule.resolutions[-1], *schedule.resolutions[:-1]]
    with ThreadPoolExecutor(min(cores(), len(rungs))) as pool:
        results = pool.map(in_this_precision(lambda rung: run_here(scheduled(task, schedule, rung), pilot)), rungs)
        return {rung: solution_of(task.job, each) for rung, each in zip(rungs, results, strict=True)}


def _survey(task: Task, engine: str, doubling: int, max_steps: int) -> Schedule:
    """Every resolution that the pilot needs at one doubling, in kernels that are likely to serve the sweep too."""
    rungs = tuple(sorted(set(_doubled(chain(_TRIPLES[engine], *_ladders(task.job.model, engine)), doubling))))
    is_many, top = task.size >= _MANY_POINTS[engine], rungs[-1]
    if engine == "cohorts":
        return Schedule(engine, (top // 2, top) if is_many and doubling else (top,), rungs, 0, max_steps)
    if not doubling:
        return Schedule(engine, (2 * top // 3, top) if is_many else (top,), rungs, 0, max_steps, lasting=is_many)
    return Schedule(engine, (max(top, _SHARED_CAPACITY),), rungs, 0, max_steps)


def _calibrate(
    task: Task, engine: str, max_steps: int, pilot: Values, budget: float = np.inf, is_rival: bool = False
) -> Calibration:
    """The cheapest schedule that most of the pilot passes.

    No finer kernel is compiled if a point would then cost more than the budget. A rival gives up even within a run.
    """
    # Across jumps the errors of cohorts scatter widely. Room for the harder points saves compiling a kernel for them.
    doubling = first = int(engine == "cohorts" and not is_smooth(task.job.model))
    while True:
        triple = _doubled(_TRIPLES[engine], doubling)
        step_cost = _COST[engine] * triple[-1]
        affordable = int(min(_RIVAL_SLACK * budget / step_cost, max_steps)) if is_rival else max_steps
        survey = _survey(task, engine, doubling, affordable)
        runs = _side_by_side(task, survey, pilot)
        status = np.asarray(runs[triple[-1]].run.status)
        is_refused = np.isin(status, _HANDED_OVER)
        refused, kept = np.flatnonzero(is_refused), np.flatnonzero(~is_refused)
        if is_refused.mean() > (0 if is_rival else 0.5) or (doubling > first and status.all()):
            return Calibration(None, np.inf, refused)
        own, runs = some(pilot, kept), {rung: accuracy.lanes_of(solution, kept) for rung, solution in runs.items()}
        survey = survey._replace(order=_pilot_order(task, engine, own, runs, triple), max_steps=max_steps)
        ladders = [_doubled(ladder, doubling) for ladder in _ladders(task.job.model, engine)]
        tried = [_rehearse(task, survey._replace(resolutions=ladder), own, runs) for ladder in ladders]
        if passing := [each for each in tried if np.mean(each.excess <= 1) >= _PASSING]:
            layouts = chain.from_iterable(_layouts(task, each) for each in passing)
            return min(layouts, key=lambda each: each.cost)._replace(refused=refused)
        # A doubling that cannot be enough is not compiled.
        shortfall = np.quantile(np.nan_to_num(tried[-1].excess, nan=1, posinf=1), _PASSING)
        further = max(int(np.ceil(np.log2(max(shortfall, 1)) / _BEST_ORDER)), 1)
        if doubling + further > _DOUBLINGS:
            return Calibration(None, np.inf, refused)
        leap = min(further, _LONGEST_LEAP)
        if (forecast := float(step_cost * np.mean(runs[triple[-1]].run.steps)) * 4**leap) > budget:
            return Calibration(None, forecast, refused)
        doubling += leap


def _schedules(task: Task, engines: tuple[str, ...], pilot: Values) -> list[Schedule]:
    """The first solves every point. A second takes those that the first one's engine cannot run."""

    def calibrate(engine: str, points: Values = pilot, budget: float = np.inf, is_rival: bool = False) -> Calibration:
        return _calibrate(task, engine, accuracy.patience(task.job.model, engine, engines), points, budget, is_rival)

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
    warn_of_run(job.model, job.times[-1], *cases)
    middle = np.argmin(sum(abs(np.argsort(np.argsort(v)) - len(v) / 2) for v in pilot.values()))
    engines = engines_for(job.model, job.times[-1], cases, engine)
    task = Task(job, base, cases[middle], rtol, size)
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(job.outputs, ("time",))
    dims |= {f"{name}_sensitivity": ("time", "wrt") for name in job.outputs if job.wrt}
    schedules = [] if scale is Scale.FEW else _schedules(task, engines, pilot)
    for schedule in schedules[:1]:  # the first chunks would all wait for one kernel after another
        _side_by_side(task, schedule._replace(resolutions=schedule.resolutions[:2], max_steps=0), pilot)
    attempts = [Attempt(partial(on_schedule, task, schedule), _HANDED_OVER) for schedule in schedules]
    remaining = engines[engines.index(schedules[0].engine) :] if schedules else engines
    chunk = int(np.clip(_CHUNK_COST / schedules[0].cost, *_CHUNK)) if schedules else _CHUNK_WITH_CARE
    return Solver(
        (*attempts, Attempt(partial(with_care, task, remaining, schedules))), dims, chunk=1 << chunk.bit_length() - 1
    )
