"""Plain tables that fit a terminal of 80 columns."""

import math
import textwrap
from collections.abc import Iterable, Sequence

WIDTH = 80
_GAP = "  "

Cell = str | float | None


def cell(value: Cell, digits: int = 6) -> str:
    if isinstance(value, str):
        return value
    return "-" if value is None or math.isnan(value) else f"{value + 0:.{digits}g}"


def verdict(stable: bool | None) -> str:
    return "undecided" if stable is None else "stable" if stable else "unstable"


def table(header: Sequence[str] | None, rows: Iterable[Sequence[Cell]], digits: int = 6) -> str:
    """Columns that do not fit continue in a block below, which repeats the first."""
    body = list(rows)
    lines = [*([header] if header else []), *([cell(value, digits) for value in row] for row in body)]
    columns = []
    for index, column in enumerate(zip(*lines, strict=True)):
        align = str.ljust if all(isinstance(row[index], str) for row in body) else str.rjust
        width = max(map(len, column))
        columns.append([align(text, width) for text in column])
    blocks = [columns[:2]]
    for more in columns[2:]:
        if sum(len(each[0] + _GAP) for each in blocks[-1]) + len(more[0]) > WIDTH:
            blocks.append(columns[:1])
        blocks[-1].append(more)
    return sections(*("\n".join(_GAP.join(row).rstrip() for row in zip(*block, strict=True)) for block in blocks))


def paragraph(text: str) -> str:
    return textwrap.fill(text, WIDTH)


def sections(*parts: str) -> str:
    return "\n\n".join(filter(None, parts))
