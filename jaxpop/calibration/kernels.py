"""The compiled code of a fit, and how many parameter sets are run through it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.analysis.demography import growth_rate, reproduction_number
from jaxpop.analysis.equilibrium import MAX_EQUILIBRIA, equilibria
from jaxpop.calibration.observations import EQUILIBRIUM
from jaxpop.core.geometry import ties
from jaxpop.core.model import Model, Params
from jaxpop.core.validity import admissible
from jaxpop.engines.trajectory import Method, run
from jaxpop.numerics.flow import quick_compile
from jaxpop.numerics.threads import cores, in_this_precision
from jaxpop.numerics.tracing import to_numpy, with_sensitivities
from jaxpop.status import Status, first_failure


class Program(NamedTuple):
    """What is fixed when trajectories are compiled."""

    model: Model
    outputs: tuple[str, ...]
    free: tuple[str, ...]
    engine: str
    capacity: int
    slopes: bool


class Runs(NamedTuple):
    """Arrays whose first axis is the run. One that failed holds NaN."""

    totals: Any  # (run, output, time)
    slopes: Any  # (run, output, time, free), or with an empty last axis
    steps: Any
    status: Any


@partial(jax.jit, static_argnums=0)
def trajectories(
    program: Program, reference: Params, times: Array, resolution: Array, max_steps: Any, values: Array
) -> Runs:
    """`values` holds the free parameters as (run, free), and `reference` the rest."""
    model, free = program.model, program.free
    wrt = free if program.slopes else ()

    def shifted(shifts: Params) -> Any:
        own = {name: values[:, index] + shifts.get(name, 0) for index, name in enumerate(free)}
        method = Method(program.engine, program.capacity, max_steps)
        result = run(model, method, program.outputs, reference | own, reference, times, None, resolution)
        return jnp.stack([result.totals[name] for name in program.outputs]), result.steps, result.status

    def faults(row: Array) -> tuple[Array, Array]:
        params = reference | dict(zip(free, row, strict=True))
        return ~admissible(model, params), ties(model, params, wrt if program.engine == "galerkin" else ())

    (totals, steps, status), (slopes, _, _) = with_sensitivities(shifted, dict.fromkeys(wrt, jnp.zeros(())), wrt)
    invalid, tied = jax.vmap(faults)(values)
    status = first_failure((invalid, Status.INVALID_PARAMETERS), (tied, Status.NEEDS_COHORTS), (True, status))
    totals = jnp.where(status == 0, totals, jnp.nan)
    return Runs(jnp.moveaxis(totals, 2, 0), jnp.moveaxis(slopes, 2, 0), steps + 0 * status, status)


def target_values(model: Model, wanted: tuple[tuple[str, int | None], ...], params: Params) -> Array:
    """Traced. Each target comes as its name, and the index of its equilibrium. One that does not exist is NaN."""
    found, steady = [], None
    for name, index in wanted:
        if name.startswith(EQUILIBRIUM):
            steady = steady or equilibria(model, params)
            slot = jnp.maximum(steady.count - 1, 0) if index is None else min(index, MAX_EQUILIBRIA - 1)
            found.append(steady[name.removeprefix(EQUILIBRIUM)][slot])
        else:
            found.append((reproduction_number if name == "R0" else growth_rate)(model, params))
    return jnp.stack(found)


def targets(model: Model, wanted: tuple, free: tuple[str, ...], reference: Params, values: Array) -> Any:
    """The targets as (run, target), and their slopes. These solvers check their own accuracy."""

    def one(row: Array) -> Any:
        params = reference | dict(zip(free, row, strict=True))
        return with_sensitivities(partial(target_values, model, wanted), params, free)

    return jax.lax.map(one, values)


@cache
def quickly_compiled(kernel: Callable, static: int) -> Callable:
    """For derivatives called from the host, which run no slower so. The first `static` arguments are static."""
    return jax.jit(kernel, static_argnums=range(static), compiler_options=quick_compile(3))


def in_chunks(kernel: Callable[[np.ndarray], Any], rows: np.ndarray, width: int, compiled: bool) -> Any:
    """Run a kernel over rows, a fixed number at a call so that it compiles once, and a call a core."""
    padded = np.concatenate([rows, np.repeat(rows[-1:], -len(rows) % width, 0)])

    @in_this_precision
    def call(chunk: np.ndarray) -> Any:
        return to_numpy(kernel(chunk))

    chunks = list(padded.reshape(-1, width, rows.shape[1]))
    # Threads that all start on new code would each compile it.
    parts = [] if compiled and len(chunks) > 1 else [call(chunks.pop(0))]
    pool = ThreadPoolExecutor(cores())
    try:
        parts += pool.map(call, chunks)
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *each: np.concatenate(each)[: len(rows)], *parts)
