"""Read a CSV, TSV or xlsx table: observations, tabulated rates or a list of parameters."""

from __future__ import annotations

import math
from collections.abc import Iterator
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxpop.errors import InputError
from jaxpop.tables.alike import Repeats
from jaxpop.tables.cells import Cell, Column, Grid, Row, as_text, is_missing, looks_like_value, name_key
from jaxpop.tables.dates import check_not_coded_dates, read_days
from jaxpop.tables.delimited import split_text
from jaxpop.tables.layout import find_layout
from jaxpop.tables.numbers import examples, is_number, is_plain, may_show_decimal_comma, read_numbers
from jaxpop.tables.text import decode, read_bytes
from jaxpop.tables.workbook import read_sheet

OPTIONS = ("sheet", "decimal", "date_format", "encoding")  # of `read_table`, and of each study table with a file
_WORTH_PANDAS = 10_000  # rows, below which importing it takes longer than it saves
_TOTAL_RTOL = 1e-3  # a spreadsheet's total is of the unrounded values
_ZIP_SIGNATURE = b"PK\x03\x04"
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"


class Table:
    """Named columns. Each is converted when asked for, so odd cells in an unused column do no harm."""

    def __init__(self, grid: Grid, repeats: Repeats, decimal: str | None, date_format: str | None) -> None:
        self.source = grid.source
        self._grid = grid
        self._decimal = decimal
        self._date_format = date_format
        self._layout = find_layout(grid)
        self.columns: list[str] = [as_text(cell) for cell in self._layout.header.filled]
        self._repeats = repeats
        lines = np.concatenate([[row.line for row in self._layout.body], repeats.lines])
        order = np.argsort(lines, kind="stable")
        self._order = order[lines[order] > self._layout.header.line]
        self.rows: list[int] = lines[self._order].tolist()

    def numbers(self, name: str, *, allow_missing: bool = False) -> Float[np.ndarray, " row"]:
        """The column as finite float64 values, with NaN for blank or NA cells if `allow_missing`."""
        position = self._position(name)
        if position in self._plain_columns:
            values = self._plain_columns[position].copy()
        else:
            values = read_numbers(self._column_at(position), self._every_form(), self._decimal, allow_missing)
        self._check_last_is_no_total(position, values)
        return values

    def times(self, name: str) -> Float[np.ndarray, " row"]:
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
        return self._column_at(self._position(name))

    def _position(self, name: str) -> int:
        header = self._layout.header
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
        return positions[0]

    def _column_at(self, position: int) -> Column:
        cells = [row[position] for row in self._layout.body] + self._repeats.cells(position)
        ordered = np.fromiter(cells, object, len(cells))[self._order].tolist()
        return Column(self._grid, as_text(self._layout.header[position]), self.rows, ordered)

    @cached_property
    def _plain_columns(self) -> dict[int, Float[np.ndarray, " row"]]:
        """In a long text file, the values of all the columns that hold nothing doubtful, read in one pass."""
        if len(self._repeats.texts) < _WORTH_PANDAS:
            return {}
        body, separator = self._layout.body, self._grid.separator
        points = separator == "," and not any(may_show_decimal_comma(cell) for row in body for cell in row.cells)
        examined = {at: [row[at] for row in body] for at in range(len(self._layout.header.cells))}
        positions = [at for at, cells in examined.items() if is_plain(cells, self._decimal, separator, points)]
        rest = self._repeats.plain_numbers(positions, len(examined)) if positions else None
        if rest is None:
            return {}
        columns = {
            at: np.concatenate([[float(str(cell).replace(",", ".")) for cell in examined[at]], own])[self._order]
            for at, own in zip(positions, rest, strict=True)
        }
        return {at: values for at, values in columns.items() if np.isfinite(values).all()}

    def _every_form(self) -> Iterator[Cell]:
        for position in range(max(len(row.cells) for row in self._layout.body)):
            yield from examples(self._column_at(position)).cells

    def _check_last_is_no_total(self, position: int, values: Float[np.ndarray, " row"]) -> None:
        """Catch a totals row by its arithmetic, when its label is absent or in another language."""
        *others, last = (row[0] for row in self._layout.body)
        is_only_blank = last == "" and "" not in others
        is_only_label = not looks_like_value(last) and all(map(looks_like_value, others))
        stands_out = is_only_blank or is_only_label
        total = sum(values[:-1][~np.isnan(values[:-1])].tolist()) if stands_out else 0
        if len(others) > 1 and total != 0 and math.isclose(values[-1], total, rel_tol=_TOTAL_RTOL):
            raise self._column_at(position).error(
                values.size - 1, "is the total of the values above it, not data. Remove the row."
            )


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
        grid, repeats = read_sheet(data, str(path), sheet), Repeats()
    elif sheet is not None:
        raise InputError(f"{path} is not a workbook, so it has no sheet '{sheet}'. Remove the sheet option.")
    else:
        text = decode(data, path, encoding, other_fix=', or set encoding, such as "cp1251" or "gbk"')
        del data
        grid, repeats = split_text(text, str(path), decimal_given=decimal is not None)
    return Table(grid, repeats, decimal, date_format)


def _positions(row: Row, name: str) -> list[int]:
    key = name_key(name)
    return [position for position, cell in enumerate(row.cells) if cell != "" and name_key(cell) == key]
