"""Read a column of dates or date-times as days since the earliest."""

import re
from datetime import datetime, time, timedelta

from jaxpop.tables.cells import Column, as_text, is_missing

_DATE_AND_CLOCK = re.compile(r"(.+?)(?:(?:T|,? )(\d\d?:\d\d.*))?")
_CLOCK = re.compile(r"(\d\d?)(:[\d:.]+) ?(?:([AP])M)? ?(Z|UTC|[-+][\d:]+)?", re.IGNORECASE)
_DATE_PUNCTUATION = re.compile(r"[-/., ]+")
_OTHER_ORDERS = ("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%Y %m", "%m %Y", "%b %Y")
_ORDERS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d"),
    *_OTHER_ORDERS,
    *(order.replace("%b", "%B") for order in _OTHER_ORDERS if "%b" in order),
)
_SPREADSHEET_SERIALS = (20_000, 80_000)  # The years 1954 to 2119.
_LONGEST_SPAN_OF_SHORT_YEARS = 50


def read_days(column: Column, date_format: str | None) -> list[float]:
    for index, cell in enumerate(column.cells):
        if is_missing(cell):
            raise column.error(index, "is a missing time. Fill in or drop the row.")
    moments = [cell for cell in column.cells if isinstance(cell, datetime)]
    if not moments:
        moments = _read_with_format(column, date_format) if date_format else _read_any_order(column)
    elif len(moments) < len(column.cells):
        # A spreadsheet set to another country converts only the dates it can, and swaps their day and month.
        index = next(index for index, cell in enumerate(column.cells) if not isinstance(cell, datetime))
        raise column.error(
            index, "is not stored as a date, unlike other cells. Enter it again, and check their day and month."
        )
    for index, moment in enumerate(moments):
        if (moment.tzinfo is None) != (moments[0].tzinfo is None):
            raise column.error(index, "and the first time cannot be compared. Give a time zone in every row or none.")
    earliest = min(moments)
    return [(moment - earliest) / timedelta(days=1) for moment in moments]


def check_not_coded_dates(column: Column, values: list[float]) -> None:
    """Stop at dates that pass for numbers, since they would give wrong intervals or a wrong origin."""
    texts = [as_text(cell) for cell in column.cells]
    if all(re.fullmatch(r"(18|19|20)\d\d(0[1-9]|1[0-2])[0-3]\d", text) for text in texts):
        raise column.error(0, 'looks like a date. Set date_format = "%Y%m%d", or count time from a nearer origin.')
    lowest, highest = _SPREADSHEET_SERIALS
    if re.search(r"(?<![a-z])dat(e|um)", column.name.casefold()) and all(lowest < day < highest for day in values):
        raise column.error(
            0, "looks like a spreadsheet's code for a date. Format the cells as dates, or name the column 'day'."
        )


def _read_with_format(column: Column, date_format: str) -> list[datetime]:
    moments = []
    for index, cell in enumerate(column.cells):
        moment = _parse(as_text(cell), date_format, exact=True)
        if moment is None:
            raise column.error(index, f'does not fit date_format = "{date_format}". Correct the cell or the option.')
        moments.append(moment)
    _check_century(column, moments, date_format)
    return moments


def _read_any_order(column: Column) -> list[datetime]:
    """One order of day, month and year must fit the whole column, and no other may give different dates."""
    readings: dict[str, list[datetime]] = {order: [] for order in _ORDERS}
    for index, cell in enumerate(column.cells):
        for order in list(readings):
            if moment := _parse(as_text(cell), order):
                readings[order].append(moment)
            else:
                del readings[order]
        if not readings:
            raise column.error(
                index,
                f"is not {'a date in the form of those above it' if index else 'a number or a date'}. "
                'Write dates like 2024-01-31, or set date_format, such as "%d/%m/%Y".',
            )
    (order, moments), *others = readings.items()
    for other_order, other_moments in others:
        for index, (one, other) in enumerate(zip(moments, other_moments, strict=True)):
            if one != other:
                text = as_text(column.cells[index])
                raise column.error(
                    index,
                    f'is ambiguous. Set date_format = "{_format_like(text, order)}" for {one.date()}, '
                    f'or date_format = "{_format_like(text, other_order)}" for {other.date()}.',
                )
    _check_century(column, moments, order)
    return moments


def _check_century(column: Column, moments: list[datetime], date_format: str) -> None:
    """Python reads 68 as 2068 and 69 as 1969, which tears a series from those years apart."""
    years = [moment.year for moment in moments]
    if "%y" in date_format and max(years) - min(years) > _LONGEST_SPAN_OF_SHORT_YEARS:
        raise column.error(years.index(max(years)), "could be in either century. Write years with four digits.")


def _format_like(text: str, order: str) -> str:
    """`order` with the punctuation of `text`, ready to be used as date_format."""
    punctuation = _DATE_PUNCTUATION.findall(text)
    first, *rest = order.split()
    return first + "".join(mark + code for mark, code in zip(punctuation, rest, strict=False))


def _parse(text: str, date_format: str, *, exact: bool = False) -> datetime | None:
    """Unless the format covers it, a time of day may follow the date. Punctuation counts only if `exact`."""
    parts = _DATE_AND_CLOCK.fullmatch(text)
    if parts is None:
        return None
    try:
        if re.search("%[HI]", date_format):
            return datetime.strptime(text, date_format)
        day = datetime.strptime(parts[1] if exact else _DATE_PUNCTUATION.sub(" ", parts[1]), date_format)
        return datetime.combine(day, _parse_clock(parts[2])) if parts[2] else day
    except (ValueError, re.error):  # A format that repeats a code raises re.error.
        return None


def _parse_clock(text: str) -> time:
    parts = _CLOCK.fullmatch(text.upper())
    if parts is None or (parts[3] and int(parts[1]) > 12):
        raise ValueError(text)
    hour = int(parts[1]) % 12 + 12 * (parts[3] == "P") if parts[3] else int(parts[1])
    return time.fromisoformat(f"{hour:02}{parts[2]}{(parts[4] or '').replace('UTC', 'Z')}")
