"""Paths, streams and data frames, told apart by their content and not by their name."""

import contextlib
import dataclasses
import io
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcausal.core.errors import DataError, MissingExtraError, listing, option, quoted, require
from jaxcausal.reading import formats, limits, names, workbooks
from jaxcausal.reading.frames import columns_to_load, from_frame
from jaxcausal.reading.request import Request
from jaxcausal.reading.table import Table
from jaxcausal.reading.text import decode, read_text

_CALLED = {"xlsx": "an xlsx workbook or a zip archive", "xls": "an Excel workbook"}


def read_table(source: Any, request: Request) -> Table:
    if isinstance(source, pd.DataFrame):
        return from_frame(source, request)
    if type(source).__module__.partition(".")[0] == "polars" and hasattr(source, "lazy"):
        return from_frame(_from_polars(source.lazy(), request), request)
    return _read_file(read_bytes(source), request, is_packed=False)


def name_of(source: Any) -> str:
    """A path as it was given, or else nothing."""
    return os.fspath(source) if isinstance(source, str | os.PathLike) else ""


def read_bytes(source: Any) -> bytes:
    too_large = limits.too_large(f"The file is larger than the limit of {limits.megabytes(limits.MAX_BYTES)}")
    if isinstance(source, str) and source == "-":
        source = sys.stdin.buffer
    if isinstance(source, str | os.PathLike):
        try:
            path = Path(source).expanduser()
            if path.stat().st_size > limits.MAX_BYTES:
                raise too_large
            with path.open("rb") as stream:
                return read_bytes(stream)
        except OSError as error:
            raise DataError(f"Cannot read {str(source)!r}: {error.strerror}.") from None
    if not hasattr(source, "read"):
        raise TypeError(
            f"data must be a pandas or polars frame, a path or an open file; got {type(source).__name__}."
        )
    data = source.read(limits.MAX_BYTES + 1)
    if len(data) > limits.MAX_BYTES:
        raise too_large
    return data.encode() if isinstance(data, str) else data


@contextlib.contextmanager
def _unless_damaged(kind: str) -> Iterator[None]:
    try:
        yield
    except (DataError, MissingExtraError, MemoryError):
        raise
    except Exception as error:  # The libraries raise nearly anything on a damaged file.
        raise DataError(f"The file is damaged or is not {kind} ({error}). Save it again.") from error


def _read_file(data: bytes, request: Request, *, is_packed: bool) -> Table:
    kind = formats.kind_of(data)
    if kind == "text":
        return read_text(data, request)
    if kind not in formats.READ:
        raise DataError(f"The file is {kind}. Save its table as CSV, TSV, xlsx or Parquet.")
    if kind in formats.ARCHIVES and is_packed:
        raise DataError(f"The archive holds another ({kind}). Unpack it first.")
    with _unless_damaged(_CALLED.get(kind, kind)):
        return _READERS[kind](data, request) if kind in _READERS else _read_archive(data, kind, request)


def _read_archive(data: bytes, kind: str, request: Request) -> Table:
    """The one file in it that has the columns. `sheet` may name it."""
    files = dict(formats.unpacked(data, kind))
    if request.sheet in files:
        files, request = {request.sheet: files[request.sheet]}, dataclasses.replace(request, sheet=None)
    if len(files) == 1:
        return _read_file(next(iter(files.values())), request, is_packed=True)
    tables, errors = {}, {}
    for name, content in files.items():
        try:
            tables[name] = _read_file(content, request, is_packed=True)
        except DataError as error:
            errors[name] = error
    if not tables:
        largest = max(files, key=lambda name: len(files[name]))
        raise DataError(f"In {quoted(largest)}, the largest file of the archive: {errors[largest]}")
    name, table = next(iter(tables.items()))
    if len(tables) > 1:
        raise DataError(
            f"The archive's files {listing(list(tables))} all have these columns. Choose with "
            f"{option('sheet', name)}."
        )
    table.notices.insert(0, f"Of the archive's {len(files)} files, {quoted(name)} was read.")
    return table


def _from_polars(lazy: Any, request: Request) -> pd.DataFrame:
    """Column by column, because polars' own conversion needs pyarrow."""
    columns = {}
    for column in lazy.select(columns_to_load(lazy.collect_schema().names(), request)).collect():
        values = pd.Series(column.to_numpy())
        zone = getattr(column.dtype, "time_zone", None)
        columns[column.name] = values.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else values
    return pd.DataFrame(columns)


def _check_cells(count: int) -> None:
    if count > limits.MAX_CELLS:
        raise limits.too_large(f"The file holds more than the limit of {limits.MAX_CELLS:,} cells")


def _read_parquet(data: bytes, request: Request) -> Table:
    file = require("pyarrow.parquet", "parquet", "Reading Parquet").ParquetFile(io.BytesIO(data))
    columns = columns_to_load(file.schema_arrow.names, request, file.metadata.num_rows)
    _check_cells(file.metadata.num_rows * len(columns))
    return from_frame(file.read(columns).to_pandas(date_as_object=False), request)


def _read_stata(data: bytes, request: Request) -> Table:
    """Labels name the units and groups. In other columns they would hide the numbers."""
    frame, unlabelled = pd.read_stata(io.BytesIO(data), convert_categoricals=False), []
    numbers = (request.outcome, request.cost, request.weight, request.first_treated, *request.times)
    numbers += (request.treatment,) * (request.untreated is None or str(request.untreated).isdigit())
    for name in columns_to_load(list(frame), request):
        if frame[name].dtype.kind in "iuf" and not names.matches(name, numbers):
            try:
                frame[name] = pd.read_stata(io.BytesIO(data), columns=[name])[name]
            except ValueError:  # Two values have one label.
                unlabelled += [name] * bool(names.matches(name, request.columns))
    table = from_frame(frame, request)
    table.notices += [
        f"Column {quoted(x)} repeats a value label, so its numbers were read." for x in unlabelled
    ]
    return table


def _read_json(data: bytes, request: Request) -> Table:
    """A list of records, perhaps as the one such list in an object; or a record on each line."""
    if len(data) > limits.MAX_JSON_BYTES:
        raise limits.too_large(
            f"The file is JSON, and larger than its limit of {limits.megabytes(limits.MAX_JSON_BYTES)}"
        )
    text = decode(data, request.encoding)[0].lstrip("\ufeff")
    try:
        found = json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        found = [json.loads(line) for line in text.split("\n") if line.strip()]

    def holds_records(value: Any) -> bool:
        return isinstance(value, list) and bool(value) and all(isinstance(item, dict) for item in value)

    inner = found.values() if isinstance(found, dict) else found
    lists = [found] if holds_records(found) else list(filter(holds_records, inner))
    if len(lists) != 1:
        raise DataError(
            'The file is JSON, but not one list of records, as in [{"date": "2024-01-31", "sales": 5}]. '
            "Save it so, or as CSV."
        )
    header = list(dict.fromkeys(name for record in lists[0] for name in record))
    columns = columns_to_load(header, request, len(lists[0]))
    _check_cells(len(lists[0]) * len(columns))
    return from_frame(pd.DataFrame(lists[0], columns=columns), request)


_READERS = {
    "xlsx": workbooks.read_xlsx,
    "xls": workbooks.read_xls,
    "Parquet": _read_parquet,
    "Stata": _read_stata,
    "JSON": _read_json,
}
