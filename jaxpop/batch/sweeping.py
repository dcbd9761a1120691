"""`sweep`: chunks of points, solved on every core and gathered into a Dataset."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpop.batch.planning import PILOT_SIZE, Request, make_request, plan
from jaxpop.batch.points import Grid, Values, as_points
from jaxpop.batch.solver import Results, Solver, widened
from jaxpop.core.model import Model
from jaxpop.core.validity import complete, require_plain
from jaxpop.engines.fates import KINDS
from jaxpop.engines.simulation import RTOL
from jaxpop.errors import InputError, ModelWarning
from jaxpop.status import Status, first_failure

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1


def solve_chunk(solvers: Sequence[Solver], varied: Values, size: int) -> Results:
    """`size` is that of a full chunk. The status is the first that any output gives."""
    results: Results = {}
    statuses = []
    for solver in solvers:
        own = solver.cure(varied, solver.kernel(varied, -(-size // solver.kernel.lanes) * solver.kernel.lanes))
        statuses.append(own.pop("status"))
        results |= own
    return results | {"status": np.asarray(first_failure(*((status != 0, status) for status in statuses)))}


def _dataset(request: Request, points: Grid, solvers: Sequence[Solver], results: Results) -> xarray.Dataset:
    import xarray

    dims = {name: own for solver in solvers for name, own in solver.dims.items()} | {"status": ()}
    width = max(int(results["n_equilibria"].max()), 1) if "n_equilibria" in results else None
    variables = {}
    for name, own in dims.items():
        values = results[name][:, :width] if "equilibrium" in own else results[name]
        variables[name] = ((*points.dims, *own), values.reshape(*points.dims.values(), *values.shape[1:]))
    coords: dict[str, Any] = dict(points.axes)
    if request.job and "trajectory" in request.outputs:
        coords["time"] = np.array(request.job.times)
    if request.wrt:
        coords["wrt"] = list(request.wrt)
    attributes = {
        "model": repr(request.model.replace(dict(request.base))),
        "jaxpop_version": version("jaxpop"),
        "jax_version": jax.__version__,
        "device": jax.devices()[0].device_kind,
        "precision": str(jnp.result_type(float)),
        "format_version": FORMAT_VERSION,
    }
    dataset = xarray.Dataset(variables, coords, attributes)
    flags = {"status": [status.name.lower() for status in Status], "fate": KINDS}
    for name in flags.keys() & variables.keys():
        dataset[name].attrs = {"flag_values": list(range(len(flags[name]))), "flag_meanings": " ".join(flags[name])}
    return dataset


def sweep(
    model: Model,
    grid: Mapping[str, ArrayLike],
    *,
    params: Mapping[str, Any] | None = None,
    outputs: str | Sequence[str] = ("R0",),
    wrt: str | Sequence[str] = (),
    times: ArrayLike | None = None,
    rtol: float = RTOL,
    totals: Sequence[str] | None = None,
    engine: str = "auto",
    max_equilibria: int | None = None,
    progress: bool | None = None,
) -> xarray.Dataset:
    """Solve the model at every point of a grid. A point that fails is flagged in `status`, and changes no other.

    Args:
        grid: One axis of values for each parameter to vary.
        params: Replaces some of the model's other parameters.
        outputs: Any of R0, growth_rate, generation_time, equilibria, stability, trajectory and fate.
        wrt: Parameters to differentiate the outputs by.
        times, rtol, totals, engine: As in `simulate`. A fate is judged at the last time.
        max_equilibria: A point with more is flagged. By default two more than the pilot sample has, and at least 4.
        progress: Show a bar on stderr. By default, only on a terminal.
    """
    from rich.console import Console
    from rich.progress import track

    model, base = complete(model, params)
    require_plain(base, "sweep. Ask it for derivatives with wrt")
    points = as_points(model, grid)
    request = make_request(model, base, outputs, wrt, times, rtol, totals, engine, max_equilibria)
    solvers = plan(request, points.pilot(PILOT_SIZE))
    for name in set(points.dims) & {
        "time",
        "wrt",
        "equilibrium",
        "status",
        *(name for s in solvers for name in s.dims),
    }:
        raise InputError(f"grid.{name}: the result has a variable of this name. Rename the parameter.")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    lanes = max(solver.kernel.lanes for solver in solvers)
    blocks = 2 if request.job else 16
    size = lanes * (blocks if points.size >= 8 * cores * blocks * lanes else 1)
    double = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def solve(start: int) -> Results:
        with jax.enable_x64(double):
            return solve_chunk(solvers, points.values(np.arange(start, min(start + size, points.size))), size)

    first = solve(0)
    results = {name: np.empty((points.size, *values.shape[1:]), values.dtype) for name, values in first.items()}
    starts = range(0, points.size, size)
    with ThreadPoolExecutor(cores) as pool:
        chunks = pool.map(lambda start: solve(start) if start else first, starts)
        hidden = not (sys.stderr.isatty() if progress is None else progress)
        for start, chunk in zip(
            starts, track(chunks, "Sweeping", len(starts), console=Console(stderr=True), disable=hidden), strict=True
        ):
            for name, values in chunk.items():
                results[name] = widened(results[name], values.shape[1:])
                results[name][start : start + size] = widened(values, results[name].shape[1:])
    if failed := np.count_nonzero(results["status"]):
        commonest = Status(np.bincount(results["status"])[1:].argmax() + 1)
        warnings.warn(
            f"{failed:,} of {points.size:,} points are flagged in `status`. Most often: {commonest.message}",
            ModelWarning,
            stacklevel=2,
        )
    return _dataset(request, points, solvers, results)
