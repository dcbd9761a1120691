"""Split delimited text into cells, finding the separator."""

import csv
import re

from jaxpop.errors import InputError
from jaxpop.tables.cells import Grid, Row, tidy, without_blank_rows

# The comma is last because it also turns up inside the numbers of files that use the others.
_SEPARATORS = "\t;|,"
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_LINES_SAMPLED = 200
_NO_SEPARATOR = "\x1f"  # Decoding rejects this character, so it splits nothing.


def split_text(text: str, source: str, *, decimal_given: bool) -> Grid:
    # Lines that are not part of the table are blanked, not dropped, to keep the line numbers.
    lines = ["\n" if line.startswith("```") else line + "\n" for line in text.split("\n")]
    lines.append("\n")  # Lets an unclosed quotation mark on the last line show as a line break.
    separator: str | None
    if declared := _SEPARATOR_LINE.fullmatch(lines[0]):
        separator, lines[0] = declared[1], "\n"
    else:
        separator = _find_separator(lines[:_LINES_SAMPLED], decimal_given)
    rows: list[Row] = []
    reader = csv.reader(lines, delimiter=separator or _NO_SEPARATOR, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line:
                _check_quoted_line_break(lines[line - 1 : reader.line_num], separator, len(cells))
            rows.append(Row(line, tuple(map(tidy, cells))))
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{source}, line {line}: the quotation mark in '{lines[line - 1].strip()[:80]}' is not closed, "
            "or the cell is too long. Close or remove it."
        ) from None
    return Grid(source, without_blank_rows(rows), separator)


def _check_quoted_line_break(lines: list[str], separator: str | None, width: int) -> None:
    """A note may span lines, but a stray quotation mark would swallow the rows that follow it."""
    unclosed = sum(line.count('"') for line in lines) % 2 == 1
    full_rows = sum(line.count(separator) >= width - 1 for line in lines) if separator else len(lines)
    if unclosed or full_rows > 1:
        raise csv.Error


def _find_separator(lines: list[str], decimal_given: bool) -> str | None:
    splits = {separator: _split_each(lines, separator) for separator in _SEPARATORS}
    for separator, rows in splits.items():
        if _has_names_over_values(rows):
            return separator
    if decimal_given and not any(len(row.filled) > 1 and not row.has_value for row in splits[","]):
        # The commas under a lone name belong to the numbers.
        splits[","] = [row for row in splits[","][:1] if len(row.filled) > 1]
    rows_split = {separator: sum(len(row.cells) > 1 for row in rows) for separator, rows in splits.items()}
    best = max(rows_split, key=rows_split.__getitem__)
    return best if rows_split[best] else None


def _split_each(lines: list[str], separator: str) -> list[Row]:
    """Line by line, so that a quotation mark misread under the wrong separator affects only its own line."""
    records = (next(csv.reader([line[:10_000]], delimiter=separator, skipinitialspace=True)) for line in lines)
    return without_blank_rows([Row(0, tuple(map(tidy, cells))) for cells in records])


def _has_names_over_values(rows: list[Row]) -> bool:
    start = next((index for index, row in enumerate(rows) if len(row.filled) > 1 and not row.has_value), len(rows))
    below = rows[start + 1 :]
    return 2 * sum(len(row.cells) > 1 and row.has_value for row in below) > len(below)
