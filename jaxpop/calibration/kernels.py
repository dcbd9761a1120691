"""The compiled code of a fit, and how many parameter sets are run through it."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpop.analysis.demography.measures import growth_rate, reproduction_number
from jaxpop.analysis.equilibria.equilibrium import MAX_EQUILIBRIA, equilibria
from jaxpop.calibration.observations import EQUILIBRIUM
from jaxpop.core.model import Model, Params
from jaxpop.core.validity import admissible
from jaxpop.engines.trajectory import Method, run
from jaxpop.numerics.arrays import Either
from jaxpop.numerics.threads import cores, in_this_precision
from jaxpop.numerics.tracing import to_numpy, with_sensitivities
from jaxpop.status import Status, first_failure

T = TypeVar("T")
Wanted = tuple[tuple[str, int | None], ...]  # each target's name, and the index of its equilibrium


class Program(NamedTuple):
    """What is fixed when trajectories are compiled."""

    model: Model
    outputs: tuple[str, ...]
    free: tuple[str, ...]
    engine: str
    capacity: int


class Runs(NamedTuple):
    """One that failed holds NaN."""

    totals: Float[Either, "run output time"]
    steps: Int[Either, " run"]
    status: Int[Either, " run"]


def trajectories(
    program: Program,
    reference: Params,
    times: Float[Array, " time"],
    resolution: Int[Array, ""],
    max_steps: Float[Array, ""],
    values: Float[Array, "run free"],
) -> Runs:
    """`values` holds the free parameters, and `reference` the rest."""
    model, free = program.model, dict(zip(program.free, values.T, strict=True))
    valid = jax.vmap(lambda own: admissible(model, reference | own))(free)
    method = Method(program.engine, program.capacity, max_steps)  # type: ignore[arg-type]
    result = run(model, method, program.outputs, reference | free, reference, times, None, resolution)
    status = first_failure((~valid, Status.INVALID_PARAMETERS), (True, result.status))
    totals = jnp.stack([result.totals[name].T for name in program.outputs], 1)
    return Runs(jnp.where(valid[:, None, None], totals, jnp.nan), result.steps + 0 * status, status)


def target_values(model: Model, wanted: Wanted, params: Params) -> Float[Array, " target"]:
    """Traced. A target that does not exist is NaN."""
    found, steady = [], None
    for name, index in wanted:
        if name.startswith(EQUILIBRIUM):
            steady = steady or equilibria(model, params)
            slot = jnp.maximum(steady.count - 1, 0) if index is None else min(index, MAX_EQUILIBRIA - 1)
            found.append(steady[name.removeprefix(EQUILIBRIUM)][slot])
        else:
            found.append((reproduction_number if name == "R0" else growth_rate)(model, params))
    return jnp.stack(found)


def targets(
    static: tuple[Model, Wanted, tuple[str, ...]], reference: Params, values: Float[Array, "run free"]
) -> tuple[Float[Array, "run target"], Float[Array, "run target free"]]:
    """The targets and their slopes. These solvers check their own accuracy."""
    model, wanted, free = static

    def one(row: Float[Array, " free"]) -> tuple[Float[Array, " target"], Float[Array, "target free"]]:
        params = reference | dict(zip(free, row, strict=True))
        return with_sensitivities(partial(target_values, model, wanted), params, free)

    return jax.lax.map(one, values)


def in_chunks(
    kernel: Callable[[Float[np.ndarray, "width free"]], T], rows: Float[np.ndarray, "run free"], width: int
) -> T:
    """Run a kernel over rows, a fixed number at a call so that it compiles once, and a call a core."""
    padded = np.concatenate([rows, np.repeat(rows[-1:], -len(rows) % width, 0)]).astype(jnp.result_type(float))
    call = in_this_precision(lambda chunk: to_numpy(kernel(chunk)))
    chunks = padded.reshape(-1, width, rows.shape[1])
    if len(chunks) == 1:
        parts = [call(chunks[0])]
    else:
        pool = ThreadPoolExecutor(cores())
        try:
            parts = list(pool.map(call, chunks))
        finally:
            pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *each: np.concatenate(each)[: len(rows)], *parts)
