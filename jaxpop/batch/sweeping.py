"""`sweep`: chunks of points, solved on every device and gathered in memory or streamed to a store."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from numbers import Integral
from os import PathLike
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from jaxpop.batch.parameters.points import Points, as_points
from jaxpop.batch.planning import Request, make_request, plan
from jaxpop.batch.running import devices
from jaxpop.batch.running.cluster import connected, run_on_cluster
from jaxpop.batch.running.runner import Work, run_here
from jaxpop.batch.solver import Results, Solver
from jaxpop.batch.storage.gathering import gather, require_room
from jaxpop.batch.storage.identity import identify
from jaxpop.batch.storage.layout import Layout, lay_out
from jaxpop.batch.storage.store import Store
from jaxpop.batch.storage.summary import count_codes
from jaxpop.batch.storage.tiling import Tiling
from jaxpop.core.model import Given, Model
from jaxpop.core.validity import complete, require_plain
from jaxpop.engines.simulation import RTOL
from jaxpop.errors import InputError, ModelWarning, SolverError
from jaxpop.numerics import threads
from jaxpop.numerics.devices import check_platform, find_devices
from jaxpop.saving import provenance
from jaxpop.status import Status

if TYPE_CHECKING:
    import pandas
    import xarray
    from distributed import Client

MAX_CHUNKS = 10**7
_CPU_CHUNK = (2**11, 2**15)  # the fewest and the most points
_ACCELERATOR_CHUNK = 2**18
_MOST_CHUNK_BYTES = 2**28


def sweep(
    model: Model,
    grid: Mapping[str, ArrayLike] | pandas.DataFrame | Sequence[Mapping[str, float]] | Points,
    *,
    params: Given = None,
    outputs: str | Sequence[str] = ("R0",),
    wrt: str | Sequence[str] = (),
    times: ArrayLike | None = None,
    rtol: float = RTOL,
    totals: Sequence[str] | None = None,
    engine: str = "auto",
    reduce: str | Sequence[str] = (),
    max_equilibria: int | None = None,
    store: str | PathLike[str] | None = None,
    attrs: Mapping[str, str | float] | None = None,
    device: str | None = None,
    precision: str | None = None,
    chunk_size: int | None = None,
    client: Client | str | None = None,
    progress: bool | None = None,
) -> xarray.Dataset:
    """Solve the model at many parameter sets. A point that fails is flagged in `status`, and changes no other.

    Args:
        grid: A dict with an axis for each parameter to vary, for every combination. Or else one parameter set a row
            of a DataFrame, a list of dicts, or the result of `sample`.
        params: Replaces some of the model's other parameters.
        outputs: Any of R0, growth_rate, generation_time, equilibria, stability, cycles, trajectory and fate.
        wrt: Parameters to differentiate the outputs by.
        times, rtol, totals, engine: As in `simulate`. A fate is judged at the last time.
        reduce: Any of final, mean, min and max, to keep of each trajectory in its place.
        max_equilibria: A point with more is flagged. By default at least 4, and two more than a sample has shown.
        store: Stream to this Zarr store, or finish what it lacks. The result then reads from it on demand.
        attrs: More attributes to record.
        device: "cpu", "gpu" or "tpu". By default every local accelerator, or else the CPU.
        precision: "float64" or "float32". By default JAX's.
        chunk_size: The most points in one unit of work, and in one chunk of a new store.
        client: A `dask.distributed.Client`, or the address of a scheduler, whose workers do the chunks.
        progress: Show a bar on stderr. By default, only on a terminal.
    """
    precision = devices.as_precision(precision)
    check_platform(device)
    hardware = find_devices(device) if client is None else ()
    if chunk_size is not None and not (isinstance(chunk_size, Integral) and chunk_size >= 1):
        raise InputError(f"chunk_size: {chunk_size!r} cannot be used. Give a whole number of points, at least 1.")
    if not isinstance(attrs, Mapping | None) or not all(
        isinstance(v, str | int | float) for v in (attrs or {}).values()
    ):
        raise InputError('attrs: give a dict of texts and numbers, such as {"note": "first try"}.')
    with devices.host_in(precision):
        model, base = complete(model, params)
        require_plain(base, "sweep. Ask it for derivatives with wrt")
        points = as_points(model, grid)
        request = make_request(model, base, outputs, wrt, times, rtol, totals, engine, max_equilibria, reduce)
        target = None if store is None else Store.at(store, identify(request, points, precision))
    if target is None:
        require_room(points.size * request.least_values * np.dtype(precision).itemsize)
    with connected(client) as cluster:
        run = _Run(request, points, precision, device, hardware, chunk_size, cluster, progress)
        attributes = {**(attrs or {}), **run.provenance()}
        dataset = run.in_memory(attributes) if target is None else run.into(target, attributes)
    counts = count_codes(dataset["status"])
    if failed := counts[1:].sum():
        commonest = Status(int(counts[1:].argmax()) + 1)
        message = f"{failed:,} of {points.size:,} points are flagged in `status`. Most often: {commonest.message}"
        warnings.warn(message, ModelWarning, stacklevel=2)
    return dataset


@dataclass(frozen=True)
class _Run:
    request: Request
    points: Points
    precision: str
    platform: str | None
    hardware: tuple[jax.Device, ...]  # the local devices, unless a cluster does the work
    chunk_size: int | None
    client: Client | None
    progress: bool | None

    def provenance(self) -> dict[str, str | int]:
        return provenance() | {
            "model": repr(self.request.model.replace(dict(self.request.base))),
            "device": self.hardware[0].device_kind if self.hardware else f"Dask workers ({self.platform or 'auto'})",
            "precision": self.precision,
        }

    def in_memory(self, attrs: Mapping[str, str | float]) -> xarray.Dataset:
        solvers, layout = self._plan()
        tiling = self._tiling((self.points.size,), solvers, layout)
        with self._chunks(solvers, layout, tiling, None, range(len(tiling))) as chunks:
            return gather(layout, ((tiling.span(number), results) for number, results in chunks), attrs)

    def into(self, store: Store, attrs: Mapping[str, str | float]) -> xarray.Dataset:
        earlier = store.checked_attributes()
        if earlier is None:
            solvers, layout = self._plan()
            store.create(layout, self._tiling(tuple(layout.dims.values()), solvers, layout), attrs)
        with store.locked():
            store.require_points(self.points.dims)
            if (missing := store.missing()).size:
                if earlier is not None:
                    request = replace(
                        self.request, max_equilibria=store.equilibrium_slots() or self.request.max_equilibria
                    )
                    solvers, layout = replace(self, request=request)._plan()
                store.require_layout(layout)
                if earlier and (began := earlier.get("jaxpop_version")) != attrs["jaxpop_version"]:
                    warnings.warn(f"jaxpop {began} began this store, and another version finishes it.", ModelWarning, 3)
                with self._chunks(solvers, layout, store.tiling, store, missing) as chunks:
                    for _ in chunks:
                        pass
                if lost := store.missing().size:
                    raise SolverError(
                        f"{lost:,} chunks were written, but are not in {store.path}. Check that all machines share "
                        "that folder, and run the same sweep again."
                    )
            store.tidy()
        return store.open()

    @property
    def _shows_progress(self) -> bool:
        return sys.stderr.isatty() if self.progress is None else self.progress

    def _plan(self) -> tuple[tuple[Solver, ...], Layout]:
        waiting: AbstractContextManager = nullcontext()
        if self._shows_progress:
            from rich.console import Console

            waiting = Console(stderr=True).status("Solving a pilot")
        with waiting, devices.host_in(self.precision), np.errstate(all="ignore"):
            solvers = plan(self.request, self.points)
        return solvers, lay_out(self.request, self.points, solvers, self.precision)

    def _tiling(self, shape: tuple[int, ...], solvers: Sequence[Solver], layout: Layout) -> Tiling:
        if self.hardware[0].platform != "cpu" if self.hardware else self.platform in ("gpu", "tpu"):
            size = _ACCELERATOR_CHUNK * max(len(self.hardware), 1)
        else:
            # The hard points of a chunk are solved together, so few chunks are best.
            cores = sum(self.client.nthreads().values()) if self.client else threads.cores()
            size = int(np.clip(math.ceil(self.points.size / max(cores, 2)), *_CPU_CHUNK))
            size = min([size, *(solver.chunk for solver in solvers if solver.chunk)])
        most = max(_MOST_CHUNK_BYTES // layout.point_bytes, 1)
        size = min(int(self.chunk_size or size), most)
        tiling = Tiling(shape, (min(size, shape[0]),)) if len(shape) == 1 else Tiling.of(shape, size)
        if len(tiling) > MAX_CHUNKS:
            enough = math.ceil(2 * self.points.size / MAX_CHUNKS)
            fix = f"Give a chunk size of at least {enough:,}." if enough <= most else "Ask for fewer points or outputs."
            raise InputError(f"chunk_size: this makes {len(tiling):,} chunks, and {MAX_CHUNKS:,} is the limit. {fix}")
        return tiling

    @contextmanager
    def _chunks(
        self,
        solvers: tuple[Solver, ...],
        layout: Layout,
        tiling: Tiling,
        store: Store | None,
        numbers: range | Int[np.ndarray, " chunk"],
    ) -> Iterator[Iterator[tuple[int, Results]]]:
        """Leaving the context stops the work."""
        work = Work(solvers, self.points, layout, tiling, self.platform, self.precision, store)
        chunks = run_on_cluster(self.client, work, numbers) if self.client else run_here(work, numbers)
        with closing(chunks):
            if not self._shows_progress:
                yield chunks
                return
            from rich.console import Console
            from rich.progress import Progress

            with Progress(console=Console(stderr=True)) as bar:
                task = bar.add_task("Sweeping", total=len(tiling), completed=len(tiling) - len(numbers))
                yield (bar.advance(task) or chunk for chunk in chunks)  # type: ignore[func-returns-value]
