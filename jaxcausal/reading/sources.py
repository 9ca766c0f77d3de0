"""Paths, streams and data frames, told apart by their content and not by their name."""

import io
import itertools
import os
import sys
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcausal.core.errors import DataError, MissingExtraError, listing, option, quoted, require
from jaxcausal.reading import names
from jaxcausal.reading.request import Request
from jaxcausal.reading.table import HEAD_ROWS, Row, Table, find_header, from_frame, from_rows, needed_columns
from jaxcausal.reading.text import read_text

MAX_BYTES = 250_000_000
MAX_CELLS = 50_000_000
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF": "a PDF",
}


def read_table(source: Any, request: Request) -> Table:
    if isinstance(source, pd.DataFrame):
        return from_frame(source, request)
    if type(source).__module__.partition(".")[0] == "polars" and hasattr(source, "lazy"):
        return from_frame(_from_polars(source.lazy(), request), request)
    data = read_bytes(source)
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise DataError(f"The file is {kind}. Save it as CSV, TSV, xlsx or Parquet.")
    if data.startswith(b"PK\x03\x04"):
        return _read_binary(_read_workbook, data, request, "an xlsx workbook")
    if data.startswith(b"PAR1\x15"):
        return _read_binary(_read_parquet, data, request, "Parquet")
    return read_text(data, request)


def _too_large(what: str) -> DataError:
    return DataError(f"{what}. Keep fewer rows or columns, or read it yourself and pass a data frame.")


def read_bytes(source: Any) -> bytes:
    too_large = _too_large(f"The file is larger than the limit of {MAX_BYTES // 10**6} MB")
    if isinstance(source, str) and source == "-":
        source = sys.stdin.buffer
    if isinstance(source, str | os.PathLike):
        try:
            path = Path(source).expanduser()
            if path.stat().st_size > MAX_BYTES:
                raise too_large
            with path.open("rb") as stream:
                return read_bytes(stream)
        except OSError as error:
            raise DataError(f"Cannot read {str(source)!r}: {error.strerror}.") from None
    if not hasattr(source, "read"):
        raise TypeError(
            f"data must be a pandas or polars frame, a path or an open file; got {type(source).__name__}."
        )
    data = source.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise too_large
    return data.encode() if isinstance(data, str) else data


def _from_polars(lazy: Any, request: Request) -> pd.DataFrame:
    """Column by column, because polars' own conversion needs pyarrow."""
    header = lazy.collect_schema().names()
    columns = {}
    for column in lazy.select([header[index] for index in needed_columns(header, request)]).collect():
        values = pd.Series(column.to_numpy())
        zone = getattr(column.dtype, "time_zone", None)
        columns[column.name] = values.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else values
    return pd.DataFrame(columns)


def _read_binary(reader: Any, data: bytes, request: Request, kind: str) -> Table:
    try:
        return reader(io.BytesIO(data), request)
    except (DataError, MissingExtraError):
        raise
    except Exception as error:  # The libraries raise nearly anything on a damaged file.
        raise DataError(f"The file is damaged or is not {kind} ({error}). Save it again.") from error


def _read_parquet(stream: io.BytesIO, request: Request) -> Table:
    file = require("pyarrow.parquet", "parquet", "Reading Parquet").ParquetFile(stream)
    header = file.schema_arrow.names
    columns = [header[index] for index in needed_columns(header, request)]
    if file.metadata.num_rows * len(columns) > MAX_CELLS:
        raise _too_large(f"The file holds more than the limit of {MAX_CELLS:,} cells")
    return from_frame(file.read(columns).to_pandas(date_as_object=False), request)


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs record a wrong size.
    for line, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        yield line, ["" if cell is None else cell for cell in cells]


def _read_workbook(stream: io.BytesIO, request: Request) -> Table:
    openpyxl = require("openpyxl", "excel", "Reading an Excel workbook")
    if sum(member.file_size for member in zipfile.ZipFile(stream).infolist()) > 2 * MAX_BYTES:
        raise _too_large(f"The workbook unpacks to more than the limit of {2 * MAX_BYTES // 10**6} MB")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions, never values.
        sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
        if request.sheet is not None:
            sheets = [sheets[names.find(request.sheet, [sheet.title for sheet in sheets], "sheet")]]
        fits = [find_header(list(itertools.islice(_sheet_rows(s), HEAD_ROWS)), request)[0] for s in sheets]
        complete = [s.title for s, fit in zip(sheets, fits, strict=True) if fit[0] >= len(request.columns)]
        if len(complete) > 1:
            raise DataError(
                f"Sheets {listing(complete)} all have these columns. Choose with {option('sheet')}."
            )
        sheet = sheets[fits.index(max(fits))]
        hint = f"This is sheet {quoted(sheet.title)}." if len(sheets) > 1 else ""
        return from_rows(_sheet_rows(sheet), request, delimiter=None, hint=hint)
