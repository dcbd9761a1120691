"""Gathers a sweep's chunks in memory, if they fit."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Shaped

from jaxpop.batch.running import devices
from jaxpop.batch.solver import Results, widened
from jaxpop.batch.storage.layout import Layout
from jaxpop.errors import InputError

if TYPE_CHECKING:
    import xarray

MAX_MEMORY_SHARE = 0.5


def require_room(size: float) -> None:
    """For a result of this many bytes."""
    if size > (most := MAX_MEMORY_SHARE * devices.host_memory()):
        raise InputError(
            f"the result needs at least {size / 1e9:,.1f} GB, and the limit in memory is {most / 1e9:,.1f} GB, half "
            'of what this job may use. Stream it to a store with store="FILE.zarr" or --out FILE.zarr, or ask for less.'
        )


def gather(layout: Layout, chunks: Iterable[tuple[range, Results]], attrs: Mapping[str, str | float]) -> xarray.Dataset:
    """The `equilibrium` dimension is only as long as the point with the most needs."""
    import xarray

    size, held = math.prod(layout.dims.values()), Results()
    ragged = [name for name, variable in layout.variables.items() if "equilibrium" in variable.dims]
    width = 0
    for span, chunk in chunks:
        needed = max(int(chunk["n_equilibria"].max()) if ragged else 1, width, 1)
        chunk |= {name: widened(chunk[name][:, :needed], (needed, *chunk[name].shape[2:])) for name in ragged}
        if needed > width:
            require_room(size * sum(values[:1].nbytes for values in chunk.values()))
            held = held or {name: np.empty((size, *v.shape[1:]), v.dtype) for name, v in chunk.items()}
            for name in ragged:
                held[name] = widened(held[name], chunk[name].shape[1:])
            width = needed
        for name, values in chunk.items():
            held[name][span.start : span.stop] = values

    def shaped(name: str, inner: Iterable[str] = ()) -> tuple[tuple[str, ...], Shaped[np.ndarray, "*shape"]]:
        return (*layout.dims, *inner), held[name].reshape(*layout.dims.values(), *held[name].shape[1:])

    variables = {name: (*shaped(name, own.dims), own.attrs) for name, own in layout.variables.items()}
    labels = {name: values.astype(str) if values.dtype == object else values for name, values in layout.labels.items()}
    return xarray.Dataset(variables, labels | {name: shaped(name) for name in layout.columns}, attrs)
