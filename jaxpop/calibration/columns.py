"""Takes columns out of a dict of arrays, a DataFrame or a table read from a file."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Protocol, cast

import numpy as np
from jaxtyping import Bool, Float, Shaped
from numpy.typing import ArrayLike

from jaxpop.calibration import checks
from jaxpop.errors import InputError, prefixed, suggest
from jaxpop.tables.table import Table, read_table


class Frame(Protocol):
    """A DataFrame, of pandas or of another library."""

    @property
    def columns(self) -> Iterable[str]: ...

    def __getitem__(self, name: str, /) -> ArrayLike: ...


Data = str | os.PathLike[str] | Table | Frame | Mapping[str, ArrayLike]  # one data set, as a user gives it


class FileColumns(dict[str, ArrayLike]):
    """Columns that remember the rows of their file, for messages."""

    def __init__(self, columns: Mapping[str, ArrayLike], file: str, rows: Sequence[int]) -> None:
        super().__init__(columns)
        self.file, self.rows = file, rows


def opened(data: Data | None) -> Table | Frame | Mapping[str, ArrayLike] | None:
    """A path as the table that it holds. Other data stay as they are."""
    with prefixed("fit.data: "):
        return read_table(Path(data)) if isinstance(data, str | os.PathLike) else data


def from_table(table: Table, time: object, replicate: object, wanted: Mapping[str, str]) -> FileColumns:
    """Convert the columns that a fit uses. `wanted` gives each column of numbers the series that it belongs to."""
    columns: dict[str, ArrayLike] = {}
    time = checks.text(time, "fit.time", "a column's name")
    with prefixed("fit.time: "):
        columns[time] = table.times(time)
    if replicate is not None:
        replicate = checks.text(replicate, "fit.replicate", "a column's name")
        with prefixed("fit.replicate: "):
            columns[replicate] = table.labels(replicate)
    for name, series in wanted.items():
        try:
            with prefixed(f"fit.observe.{series}: "):
                columns[name] = table.numbers(name, allow_missing=True)
        except InputError as error:
            headers = [header.casefold() for header in table.columns]
            if series.casefold() in headers and name.casefold() not in headers:
                raise InputError(f'{error} The total goes on the left, as in {name} = "{series}".') from None
            raise
    return FileColumns(columns, table.source, table.rows)


class Columns:
    """One data set, whose columns are checked as they are taken out."""

    def __init__(self, data: object, key: str = "fit.data") -> None:
        if not (isinstance(data, Mapping) or hasattr(data, "columns")):
            raise InputError(f"{key}: give a file's path, a DataFrame or a dict of columns, not {type(data).__name__}.")
        self._data, self._key, self._length = cast(Frame | Mapping[str, ArrayLike], data), key, -1
        self.names = list(data if isinstance(data, Mapping) else data.columns)

    def _column(self, name: str, key: str) -> Shaped[np.ndarray, " row"]:
        if name not in self.names:
            raise InputError(f"{key}: the data have no column {name!r}. {suggest(str(name), map(str, self.names))}")
        column = self._data[name]
        if isinstance(column, np.ma.MaskedArray):
            column = np.ma.filled(column.astype(float), np.nan)
        column = np.asarray(column)
        if column.ndim != 1 or not column.size:
            raise InputError(f"{self._key}: column '{name}' must be one list of values, with at least one.")
        if self._length not in (-1, column.size):
            raise InputError(
                f"{self._key}: column '{name}' has {column.size} values, and others have {self._length}. "
                "Fill the gaps with NaN."
            )
        self._length = column.size
        return column

    def refuse(self, name: str, wrong: Bool[np.ndarray, " row"], problem: str) -> None:
        """Raise for the first row that is wrong, if there is one."""
        if wrong.any():
            index, data = int(wrong.argmax()), self._data
            place = f"{data.file}, row {data.rows[index]}" if isinstance(data, FileColumns) else f"position {index}"
            raise InputError(f"{self._key}: {place}, column '{name}': {np.asarray(data[name])[index]} {problem}")

    def numbers(self, name: str, key: str) -> Float[np.ndarray, " row"]:
        """With NaN for gaps."""
        import pandas as pd

        column = self._column(name, key)
        values = np.asarray(pd.to_numeric(column, errors="coerce") if column.dtype.kind in "OUiuf" else np.nan, float)
        self.refuse(name, ~np.isfinite(values) & ~pd.isna(column), "is not a finite number. Mark a gap with NaN.")
        return values + np.zeros(column.size)

    def times(self, name: str, key: str) -> Float[np.ndarray, " row"]:
        """Numbers as they are, durations as days, and dates as days since the earliest."""
        import pandas as pd

        column = self._column(name, key)
        self.refuse(name, pd.isna(column), "is not a time. Every row needs one.")
        if pd.api.types.infer_dtype(column) in ("datetime64", "datetime", "date"):
            dates = pd.to_datetime(column, utc=True)
            column = np.asarray(dates - dates.min())
        return column / np.timedelta64(1, "D") if column.dtype.kind == "m" else self.numbers(name, key)

    def labels(self, name: str, key: str) -> list[str]:
        import pandas as pd

        column = self._column(name, key)
        self.refuse(name, pd.isna(column), "is not a label. Every row needs one.")
        return [str(label) for label in column]
