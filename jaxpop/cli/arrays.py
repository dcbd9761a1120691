"""A small result as named arrays. It is saved as NetCDF without xarray, whose import is a tenth of a short command."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxpop.saving import narrowed

if TYPE_CHECKING:
    from xarray import Dataset

Variable = ArrayLike | tuple[str | tuple[str, ...], ArrayLike]  # a number, or dimensions and values


@dataclass(frozen=True)
class Arrays:
    """The arguments of `xarray.Dataset`, holding only real numbers and text."""

    data: dict[str, Variable]
    coords: dict[str, np.ndarray] = field(default_factory=dict)  # each named for its dimension
    attrs: Mapping[str, str | float] = field(default_factory=dict)

    def assign_attrs(self, attrs: Mapping[str, str | float]) -> Arrays:
        return replace(self, attrs={**self.attrs, **attrs})

    def to_dataset(self) -> Dataset:
        import xarray

        return xarray.Dataset(self.data, self.coords, self.attrs)

    def write_netcdf(self, path: Path) -> None:
        import h5netcdf
        import h5py

        with h5netcdf.File(path, "w") as file:
            file.attrs.update({name: narrowed(value) for name, value in self.attrs.items()})
            for name, given in (self.data | {name: (name, own) for name, own in self.coords.items()}).items():
                dims, values = given if isinstance(given, tuple) else ((), given)
                dims, values = (dims,) if isinstance(dims, str) else dims, np.asarray(values)
                for dim, size in zip(dims, values.shape, strict=True):
                    if dim not in file.dimensions:
                        file.dimensions[dim] = size
                if values.dtype.kind == "U":
                    values = values.astype(h5py.string_dtype())
                missing = values.dtype.type(np.nan) if values.dtype.kind == "f" else None
                variable = file.create_variable(name, dims, values.dtype, fillvalue=missing)
                if values.size:
                    variable[...] = values
