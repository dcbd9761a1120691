"""Finds the resolution that meets a tolerance, by comparing runs.

With errors of order p, a run at resolution r differs from a coarser one at s by (r / s)^p − 1 times its own error.
The order is measured from a third run, since a singular rate can make it as low as 0.1.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxpop import progress
from jaxpop.core.forcing import forcing_of
from jaxpop.core.geometry import geometry_parameters, ties
from jaxpop.core.model import Model, Params
from jaxpop.engines.choice import can_be_thrown
from jaxpop.engines.trajectory import MAX_STEPS, Method, Run, as_lanes, run
from jaxpop.numerics.arrays import array_library
from jaxpop.numerics.compiling import STEPWISE, compiled
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.tracing import to_numpy, with_sensitivities
from jaxpop.status import Status, first_failure

MIN_RESOLUTION, MAX_RESOLUTION = 8, 1024
_LEAST_FOR_DENSITIES = 32  # fewer cohorts may give the totals, but no picture of a density
# Arrays are compiled for a few sizes, each of which serves every lower resolution.
_CAPACITIES = {"galerkin": (64, 256, MAX_RESOLUTION), "cohorts": (128, 512, MAX_RESOLUTION)}
_MANY_BREAKS = 64  # with more, the breaks alone make a fine Galerkin mesh
_GALERKIN_PATIENCE = 150_000  # steps. Stiff or sliver-ridden runs are better left to the cohorts than finished
_SAFETY = 1.25  # times Richardson's estimate of an error
_ORDERS = np.linspace(0.06, 6, 298)  # the table in which a measured order is looked up
# The highest order that is believed for one run. Beside a kink or a jump, convergence is less regular than it looks.
_TRUSTED_ORDER = {"galerkin": 1.2, "cohorts": 1.8}
_ORDER_BESIDE_A_MOVING_PEAK = 0.5  # no cohort is split there, so errors scatter

Errors = Float[np.ndarray, " lane"]
Rows = Int[np.ndarray, " lane"]
_LEAST_PEAK = (1e-14, 1e-7)  # a total that stays at zero is measured against this share of the largest
_FAIR_RESOLUTION = 64  # a coarser run can be unstable, so most of its failures are not believed
_FORECAST_FROM = 128  # from here a run is given up if even order 4 would not take it to rtol
_SLOPE_SLACK, _THRESHOLD_SLOPE_SLACK = 100, 30  # multiples of rtol that a derivative may err by, and one by a break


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
    error: Errors
    method: Method  # the last that was needed
    order: Errors  # as measured


class Orders(NamedTuple):
    """What is known of the order of convergence beforehand."""

    first: float = _ORDERS[0]  # that of the first two runs, which cannot show their own
    highest: float | None = None  # that is believed, if not the engine's usual


def solve(
    job: Job,
    method: Method,
    params: Params,
    reference: Params,
    points: Params | None = None,
    resolution: Array | None = None,
) -> Solution:
    """Traced, with no error control."""
    params = as_lanes(params)

    def shifted(shifts: Params) -> Run:
        moved = params | {name: params[name] + shift for name, shift in shifts.items()}
        return run(job.model, method, job.outputs, moved, reference, jnp.array(job.times), points, resolution)

    result, slopes = with_sensitivities(shifted, dict.fromkeys(job.wrt, jnp.zeros(())), job.wrt)
    if not job.wrt:
        return Solution(result, slopes.totals)
    faults: list[tuple[Array, Array | Status]] = [(result.status != 0, result.status)]
    if method.engine == "galerkin":
        lanes = dict(zip(params, jnp.broadcast_arrays(*params.values()), strict=True))
        tied = jax.vmap(lambda own: ties(job.model, own, job.wrt))(lanes)
        faults.insert(0, (tied | can_be_thrown(job.model), Status.NEEDS_COHORTS))
    undefined = jnp.stack([~jnp.isfinite(own).all((0, 2)) for own in slopes.totals.values()]).any(0)
    status = first_failure(*faults, (undefined, Status.NO_DERIVATIVE))
    return Solution(result._replace(status=status), slopes.totals)


def _solve(static: tuple[Job, str, int], max_steps: Array, *arrays: Params) -> Solution:
    job, engine, capacity = static
    return solve(job, Method(engine, capacity, max_steps), *arrays)  # type: ignore[arg-type]


def disagreement(fine: dict[str, Array], coarse: dict[str, Array]) -> Array:
    """For each lane, the largest difference in any total, over that total's peak."""
    xp = array_library(*fine.values())
    own, other = (xp.stack([totals[name] for name in fine]) for totals in (fine, coarse))
    peaks, differences = abs(own).max(1), abs(own - other).max(1)
    return (differences / (peaks + by_precision(*_LEAST_PEAK) * peaks.max(0) + xp.finfo(peaks.dtype).tiny)).max(0)


