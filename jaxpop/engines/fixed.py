"""A run at one resolution that is chosen beforehand and checked afterwards, as JAX's transformations need."""

import math
from dataclasses import replace
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxpop.core import geometry
from jaxpop.core.model import Model, Params
from jaxpop.core.peaks import has_unseen_founders, has_unseen_peak
from jaxpop.core.validity import admissible, require_success
from jaxpop.engines import accuracy
from jaxpop.engines.accuracy import MAX_RESOLUTION, Job
from jaxpop.engines.choice import can_be_thrown, engines_for
from jaxpop.engines.trajectory import Method, Run, run
from jaxpop.numerics.collector import collector_paused
from jaxpop.numerics.flow import HOST
from jaxpop.status import Status, first_failure

# Two breaks that are nearer than this share of their size may be passed in one step of the cohort engine. A
# derivative by either is then of first order. A wider share measures it more often, at the cost of a kernel.
_NEAR = 0.1
_MEASURED_FROM = 16  # the least resolution that has two coarser runs, to show its order
_HEADROOM = 8  # an error that is not so many times below rtol doubles the resolution, for harder values
_IRREGULAR = 100  # differences so many times below rtol are too irregular to show an order


def _tied(static: tuple, params: Params) -> Array:
    return geometry.ties(static[0], params, static[1])


