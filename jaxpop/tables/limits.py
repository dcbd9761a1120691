"""The largest files that are read. Each is checked before the memory that it would take is asked for."""

from jaxpop.errors import InputError

MAX_BYTES = 500_000_000  # of a file, and of a workbook once it is unpacked
MAX_STUDY_BYTES = 50_000_000
MAX_LINES = 10_000_000
MAX_TEXT_CELLS = 100_000_000
MAX_COLUMNS = 16_384  # Excel's own limits
MAX_SHEET_ROWS = 1_048_576
MAX_WORKBOOK_CELLS = 10_000_000
MAX_XML_DEPTH = 64


def require_within(limit: int, count: int, source: str, what: str, fix: str) -> None:
    if count > limit:
        raise InputError(f"{source} has more than {limit:,} {what}, which is the limit. {fix}")