def measured_order(resolutions: Sequence[int], coarse_gap: Errors, fine_gap: Errors) -> Errors:
    """The order at which three rising resolutions would have these differences between neighbours."""
    low, middle, high = (float(resolution) ** -_ORDERS for resolution in resolutions)
    with np.errstate(all="ignore"):
        return np.interp(np.nan_to_num(coarse_gap / fine_gap), (low - middle) / (middle - high), _ORDERS)


def trusted_order(model: Model, engine: str, shown: float | None = None) -> float:
    """The highest order that is believed. A pilot may have `shown` another than the engine's usual."""
    return _ORDER_BESIDE_A_MOVING_PEAK if model.peak_movers else shown or _TRUSTED_ORDER[engine]


def error_share(ratio: float, order: Errors | float) -> Errors:
    """A run's error, as a share of its difference from a run that is coarser by this ratio."""
    return _SAFETY / (ratio ** np.asarray(order) - 1)


def has_many_breaks(model: Model) -> bool:
    return max(map(len, model.breaks.values())) > _MANY_BREAKS


def ladder(model: Model, engine: str, lowest: int = MIN_RESOLUTION) -> list[int]:
    """The resolutions to try in turn, each twice the last."""
    if engine == "galerkin" and has_many_breaks(model) and lowest == MIN_RESOLUTION:
        lowest //= 2
    doubled = (lowest * 2**doubling for doubling in range(MAX_RESOLUTION.bit_length()))
    return [resolution for resolution in doubled if resolution <= MAX_RESOLUTION]


def capacity_for(model: Model, engine: str, resolution: int) -> int:
    if engine == "galerkin" and has_many_breaks(model):
        return max(resolution, MIN_RESOLUTION)
    return min(size for size in _CAPACITIES[engine] if size >= resolution)


def patience(model: Model, engine: str, engines: Sequence[str]) -> int:
    """The most steps of a run. Seasons and long tables need many in either engine."""
    can_hand_over = engine != engines[-1] and not forcing_of(model) and not has_many_breaks(model)
    return _GALERKIN_PATIENCE if can_hand_over else MAX_STEPS


def attempt(
    job: Job,
    engine: str,
    resolution: int,
    params: Params,
    reference: Params,
    points: Params | None = None,
    max_steps: int = MAX_STEPS,
) -> Solution:
    """From Python. Runs of several resolutions share their compiled code."""
    static = (job, engine, capacity_for(job.model, engine, resolution))
    arrays = (np.float32(max_steps), params, reference, points or None, np.int32(resolution))
    return to_numpy(compiled(_solve, STEPWISE)(static, *arrays))


def lanes_of(solution: Solution, rows: Rows) -> Solution:
    return Solution(
        jax.tree.map(lambda values: values[..., rows], solution.run),
        jax.tree.map(lambda values: values[..., rows, :], solution.slopes),
    )


def _put(whole: Solution, rows: Rows, part: Solution) -> None:
    """Overwrite some lanes, in place."""
    for old, new in zip(jax.tree.leaves(whole.run), jax.tree.leaves(part.run), strict=True):
        old[..., rows] = new
    for name, new in part.slopes.items():
        whole.slopes[name][..., rows, :] = new


