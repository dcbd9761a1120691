"""What every saved result shares: its format's version, its provenance, and a write that is whole or not at all."""

import json
import math
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from xarray import Dataset

FORMAT_VERSION = 1
IDENTITY = "sweep_identity"  # the attribute by which a store knows its own sweep
STORED_NAMES = "stored_names"  # the attribute of a Zarr store that records `folder_names`


def provenance() -> dict[str, str | int]:
    """The attributes that say how a result was made."""
    return {
        "jaxpop_version": version("jaxpop"),
        "jax_version": jax.__version__,
        "precision": jax.numpy.result_type(float).name,
        "format_version": FORMAT_VERSION,
    }


def strict_json(value: object) -> Any:
    """Plain lists and dicts, with None for NaN and infinity, which JSON lacks."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def folder_names(names: Iterable[str]) -> dict[str, str]:
    """Other names for the arrays of a Zarr store that macOS and Windows would put in one folder: r0 after R0."""

    def folder(name: str) -> str:
        return unicodedata.normalize("NFC", name).casefold()

    names = list(dict.fromkeys(names))
    taken, seen, renamed = set(map(folder, names)), set(), {}
    for name in names:
        if folder(name) in seen:
            other = name
            while folder(other) in taken:
                other += "_"
            renamed[name] = other
            taken.add(folder(other))
        seen.add(folder(name))
    return renamed


def write_zarr(dataset: "Dataset", path: Path) -> None:
    if renamed := folder_names(map(str, [*dataset.data_vars, *dataset.coords])):
        dataset = dataset.rename(renamed).assign_attrs({STORED_NAMES: json.dumps(renamed)})
    with warnings.catch_warnings(action="ignore"):  # about names as strings, which Zarr 3 has yet to specify
        dataset.to_zarr(path, zarr_format=3, consolidated=True)


def write_netcdf(dataset: "Dataset", path: Path) -> None:
    dataset = dataset.copy()
    dataset.attrs = {name: narrowed(value) for name, value in dataset.attrs.items()}
    for variable in dataset.variables.values():
        variable.attrs = {name: narrowed(value) for name, value in variable.attrs.items()}
        if "flag_values" in variable.attrs:  # the CF conventions ask for the variable's own type
            variable.attrs["flag_values"] = narrowed(np.asarray(variable.attrs["flag_values"], variable.dtype))
    dataset.to_netcdf(path, engine="h5netcdf")


def narrowed(value: ArrayLike) -> ArrayLike:
    """An attribute without 64-bit integers, of which R's ncdf4 would warn."""
    values = np.asarray(value)
    if values.dtype.kind not in "iu" or values.dtype.itemsize < 8:
        return value
    narrow = values.astype(np.int32)
    return narrow[()] if (narrow == values).all() else " ".join(map(str, values.ravel()))


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path, which takes the place of `path` once it is complete."""
    target = path.resolve()
    with TemporaryDirectory(prefix=".jaxpop-", dir=target.parent) as scratch:
        new, old = Path(scratch, f"new{path.suffix.lower()}"), Path(scratch, "old")
        yield new
        try:
            if new.is_dir() and target.is_dir():  # a folder cannot be replaced in one step
                target.rename(old)
            new.replace(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)
