"""Writes results atomically, and only ever over an earlier result."""

from __future__ import annotations

import csv
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

from jaxpop.cli.arrays import Arrays
from jaxpop.errors import InputError
from jaxpop.saving import FORMAT_VERSION, IDENTITY, replacing, write_netcdf, write_zarr

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from xarray import Dataset

_SUFFIXES = {"--out": (".nc", ".zarr", ".csv"), "--plot": (".png", ".svg", ".pdf")}
# How each kind of file shows that jaxpop wrote it.
_ATTRIBUTE, _LAST_COLUMN, _CREATOR = "jaxpop_version", "jaxpop_format", "Drawn by jaxpop"


def check_target(path: Path, flag: str) -> None:
    """Refuse a file that cannot be written, or whose name belongs to something else."""
    if path.suffix.lower() not in _SUFFIXES[flag]:
        raise InputError(f"{flag} {path}: end the name in one of {', '.join(_SUFFIXES[flag])}, which sets the format.")
    try:
        folder = path.resolve().parent
        if not folder.is_dir():
            raise InputError(f"{flag} {path}: there is no folder {path.parent}. Create it, or choose another.")
        if not os.access(folder, os.W_OK | os.X_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise InputError(f"{flag} {path}: writing there is not permitted. Choose another place.")
        if IDENTITY in _zarr_attributes(path):
            raise InputError(f"{flag} {path}: this is a sweep's store, which is never replaced. Choose another name.")
        if path.exists() and not _is_earlier_output(path):
            raise InputError(f"{flag} {path}: this exists, and is not a result of jaxpop. Choose another name.")
    except (OSError, RuntimeError) as error:
        raise InputError(f"{flag} {path}: this cannot be used ({error}). Choose another name.") from None


def _zarr_attributes(path: Path) -> dict[str, object]:
    try:
        return dict(json.loads((path / "zarr.json").read_bytes())["attributes"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _is_earlier_output(path: Path) -> bool:
    suffix = path.suffix.lower()
    try:
        if suffix == ".zarr":
            only_arrays = all(item.name == "zarr.json" or (item / "zarr.json").exists() for item in path.iterdir())
            return only_arrays and _ATTRIBUTE in _zarr_attributes(path)
        if not path.is_file():
            return False
        if suffix == ".nc":
            import h5py

            with h5py.File(path, "r", locking=False) as file:
                return _ATTRIBUTE in file.attrs
        if suffix == ".csv":
            with path.open(encoding="utf-8", newline="") as text:
                return next(csv.reader(text), [])[-1:] == [_LAST_COLUMN]
        return _CREATOR.encode() in path.read_bytes()
    except (OSError, ValueError, KeyError, TypeError, csv.Error):
        return False


@contextmanager
def _replacing(path: Path, flag: str) -> Iterator[Path]:
    check_target(path, flag)  # again, as a long computation lies between
    try:
        with replacing(path) as scratch:
            yield scratch
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"{flag} {path}: writing failed ({cause}). Make room, or choose another place.") from None


def import_writers(needs_xarray: bool) -> None:
    if needs_xarray:
        import_module("xarray")
    import_module("h5netcdf")


def write_data(data: Dataset | Arrays, path: Path, rows: Sequence[str]) -> None:
    with _replacing(path, "--out") as scratch:
        if isinstance(data, Arrays) and scratch.suffix == ".nc":
            data.write_netcdf(scratch)
            return
        dataset = data.to_dataset() if isinstance(data, Arrays) else data
        if scratch.suffix == ".nc":
            write_netcdf(dataset, scratch)
        elif scratch.suffix == ".zarr":
            write_zarr(dataset, scratch)
        else:
            _flat(dataset, rows).assign(**{_LAST_COLUMN: FORMAT_VERSION}).to_csv(scratch, index=False)


def _flat(dataset: Dataset, rows: Sequence[str]) -> DataFrame:
    """One row for each combination of the `rows` dimensions. Any other becomes columns, as in R0_sensitivity[b].

    A variable with none of them is left out.
    """
    import pandas as pd
    import xarray as xr

    columns = {}
    for name, variable in dataset.data_vars.items():
        if rows and not set(rows) & set(variable.dims):
            continue
        across = [dim for dim in variable.dims if dim not in rows]
        for index in product(*(range(variable.sizes[dim]) for dim in across)):
            place = dict(zip(across, index, strict=True))
            labels = "".join(f"[{variable[dim].values[at]}]" for dim, at in place.items())
            columns[f"{name}{labels}"] = variable.isel(place, drop=True)
    if not rows:
        return pd.DataFrame({name: [column.item()] for name, column in columns.items()})
    frame = xr.Dataset(columns).to_dataframe(list(rows))
    return frame.reset_index([dim for dim in rows if dim in dataset.coords])


def write_figure(figure: Figure, path: Path) -> None:
    with _replacing(path, "--plot") as scratch:
        figure.savefig(scratch, dpi=150, metadata={"Creator": _CREATOR})
