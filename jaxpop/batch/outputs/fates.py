"""Fates across a sweep. The devices run and summarise; the host reads all the summaries of a chunk at once."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from jaxpop.batch.parameters.points import Values
from jaxpop.batch.solver import Attempt, Kernel, Results, Run, Scale, Solver, count_of, rows_of, some
from jaxpop.core.model import Model, Params
from jaxpop.engines.choice import prepare
from jaxpop.engines.doubts import warn_of_run
from jaxpop.engines.envelope import Setting, Shared, summarise
from jaxpop.engines.fates import RESOLUTIONS, Runs, check_horizon, judge
from jaxpop.numerics.compiling import STEPWISE
from jaxpop.numerics.threads import in_this_precision

_CACHED = 384  # lanes times resolution that suit a CPU's cache
_LEAST_LANES, _MOST_LANES = 8, 64
_RUNS_FOR_OWN_KERNEL = 32  # at one resolution. Fewer take a larger kernel that others share, and leave part of it idle
_CHUNK = 512  # points: seconds of work, so that even a small sweep keeps several cores busy
_INSTANT = 1e-6  # of the horizon, for a run that is only made to compile its kernel


def _compute(run: Run, scale: Scale, setting: Setting, shared: Shared, varied: Values) -> Results:
    resolution = int(shared.resolution)
    if scale is not Scale.FEW and (resolution <= RESOLUTIONS[1] or count_of(varied) >= _RUNS_FOR_OWN_KERNEL):
        setting = setting._replace(capacity=resolution, lasting=True)
    lanes = _LEAST_LANES if scale is Scale.FEW else int(np.clip(_CACHED // setting.capacity, _LEAST_LANES, _MOST_LANES))
    return run(Kernel(summarise, setting, lanes, shared, blocks=4, effort=STEPWISE), varied)


def _solve(
    model: Model,
    horizon: float,
    base: Params,
    reference: Params,
    engines: tuple[str, ...],
    scale: Scale,
    varied: Values,
    run: Run,
) -> Results:
    runs = Runs(model, engines, base, reference, horizon, partial(_compute, run, scale))
    with ThreadPoolExecutor(1) as pool:
        if scale is not Scale.FEW:
            # Every point is run at the first two resolutions, so each gets its own kernel. They compile side by side.
            brief = in_this_precision(runs._replace(horizon=_INSTANT * horizon).__call__)
            pool.submit(brief, engines[0], RESOLUTIONS[1], some(varied, np.arange(1)), np.ones(1))
        (kind, period, amplitude), status = judge(runs, varied, count_of(varied))
    return {"fate": kind.astype(np.int8), "period": period, "amplitude": amplitude, "status": status}


def plan(model: Model, horizon: float, base: Params, pilot: Values, engine: str, scale: Scale) -> Solver:
    """The pilot holds valid points only. Its middle one shapes the mesh, and none of it needs to be run."""
    cases = rows_of(base, pilot)
    warn_of_run(model, horizon, *cases)
    middle = np.argmin(sum(abs(np.argsort(np.argsort(values)) - len(values) / 2) for values in pilot.values()))
    model, engines = prepare(model, check_horizon(horizon), cases, engine, rough=True)
    solve = partial(_solve, model, horizon, base, cases[middle], engines, scale)
    return Solver((Attempt(solve),), dict.fromkeys(("fate", "period", "amplitude"), ()), chunk=_CHUNK)
