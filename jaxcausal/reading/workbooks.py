"""Excel's workbooks, old and new, as rows."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from jaxcausal.core.errors import DataError, listing, option, quoted, require
from jaxcausal.reading import limits, names
from jaxcausal.reading.request import Request
from jaxcausal.reading.rows import Row, find_header, from_rows, head_of
from jaxcausal.reading.table import Table


def read_xlsx(data: bytes, request: Request) -> Table:
    openpyxl = require("openpyxl", "excel", "Reading an Excel workbook")
    size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
    most = min(
        max(limits.MAX_WORKBOOK_RATIO * len(data), limits.SMALL_WORKBOOK_BYTES), limits.MAX_WORKBOOK_BYTES
    )
    if size > most:
        raise limits.too_large(
            f"The workbook unpacks to {limits.megabytes(size)}, more than the limit of "
            f"{limits.megabytes(most)} for a file of its size"
        )

    def cells_of(sheet: Any) -> Iterable[Any]:
        sheet.reset_dimensions()  # Some programs record a wrong size.
        return sheet.iter_rows(values_only=True)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions, never values.
        sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
        return _best_sheet({sheet.title: partial(cells_of, sheet) for sheet in sheets}, request)


def read_xls(data: bytes, request: Request) -> Table:
    if "EncryptedPackage".encode("utf-16-le") in data:
        raise DataError("The file is a password-protected Excel workbook. Save a copy with no password.")
    xlrd = require("xlrd", "excel", "Reading an old Excel workbook")
    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def cells_of(sheet: Any) -> Iterable[Any]:
        return (list(map(value, row)) for row in sheet.get_rows())

    return _best_sheet({sheet.name: partial(cells_of, sheet) for sheet in book.sheets()}, request)


def _rows(rows: Iterable[Any]) -> Iterator[Row]:
    count = 0
    for line, cells in enumerate(rows, 1):
        count += len(cells)
        if line > limits.MAX_SHEET_ROWS:
            raise DataError(
                f"The sheet has a cell beyond row {limits.MAX_SHEET_ROWS:,}, the limit of Excel itself. Copy "
                "the table to a new workbook."
            )
        if count > limits.MAX_SHEET_CELLS:
            raise limits.too_large(
                f"By row {line:,} the sheet spans more than the limit of {limits.MAX_SHEET_CELLS:,} cells"
            )
        if cells:
            yield line, ["" if cell is None else cell for cell in cells]


def _best_sheet(sheets: dict[str, Callable[[], Iterable[Any]]], request: Request) -> Table:
    titles = list(sheets)
    if request.sheet is not None:
        titles = [titles[names.find(request.sheet, titles, "sheet")]]
    headers = {title: find_header(head_of(_rows(sheets[title]())), request) for title in titles}
    if len(complete := [title for title, header in headers.items() if header.is_complete]) > 1:
        raise DataError(
            f"Sheets {listing(complete)} all have these columns. Choose with {option('sheet', complete[0])}."
        )
    title = max(titles, key=lambda title: headers[title].fit)
    hint = f"This is sheet {quoted(title)}." if len(titles) > 1 else ""
    return from_rows(_rows(sheets[title]()), request, delimiter=None, hint=hint)