def refine(
    job: Job,
    params: Params,
    count: int,
    rtol: float,
    ladders: Mapping[str, Sequence[int]],
    compute: Callable[[str, int, Rows], Solution],
    known: Orders = Orders(),  # noqa: B008
) -> Converged:
    """Take each of so many lanes up each engine's ladder, until it meets the tolerance or fails for good.

    `compute` runs some lanes. Only those that are still open are run, so none depends on another.
    """
    best: Solution | None = None
    errors, orders = np.full(count, np.inf), np.full(count, _ORDERS[0])
    for engine, resolutions in ladders.items():
        rows = np.arange(count) if best is None else np.flatnonzero(best.run.status)
        previous, earlier_gap = None, np.zeros(rows.size)
        for rung, resolution in enumerate(resolutions):
            if not rows.size:
                break
            solution, method = compute(engine, resolution, rows), Method(engine, resolution)
            status, latest_gap = solution.run.status, np.full(rows.size, np.nan)
            order, error = np.full(rows.size, known.first), np.full(rows.size, np.inf)
            if previous is not None:
                own = {name: np.broadcast_to(params[name], count)[rows] for name in job.wrt}
                latest_gap = np.asarray(gap(solution, previous, own, job))
                if rung > 1:
                    order = measured_order(resolutions[rung - 2 : rung + 1], earlier_gap, latest_gap)
                    # Close rungs can show a low order by chance, where a pilot has shown a fair one.
                    order = np.maximum(order, min(known.first, 1))
                ratio = resolution / resolutions[rung - 1]
                believed = np.minimum(order, trusted_order(job.model, engine, known.highest))
                error = error_share(ratio, believed) * latest_gap
            verdict = first_failure((status != 0, status), (~(error <= rtol), Status.INACCURATE))
            best = best or jax.tree.map(np.array, solution)
            assert best is not None
            _put(best, rows, solution._replace(run=solution.run._replace(status=verdict)))
            errors[rows], orders[rows] = error, order
            is_hopeless = np.isin(status, (Status.NEEDS_COHORTS, Status.TOO_MANY_STEPS, Status.INVALID_PARAMETERS))
            is_hopeless |= (status != 0) & (resolution >= _FAIR_RESOLUTION)
            is_out_of_reach = (resolution >= _FORECAST_FROM) & (latest_gap * (resolution / MAX_RESOLUTION) ** 4 > rtol)
            is_open = np.flatnonzero((verdict != 0) & ~is_hopeless & ~is_out_of_reach)
            rows, previous, earlier_gap = rows[is_open], lanes_of(solution, is_open), latest_gap[is_open]
    assert best is not None
    return Converged(best, errors, method, orders)


def converge(job: Job, params: Params, rtol: float, engines: Sequence[str], points: Params | None = None) -> Converged:
    """From Python, for one set of parameters: double the resolution until the tolerance is met."""

    def compute(engine: str, resolution: int, _: Rows) -> Solution:
        progress.note(f"resolution {resolution}")
        return attempt(job, engine, resolution, params, params, points, patience(job.model, engine, engines))

    def lowest(engine: str) -> int:
        return _LEAST_FOR_DENSITIES if points and engine == "cohorts" else MIN_RESOLUTION

    ladders = {engine: ladder(job.model, engine, lowest(engine)) for engine in engines}
    return refine(job, params, 1, rtol, ladders, compute)


def gap(fine: Solution, coarse: Solution, params: Params, job: Job) -> Array:
    """The `disagreement` of the totals and their derivatives. These converge more slowly, and count a hundredth.

    A derivative is measured against its own peak plus that of a response of elasticity 1. One by a threshold
    counts more, since it may be of first order where two coincide. So does one by the time of an event, which moves
    the steps and converges irregularly.
    """
    xp = array_library(*fine.run.totals.values())
    largest = disagreement(fine.run.totals, coarse.run.totals)
    forcing = forcing_of(job.model) if job.wrt else None
    thresholds = [*geometry_parameters(job.model), *(forcing.parameters if forcing else ())] if job.wrt else []
    for name, slopes in fine.slopes.items():
        for index, by in enumerate(job.wrt):
            own, size = slopes[..., index], xp.where(params[by] == 0, xp.inf, abs(params[by]))
            scale = abs(own).max(0) + abs(fine.run.totals[name]).max(0) / size
            scale *= _THRESHOLD_SLOPE_SLACK if by in thresholds else _SLOPE_SLACK
            largest = xp.maximum(largest, abs(own - coarse.slopes[name][..., index]).max(0) / (scale + 1e-30))
    return largest
