"""What a sweep asks of each kind of output: a fast attempt on every point, and slower ones on those it flags."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int, PyTree
from numpy.typing import ArrayLike

from jaxpop.batch.parameters.points import Values
from jaxpop.core.model import Params
from jaxpop.numerics.calling import call_lanes
from jaxpop.numerics.compiling import FULL, QUICK, Compiled, compiled
from jaxpop.numerics.devices import host_device
from jaxpop.numerics.tracing import Static
from jaxpop.status import Status

Results = dict[str, np.ndarray]  # points along the first axis; `status` among them
PHASES = np.linspace(0, 1, 41)  # the shares of its period at which a cycle is given
_POINTWISE_LANES, _INTERPRETED_BLOCKS = 256, 256  # lanes that fit a cache; and many a call, to share among cores
_SINGLY_BETWEEN_CHECKS = 16  # points that are solved one by one before an interrupt is looked for


class Scale(Enum):
    """How much compiling a sweep repays."""

    FEW = "none"
    MANY = "quick"
    VAST = "full"


@dataclass(frozen=True)
class Kernel:
    """A pure function(static, shared, varied) of a batch of points, and the batch size that suits a CPU's cache."""

    function: Callable[..., dict]
    static: tuple
    lanes: int
    shared: PyTree[ArrayLike] = field(compare=False)
    blocks: int = 16  # batches in one call on a CPU: enough that Python's share of the time is small
    effort: int = FULL  # of compiling. QUICK takes half the time, and runs about a tenth slower
    interpreted: bool = False  # on a CPU it is not compiled at all. Only `pointwise` kernels can be

    def __call__(self, varied: Values) -> Results:
        """Any number of points, on the default device."""
        return joined([self.run(part, self.lanes, self.blocks) for part in _parts(varied, self.blocks * self.lanes)])

    def run(self, varied: Values, lanes: int, blocks: int, devices: Sequence[jax.Device] = ()) -> Results:
        """Up to `blocks` batches on each device. Only those that hold points are run, so any number compiles once."""
        if self.interpreted and list(devices) in ([], [host_device()]):
            return self._interpret(varied)
        count, shards = count_of(varied), max(len(devices), 1)
        used = -(-count // (lanes * shards))
        place = np.arange(shards)[:, None] * used * lanes + np.arange(blocks * lanes)
        place, dtype = np.minimum(place, count - 1).reshape(-1, lanes), jnp.result_type(float)
        padded = {name: values[place].astype(dtype, copy=False) for name, values in varied.items()}
        mesh = Mesh(np.array(devices), ("points",)) if shards > 1 else None
        if mesh is not None:
            padded = jax.device_put(padded, NamedSharding(mesh, PartitionSpec("points")))
        elif devices and devices[0] != host_device():
            padded = jax.device_put(padded, devices[0])
        results = self._compiled((self.function, self.static, mesh), self.shared, padded, used)

        def unpadded(values: np.ndarray) -> np.ndarray:
            inner = values.shape[2:]  # may hold a 0, so no length is left to be inferred
            solved = values.reshape(shards, blocks * lanes, *inner)[:, : used * lanes]
            return solved.reshape(shards * used * lanes, *inner)[:count]

        return {name: unpadded(np.asarray(values)) for name, values in results.items()}

    @property
    def _compiled(self) -> Compiled:
        return compiled(_in_blocks, self.effort)

    def _interpret(self, varied: Values) -> Results:
        point = {name: np.asarray(value)[None] for name, value in self.shared.items()}
        point |= {name: np.moveaxis(values, 0, -1) for name, values in varied.items()}
        count, results = count_of(varied), call_lanes(*self.static, point)
        return {name: np.moveaxis(values, -1, 0)[:count] for name, values in results.items()}

    def lane_bytes(self, varied: Values, device: jax.Device) -> float:
        """The memory that one more lane takes on a device, by the compiler's account."""
        blocks = {name: np.ones((1, self.lanes, *x.shape[1:]), jnp.result_type(float)) for name, x in varied.items()}
        arguments = (self.function, self.static, None), self.shared, jax.device_put(blocks, device), 1
        needs = self._compiled.executable(*arguments).memory_analysis()
        assert needs is not None
        return (needs.temp_size_in_bytes + needs.output_size_in_bytes + needs.argument_size_in_bytes) / self.lanes


Run = Callable[[Kernel, Values], Results]  # takes a kernel to the devices


def run_here(kernel: Kernel, varied: Values) -> Results:
    return kernel(varied)


def pointwise(
    function: Callable[[Static, Params], dict], static: Static, base: Params, scale: Scale = Scale.MANY
) -> Kernel:
    """The kernel of a function(static, params) of one point. On a CPU it is interpreted, unless the scale is vast."""
    if scale is Scale.VAST:
        return Kernel(_each_lane, (function, static), _POINTWISE_LANES, base)
    return Kernel(
        _each_lane,
        (function, static),
        _POINTWISE_LANES,
        base,
        blocks=_INTERPRETED_BLOCKS,
        effort=QUICK,
        interpreted=True,
    )


def _each_lane(static: tuple, base: Params, varied: Params) -> dict:
    function, own = static
    return jax.vmap(lambda point: function(own, base | point))(varied)


@partial(jax.jit, static_argnums=(0, 1))
def _block(function: Callable, static: Hashable, shared: PyTree[ArrayLike], varied: Params) -> dict:
    """Jitted so that finding its shapes and looping over it share one trace."""
    return function(static, shared, varied)


def _in_blocks(
    fixed: tuple[Callable, Hashable, Mesh | None], shared: PyTree[ArrayLike], blocks: Params, used: Int[jax.Array, ""]
) -> dict:
    """The first `used` of each device's (block, lane) points. Devices never wait for each other's loops."""
    function, static, mesh = fixed

    def on_device(shared: PyTree[ArrayLike], blocks: Params, used: Int[jax.Array, ""]) -> dict:
        def solve(index: Int[jax.Array, ""]) -> dict:
            return _block(function, static, shared, {name: values[index] for name, values in blocks.items()})

        def step(index: Int[jax.Array, ""], results: dict) -> dict:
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
    for start in range(0, count_of(varied), size):
        yield {name: values[start : start + size] for name, values in varied.items()}


def joined(parts: Sequence[Results]) -> Results:
    """In arrays that may be written to."""
    if len(parts) == 1:
        return {name: np.require(values, requirements="W") for name, values in parts[0].items()}
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class Attempt(NamedTuple):
    """A way to solve any number of points, and the failures of earlier ways that it retries: by default, all."""

    solve: Callable[[Values, Run], Results]
    retries: tuple[Status, ...] = tuple(set(Status) - {Status.SUCCESS, Status.INVALID_PARAMETERS})
    at_once: int | None = None  # the most points to retry in one call


@dataclass(frozen=True)
class Solver:
    """The first attempt takes every point, and each further one those that are still flagged."""

    attempts: tuple[Attempt, ...]
    dims: dict[str, tuple[str, ...]]  # of each variable, after those of the points
    slots: int = 0  # the most equilibria that a point may have
    chunk: int | None = None  # the most points that a CPU should take at a time

    @np.errstate(all="ignore")  # a point that overflows or divides by 0 is flagged
    def solve(self, varied: Values, run: Run, check: Callable[[], None]) -> Results:
        """One chunk. `check` is called between steps, and may raise to give up."""
        check()
        results = self.attempts[0].solve(varied, run)
        for attempt in self.attempts[1:]:
            flagged = np.flatnonzero(np.isin(results["status"], attempt.retries))
            size = attempt.at_once or max(flagged.size, 1)
            for start in range(0, flagged.size, size):
                check()
                rows = flagged[start : start + size]
                better = attempt.solve(some(varied, rows), run)
                results = {name: widened(values, better[name].shape[1:]) for name, values in results.items()}
                for name, values in results.items():
                    values[rows] = widened(better[name], values.shape[1:])
        return results


def in_batches(kernel: Kernel) -> Attempt:
    return Attempt(partial(_by_kernel, kernel))


def _by_kernel(kernel: Kernel, varied: Values, run: Run) -> Results:
    return run(kernel, varied)


def widened(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Padded with NaN to at least this shape after the first axis. Only the number of equilibria ever differs."""
    missing = [(0, 0), *((0, max(want - have, 0)) for want, have in zip(shape, values.shape[1:], strict=True))]
    return np.pad(values, missing, constant_values=np.nan) if any(after for _, after in missing) else values


def each_point(solve: Callable[[Params], Results], base: Params) -> Attempt:
    """Solves from Python, one point after another."""

    def in_turn(varied: Values, _: Run) -> Results:
        rows = [solve(params) for params in rows_of(base, varied)]
        shapes = {name: tuple(np.max([np.shape(row[name]) for row in rows], 0).astype(int)) for name in rows[0]}
        return {
            name: np.concatenate([widened(np.asarray(row[name])[None], shape) for row in rows])
            for name, shape in shapes.items()
        }

    return Attempt(in_turn, at_once=_SINGLY_BETWEEN_CHECKS)


def rows_of(base: Params, varied: Values) -> list[Params]:
    dtype = jnp.result_type(float)
    return [
        base | {name: np.asarray(value, dtype) for name, value in zip(varied, row, strict=True)}
        for row in zip(*varied.values(), strict=True)
    ]


def count_of(varied: Values) -> int:
    return len(next(iter(varied.values())))


def some(varied: Values, rows: np.ndarray) -> Values:
    return {name: values[rows] for name, values in varied.items()}


def lanes_of(base: Params, varied: Values) -> Params:
    dtype = jnp.result_type(float)
    return {name: np.asarray(varied.get(name, [value]), dtype) for name, value in base.items()}
