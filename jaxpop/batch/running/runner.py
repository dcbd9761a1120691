"""Runs a plan on this machine's devices."""

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from itertools import islice
from threading import Event, Lock
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxpop.batch.parameters.points import Points, Values
from jaxpop.batch.running import devices
from jaxpop.batch.solver import Kernel, Results, Solver, count_of, joined
from jaxpop.batch.storage.layout import Layout
from jaxpop.batch.storage.store import Store
from jaxpop.batch.storage.tiling import Tiling
from jaxpop.errors import SolverError
from jaxpop.numerics import threads
from jaxpop.numerics.devices import find_devices
from jaxpop.numerics.interpreter.workers import Role, acting_as
from jaxpop.status import first_failure

_MOST_LANES = 2**16  # on an accelerator, however much memory it has
_MEMORY_SHARE = 0.25  # two calls are in flight, and XLA's estimate is not exact


@dataclass(frozen=True)
class Work:
    """All that is needed to do any chunk of a sweep. A cluster's workers are sent this."""

    solvers: tuple[Solver, ...]
    points: Points
    layout: Layout
    tiling: Tiling
    platform: str | None
    precision: str
    store: Store | None


class Batch(NamedTuple):
    """A device takes `lanes` points side by side, up to `blocks` times in one call."""

    lanes: int
    blocks: int

    def halved(self) -> "Batch":
        if self == (1, 1):
            raise SolverError("the device has too little memory for one point. Ask for fewer times, outputs or wrt.")
        return Batch(self.lanes, self.blocks // 2) if self.blocks > 1 else Batch(self.lanes // 2, 1)


class Runner:
    """Any number of threads may call it, each with the number of a chunk."""

    def __init__(self, work: Work, role: Role = Role.ONE_OF_SEVERAL) -> None:
        self.work, self.role = work, role
        self.devices = find_devices(work.platform)
        self.stopped = Event()
        self._batches: dict[Kernel, Batch] = {}
        self._lock = Lock()

    def __call__(self, number: int) -> Results:
        """The results of a chunk, or nothing if they went to the store."""
        work, span = self.work, self.work.tiling.span(number)
        varied = work.points.values(np.arange(span.start, span.stop))
        results, statuses = {name: varied[name] for name in work.layout.columns}, []
        with devices.host_in(work.precision), acting_as(self.role):
            for solver in work.solvers:
                own = solver.solve(varied, self._solve, self._check)
                statuses.append(own.pop("status"))
                results |= own
        results["status"] = np.asarray(first_failure(*((status != 0, status) for status in statuses)))
        results |= {name: results[name].astype(own.dtype, copy=False) for name, own in work.layout.variables.items()}
        if work.store is None:
            return results
        work.store.write(number, results)
        return {}

    def _check(self) -> None:
        if self.stopped.is_set():
            raise CancelledError

    def _solve(self, kernel: Kernel, varied: Values) -> Results:
        count, start, parts = count_of(varied), 0, []
        with self._lock:
            if kernel not in self._batches:
                self._batches[kernel] = self._fitting(kernel, varied)
        while start < count:
            self._check()
            batch = self._batches[kernel]
            stop = start + batch.lanes * batch.blocks * len(self.devices)
            try:
                parts.append(kernel.run({name: v[start:stop] for name, v in varied.items()}, *batch, self.devices))
                start = stop
            except (jax.errors.JaxRuntimeError, MemoryError, ValueError) as error:
                if not devices.is_out_of_memory(error):
                    raise
                with self._lock:
                    self._batches[kernel] = min(self._batches[kernel], batch.halved())
        return joined(parts)

    def _fitting(self, kernel: Kernel, varied: Values) -> Batch:
        """On a CPU the lanes suit the cache. An accelerator takes as many as its memory holds and a chunk fills."""
        free = [devices.free_memory(device) for device in self.devices]
        if None in free:
            batch, at_once = Batch(kernel.lanes, kernel.blocks), threads.cores() * len(self.devices)
            most = max(_MEMORY_SHARE * devices.host_memory() / (at_once * self.work.layout.point_bytes), 1)
            while math.prod(batch) > most:
                batch = batch.halved()
            return batch
        room = _MEMORY_SHARE * min(free) / kernel.lane_bytes(varied, self.devices[0])  # type: ignore
        share = math.ceil(math.prod(self.work.tiling.tile) / len(self.devices))
        most = int(np.clip(room, 1, _MOST_LANES))
        return Batch(math.ceil(share / math.ceil(share / most)), 1)


def run_here(
    work: Work, numbers: Sequence[int] | Int[np.ndarray, " chunk"]
) -> Generator[tuple[int, Results], None, None]:
    """Chunks, as they are finished. XLA leaves a CPU's other cores idle, so each gets a thread."""
    runner = Runner(work)
    count = threads.cores() if runner.devices[0].platform == "cpu" else 2
    with ThreadPoolExecutor(count) as pool:
        try:
            yield from _as_finished(lambda number: pool.submit(runner, number), map(int, numbers), 2 * count)
        finally:
            runner.stopped.set()
            pool.shutdown(cancel_futures=True)


def _as_finished(
    submit: Callable[[int], Future[Results]], numbers: Iterable[int], window: int
) -> Iterator[tuple[int, Results]]:
    """Only a few chunks are under way at a time, so that their number costs no memory."""
    waiting, running = iter(numbers), dict[Future[Results], int]()
    while running := running | {submit(number): number for number in islice(waiting, window - len(running))}:
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            yield running.pop(future), future.result()
