"""What a sweep asks of each kind of output: a fast kernel for every point, and a slow cure for those it flags."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpop.batch.devices import host_device
from jaxpop.batch.points import Values
from jaxpop.core.model import Params
from jaxpop.numerics.flow import quick_compile
from jaxpop.status import Status

Results = dict[str, np.ndarray]  # points along the first axis; `status` among them
_CURED_AT_ONCE = 16
_WORTH_COMPILING = 100  # hard points in a whole sweep
EFFORT = "the effort"  # what a kernel may say beside its results, for a pilot to read


class Scale(Enum):
    """How much compiling a sweep repays."""

    FEW = "none"
    MANY = "quick"
    VAST = "full"


@dataclass(frozen=True)
class Kernel:
    """A pure function(static, shared, varied) of a batch of points, and the batch size that suits a CPU's cache."""

    function: Callable[..., dict]
    static: Any
    lanes: int
    shared: Any = field(compare=False)
    blocks: int = 16  # batches in one call on a CPU: enough that Python's share of the time is small
    quick: bool = False  # compiles in half the time, and runs about a tenth slower

    def __call__(self, varied: Values) -> Results:
        """Any number of points, on the default device."""
        return joined([self.run(part, self.lanes, self.blocks) for part in _parts(varied, self.blocks * self.lanes)])

    def run(self, varied: Values, lanes: int, blocks: int, devices: Sequence[Any] = ()) -> Results:
        """Up to `blocks` batches on each device. Only those that hold points are run, so any number compiles once."""
        count, shards = len(next(iter(varied.values()))), max(len(devices), 1)
        used = -(-count // (lanes * shards))
        place = np.arange(shards)[:, None] * used * lanes + np.arange(blocks * lanes)
        place, dtype = np.minimum(place, count - 1).reshape(-1, lanes), jnp.result_type(float)
        padded = {name: values[place].astype(dtype, copy=False) for name, values in varied.items()}
        mesh = Mesh(np.array(devices), ("points",)) if shards > 1 else None
        if mesh is not None:
            padded = jax.device_put(padded, NamedSharding(mesh, PartitionSpec("points")))
        elif devices and devices[0] != host_device():
            padded = jax.device_put(padded, devices[0])
        results = _compiled(self.quick)(self.function, self.static, mesh, self.shared, padded, used)

        def unpadded(values: np.ndarray) -> np.ndarray:
            inner = values.shape[2:]
            return values.reshape(shards, blocks * lanes, *inner)[:, : used * lanes].reshape(-1, *inner)[:count]

        return {name: unpadded(np.asarray(values)) for name, values in results.items()}

    def lane_bytes(self, names: Sequence[str], device: Any) -> float:
        """The memory that one more lane takes on a device, by the compiler's account."""
        blocks = jax.device_put({name: np.ones((1, self.lanes), jnp.result_type(float)) for name in names}, device)
        compiled = _compiled(self.quick).lower(self.function, self.static, None, self.shared, blocks, 1).compile()
        needs: Any = compiled.memory_analysis()
        return (needs.temp_size_in_bytes + needs.output_size_in_bytes + needs.argument_size_in_bytes) / self.lanes


@partial(jax.jit, static_argnums=(0, 1))
def _block(function: Callable, static: Any, shared: Any, varied: Params) -> dict:
    """Jitted so that finding its shapes and looping over it share one trace."""
    return function(static, shared, varied)


@cache
def _compiled(quick: bool) -> Any:
    return jax.jit(_in_blocks, static_argnums=(0, 1, 2), compiler_options=quick_compile(1) if quick else None)


def _in_blocks(function: Callable, static: Any, mesh: Mesh | None, shared: Any, blocks: Params, used: Any) -> dict:
    """The first `used` of each device's (block, lane) points. Devices never wait for each other's loops."""

    def on_device(shared: Any, blocks: Params, used: Any) -> dict:
        def solve(index: Any) -> dict:
            return _block(function, static, shared, {name: values[index] for name, values in blocks.items()})

        def step(index: Any, results: dict) -> dict:
            return jax.tree.map(
                partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0), results, solve(index)
            )

        count = len(next(iter(blocks.values())))
        empty = jax.tree.map(lambda one: jnp.zeros((count, *one.shape), one.dtype), jax.eval_shape(solve, 0))
        return jax.lax.fori_loop(0, used, step, empty)

    if mesh is None:
        return on_device(shared, blocks, used)
    whole, split = PartitionSpec(), PartitionSpec("points")
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=(whole, split, whole), out_specs=split, check_vma=False)
    return sharded(shared, blocks, used)


def _parts(varied: Values, size: int) -> Iterator[Values]:
    for start in range(0, len(next(iter(varied.values()))), size):
        yield {name: values[start : start + size] for name, values in varied.items()}


def joined(parts: Sequence[Results]) -> Results:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@dataclass(frozen=True)
class Solver:
    """`cures` are tried in order on the points that still have a status which more effort may change.

    The last runs from Python. With too few points to repay compiling there is no kernel, and it solves them all.
    """

    kernel: Kernel | None
    cures: tuple[Callable[[Values], Results], ...]
    dims: dict[str, tuple[str, ...]]  # of each variable, after those of the points
    finish: Callable[[Results], Results] = lambda results: results
    slots: int = 0  # the most equilibria that a point may have

    def solve(
        self, varied: Values, chunks: int, run: Callable[[Kernel, Values], Results], check: Callable[[], Any]
    ) -> Results:
        """One of so many chunks. `run` takes the kernel to the devices.

        `check` is called between steps, and may raise to give up.
        """
        if self.kernel is None:
            return self.finish(joined([check() or self.cures[-1](part) for part in _parts(varied, _CURED_AT_ONCE)]))
        results = run(self.kernel, varied)
        results.pop(EFFORT, None)
        for cure in self.cures:
            status = results["status"]
            hard = np.flatnonzero((status != Status.SUCCESS) & (status != Status.INVALID_PARAMETERS))
            if isinstance(cure, Kernel) and (hard.size < 3 or hard.size * chunks < _WORTH_COMPILING):
                continue
            for start in range(0, hard.size, _CURED_AT_ONCE):
                check()
                some = hard[start : start + _CURED_AT_ONCE]
                better = cure({name: values[some] for name, values in varied.items()})
                results = {name: widened(values, better[name].shape[1:]) for name, values in results.items()}
                for name, values in results.items():
                    values[some] = widened(better[name], values.shape[1:])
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
