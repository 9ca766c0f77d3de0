"""How much a file may hold. Each limit is checked before the work that it guards."""

from jaxcausal.core.errors import DataError

MAX_BYTES = 250_000_000  # Of a file, and of what an archive unpacks to.
MAX_JSON_BYTES = 50_000_000
MAX_LINE_BYTES = 5_000_000
MAX_LINES = 20_000_000
MAX_COLUMNS = 50_000
MAX_CELLS = 50_000_000
MAX_SHEET_ROWS = 2**20  # Excel's own.
MAX_SHEET_CELLS = 10_000_000
# A real workbook unpacks to about ten times its size.
MAX_WORKBOOK_BYTES, MAX_WORKBOOK_RATIO, SMALL_WORKBOOK_BYTES = 250_000_000, 40, 10_000_000


def too_large(what: str) -> DataError:
    return DataError(f"{what}. Keep fewer rows or columns, or read it yourself and pass a data frame.")


def megabytes(count: float) -> str:
    return f"{count / 1e6:,.0f} MB"
