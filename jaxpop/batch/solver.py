"""What a sweep asks of each kind of output: a fast kernel for every point, and a slow cure for those it flags."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpop.batch.points import Values
from jaxpop.core.model import Params
from jaxpop.status import Status

Results = dict[str, np.ndarray]  # points along the first axis; `status` among them


@dataclass(frozen=True)
class Kernel:
    """A pure function(static, shared, varied) of a batch of points, and the batch size that suits a CPU's cache."""

    function: Callable[..., dict]
    static: Any
    lanes: int
    shared: Any = field(compare=False)

    def traced(self, varied: Params, lanes: int | None = None) -> dict:
        """For a number of points that is a multiple of the lanes."""
        return _in_blocks(self.function, self.static, lanes or self.lanes, self.shared, varied)

    def __call__(self, varied: Values, size: int | None = None) -> Results:
        """Any number of points, padded to `size` (by default one batch) at a time so that it compiles once."""
        count, size = len(next(iter(varied.values()))), size or self.lanes
        parts = []
        for start in range(0, count, size):
            padded = {
                name: np.pad(v[start : start + size], (0, max(start + size - count, 0)), "edge")
                for name, v in varied.items()
            }
            parts.append(self.traced(padded))
        return {name: np.concatenate([part[name] for part in parts])[:count] for name in parts[0]}


@partial(jax.jit, static_argnums=(0, 1, 2))
def _in_blocks(function: Callable, static: Any, lanes: int, shared: Any, varied: Params) -> dict:
    blocks = {name: jnp.asarray(values, float).reshape(-1, lanes) for name, values in varied.items()}
    results = jax.lax.map(lambda block: function(static, shared, block), blocks)
    return {name: values.reshape(-1, *values.shape[2:]) for name, values in results.items()}


@dataclass(frozen=True)
class Solver:
    """`cures` are tried in order on the points that still have a status which more effort may change."""

    kernel: Kernel
    cures: tuple[Callable[[Values], Results], ...]
    dims: dict[str, tuple[str, ...]]  # of each variable, after those of the points
    finish: Callable[[Results], Results] = lambda results: results

    def cure(self, varied: Values, results: Results) -> Results:
        for cure in self.cures:
            hard = np.flatnonzero(~np.isin(results["status"], (Status.SUCCESS, Status.INVALID_PARAMETERS)))
            if not hard.size:
                break
            better = cure({name: values[hard] for name, values in varied.items()})
            results = {name: widened(values, better[name].shape[1:]) for name, values in results.items()}
            for name, values in better.items():
                results[name][hard] = widened(values, results[name].shape[1:])
        return self.finish(results)


def widened(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Padded with NaN to at least this shape after the first axis. Only the number of equilibria ever differs."""
    missing = [(0, 0), *((0, max(want - have, 0)) for want, have in zip(shape, values.shape[1:], strict=True))]
    return np.pad(values, missing, constant_values=np.nan) if any(after for _, after in missing) else values


def each_point(solve: Callable[[Params], Results], base: Params) -> Callable[[Values], Results]:
    """A cure that solves from Python, one point after another."""

    def cure(varied: Values) -> Results:
        rows = [solve(params) for params in rows_of(base, varied)]
        shapes = {name: tuple(np.max([np.shape(row[name]) for row in rows], 0).astype(int)) for name in rows[0]}
        return {
            name: np.concatenate([widened(np.asarray(row[name])[None], shape) for row in rows])
            for name, shape in shapes.items()
        }

    return cure


def rows_of(base: Params, varied: Values) -> list[Params]:
    dtype = jnp.result_type(float)
    return [
        base | {name: np.asarray(value, dtype) for name, value in zip(varied, row, strict=True)}
        for row in zip(*varied.values(), strict=True)
    ]
