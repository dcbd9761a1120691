"""Chooses the engine and the resolution that meet a tolerance, by comparing runs."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.core.geometry import ties
from jaxpop.core.model import Model, Params
from jaxpop.engines.trajectory import MAX_STEPS, Method, Run, as_lanes, run
from jaxpop.numerics.flow import AnyArray, array_library, quick_compile
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.tracing import to_numpy, with_sensitivities
from jaxpop.status import Status, first_failure

MAX_RESOLUTION = 1024
_CAPACITIES = (64, 256, MAX_RESOLUTION)
# Stiff or sliver-ridden runs are better left to the cohort engine than finished.
_GALERKIN_PATIENCE = 150_000


class Job(NamedTuple):
    """What is asked of a simulation, apart from its parameters. It is hashable, to key compiled code."""

    model: Model
    outputs: tuple[str, ...]
    times: tuple[float, ...]
    wrt: tuple[str, ...] = ()


class Solution(NamedTuple):
    """A Run, with the derivatives of its totals as (time, lane, wrt)."""

    run: Run
    slopes: dict[str, Array]


class Converged(NamedTuple):
    solution: Solution
    error: AnyArray
    method: Method  # the last that was needed


def solve(
    job: Job, method: Method, params: Params, reference: Params, points: Any = None, resolution: Any = None
) -> Solution:
    """Traced, with no error control."""
    params = as_lanes(params)

    def shifted(shifts: Params) -> Run:
        moved = params | {name: params[name] + shift for name, shift in shifts.items()}
        return run(job.model, method, job.outputs, moved, reference, jnp.array(job.times), points, resolution)

    result, slopes = with_sensitivities(shifted, dict.fromkeys(job.wrt, jnp.zeros(())), job.wrt)
    if job.wrt and method.engine == "galerkin":
        tied = jax.vmap(lambda own: ties(job.model, own, job.wrt))(
            dict(zip(params, jnp.broadcast_arrays(*params.values()), strict=True))
        )
        result = result._replace(status=first_failure((tied, Status.NEEDS_COHORTS), (True, result.status)))
    return Solution(result, slopes.totals)


@cache
def _compiled_solve() -> Callable[..., Solution]:
    return jax.jit(solve, static_argnums=(0, 1), compiler_options=quick_compile(2))


def disagreement(fine: dict[str, Array], coarse: dict[str, Array]) -> Array:
    """For each lane, the largest difference in any total, over that total's peak."""
    xp = array_library(*fine.values())
    peaks = xp.stack([abs(total).max(0) for total in fine.values()])
    differences = xp.stack([abs(fine[name] - coarse[name]).max(0) for name in fine])
    # A total that stays at zero is measured against the others.
    return (differences / (peaks + by_precision(1e-14, 1e-7) * peaks.max(0) + xp.finfo(peaks.dtype).tiny)).max(0)


def error_share(engine: str) -> float:
    """The error of a run, as a share of its difference from one at half the resolution.

    Second order would make it a third. The Galerkin engine is of higher order, but less regular next to a kink.
    """
    return 1.0 if engine == "galerkin" else 0.6


def _ladder(engine: str, lowest: int) -> Iterator[int]:
    resolution = lowest if engine == "galerkin" else max(lowest, 32)
    while resolution <= MAX_RESOLUTION:
        yield resolution
        resolution *= 2


def attempt(
    job: Job,
    engine: str,
    resolution: int,
    params: Params,
    reference: Params,
    points: Any = None,
    max_steps: int = MAX_STEPS,
) -> Solution:
    """From Python. Galerkin runs of several resolutions share their compiled code."""
    with jax.core.eval_context():
        if engine == "cohorts":
            return to_numpy(_compiled_solve()(job, Method(engine, resolution, max_steps), params, reference, points))
        method = Method(engine, min(size for size in _CAPACITIES if size >= resolution), max_steps)
        return to_numpy(_compiled_solve()(job, method, params, reference, points, np.int32(resolution)))


def converge(
    job: Job,
    params: Params,
    reference: Params,
    rtol: float,
    engine: str,
    points: Any = None,
    lowest: int = 16,
    most_lanes: bool = False,
) -> Converged:
    """From Python: double the resolution until each lane meets the tolerance, or fails for good.

    A lane keeps its first good result, so it does not depend on the others. "auto" starts with the Galerkin engine
    and hands what that cannot solve to the cohorts. With `most_lanes`, a few hard lanes are left unsolved.
    """
    best: Any = None
    for name in ("galerkin", "cohorts") if engine == "auto" else (engine,):
        patience = _GALERKIN_PATIENCE if engine == "auto" and name == "galerkin" else MAX_STEPS
        previous, open_lanes = None, np.array(True) if best is None else best.solution.run.status != 0
        for resolution in _ladder(name, lowest if best is None else 16):
            if open_lanes.mean() <= 0.2 * most_lanes:
                break
            solution = attempt(job, name, resolution, params, reference, points, patience)
            status = solution.run.status
            error = (
                np.full(status.shape, np.inf)
                if previous is None
                else error_share(name) * gap(solution, previous, params, job)
            )
            verdict = first_failure((status != 0, status), (~(error <= rtol), Status.INACCURATE))
            latest = Converged(
                solution._replace(run=solution.run._replace(status=verdict)), error, Method(name, resolution)
            )
            best = latest if best is None else _update(best, latest, open_lanes)
            # A coarse mesh can be unstable, so NaN is only believed on a fair one.
            hopeless = np.isin(status, (Status.NEEDS_COHORTS, Status.TOO_MANY_STEPS)) | (
                (status == Status.NOT_FINITE) & (resolution >= 64)
            )
            out_of_reach = (
                np.isfinite(error) & (resolution >= 128) & (error * (resolution / MAX_RESOLUTION) ** 4 > rtol)
            )
            open_lanes = open_lanes & (verdict != 0) & ~hopeless & ~out_of_reach
            previous = solution
    return best


def gap(fine: Solution, coarse: Solution, params: Params, job: Job) -> Array:
    """The `disagreement` of the totals and their derivatives. These converge more slowly, and count a hundredth.

    A derivative is measured against its own peak plus that of a response of elasticity 1.
    """
    xp = array_library(*fine.run.totals.values())
    largest = disagreement(fine.run.totals, coarse.run.totals)
    for name, slopes in fine.slopes.items():
        for index, by in enumerate(job.wrt):
            own, size = slopes[..., index], xp.where(params[by] == 0, xp.inf, abs(params[by]))
            scale = abs(own).max(0) + abs(fine.run.totals[name]).max(0) / size
            largest = xp.maximum(largest, abs(own - coarse.slopes[name][..., index]).max(0) / (100 * scale + 1e-30))
    return largest


def _update(best: Converged, latest: Converged, lanes: np.ndarray) -> Converged:
    choose = partial(np.where, lanes)
    solution = Solution(
        jax.tree.map(choose, latest.solution.run, best.solution.run),
        jax.tree.map(partial(np.where, lanes[..., None]), latest.solution.slopes, best.solution.slopes),
    )
    return Converged(solution, choose(latest.error, best.error), latest.method)
