"""`simulate`: a trajectory to a tolerance, as a pure function of the parameters."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxpop.core.model import Given, Model
from jaxpop.core.positions import positions_for
from jaxpop.core.totals import HasTotals
from jaxpop.core.validity import admissible, complete, require_success
from jaxpop.engines import accuracy
from jaxpop.engines.accuracy import MAX_RESOLUTION, MIN_RESOLUTION, Job
from jaxpop.engines.choice import engines_for
from jaxpop.engines.doubts import warn_of_run
from jaxpop.engines.engine import require_initial
from jaxpop.engines.fixed import checked_run, choose_method
from jaxpop.engines.trajectory import ENGINES
from jaxpop.errors import InputError, suggest
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.flow import HOST
from jaxpop.numerics.precision import by_precision
from jaxpop.numerics.tracing import is_traced
from jaxpop.status import Status

RTOL = 1e-4
_LEAST_RTOL = (1e-10, 1e-5)  # that rounding leaves within reach, in float64 and float32
MAX_TIMES = 1_000_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Trajectory(HasTotals):
    """Totals over time. `result["P"]` is short for `result.totals["P"]`."""

    time: Array
    totals: dict[str, Array]  # births among them
    densities: dict[str, Array]  # (time, position)
    positions: dict[str, Array]
    error: Array  # the estimate that was held against rtol
    status: Array
    engine: str = field(metadata={"static": True})
    resolution: int = field(metadata={"static": True})


def make_job(model: Model, times: ArrayLike | None, totals: Sequence[str] | None, rtol: float, engine: str) -> Job:
    """Check what is asked of a simulation."""
    require_initial(model)
    if is_traced(times):
        raise InputError("times: these must be known before tracing. Close over a list or a NumPy array.")
    try:
        values = np.asarray(times, float)
    except (TypeError, ValueError):
        values = np.zeros(())
    if values.ndim != 1 or not 0 < values.size <= MAX_TIMES:
        raise InputError(f"times: give a list of 1 to {MAX_TIMES:,} numbers, such as numpy.linspace(0, 50, 101).")
    if not np.isfinite(values).all() or values.min() < 0:
        raise InputError("times: a run starts at 0, so each time must be finite and at least 0.")
    if (unsorted := np.flatnonzero(np.diff(values) <= 0)).size:
        raise InputError(
            f"times: these must rise, but {values[unsorted[0] + 1]:g} follows {values[unsorted[0]]:g}. "
            "Sort them, and drop repeats."
        )
    least = by_precision(*_LEAST_RTOL)
    if not isinstance(rtol, float | int) or not least <= rtol < 1:
        raise InputError(f"rtol: {rtol!r} is out of range. Give a number from {least:g} to below 1.")
    if engine not in ("auto", *ENGINES):
        raise InputError(f"engine: there is no '{engine}'. {suggest(str(engine), ['auto', *ENGINES])}")
    names = model.outputs if totals is None else [totals] if isinstance(totals, str) else list(totals)
    for name in names or [""]:
        if name not in model.outputs:
            raise InputError(f"totals: the model has no total '{name}'. {suggest(str(name), model.outputs)}")
    return Job(model, tuple(dict.fromkeys(names)), tuple(values.tolist()))


def simulate(
    model: Model,
    params: Given,
    times: ArrayLike,
    *,
    rtol: float = RTOL,
    totals: Sequence[str] | None = None,
    densities: bool | ArrayLike | Mapping[str, ArrayLike] = False,
    engine: str = "auto",
    resolution: int | None = None,
) -> Trajectory:
    """Run the model from its initial state at time 0.

    This composes with `jit`, `vmap`, `grad` and `jacfwd`. Under them the resolution is chosen for the model's own
    parameters and checked on the given ones; a run that fails the check holds NaN and a `status`. Otherwise a
    failure raises.

    Args:
        params: Replaces some or all of the model's own.
        times: Rising times to report.
        rtol: The largest error of each total, over its peak.
        totals: The totals to report and to hold to `rtol`. By default all, and the births.
        densities: Also report densities: True, or the ages or sizes, for all or by name. Under a state's name,
            values of that state give the distribution over it. `rtol` does not cover them.
        engine: "galerkin", "cohorts", or "auto" for the one that suits the model.
        resolution: Use this one instead of searching. The result is still checked against `rtol`.
    """
    model, values = complete(model, params)
    job = make_job(model, times, totals, rtol, engine)
    if resolution is not None and not (isinstance(resolution, int) and MIN_RESOLUTION <= resolution <= MAX_RESOLUTION):
        allowed = f"from {MIN_RESOLUTION} to {MAX_RESOLUTION}"
        raise InputError(f"resolution: {resolution!r} is out of range. Give a whole number {allowed}.")
    typical = {name: _known(value, model.params[name]) for name, value in values.items()}
    points = positions_for(model, typical, densities, job.times[-1])
    if not HOST.call(admissible, model, typical):
        require_success(Status.INVALID_PARAMETERS, model, typical)
    warn_of_run(model, job.times[-1], typical)
    if is_traced(values) or resolution:
        moving = tuple(name for name, value in values.items() if is_traced(value))
        numbers = tuple((name, float(value)) for name, value in typical.items())
        method, share = choose_method(job, numbers, moving, rtol, engine, resolution, jnp.result_type(float))
        result, error = checked_run(job, method, (share, rtol), values, typical, points)
    else:
        engines = engines_for(model, job.times[-1], [values], engine)
        found = accuracy.converge(job, values, rtol, engines, points)
        result, error, method = found.solution.run, jnp.asarray(found.error), found.method
    require_success(result.status[0], model, values)
    result, error = jax.tree.map(lambda lanes: jnp.asarray(lanes)[..., 0], (result, error))
    ordered = OrderedDict((name, result.totals[name]) for name in job.outputs)  # JAX sorts a plain dict
    return Trajectory(
        jnp.array(job.times), ordered, result.densities, points, error, result.status, method.engine, method.resolution
    )


def _known(value: Float[Either, ""], otherwise: float) -> Float[np.ndarray, ""]:
    """A parameter's value, which plain `grad` has and `jit` and `vmap` do not."""
    known = value.to_concrete_value() if is_traced(value) else value
    return np.asarray(otherwise if known is None else known, jnp.result_type(float))
