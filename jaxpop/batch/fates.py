"""Fates across a sweep. The devices run and summarise; the host reads all the summaries of a chunk at once."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax.numpy as jnp
import numpy as np

from jaxpop.batch.points import Values
from jaxpop.batch.solver import Attempt, Kernel, Results, Run, Scale, Solver, rows_of, some
from jaxpop.core.model import Model, Params
from jaxpop.core.validity import warn_of_initial
from jaxpop.engines.envelope import Setting, Shared, summarise
from jaxpop.engines.fates import RESOLUTIONS, Runs, check_horizon, judge
from jaxpop.engines.trajectory import engines_for
from jaxpop.numerics.threads import in_this_precision

_CACHED = 768  # lanes times resolution that suit a CPU's cache
_LEAST_LANES, _MOST_LANES = 8, 64
_INSTANT = 1e-6  # of the horizon, for a run that is only made to compile its kernel


def _compute(run: Run, scale: Scale, setting: Setting, shared: Shared, varied: Values) -> Results:
    lanes = _LEAST_LANES if scale is Scale.FEW else int(np.clip(_CACHED // setting.capacity, _LEAST_LANES, _MOST_LANES))
    return run(Kernel(summarise, setting, lanes, shared, blocks=4, quick=True), varied)


def _solve(
    model: Model, horizon: float, base: Params, reference: Params, engine: str, scale: Scale, varied: Values, run: Run
) -> Results:
    runs = Runs(model, base, reference, horizon, partial(_compute, run, scale))
    with ThreadPoolExecutor(1) as pool:
        if scale is not Scale.FEW:
            # Every point is run at the first two resolutions, so each gets its own kernel. They compile side by side.
            runs = runs._replace(capacities=(RESOLUTIONS[0], *runs.capacities))
            brief = in_this_precision(runs._replace(horizon=_INSTANT * horizon).__call__)
            pool.submit(brief, engines_for(model, engine)[0], RESOLUTIONS[1], some(varied, np.arange(1)), np.ones(1))
        (kind, period, amplitude), status = judge(runs, engine, varied, len(next(iter(varied.values()))))
    return {"fate": kind.astype(np.int8), "period": period, "amplitude": amplitude, "status": status}


def plan(model: Model, horizon: float, base: Params, pilot: Values, engine: str, scale: Scale) -> Solver:
    """The pilot holds valid points only. Its middle one shapes the mesh, and none of it needs to be run."""
    warn_of_initial(model, *rows_of(base, pilot))
    middle = np.argmin(sum(abs(np.argsort(np.argsort(values)) - len(values) / 2) for values in pilot.values()))
    reference = base | {name: np.asarray(values[middle], jnp.result_type(float)) for name, values in pilot.items()}
    solve = partial(_solve, model, check_horizon(horizon), base, reference, engine, scale)
    return Solver(None, (Attempt(solve),), dict.fromkeys(("fate", "period", "amplitude"), ()))
