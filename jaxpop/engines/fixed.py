"""A run at one resolution that is chosen beforehand and checked afterwards, as JAX's transformations need."""

import math
import warnings
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxpop.core import geometry
from jaxpop.core.model import Params
from jaxpop.core.validity import admissible, require_success
from jaxpop.engines import accuracy
from jaxpop.engines.accuracy import MAX_RESOLUTION, Job
from jaxpop.engines.trajectory import ENGINES, Method, Run, run
from jaxpop.errors import ModelWarning
from jaxpop.numerics.flow import HOST
from jaxpop.status import Status, first_failure


def _tied(static: tuple, params: Params) -> Array:
    return geometry.ties(static[0], params, static[1])


@lru_cache(maxsize=64)
def choose_method(
    job: Job, typical: tuple, moving: tuple[str, ...], rtol: float, engine: str, resolution: int | None, _: Any
) -> Method:
    """A method for traced parameters, with room for values that are harder than the typical ones."""
    params = {name: np.asarray(value, jnp.result_type(float)) for name, value in typical}
    if engine == "auto" and HOST.call(_tied, (job.model, moving), params):
        engine = "cohorts"
    if resolution:
        for name in ENGINES if engine == "auto" else (engine,):
            result = accuracy.attempt(job, name, resolution, params, params).run
            if not result.status[0]:
                break
        steps = int(result.steps[0])
    else:
        solution, error, found = accuracy.converge(job, params, params, rtol, engine)
        result, name = solution.run, found.engine
        resolution = min(found.resolution * (2 if error[0] > rtol / 8 else 1), MAX_RESOLUTION)
        steps = int(result.steps[0]) * resolution // found.resolution
    require_success(result.status[0], job.model, params)
    # Rounded up, so that nearby parameters share compiled code.
    return Method(name, resolution, 2 ** math.ceil(math.log2(3 * steps + 2 * len(job.times))), reverse=True)


def checked_run(
    job: Job, method: Method, rtol: float, params: Params, typical: Params, points: dict
) -> tuple[Run, Array]:
    """The run and its error. The rule for derivatives stands outside `jit`, so that only one of the two is traced."""
    fine = jax.custom_jvp(partial(_run, job, Method(method.engine, method.resolution)))

    @partial(fine.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[Run, Run]:
        moving = {name: tangent for name, tangent in tangents[0].items() if not isinstance(tangent, SymbolicZero)}
        thresholds = sorted(moving.keys() & geometry.geometry_parameters(job.model))
        if method.engine == "cohorts" and thresholds:
            warnings.warn(
                f"on the cohort engine, derivatives by {', '.join(thresholds)} can be off by a few percent, and rtol "
                "does not cover them. Compare two resolutions, or use sweep with wrt, which checks them.",
                ModelWarning,
                stacklevel=1,
            )
        result, (totals, densities) = _run_with_change(job, method, moving, *primals)
        return result, Run(totals, densities, *zero_from_primal(result[2:], symbolic_zeros=True))

    result, fixed = fine(params, typical, points), jax.lax.stop_gradient(params)
    status, error = _verdict(job, method, rtol, jax.lax.stop_gradient(result), fixed, typical)
    totals, densities = jax.tree.map(lambda values: values * jnp.where(status == 0, 1, jnp.nan), result[:2])
    return Run(totals, densities, result.steps, status), error


@partial(jax.jit, static_argnums=(0, 1))
def _run(job: Job, method: Method, params: Params, typical: Params, points: dict) -> Run:
    return run(job.model, method, job.outputs, params, typical, jnp.asarray(np.array(job.times)), points)


@partial(jax.jit, static_argnums=(0, 1))
def _run_with_change(
    job: Job, method: Method, moving: Params, params: Params, typical: Params, points: dict
) -> tuple[Run, tuple]:
    """Only a loop of known length can be run backwards. It costs more, so plain values do without."""

    def moved(changed: Params) -> Run:
        return run(job.model, method, job.outputs, params | changed, typical, jnp.asarray(np.array(job.times)), points)

    result, change = jax.jvp(moved, ({name: params[name] for name in moving},), (moving,))
    if method.engine == "galerkin":
        tied = geometry.ties(job.model, params, tuple(moving))
        result = result._replace(status=first_failure((tied, Status.NEEDS_COHORTS), (True, result.status)))
    return result, change[:2]


@partial(jax.jit, static_argnums=(0, 1, 2))
def _verdict(job: Job, method: Method, rtol: float, fine: Run, params: Params, typical: Params) -> tuple[Array, Array]:
    coarse = _run(job, Method(method.engine, method.resolution // 2), params, typical, {})
    error = accuracy.error_share(method.engine) * accuracy.disagreement(fine.totals, coarse.totals)
    status = first_failure(
        (~admissible(job.model, params), Status.INVALID_PARAMETERS),
        (fine.status != 0, fine.status),
        (~(error <= rtol), Status.INACCURATE),
    )
    return status, error
