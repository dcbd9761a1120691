"""Read the cells of one sheet of an Excel workbook."""

import warnings
from datetime import datetime
from io import BytesIO
from typing import TYPE_CHECKING

from jaxpop.errors import InputError, suggest
from jaxpop.tables.cells import Cell, Grid, Row, name_key, tidy
from jaxpop.tables.numbers import is_number
from jaxpop.tables.package import Extent, sheet_extents

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet  # type: ignore[import-untyped, unused-ignore]

_UNCALCULATED = "=(formula with no saved result)"


def read_sheet(data: bytes, source: str, sheet: str | None) -> Grid:
    try:
        sheets = _read_workbook(data, source, sheet)
    except (InputError, MemoryError):
        raise
    except ImportError:
        raise InputError(f"{source}: reading a workbook needs openpyxl. Install it, or save as CSV.") from None
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        raise InputError(f"{source} is not a readable .xlsx workbook. Save it again as .xlsx or CSV.") from error
    if sheet is None:
        names = [name for name, rows in sheets.items() if rows]
        if not names:
            raise InputError(f"{source} has no visible sheet with data. Add a header and rows of data.")
        # A sheet of prose beside the data is no rival to it.
        names = [name for name in names if _has_data(sheets[name])] or names
        if len(names) > 1:
            raise InputError(f'{source} has data on sheets {", ".join(names)}. Choose one: sheet = "{names[0]}".')
    else:
        names = [name for name in sheets if name_key(name) == name_key(str(sheet))]
        if not names:
            raise InputError(f"{source} has no sheet '{sheet}'. {suggest(str(sheet), sheets)}")
    return Grid(f"{source}, sheet '{names[0]}'", sheets[names[0]], is_workbook=True)


def _has_data(rows: list[Row]) -> bool:
    return any(isinstance(cell, datetime) or is_number(cell) for row in rows for cell in row.filled)


def _read_workbook(data: bytes, source: str, wanted: str | None) -> dict[str, list[Row]]:
    """Every sheet's rows. Those that are not wanted, which by default are the hidden ones, are left empty."""
    extents = sheet_extents(data, source)
    from openpyxl import load_workbook  # type: ignore[import-untyped, unused-ignore]

    def is_wanted(sheet: "ReadOnlyWorksheet") -> bool:
        return sheet.sheet_state == "visible" if wanted is None else name_key(sheet.title) == name_key(str(wanted))

    with warnings.catch_warnings():
        # openpyxl warns about styles and extensions it drops, none of which hold values.
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = load_workbook(BytesIO(data), read_only=True, data_only=True, keep_links=False).worksheets
        return {sheet.title: _rows(sheet, extents[sheet.title]) if is_wanted(sheet) else [] for sheet in sheets}


def _rows(sheet: "ReadOnlyWorksheet", extent: Extent) -> list[Row]:
    if not extent.widths:
        return []
    sheet.reset_dimensions()  # Some writers declare too small a sheet, which would cut rows off.
    width, rows = max(extent.widths.values()), list[Row]()
    values = sheet.iter_rows(
        max_row=max(extent.widths), max_col=width if width < extent.widest else None, values_only=True
    )
    for line, own in enumerate(values, start=1):
        if line in extent.widths:
            columns = enumerate(own[: extent.widths[line]], start=1)
            cells = tuple(_cell(value, (line, column) in extent.formulas) for column, value in columns)
            row = Row(line, cells, after_gap=line - 1 > (rows[-1].line if rows else 0))
            if row.filled:
                rows.append(row)
    return rows


def _cell(value: object, is_formula: bool) -> Cell:
    if value is None:
        # A formula that no spreadsheet has calculated must not pass for a missing value.
        return _UNCALCULATED if is_formula else ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return value if isinstance(value, datetime) else tidy(str(value))
