"""A table from a data frame."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError, quoted
from jaxcausal.reading import across, names
from jaxcausal.reading.request import Request
from jaxcausal.reading.table import Table, for_header, may_be_total, says_total, with_spare_columns

_SAMPLED_ROWS = 200


def columns_to_load(header: Sequence[str], request: Request, rows: int = 0) -> list[str]:
    if across.time_columns(header, request):
        return list(header)
    return [header[index] for index in with_spare_columns(header, for_header(header, request), rows=rows)]


def from_frame(frame: pd.DataFrame, request: Request) -> Table:
    if isinstance(frame.columns, pd.MultiIndex):
        raise DataError("The frame's columns have several levels. Flatten them to one name a column.")
    if frame.empty:
        raise DataError("The table has no rows of data.")
    header = [names.tidy(name) for name in frame.columns]
    levels = ["index" if name is None else names.tidy(name) for name in frame.index.names]
    columns = [frame.iloc[:, index] for index in range(len(header))]
    sample = [
        cell for column in columns[:50] for cell in column.iloc[:_SAMPLED_ROWS] if isinstance(cell, str)
    ]
    if not names.matches(request.times[0], levels) and across.time_columns(list(frame.columns), request):
        frame = (
            frame if frame.index.names == [None] and frame.index.dtype.kind == "i" else frame.reset_index()
        )
        return across.melted(
            list(frame.columns), frame.to_numpy(object), np.arange(len(frame)), request, sample=sample
        )
    request = for_header([*header, *levels], request)
    for level, name in enumerate(levels):
        if names.matches(name, request.columns) and not names.matches(name, header):
            header.append(name)
            columns.append(frame.index.get_level_values(level).to_series())
    unnamed_dates = frame.index.names == [None] and isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    hint = "For the frame's own index, pass time='index'." if unnamed_dates else ""
    cells = {
        index: columns[index].reset_index(drop=True) for index in with_spare_columns(header, request, hint)
    }
    asked = list(cells) if request.wide else [names.find(name, header, "column") for name in request.columns]
    for index, column in list(cells.items()):
        if column.dtype == object and isinstance(column.iloc[0], list | dict | set | np.ndarray):
            if index in asked:
                raise DataError(f"Column {quoted(header[index])} holds lists or records, not single values.")
            del cells[index]
    table = Table(header, cells, np.arange(len(frame)), request, sample=sample)
    blank = np.logical_and.reduce([cells[index].isna().to_numpy() for index in asked])
    totals = _totals([cells[table.index(name)] for name in request.times], columns)
    if (blank | totals).any() and not (blank | totals).all():
        table.note_totals(np.flatnonzero(totals).tolist())
        table.keep(~blank & ~totals)
    return table


def _totals(times: list[pd.Series], columns: list[pd.Series]) -> np.ndarray:
    def where(test: Callable[[Any], bool], column: pd.Series, missing: bool) -> np.ndarray:
        if column.dtype.kind != "O":
            return column.isna().to_numpy() & missing
        codes, distinct = pd.factorize(column)
        return np.array([*map(test, distinct), missing], bool)[codes]

    found = np.logical_or.reduce([where(may_be_total, column, True) for column in times])
    if found.any():
        found[found] = np.logical_or.reduce(
            [where(says_total, column[found].astype(str), False) for column in columns]
        )
    return found