@lru_cache(maxsize=64)
def choose_method(
    job: Job, typical: tuple, moving: tuple[str, ...], rtol: float, engine: str, resolution: int | None, _: np.dtype
) -> tuple[Method, float]:
    """A method for traced parameters, with room for values that are harder than the typical ones.

    It comes with the share of a run's difference from one half as fine that is its error.
    """
    params = {name: np.asarray(value, jnp.result_type(float)) for name, value in typical}
    engines = engines_for(job.model, job.times[-1], [params], engine)
    if engine == "auto" and HOST.call(_tied, (job.model, moving), params):
        engines = ("cohorts",)
    if resolution:
        for name in engines:
            solution = accuracy.attempt(job, name, resolution, params, params)
            if not solution.run.status[0]:
                break
        steps, order = int(solution.run.steps[0]), np.array([np.inf])
        if resolution >= _MEASURED_FROM:
            rungs = (resolution // 4, resolution // 2, resolution)
            low, middle = (accuracy.attempt(job, name, rung, params, params) for rung in rungs[:2])
            gaps = [np.asarray(accuracy.gap(*pair, params, job)) for pair in ((middle, low), (solution, middle))]
            order = accuracy.measured_order(rungs, *gaps)
            error = gaps[1]
    else:
        solution, error, found, order = accuracy.converge(job, params, rtol, engines)
        name = found.engine
        resolution = min(found.resolution * (2 if error[0] > rtol / _HEADROOM else 1), MAX_RESOLUTION)
        steps = int(solution.run.steps[0]) * resolution // found.resolution
    require_success(solution.run.status[0], job.model, params)
    is_measured = resolution >= _MEASURED_FROM and error[0] > rtol / _IRREGULAR
    share = accuracy.error_share(2, min(order[0] if is_measured else np.inf, accuracy.trusted_order(job.model, name)))
    return Method(name, resolution, _room(job, steps), reverse=True), float(share)


def _is_near_another(model: Model, params: Params, name: str) -> bool:
    """Whether an edge that the parameter moves lies near another."""
    for key, stage in model.stages.items():
        every = [stage.start, stage.end, *model.breaks[key]]
        with jax.core.eval_context():
            at = np.array([float(edge(params)) for edge in every])
        moving = [own for own, edge in zip(at, every, strict=True) if name in edge.names and np.isfinite(own)]
        if any((abs(at - own) <= _NEAR * abs(own)).sum() > 1 for own in moving):
            return True
    return False


@lru_cache(maxsize=64)
def _for_derivatives(
    job: Job, method: Method, typical: tuple[tuple[str, float], ...], moving: tuple[str, ...], rtol: float, _: np.dtype
) -> tuple[Method, tuple[str, ...], Status]:
    """A method that is fine enough for the derivatives by breaks that lie near others, their names, and any failure."""
    params = {name: np.asarray(value, jnp.result_type(float)) for name, value in typical}
    near = tuple(name for name in moving if method.engine == "cohorts" and _is_near_another(job.model, params, name))
    if not near:
        return method, (), Status.SUCCESS
    found = accuracy.converge(job._replace(wrt=near), params, rtol, ("cohorts",))
    if found.solution.run.status[0]:
        return method, near, Status.NO_DERIVATIVE
    if (needed := found.method.resolution) > method.resolution:
        method = replace(method, resolution=needed, max_steps=_room(job, int(found.solution.run.steps[0])))
    return method, near, Status.SUCCESS


def _room(job: Job, steps: int) -> int:
    """For the steps of harder values. It is rounded up, so that nearby parameters share compiled code."""
    return 2 ** math.ceil(math.log2(3 * steps + 2 * len(job.times)))


@collector_paused()
def checked_run(
    job: Job, method: Method, check: tuple[float, float], params: Params, typical: Params, points: dict
) -> tuple[Run, Array]:
    """The run and its error. `check` holds the error's share of the difference, and the tolerance.

    The rule for derivatives stands outside `jit`, so that only one of the two is traced.
    """
    fine = jax.custom_jvp(partial(_run, job, Method(method.engine, method.resolution)))

    @partial(fine.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[Run, Run]:
        moving = {name: tangent for name, tangent in tangents[0].items() if not isinstance(tangent, SymbolicZero)}
        numbers = tuple((name, float(value)) for name, value in typical.items())
        own, measured, failure = _for_derivatives(job, method, numbers, tuple(moving), check[1], jnp.result_type(float))
        result, (totals, densities) = _run_with_change(job, own, measured, moving, *primals)
        result = result._replace(status=first_failure((result.status != 0, result.status), (True, failure)))
        return result, Run(totals, densities, *zero_from_primal(result[2:], symbolic_zeros=True))

    result, fixed = fine(params, typical, points), jax.lax.stop_gradient(params)
    status, error = _verdict(job, method, check, jax.lax.stop_gradient(result), fixed, typical)
    totals, densities = jax.tree.map(lambda values: values * jnp.where(status == 0, 1, jnp.nan), result[:2])
    return Run(totals, densities, result.steps, status), error


@partial(jax.jit, static_argnums=(0, 1))
def _run(job: Job, method: Method, params: Params, typical: Params, points: dict) -> Run:
    return run(job.model, method, job.outputs, params, typical, jnp.asarray(np.array(job.times)), points)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _run_with_change(
    job: Job, method: Method, measured: tuple[str, ...], moving: Params, params: Params, typical: Params, points: dict
) -> tuple[Run, tuple]:
    """Only a loop of known length can be run backwards. It costs more, so plain values do without.

    Among breaks that coincide, only the derivatives that were `measured` can be trusted.
    """

    def moved(changed: Params) -> Run:
        return run(job.model, method, job.outputs, params | changed, typical, jnp.asarray(np.array(job.times)), points)

    result, change = jax.jvp(moved, ({name: params[name] for name in moving},), (moving,))
    if method.engine == "galerkin":
        tied = geometry.ties(job.model, params, tuple(moving)) | can_be_thrown(job.model)
        status = first_failure((tied, Status.NEEDS_COHORTS), (True, result.status))
    else:
        tied = geometry.ties(job.model, params, [name for name in moving if name not in measured])
        status = first_failure((result.status != 0, result.status), (tied, Status.NO_DERIVATIVE))
    return result._replace(status=status), change[:2]


@partial(jax.jit, static_argnums=(0, 1))
def _verdict(
    job: Job, method: Method, check: tuple[float, float], fine: Run, params: Params, typical: Params
) -> tuple[Array, Array]:
    """The status and the error of a run, from another that is half as fine."""
    coarse = _run(job, Method(method.engine, method.resolution // 2), params, typical, {})
    share, rtol = check
    error = share * accuracy.disagreement(fine.totals, coarse.totals)
    status = first_failure(
        (~admissible(job.model, params), Status.INVALID_PARAMETERS),
        (fine.status != 0, fine.status),
        (method.engine == "galerkin" and has_unseen_founders(job.model, params, typical), Status.NEEDS_COHORTS),
        (~(error <= rtol) | has_unseen_peak(job.model, params), Status.INACCURATE),
    )
    return status, error
