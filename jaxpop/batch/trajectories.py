"""Trajectories across a sweep. Every point is run at two resolutions, and their difference is its error estimate."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.batch.points import Values
from jaxpop.batch.solver import Kernel, Results, Scale, Solver, rows_of
from jaxpop.core.model import Params
from jaxpop.core.validity import admissible, warn_of_initial
from jaxpop.engines import accuracy
from jaxpop.engines.accuracy import Job, Solution
from jaxpop.engines.trajectory import Method
from jaxpop.numerics.flow import HOST
from jaxpop.status import Status, first_failure

_LEVELS = (8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56, 64)
_CAREFUL_LANES = 16


class Pair(NamedTuple):
    job: Job
    fine: Method
    coarse: Method


def _results(job: Job, solution: Solution, status: Array) -> dict:
    xp = jnp if isinstance(status, Array) else np
    results = {name: xp.where(status == 0, total, np.nan).T for name, total in solution.run.totals.items()}
    for name, slopes in solution.slopes.items() if job.wrt else ():
        results[f"{name}_sensitivity"] = xp.where((status == 0)[:, None], slopes, np.nan).swapaxes(0, 1)
    return results | {"status": status}


def _kernel(pair: Pair, shared: tuple[Params, Params, Array], varied: Params) -> dict:
    job, (base, reference, allowed) = pair.job, shared
    valid = jax.vmap(lambda own: admissible(job.model, base | own))(varied)
    # An invalid point runs as a typical one, since it might otherwise never finish.
    params = base | {name: jnp.where(valid, values, reference[name]) for name, values in varied.items()}
    fine, coarse = (accuracy.solve(job, method, params, reference) for method in pair[1:])
    status = first_failure(
        (~valid, Status.INVALID_PARAMETERS),
        (fine.run.status != 0, fine.run.status),
        (~(accuracy.gap(fine, coarse, params, job) <= allowed), Status.INACCURATE),
    )
    return _results(job, fine, status)


def _padded(base: Params, varied: Values, start: int = 0) -> Params:
    dtype = jnp.result_type(float)
    return base | {
        name: np.resize(v[start : start + _CAREFUL_LANES], _CAREFUL_LANES).astype(dtype) for name, v in varied.items()
    }


def _converged(
    job: Job, base: Params, reference: Params, rtol: float, engine: str, lowest: int, varied: Values
) -> Results:
    count, parts = len(next(iter(varied.values()))), []
    valid = np.array([HOST.call(admissible, job.model, params) for params in rows_of(base, varied)])
    varied = {name: np.where(valid, values, reference[name]) for name, values in varied.items()}
    for start in range(0, count, _CAREFUL_LANES):
        solution = accuracy.converge(job, _padded(base, varied, start), reference, rtol, engine, lowest=lowest).solution
        invalid = ~np.resize(valid[start : start + _CAREFUL_LANES], _CAREFUL_LANES)
        status = first_failure((invalid, Status.INVALID_PARAMETERS), (True, solution.run.status))
        parts.append(_results(job, solution, status))
    return {name: np.concatenate([part[name] for part in parts])[:count] for name in parts[0]}


def _calibrate(
    job: Job, params: Params, reference: Params, exact: Solution, rtol: float
) -> tuple[int, int, float, int] | None:
    """The cheapest Galerkin pair that most of the pilot passes, the difference it may show, and its steps.

    The pilot's errors are known, so it shows what share of the difference is the finer run's error.
    """
    good = exact.run.status == 0
    for level in _LEVELS:
        fine, coarse = (accuracy.attempt(job, "galerkin", at, params, reference) for at in (level, round(0.6 * level)))
        errors, differences = (accuracy.gap(fine, other, params, job)[good] for other in (exact, coarse))
        if np.isfinite(errors + differences).mean() < 0.75:
            continue
        typical = np.maximum(differences, np.nanmedian(differences)) + 1e-30
        # Third order gives 0.28. Less would be trusting luck.
        share = float(np.clip(1.5 * np.nanmax(errors / typical), 0.28, 1.5))
        if np.mean(share * differences <= 0.9 * rtol) >= 0.9:
            return level, round(0.6 * level), rtol / share, int(fine.run.steps[good].max())
    return None


def plan(job: Job, base: Params, pilot: Values, rtol: float, engine: str, scale: Scale) -> Solver:
    """The pilot holds valid points only."""
    warn_of_initial(job.model, *rows_of(base, pilot))
    middle = np.argmin(sum(abs(np.argsort(np.argsort(v)) - len(v) / 2) for v in pilot.values()))
    reference = base | {name: np.asarray(values[middle], jnp.result_type(float)) for name, values in pilot.items()}
    dims: dict = dict.fromkeys(job.outputs, ("time",)) | {
        f"{name}_sensitivity": ("time", "wrt") for name in job.outputs if job.wrt
    }
    if scale is Scale.FEW:
        return Solver(None, (partial(_converged, job, base, reference, rtol, engine, 16),), dims)

    params = _padded(base, pilot)
    exact, _, method = accuracy.converge(job, params, reference, rtol, engine, most_lanes=True)
    good = exact.run.status == 0
    chosen = _calibrate(job, params, reference, exact, rtol) if method.engine == "galerkin" and good.any() else None
    resolution = method.resolution if good.any() else 32
    steps = int(exact.run.steps[good].max(initial=1000))
    fine, coarse, allowed, steps = chosen or (
        resolution,
        resolution // 2,
        rtol / accuracy.error_share(method.engine),
        steps,
    )
    # A point that needs many more steps than the pilot would hold up its whole batch, so it is done apart.
    most = 2 ** int(np.log2(16 * steps))
    pair = Pair(job, Method(method.engine, fine, most), Method(method.engine, coarse, most))
    lanes = (
        int(np.clip(2 ** round(np.log2(1280 / fine / (1 + len(job.wrt)))), 16, 128))
        if method.engine == "galerkin"
        else 4
    )
    cure = partial(_converged, job, base, reference, rtol, engine, max(fine, 16) if method.engine == "galerkin" else 16)
    return Solver(Kernel(_kernel, pair, lanes, (base, reference, allowed), blocks=2), (cure,), dims)
