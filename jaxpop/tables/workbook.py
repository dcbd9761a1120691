"""Read the cells of one sheet of an Excel workbook."""

import warnings
from datetime import datetime
from io import BytesIO
from typing import Any

from jaxpop.errors import InputError, suggest
from jaxpop.tables.cells import Cell, Grid, Row, name_key, tidy, without_blank_rows
from jaxpop.tables.numbers import is_number

_UNCALCULATED = "=(formula with no saved result)"


def read_sheet(data: bytes, source: str, sheet: str | None) -> Grid:
    try:
        sheets, hidden = _read_workbook(data)
    except ImportError:
        raise InputError(f"{source}: reading a workbook needs openpyxl. Install it, or save as CSV.") from None
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        raise InputError(f"{source} is not a readable .xlsx workbook. Save it again as .xlsx or CSV.") from error
    if sheet is None:
        names = [name for name, rows in sheets.items() if rows and name not in hidden]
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


def _read_workbook(data: bytes) -> tuple[dict[str, list[Row]], set[str]]:
    """Every sheet's rows, and the names of the hidden sheets."""
    from openpyxl import load_workbook  # type: ignore[import-untyped, unused-ignore]

    with warnings.catch_warnings():
        # openpyxl warns about styles and extensions it drops, none of which hold values.
        warnings.filterwarnings("ignore", module="openpyxl")
        results = load_workbook(BytesIO(data), read_only=True, data_only=True)
        formulas = load_workbook(BytesIO(data), read_only=True)
        sheets = {sheet.title: _rows(sheet, formulas[sheet.title]) for sheet in results.worksheets}
    return sheets, {sheet.title for sheet in results.worksheets if sheet.sheet_state != "visible"}


def _rows(results: Any, formulas: Any) -> list[Row]:
    # Some writers declare too small a sheet, which would cut rows off.
    results.reset_dimensions()
    formulas.reset_dimensions()
    pairs = enumerate(zip(results.iter_rows(), formulas.iter_rows(), strict=True), start=1)
    return without_blank_rows([Row(line, tuple(map(_cell, *pair))) for line, pair in pairs])


def _cell(result: Any, formula: Any) -> Cell:
    value = result.value
    if value is None:
        # A formula that no spreadsheet has calculated must not pass for a missing value.
        return _UNCALCULATED if formula.data_type == "f" and result.data_type == "n" else ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return value if isinstance(value, datetime) else tidy(str(value))
