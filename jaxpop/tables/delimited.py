"""Split delimited text into cells, finding the separator."""

import csv
import re
from collections import Counter
from itertools import compress

import numpy as np

from jaxpop.errors import InputError
from jaxpop.tables.alike import Repeats, line_forms
from jaxpop.tables.cells import Grid, Row, tidy, without_blank_rows
from jaxpop.tables.limits import MAX_COLUMNS, MAX_LINES, MAX_TEXT_CELLS, require_within

# The comma is last because it also turns up inside the numbers of files that use the others.
_SEPARATORS = "\t;|,"
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_LINES_SAMPLED, _CHARACTERS_SAMPLED = 200, 10_000  # to find the separator: lines, and the start of each
_EXAMINED_AT_EACH_END = 1_000  # rows, since titles, headers and totals are told by their place as well as their form
_BLOCK = 2_000  # lines whose forms are compared at once
_NO_SEPARATOR = "\x1f"  # Decoding rejects this character, so it splits nothing.


def split_text(text: str, source: str, *, decimal_given: bool) -> tuple[Grid, Repeats]:
    """The rows that show the table's layout, and the rest."""
    fix = "Split it into several files."
    require_within(MAX_LINES, text.count("\n"), source, "lines", fix)
    lines = [*text.split("\n"), ""]  # The last lets an unclosed quotation mark before it show as a line break.
    if "`" in text:  # Lines that are not part of the table are blanked, not dropped, to keep the line numbers.
        lines = ["" if line.startswith("```") else line for line in lines]
    separator: str | None
    if declared := _SEPARATOR_LINE.fullmatch(lines[0]):
        separator, lines[0] = declared[1], ""
    else:
        separator = _find_separator(lines[:_LINES_SAMPLED], decimal_given)
    if separator:
        require_within(MAX_TEXT_CELLS, text.count(separator) + len(lines), source, "cells", fix)
    if separator and max(map(len, lines)) >= MAX_COLUMNS:
        widest = max(line.count(separator) + 1 for line in lines)
        require_within(MAX_COLUMNS, widest, source, "columns", "Put each record on a line of its own.")
    rows, repeats = _rows(lines, separator, source)
    return Grid(source, rows, separator), repeats


def _rows(lines: list[str], separator: str | None, source: str) -> tuple[list[Row], Repeats]:
    rows: list[Row] = []
    examples: dict[bytes, Row] = {}
    is_repeat = np.zeros(len(lines), bool)
    index, after_gap, last = 0, False, len(lines) - _EXAMINED_AT_EACH_END
    while index < len(lines):
        start, forms = index, line_forms(lines[index : index + _BLOCK])
        counts = Counter(forms)
        if start + _BLOCK < last and counts.keys() <= examples.keys():
            for form, count in counts.items():
                examples[form].count += count
            is_repeat[start : start + _BLOCK], index, after_gap = True, start + _BLOCK, False
        while index < start + len(forms):
            form = forms[index - start]
            if index < last and form in examples:
                examples[form].count += 1
                is_repeat[index], index, after_gap = True, index + 1, False
                continue
            cells, length = _record(lines, index, separator, source)
            row = Row(index + 1, cells, after_gap)
            index, after_gap = index + length, not any(cells)
            if not after_gap:
                rows.append(row)
            is_past_the_head = len(rows) > _EXAMINED_AT_EACH_END
            if is_past_the_head and length == 1 and row.has_value and not row.is_comment:
                examples[form] = row
    texts = list(compress(lines, is_repeat.tolist()))
    return rows, Repeats(np.flatnonzero(is_repeat) + 1, texts, separator or _NO_SEPARATOR)


def _record(lines: list[str], index: int, separator: str | None, source: str) -> tuple[tuple[str, ...], int]:
    """The cells of the row that starts at a line, and how many lines it takes."""
    rest = (lines[at] + "\n" for at in range(index, len(lines)))
    reader = csv.reader(rest, delimiter=separator or _NO_SEPARATOR, skipinitialspace=True)
    try:
        cells = next(reader)
        if reader.line_num > 1:
            _check_quoted_line_break(lines[index : index + reader.line_num], separator, len(cells))
    except csv.Error:
        raise InputError(
            f"{source}, line {index + 1}: the quotation mark in '{lines[index].strip()[:80]}' is not closed, "
            "or the cell is too long. Close or remove it."
        ) from None
    return tuple(map(tidy, cells)), reader.line_num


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
    records = (
        next(csv.reader([line[:_CHARACTERS_SAMPLED]], delimiter=separator, skipinitialspace=True)) for line in lines
    )
    return without_blank_rows([Row(0, tuple(map(tidy, cells))) for cells in records])


def _has_names_over_values(rows: list[Row]) -> bool:
    start = next((index for index, row in enumerate(rows) if len(row.filled) > 1 and not row.has_value), len(rows))
    below = rows[start + 1 :]
    return 2 * sum(len(row.cells) > 1 and row.has_value for row in below) > len(below)
