"""Read a CSV, TSV or xlsx table: observations, tabulated rates or a list of parameters."""

import math
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from jaxpop.errors import InputError
from jaxpop.tables.cells import Column, Grid, Row, as_text, is_missing, looks_like_value, name_key
from jaxpop.tables.dates import check_not_coded_dates, read_days
from jaxpop.tables.delimited import split_text
from jaxpop.tables.layout import find_layout
from jaxpop.tables.numbers import is_number, read_numbers
from jaxpop.tables.text import decode, read_bytes
from jaxpop.tables.workbook import read_sheet

OPTIONS = ("sheet", "decimal", "date_format", "encoding")  # of `read_table`, and of each study table with a file
_ZIP_SIGNATURE = b"PK\x03\x04"
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"


class Table:
    """Named columns. Each is converted when asked for, so odd cells in an unused column do no harm."""

    def __init__(self, grid: Grid, decimal: str | None = None, date_format: str | None = None) -> None:
        self.source = grid.source
        self._grid = grid
        self._decimal = decimal
        self._date_format = date_format
        self._layout = find_layout(grid)
        self.columns: list[str] = [as_text(cell) for cell in self._layout.header.filled]
        self.rows: list[int] = [row.line for row in self._layout.body]

    def numbers(self, name: str, *, allow_missing: bool = False) -> np.ndarray:
        """The column as finite float64 values, with NaN for blank or NA cells if `allow_missing`."""
        column = self._column(name)
        table_cells = (cell for row in self._layout.body for cell in row.cells)
        values = read_numbers(column, table_cells, self._decimal, allow_missing)
        self._check_last_is_no_total(column, values)
        return np.array(values, dtype=np.float64)

    def times(self, name: str) -> np.ndarray:
        """Numbers as they are, or dates and date-times as days since the earliest of them."""
        column = self._column(name)
        first = next((cell for cell in column.cells if not is_missing(cell)), "")
        if self._date_format or (first != "" and not is_number(first)):
            return np.array(read_days(column, self._date_format), dtype=np.float64)
        values = self.numbers(name)
        check_not_coded_dates(column, values.tolist())
        return values

    def labels(self, name: str) -> list[str]:
        """The column as text, such as the replicate that each row belongs to."""
        column = self._column(name)
        if "" in column.cells:
            raise column.error(column.cells.index(""), "needs a label. Repeat the label on every row it applies to.")
        return [as_text(cell) for cell in column.cells]

    def _column(self, name: str) -> Column:
        header, body = self._layout.header, self._layout.body
        place = self._grid.place(header.line)
        positions = _positions(header, name)
        if len(positions) > 1:
            numbers = " and ".join(str(position + 1) for position in positions)
            raise InputError(f"{place}: columns {numbers} share the name '{name}'. Give each its own name.")
        for row in self._layout.above[-1:] if positions else self._layout.above:
            if len(row.filled) >= len(self.columns) and _positions(row, name) not in ([], positions):
                raise InputError(
                    f"{self._grid.place(row.line)} names '{name}', but the later row '{', '.join(self.columns)}' "
                    "also looks like a header. Keep one row of names, with only data below it."
                )
        if not positions:
            message = f"{place}: there is no column '{name}'. The columns are: {', '.join(self.columns)}."
            names = {name_key(column): column for column in self.columns}
            nearest = get_close_matches(name_key(name), names, n=1)
            if len(self.columns) == 1 and " " in self.columns[0]:
                message += " Separate columns with commas, semicolons or tabs."
            elif nearest:
                message += f" Did you mean '{names[nearest[0]]}'?"
            raise InputError(message)
        return Column(self._grid, as_text(header[positions[0]]), self.rows, [row[positions[0]] for row in body])

    def _check_last_is_no_total(self, column: Column, values: list[float]) -> None:
        """Catch a totals row by its arithmetic, when its label is absent or in another language."""
        *others, last = (row[0] for row in self._layout.body)
        stands_out = (last == "" and "" not in others) or (
            not looks_like_value(last) and all(map(looks_like_value, others))
        )
        total = sum(value for value in values[:-1] if not math.isnan(value))
        if stands_out and len(others) > 1 and total != 0 and math.isclose(values[-1], total, rel_tol=1e-3):
            raise column.error(len(others), "is the total of the values above it, not data. Remove the row.")


def read_table(
    path: Path | str,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
) -> Table:
    """Read a table. The options are needed only where the file is ambiguous, and the error then names them."""
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise InputError(f'{path}: decimal must be "." or ",", not {decimal!r}.')
    for option, value in (("date_format", date_format), ("encoding", encoding)):
        if value is not None and not isinstance(value, str):
            raise InputError(f"{path}: {option} must be text in quotation marks, not {value!r}.")
    if date_format is not None and "%y" not in date_format.lower():
        raise InputError(f'{path}: date_format "{date_format}" has no year (%Y). Write it like "%d/%m/%Y".')
    data = read_bytes(path)
    # The content decides, because exports often carry the wrong extension.
    if data.startswith(_OLD_EXCEL_SIGNATURE):
        raise InputError(f"{path} is an .xls or password-protected workbook. Save it as plain .xlsx or CSV.")
    if data.startswith(_ZIP_SIGNATURE):
        grid = read_sheet(data, str(path), sheet)
    elif sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheet '{sheet}'. Remove the sheet option.")
    else:
        text = decode(data, path, encoding, other_fix=', or set encoding, such as "cp1251" or "gbk"')
        grid = split_text(text, str(path), decimal_given=decimal is not None)
    return Table(grid, decimal, date_format)


def _positions(row: Row, name: str) -> list[int]:
    key = name_key(name)
    return [position for position, cell in enumerate(row.cells) if cell != "" and name_key(cell) == key]
