"""Read cells as numbers, settling what a point or a comma means only on evidence."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxpop.tables.alike import first_of_each_form
from jaxpop.tables.cells import Cell, Column, is_missing

_OTHER_MARK = {".": ",", ",": "."}
# Not Unicode's compatibility folding, which would turn 10² into 102.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans("\u2212\u2013\u2019", "--'")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?",
        re.ASCII | re.IGNORECASE,
    )
    for mark, other in _OTHER_MARK.items()
}
_PLAIN = {mark: re.compile(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?", re.ASCII) for mark in _OTHER_MARK}


def parse_number(cell: Cell, decimal: str) -> float | None:
    """The cell's value if `decimal` is the decimal mark, or None if it is then no number."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, float) else None
    text = cell.translate(_TO_ASCII)
    match = _NUMBER[decimal].fullmatch(text)
    if match is None:
        return None
    return float(text.replace(match[1] or " ", "").replace(decimal, "."))


def is_number(cell: Cell) -> bool:
    return any(parse_number(cell, mark) is not None for mark in ".,")


def is_plain(cells: list[Cell], decimal: str | None, separator: str | None, points_by_default: bool) -> bool:
    """Whether cells of these forms are numbers with one sure decimal mark and no other, whatever their digits."""
    for mark in decimal or ".,":
        if mark != separator and all(_PLAIN[mark].fullmatch(str(cell)) for cell in cells):
            marked = [cell for cell in cells if mark in str(cell)]
            is_proved = any(_only_possible_mark(cell) for cell in marked)
            return bool(decimal) or not marked or is_proved or (mark == "." and points_by_default)
    return False


def may_show_decimal_comma(cell: Cell) -> bool:
    """Whether a cell of this form could, with other digits, be a number only if the comma is its decimal mark."""
    text = str(cell).translate(_TO_ASCII)
    return ("," in text or text.count(".") > 1) and not re.search(r"[^-+\d.,' eE]", text)


def examples(column: Column) -> Column:
    """The cells of a column that differ in more than their digits."""
    if column.grid.is_workbook:
        return column
    chosen = first_of_each_form(column.cells)  # type: ignore[arg-type]
    return replace(column, lines=[column.lines[i] for i in chosen], cells=[column.cells[i] for i in chosen])


def read_numbers(
    column: Column, table_cells: Iterable[Cell], decimal: str | None, allow_missing: bool
) -> Float[np.ndarray, " row"]:
    """The column's values. `table_cells` is consulted only when the column leaves the decimal mark open."""
    few = examples(column)
    for index, cell in enumerate(few.cells):
        if is_missing(cell):
            if not allow_missing:
                raise few.error(index, "is a missing value, which this column cannot have. Fill in or drop the row.")
        elif not is_number(cell):
            raise few.error(index, _why_no_number(cell, allow_missing))
    mark = decimal or _find_decimal_mark(few, table_cells)
    for index, cell in enumerate(few.cells):
        if not is_missing(cell) and parse_number(cell, mark) is None:
            raise few.error(index, f'is not a number with decimal = "{mark}". Correct the cell or the option.')
    values = np.array([parse_number(cell, mark) for cell in column.cells], float)  # a missing value's None becomes NaN
    if (infinite := np.flatnonzero(np.isinf(values))).size:
        raise column.error(infinite[0], "is too large for a floating-point number. Correct the cell.")
    return values


def _why_no_number(cell: Cell, allow_missing: bool) -> str:
    if not isinstance(cell, str):
        return "is a date, not a number. Format the cell as a number and enter it again."
    if cell.startswith("="):
        return "is not a number. Open the file in a spreadsheet program and save it, so that it holds the results."
    missing = ", or NA if it is missing" if allow_missing else ""
    return f"is not a number. Write a plain, finite number without units or remarks{missing}."


def _find_decimal_mark(column: Column, table_cells: Iterable[Cell]) -> str:
    proofs: dict[str, int] = {}
    for index, cell in enumerate(column.cells):
        if mark := _only_possible_mark(cell):
            proofs.setdefault(mark, index)
    if len(proofs) == 2:
        first, second = sorted(proofs.values())
        raise column.error(
            second, f"and '{column.cells[first]}' above it have different decimal marks. Use one mark throughout."
        )
    decimal = next(iter(proofs), ".")
    for mark in ".,":
        doubtful = next((i for i, cell in enumerate(column.cells) if _is_doubtful(cell) and mark in str(cell)), None)
        if doubtful is None:
            continue
        meanings = _marks_proved_by(column.cells, mark)
        if not meanings:
            table_cells = list(table_cells)
            meanings = _marks_proved_by(table_cells, mark)
            if mark == "." and column.grid.separator == "," and not meanings:
                meanings = {"."}
            if meanings:
                meanings |= _marks_proved_by(table_cells, _OTHER_MARK[mark])
        if len(meanings | set(proofs)) != 1 or not meanings:
            cell = column.cells[doubtful]
            raise column.error(
                doubtful,
                f'is ambiguous. Set decimal = "." to read it as {parse_number(cell, "."):g}, '
                f'or decimal = "," to read it as {parse_number(cell, ","):g}.',
            )
        decimal = meanings.pop()
        proofs[decimal] = doubtful
    return decimal


def _only_possible_mark(cell: Cell) -> str | None:
    possible = [mark for mark in ".," if parse_number(cell, mark) is not None]
    return possible[0] if len(possible) == 1 else None


def _is_doubtful(cell: Cell) -> bool:
    point, comma = parse_number(cell, "."), parse_number(cell, ",")
    return point is not None and comma is not None and point != comma


def _marks_proved_by(cells: Iterable[Cell], character: str) -> set[str]:
    """The decimal marks required by the cells that hold `character`.

    Other cells prove nothing about it: beside 0.5, the cell 1,234 could still be a slip for 1.234.
    """
    holding = (cell for cell in cells if isinstance(cell, str) and character in cell)
    return {mark for cell in holding if (mark := _only_possible_mark(cell))}
