"""Checks what a sweep is asked for, and has a pilot sample choose how to solve it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpop.batch.outputs import demography, fates, steady_plan, steady_states, trajectory_plan
from jaxpop.batch.outputs.reductions import REDUCTIONS, reduced
from jaxpop.batch.parameters.points import Points
from jaxpop.batch.solver import Scale, Solver, rows_of
from jaxpop.core.model import Model, Params
from jaxpop.core.peaks import with_shoulders
from jaxpop.core.validity import admissible, check_values, require_autonomous
from jaxpop.engines.accuracy import Job
from jaxpop.engines.simulation import make_job
from jaxpop.errors import InputError, suggest
from jaxpop.numerics.flow import HOST

OUTPUTS = (*demography.OUTPUTS, *steady_states.OUTPUTS, "cycles", "trajectory", "fate")
PILOT_SIZE = 16
SAMPLE_SIZE = 16_384  # points at random, among which the anchors of equilibria are chosen
_SAMPLED_FOR_PEAKS = 256
FEW_RUNS = 32  # up to so many points are simulated as single calls would, sooner than a pilot chooses how
_VAST = 1_000_000  # points, beyond which compiling the count of roots in full is repaid
MOST_SLOTS = 100  # the largest max_equilibria


@dataclass(frozen=True)
class Request:
    """Everything but the points. It is hashable, so that asking again reuses the plan and the compiled code."""

    model: Model
    base: tuple[tuple[str, float], ...]
    outputs: tuple[str, ...]
    wrt: tuple[str, ...]
    job: Job | None
    rtol: float
    engine: str
    max_equilibria: int | None
    reduce: tuple[str, ...] = ()

    @property
    def least_values(self) -> int:
        """How many numbers a point gives at least, which is known before any pilot."""
        steady = len(self.model.outputs) if set(steady_states.OUTPUTS) & set(self.outputs) else 0
        count = len({"R0", "growth_rate"} & set(self.outputs)) + steady
        if self.job and "trajectory" in self.outputs:
            count += len(self.job.outputs) * len(self.reduce or self.job.times)
        return max(count * (1 + len(self.wrt)), 1)


def _names(given: str | Sequence[str], key: str, known: Sequence[str]) -> tuple[str, ...]:
    if not isinstance(given, Iterable):
        raise InputError(f"{key}: {given!r} cannot be used. Give a list of names from: {', '.join(known)}.")
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if name not in known:
            raise InputError(f"{key}: there is no '{name}'. {suggest(str(name), known)}")
    return tuple(dict.fromkeys(names))


def make_request(
    model: Model,
    base: Params,
    outputs: str | Sequence[str],
    wrt: str | Sequence[str],
    times: ArrayLike | None,
    rtol: float,
    totals: Sequence[str] | None,
    engine: str,
    max_equilibria: int | None,
    reduce: str | Sequence[str] = (),
) -> Request:
    outputs, wrt = _names(outputs, "outputs", OUTPUTS), _names(wrt, "wrt", list(model.params))
    if not outputs:
        raise InputError(f"outputs: nothing is asked for. Choose from: {', '.join(OUTPUTS)}.")
    for name in wrt:
        if not np.isfinite(base[name]):
            raise InputError(f"wrt: '{name}' is infinite, so nothing has a derivative by it. Leave it out.")
    if max_equilibria is not None and not (isinstance(max_equilibria, int) and 1 <= max_equilibria <= MOST_SLOTS):
        raise InputError(
            f"max_equilibria: {max_equilibria!r} is out of range. Give a whole number from 1 to {MOST_SLOTS}."
        )
    reduce = _names(reduce, "reduce", REDUCTIONS)
    if reduce and "trajectory" not in outputs:
        raise InputError("reduce: this applies to trajectories. Add 'trajectory' to outputs, or leave reduce out.")
    simulated = {"trajectory", "fate"} & set(outputs)
    if simulated and times is None:
        raise InputError(f"times: the output '{min(simulated)}' needs them. In a study, add [simulate] with times.")
    if set(outputs) - simulated - ({*demography.OUTPUTS, "cycles"} if model.period else set()):
        require_autonomous(model)
    job = make_job(model, times, totals, rtol, engine)._replace(wrt=wrt) if simulated else None
    return Request(
        model,
        tuple((name, float(value)) for name, value in base.items()),
        outputs,
        wrt,
        job,
        rtol,
        engine,
        max_equilibria,
        reduce,
    )


def plan(request: Request, points: Points) -> tuple[Solver, ...]:
    drawn = np.sort(np.random.default_rng(0).choice(points.size, min(SAMPLE_SIZE, points.size), replace=False))
    samples = (points.pilot(PILOT_SIZE), points.values(drawn))
    frozen = tuple(tuple((name, values.tobytes()) for name, values in each.items()) for each in samples)
    return _plan(request, frozen, points.size, jnp.result_type(float))


@lru_cache(maxsize=16)
def _plan(request: Request, samples: tuple, size: int, dtype: np.dtype) -> tuple[Solver, ...]:
    model, outputs, wrt, job = request.model, request.outputs, request.wrt, request.job
    base = {name: np.asarray(value, dtype) for name, value in request.base}
    pilot, sample = ({name: np.frombuffer(values) for name, values in each} for each in samples)
    sample = {name: np.append(pilot[name], values) for name, values in sample.items()}  # with the extremes
    every = max(len(next(iter(sample.values()))) // _SAMPLED_FOR_PEAKS, 1)
    model = with_shoulders(model, base | {name: np.append(pilot[name], x[::every]) for name, x in sample.items()})
    job = job and job._replace(model=model)
    rows = rows_of(base, pilot)
    valid = np.array([HOST.call(admissible, model, params) for params in rows])
    if valid.any():
        pilot = {name: values[valid] for name, values in pilot.items()}
    else:  # the study's own values are the next best guide, and if they are no good either, this says why
        check_values(model, base)
        pilot = {name: np.array([base[name]], float) for name in pilot}

    of_runs = Scale.FEW if size <= FEW_RUNS else Scale.MANY
    of_roots = Scale.MANY if size <= _VAST else Scale.VAST
    solvers = []
    linear = tuple(name for name in demography.OUTPUTS if name in outputs)
    if linear and model.period:
        from jaxpop.batch.outputs import seasonal

        solvers.append(seasonal.plan(model, base, pilot, sample, linear, wrt, size))
    elif linear:
        solvers.append(demography.plan(model, base, pilot, linear, wrt))
    if set(steady_states.OUTPUTS) & set(outputs):
        task = steady_states.Task(model.steady, wrt, "stability" in outputs, request.max_equilibria or 0)
        solvers.append(steady_plan.plan(task, base, pilot, sample, size, of_roots))
    if "cycles" in outputs:
        from jaxpop.batch.outputs import cycles

        solvers.append(cycles.plan(model, base, pilot, wrt))
    if job and "trajectory" in outputs:
        solver = trajectory_plan.plan(job, base, pilot, request.rtol, request.engine, size, of_runs)
        solvers.append(reduced(solver, job, request.reduce) if request.reduce else solver)
    if job and "fate" in outputs:
        solvers.append(fates.plan(model, job.times[-1], base, pilot, request.engine, of_runs))
    return tuple(solvers)
