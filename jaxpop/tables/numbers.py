"""Read cells as numbers, settling what a point or a comma means only on evidence."""

import math
import re
from collections.abc import Iterable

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


def read_numbers(column: Column, table_cells: Iterable[Cell], decimal: str | None, allow_missing: bool) -> list[float]:
    """The column's values. `table_cells` is consulted only when the column leaves the decimal mark open."""
    for index, cell in enumerate(column.cells):
        if is_missing(cell):
            if not allow_missing:
                raise column.error(index, "is a missing value, which this column cannot have. Fill in or drop the row.")
        elif not is_number(cell):
            raise column.error(index, _why_no_number(cell, allow_missing))
    mark = decimal or _find_decimal_mark(column, table_cells)
    values = []
    for index, cell in enumerate(column.cells):
        value = math.nan if is_missing(cell) else parse_number(cell, mark)
        if value is None:
            raise column.error(index, f'is not a number with decimal = "{mark}". Correct the cell or the option.')
        if math.isinf(value):
            raise column.error(index, "is too large for a floating-point number. Correct the cell.")
        values.append(value)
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
