"""A sweep's Zarr store. A chunk's `status` is written last and in one step, so a reader may trust a chunk that has one.

A run that resumes looks at every array, in case a file has been lost.
"""

from __future__ import annotations

import glob
import json
import os
import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Int

from jaxpop.batch.solver import Results, widened
from jaxpop.batch.storage.layout import PENDING, Layout, Variable
from jaxpop.batch.storage.locks import try_lock
from jaxpop.batch.storage.tiling import Tiling
from jaxpop.errors import InputError, ModelWarning
from jaxpop.saving import FORMAT_VERSION, IDENTITY, STORED_NAMES, folder_names

if TYPE_CHECKING:
    import xarray
    import zarr
    from zarr.core.array_spec import ArrayConfigParams
    from zarr.core.common import JSON

_LOCK = "status/.lock"  # beside the arrays, Zarr would warn of a file that it does not know


@dataclass(frozen=True)
class Store:
    path: Path
    identity: Mapping[str, str]

    @classmethod
    def at(cls, path: object, identity: Mapping[str, str]) -> Store:
        if not isinstance(path, str | os.PathLike) or "://" in str(path):
            raise InputError(f'store: {path!r} is no path on a file system. Give one such as "sweep.zarr".')
        store = cls(Path(path).expanduser().resolve(), identity)
        if not store.path.parent.is_dir():
            raise store._error(f"there is no folder {store.path.parent}. Create it, or choose another.")
        if not (os.access(store.path.parent, os.W_OK | os.X_OK) or os.path.exists(store.path)):
            raise store._error("writing there is not permitted. Choose another place.")
        return store

    def __getstate__(self) -> dict[str, object]:
        return {"path": self.path, "identity": self.identity}

    @property
    def _scratch(self) -> str:
        return f".jaxpop-new-{self.path.name}-"

    def _error(self, message: str) -> InputError:
        return InputError(f"store {self.path}: {message}")

    def checked_attributes(self) -> dict[str, Any] | None:
        """None if nothing is there yet. Anything but a store of this very sweep is refused."""
        try:
            if not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir())):
                return None
            attributes = json.loads((self.path / "zarr.json").read_bytes())["attributes"]
            version = int(attributes["format_version"])
            identity = {} if version > FORMAT_VERSION else dict(json.loads(attributes[IDENTITY]))
        except PermissionError:
            raise self._error("reading it is not permitted. Choose another name.") from None
        except (OSError, ValueError, KeyError, TypeError):
            raise self._error("this exists, and is not the store of a sweep. Choose another name.") from None
        if version > FORMAT_VERSION:
            raise self._error(f"it has format {version}, and this jaxpop knows up to {FORMAT_VERSION}. Upgrade jaxpop.")
        if differing := [name for name, digest in self.identity.items() if identity.get(name) != digest]:
            raise self._error(
                f"it holds another sweep, which differs in its {' and '.join(differing)}. It is left as it is: "
                "choose another name, or delete it."
            )
        return attributes

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._error(
                f"writing failed ({error.strerror or error}). What was finished is kept: make room or allow writing, "
                "and run the same sweep again."
            ) from None

    def create(self, layout: Layout, tiling: Tiling, attrs: Mapping[str, str | float]) -> None:
        try:
            self._build(layout, tiling, attrs)
        except InputError:
            if self.checked_attributes() is None:  # otherwise another job has just made it, and the lock decides
                raise

    def _build(self, layout: Layout, tiling: Tiling, attrs: Mapping[str, str | float]) -> None:
        """Beside its place, and then moved there, so that there is never half a store."""
        import zarr
        from zarr.codecs import ZstdCodec

        renamed = folder_names(["status", *layout.variables, *layout.labels, *layout.columns])
        attributes = {**attrs, IDENTITY: json.dumps(self.identity)} | (
            {STORED_NAMES: json.dumps(renamed)} if renamed else {}
        )
        columns = dict.fromkeys(layout.columns, Variable({}, np.dtype(float), {}))

        def stored(*names: str) -> list[str]:
            return [renamed.get(name, name) for name in names]

        with self._writing(), TemporaryDirectory(prefix=self._scratch, dir=self.path.parent) as scratch:
            new = Path(scratch, "new")
            group = zarr.create_group(new, zarr_format=3, attributes=attributes)
            for dim, values in layout.labels.items():
                dtype = str if values.dtype == object else values.dtype
                group.create_array(stored(dim)[0], shape=values.shape, dtype=dtype, dimension_names=stored(dim))[:] = (
                    values
                )
            for name, variable in (layout.variables | columns).items():
                group.create_array(
                    stored(name)[0],
                    shape=(*tiling.shape, *variable.shape),
                    chunks=(*tiling.tile, *variable.shape),
                    dtype=variable.dtype,
                    fill_value=np.nan if variable.dtype.kind == "f" else PENDING,
                    dimension_names=stored(*layout.dims, *variable.dims),
                    chunk_key_encoding={"name": "default", "separator": "."},  # no folder for every chunk
                    compressors=ZstdCodec(level=1, checksum=True),
                    attributes=_attributes(variable, [] if name in columns else stored(*columns)),
                )
            with warnings.catch_warnings(action="ignore"):  # that Zarr 3 has yet to specify this
                zarr.consolidate_metadata(new)
            for file in filter(Path.is_file, new.rglob("*")):
                _flush(file)
            new.rename(self.path)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps a second sweep out. A finished store needs no lock, and may be read-only."""
        with self._writing():
            try:
                file = (self.path / _LOCK).open("a+b")
            except OSError:
                if "status" in self._arrays and self.missing().size:
                    raise
                file = None
        if file is None:
            yield
            return
        with file:
            try:
                if not try_lock(file):
                    raise self._error("another process is running this sweep. Wait for it, or stop it.")
            except OSError as error:
                warnings.warn(
                    f"store {self.path}: this file system gives no lock ({error.strerror}), so nothing keeps a second "
                    "job out. Run only one job on the store at a time.",
                    ModelWarning,
                    stacklevel=5,
                )
            yield

    @cached_property
    def _renamed(self) -> dict[str, str]:
        """The names of arrays that are stored under another, by that other."""
        return {
            stored: name
            for name, stored in json.loads((self.checked_attributes() or {}).get(STORED_NAMES, "{}")).items()
        }

    @cached_property
    def _arrays(self) -> dict[str, zarr.Array]:
        import zarr

        if self.checked_attributes() is None:
            raise self._error("it has gone, or a worker cannot see it. Use a file system that all machines share.")
        # Zarr would skip a chunk that is all NaN, and then could not be told from one that is lost.
        options: ArrayConfigParams = {"write_empty_chunks": True}
        try:
            names = zarr.open_group(self.path, mode="r").array_keys()
            return {
                self._renamed.get(name, name): zarr.open_array(self.path / name, mode="r+").with_config(options)
                for name in names
            }
        except (OSError, ValueError) as error:
            raise self._error(f"it is damaged ({error}). Choose another name, or delete it.") from None

    @cached_property
    def tiling(self) -> Tiling:
        return Tiling(self._arrays["status"].shape, self._arrays["status"].chunks)

    def require_points(self, dims: Mapping[str, int]) -> None:
        if "status" not in self._arrays or self.tiling.shape != tuple(dims.values()):
            raise self._error("it has been changed since the sweep wrote it. Choose another name, or delete it.")

    def equilibrium_slots(self) -> int | None:
        """Whoever finishes the store must keep to them, though their own pilot might choose another number."""
        array = self._arrays.get("equilibrium_P")  # every model has the total P
        return None if array is None else array.shape[-1]

    def require_layout(self, layout: Layout) -> None:
        for name, variable in layout.variables.items():
            if name not in self._arrays or self._arrays[name].shape[len(layout.dims) :] != variable.shape:
                raise self._error(
                    f"its variable {name} is not as this installation would write it. Finish the sweep with the "
                    "versions in its attributes, or choose another name."
                )

    def _folder(self, name: str) -> Path:
        return self.path / next((stored for stored, own in self._renamed.items() if own == name), name)

    def _file(self, name: str, number: int) -> Path:
        array, place = self._arrays[name], self.tiling.place(number)
        return self._folder(name) / array.metadata.encode_chunk_key(place + (0,) * (array.ndim - len(place)))

    def missing(self) -> Int[np.ndarray, " chunk"]:
        """The numbers of the chunks still to do, including any that has lost a file since."""
        whole = np.ones(self.tiling.counts, bool)
        dims = _dimensions(self._arrays["status"])
        for name, array in self._arrays.items():
            folder, own = self._folder(name), _dimensions(array)
            # Only arrays with a value at each point are written by chunk. An axis's labels are written at creation.
            if own[: len(dims)] == dims and own != (folder.name,):
                present = np.zeros_like(whole)
                for entry in os.scandir(folder):
                    first, *place = entry.name.split(".")
                    is_chunk = first == "c" and all(map(str.isdigit, place))
                    if is_chunk and entry.stat().st_size:  # a power cut can leave a file empty
                        present[tuple(map(int, place[: whole.ndim]))] = True
                whole &= present
        return np.flatnonzero(~whole)

    def write(self, number: int, results: Results) -> None:
        box = self.tiling.box(number)
        sides = [side.stop - side.start for side in box]
        with self._writing():
            for name in sorted(results, key=lambda name: name == "status"):  # the status last
                array, file = self._arrays[name], self._file(name, number)
                inner = array.shape[len(box) :]
                file.unlink(missing_ok=True)  # Zarr would read what an interrupted run left, to merge with it
                array[box] = widened(results[name], inner).reshape(*sides, *inner)
                _flush(file)

    def tidy(self) -> None:
        """Remove the scratch files of writers that were killed."""
        for file in self.path.glob("*/*.partial"):
            with suppress(OSError):
                file.unlink()
        for folder in self.path.parent.glob(glob.escape(self._scratch) + "?" * 8):
            shutil.rmtree(folder, ignore_errors=True)

    def open(self) -> xarray.Dataset:
        """Values are read when they are used."""
        import xarray

        dataset = xarray.open_dataset(self.path, engine="zarr", chunks=None, cache=False, decode_timedelta=False)
        del dataset.attrs[IDENTITY]  # what is saved from it is not this store
        if dataset.attrs.pop(STORED_NAMES, None):
            dataset = dataset.rename(self._renamed)
            for variable in dataset.variables.values():
                variable.encoding.pop("coordinates", None)  # it has the stored names
        return dataset


def _dimensions(array: zarr.Array) -> tuple[str, ...]:
    return getattr(array.metadata, "dimension_names", None) or ()


def _attributes(variable: Variable, coordinates: list[str]) -> dict[str, JSON]:
    attrs: dict[str, JSON] = {}
    if flags := variable.attrs:
        attrs = {"flag_values": [PENDING, *flags["flag_values"]], "flag_meanings": f"pending {flags['flag_meanings']}"}
    if coordinates:
        attrs["coordinates"] = " ".join(coordinates)
    return attrs


def _flush(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())
