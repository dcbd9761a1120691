"""Summarises a sweep's result a part at a time, since a store may not fit in memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int, Num

from jaxpop.batch.storage.tiling import Tiling

if TYPE_CHECKING:
    import xarray

_VALUES_AT_ONCE = 2**20


def _parts(array: xarray.DataArray) -> Iterator[Num[np.ndarray, " value"]]:
    tiling = Tiling.of(array.shape, _VALUES_AT_ONCE)
    for number in range(len(tiling)):
        yield array.variable[tiling.box(number)].values.ravel()


def count_codes(array: xarray.DataArray) -> Int[np.ndarray, " code"]:
    """The number of points with each status, fate or count. A negative code is unknown, and is left out."""
    return np.sum([np.bincount(part[part >= 0], minlength=128) for part in _parts(array)], 0)


def known(values: Num[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """As floats. A count or a code is negative where a float would be NaN."""
    return np.where(values < 0, np.nan, values) if values.dtype == np.int8 else values.astype(float, copy=False)


def extremes(array: xarray.DataArray) -> dict[str, float]:
    """The `min` and `max` of the known values, or NaN if there are none."""
    low = high = np.nan
    for part in map(known, _parts(array)):
        low, high = np.fmin.reduce(part, initial=low), np.fmax.reduce(part, initial=high)
    return {"min": float(low), "max": float(high)}


def greatest_at(array: xarray.DataArray, names: Sequence[str]) -> dict[str, float]:
    """The named coordinates of the first greatest value. The array must fit in memory, and hold a number."""
    peak = array[np.unravel_index(np.nanargmax(array.values), array.shape)]
    return {name: float(peak[name]) for name in names}
