"""Tell a table's header and data from the titles, units, comments and totals around them."""

import re
from collections import Counter
from dataclasses import dataclass

from jaxpop.errors import InputError
from jaxpop.tables.cells import Grid, Row, as_text, looks_like_value, name_key

_UNIT = re.compile(r"-|[(\[](?![\d.,\s]+[)\]]).*[)\]]")
_TOTAL = re.compile(r"((grand |sub-?)?total(s|e|es)?|sum|summe|gesamt|somme|suma|totaal)\b[\s:.]*", re.IGNORECASE)
_STATISTIC = re.compile(r"(.*\btotal|sum|mean|average|avg|median|min|max|sd|std|stdev|se|all)\b.*", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    above: list[Row]
    header: Row
    body: list[Row]


def find_layout(grid: Grid) -> Layout:
    if not grid.rows:
        raise InputError(f"{grid.source} is empty. It needs a header and rows of data.")
    start = _header_index(grid.rows)
    header = grid.rows[start]
    if header[0] != "" and all(map(looks_like_value, header.filled)):
        raise _row_error(grid, header, "holds values where column names are expected. Add a header above it.")
    body = [row for row in grid.rows[start + 1 :] if not row.is_comment]
    if body and _is_units(body[0]):
        body = body[1:]
    if len(header.filled) > 1:
        body = _without_footnotes(body)
    if not body:
        raise _row_error(grid, header, "is a header with no data below it. Add the data rows.")
    _check_one_table(grid, header)
    _check_no_summary(grid, body)
    if not grid.is_workbook:
        _check_row_lengths(grid, header, body)
    if header.is_comment:  # numpy.savetxt writes its header as a comment.
        first = as_text(header[0]).removeprefix("# ")
        header = Row(header.line, (first, *header.cells[1:]))
    return Layout(grid.rows[:start], header, body)


def _header_index(rows: list[Row]) -> int:
    """The last full row of names before the data begins."""
    if not any(row.has_value for row in rows):
        return max(range(len(rows)), key=lambda index: len(rows[index].filled))
    best, values_seen = 0, False
    for index, row in enumerate(rows[1:], start=1):
        width, best_width = len(row.filled), len(rows[best].filled)
        best_is_remark = rows[best].is_comment or as_text(rows[best][0]).endswith(":")
        could_be_names = not row.is_comment or (best_is_remark and not row.has_value)
        if _is_units(row) or not could_be_names:
            continue
        if not row.has_value:
            # 'Temperature, 25' may be a remark or data, so the names after it must stand apart to count.
            wide_enough = width > best_width or (width == best_width and (row.after_gap or not values_seen))
            if wide_enough or (best_is_remark and not values_seen):
                best, values_seen = index, False
        elif best_width == 1 < width and not looks_like_value(row[0]) and not values_seen:
            best = index  # Names such as 'age, 1965, 1966' under a title.
        elif width > 2 or (width == 2 and looks_like_value(row.filled[0])):
            break
        else:
            values_seen = not as_text(row[0]).endswith(":")
    return best


def _is_units(row: Row) -> bool:
    is_lone_dash = len(row.cells) <= 1 and row[0] == "-"
    return not is_lone_dash and all(isinstance(cell, str) and _UNIT.fullmatch(cell) for cell in row.filled)


def _without_footnotes(body: list[Row]) -> list[Row]:
    """Drop lone cells of text that a blank row sets apart from the end of the data."""
    end = len(body)
    for index in reversed(range(len(body))):
        if len(body[index].filled) > 1 or body[index][0] == "" or body[index].has_value:
            break
        if body[index].after_gap:
            end = index
    return body[:end]


def _check_one_table(grid: Grid, header: Row) -> None:
    names = [name_key(cell) for cell in header.filled]
    copies = [row for row in grid.rows if name_key(row.filled[0]) == names[0]]
    copies = [row for row in copies if [name_key(cell) for cell in row.filled] == names]
    if len(copies) > 1 and (len(names) > 1 or copies[-1] is not header):
        raise _row_error(grid, copies[1], "repeats the header. Remove it, or keep one table in each file or sheet.")


def _check_no_summary(grid: Grid, body: list[Row]) -> None:
    """Stop at rows that would pass for data with a caller that reads only their other columns."""
    count = sum(row.count for row in body)
    mostly_values = 2 * sum(row.count for row in body if looks_like_value(row[0])) >= count
    mostly_hashes = 2 * sum(row.count for row in body if as_text(row[0]).startswith("#")) > count
    for row in body:
        label = as_text(row.filled[0])
        if not row.has_value:
            continue
        is_final_total = row is body[-1] and len(body) > 1 and _TOTAL.fullmatch(label)
        is_statistic = mostly_values and _STATISTIC.fullmatch(label)
        if is_final_total or is_statistic:
            raise _row_error(grid, row, "looks like a total or a summary, not data. Remove the row.")
        if re.match(r"#[-\d]", label) and not mostly_hashes:
            raise _row_error(grid, row, "may be data or a comment. Remove the '#', or put a space after it.")


def _check_row_lengths(grid: Grid, header: Row, body: list[Row]) -> None:
    """One separator too many or too few moves values into the wrong columns."""
    named = max(position for position, cell in enumerate(header.cells) if cell != "") + 1
    lengths = Counter[int]()
    for row in body:
        lengths[len(row.cells)] += row.count
    usual = max(len(header.cells), lengths.most_common(1)[0][0])
    last_is_optional = any(row[named - 1] == "" for row in body)
    # Typists leave out the separators before unused notes, which is harmless as long as no values stand there.
    needed = max(
        (position + 1 for position in range(named) if any(looks_like_value(row[position]) for row in body)), default=0
    )
    for row in body:
        length = len(row.cells)
        spills = any(cell != "" for cell in row.cells[len(header.cells) :])
        fills_optional_last = length > usual and last_is_optional and looks_like_value(row[named - 1])
        splits_number = grid.separator == "," and (looks_like_value(row[named]) or fills_optional_last)
        if spills or splits_number:
            fix = "Name every column, and put quotation marks around a cell that holds the separator."
            if named == 1 and grid.separator == ",":
                fix = 'If the commas are decimal marks, set decimal = ",". Otherwise name every column.'
            raise _row_error(grid, row, f"has {length} cells, but the header names {named}. {fix}")
    for row in body:
        if len(row.cells) < needed:
            raise _row_error(
                grid, row, f"has {len(row.cells)} of the header's {named} cells. Write NA in the gaps, or remove it."
            )


def _row_error(grid: Grid, row: Row, problem: str) -> InputError:
    shown = (grid.separator or ", ").join(map(as_text, row.cells))
    return InputError(f"{grid.place(row.line)}: '{shown[:80]}' {problem}")
