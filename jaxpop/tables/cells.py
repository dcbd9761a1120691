"""Cells, rows and columns as a file holds them, before anything is read as a number or a date."""

import re
import unicodedata
from dataclasses import dataclass
from datetime import datetime

from jaxpop.errors import InputError

Cell = str | float | datetime
"""Text files hold only strings; workbooks also hold numbers and dates. A blank cell is ''."""

# A dash is left out on purpose: spreadsheets also print zero that way.
_MISSING = {"", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing"}
_STARTS_LIKE_VALUE = re.compile(r"\W*\d|[A-Za-z]{3,9}\.? \d\d?,? \d{4}")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))


@dataclass(slots=True)
class Row:
    line: int
    cells: tuple[Cell, ...]
    after_gap: bool = False
    count: int = 1  # the rows of its form that it stands for

    def __getitem__(self, position: int) -> Cell:
        return self.cells[position] if position < len(self.cells) else ""

    @property
    def filled(self) -> list[Cell]:
        return [cell for cell in self.cells if cell != ""]

    @property
    def has_value(self) -> bool:
        return any(map(looks_like_value, self.cells))

    @property
    def is_comment(self) -> bool:
        """'# of adults' is a column's name, not a comment."""
        return re.match(r"# (?!of )", as_text(self[0])) is not None or self.filled == ["#"]


@dataclass(frozen=True)
class Grid:
    """The rows of a file that are not blank. `separator` is None for a workbook or a single column.

    Of a long text file it holds the first and last rows, and between them one of each form.
    """

    source: str
    rows: list[Row]
    separator: str | None = None
    is_workbook: bool = False

    def place(self, line: int) -> str:
        return f"{self.source}, {'row' if self.is_workbook else 'line'} {line}"


@dataclass(frozen=True)
class Column:
    grid: Grid
    name: str
    lines: list[int]
    cells: list[Cell]

    def error(self, index: int, problem: str) -> InputError:
        """An error about one cell. `problem` continues a sentence that starts with the cell's value."""
        value = f"'{as_text(self.cells[index])}'" if self.cells[index] != "" else "the blank cell"
        return InputError(f"{self.grid.place(self.lines[index])}, column '{self.name}': {value} {problem}")


def tidy(text: str) -> str:
    """Text without the differences nobody can see: stray spaces, and accents stored apart from their letters."""
    return " ".join((text if text.isascii() else unicodedata.normalize("NFC", text).translate(_INVISIBLE)).split())


def name_key(name: Cell) -> str:
    return tidy(as_text(name).replace("_", " ")).casefold()


def as_text(cell: Cell) -> str:
    if isinstance(cell, datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def looks_like_value(cell: Cell) -> bool:
    """Whether a cell is more likely data than a name. Generous, so that a mistyped number still counts."""
    if not isinstance(cell, str):
        return True
    return cell != "" and (is_missing(cell) or _STARTS_LIKE_VALUE.match(cell) is not None)


def without_blank_rows(rows: list[Row]) -> list[Row]:
    return [
        Row(row.line, row.cells, after_gap=index > 0 and not rows[index - 1].filled)
        for index, row in enumerate(rows)
        if row.filled
    ]
