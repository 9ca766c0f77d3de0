"""Where each row of a long or wide table belongs on the (time, unit) grid."""

import dataclasses
import difflib
import itertools
import re

import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError, counted, option, quoted
from jaxcausal.reading import duplicates, names
from jaxcausal.reading.limits import MAX_CELLS
from jaxcausal.reading.request import Request
from jaxcausal.reading.table import Table
from jaxcausal.reading.timeline import Timeline
from jaxcausal.reading.times import added, read_times


@dataclasses.dataclass(frozen=True)
class Layout:
    """`rows` holds the table's row for each cell, or -1. In a wide table all units share one column of it.

    Where rows are aggregated it holds the last of them, and `cells` has each row's flat index into it.
    """

    timeline: Timeline
    units: tuple[str, ...]
    rows: np.ndarray
    outcome_columns: list[int]
    cells: np.ndarray | None

    def spread(self, values: np.ndarray, aggregate: str | None = None) -> np.ndarray:
        """A column on the grid, with NaN at absent rows. A sum with a missing part is missing."""
        if self.cells is None or aggregate is None:
            return np.append(values, np.nan)[self.rows]
        known = ~np.isnan(values)
        counts, sums = (
            np.bincount(self.cells, x, self.rows.size)
            for x in (known, np.where(known | (aggregate == "sum"), values, 0))
        )
        combined = {"sum": sums, "count": counts, "mean": sums / np.where(counts > 0, counts, np.nan)}[
            aggregate
        ]
        return np.where(self.rows >= 0, combined.reshape(self.rows.shape), np.nan)

    def cell(self, time: int, unit: int) -> str:
        who = f"unit {quoted(self.units[unit])} at " if self.rows.shape[1] > 1 else ""
        return f"{who}time {self.timeline.label(time)}"


def lay_out(table: Table, request: Request, *, whole_weeks: bool) -> Layout:
    codes = np.zeros(len(table.lines), int)
    if request.wide:
        units, columns = _wide_units(table, request)
    else:
        columns = [table.index(request.outcome)]
        units = (table.header[columns[0]],)
        if request.unit is not None:
            codes, units = _long_units(table, request)
        elif request.exclude:
            raise DataError(f"{option('exclude')} names units, so it needs {option('unit')}.")
    timeline, positions, kept = read_times(table, codes, whole_weeks=whole_weeks)
    if not kept.all():
        left, codes = np.unique(codes[kept], return_inverse=True)
        units = units if request.wide else tuple(units[index] for index in left)
    if len(timeline) * len(units) > MAX_CELLS:
        raise DataError(
            f"{len(timeline):,} times by {len(units):,} units are more than the limit of {MAX_CELLS:,} "
            "cells. Check that the time and unit columns are the right ones, or aggregate the data."
        )
    rows = np.full((len(timeline), 1 if request.wide else len(units)), -1)
    rows[positions, codes] = np.arange(len(codes))
    layout = Layout(
        timeline, units, rows, columns, positions * rows.shape[1] + codes if request.aggregate else None
    )
    if not request.aggregate and (overwritten := rows[positions, codes] != np.arange(len(codes))).any():
        first = int(overwritten.argmax())
        raise _duplicate(
            table, layout, request, first, positions[first], codes[first], int(overwritten.sum())
        )

    _notice_split_unit(table, layout)
    absent = (rows < 0) & (rows >= 0).any(axis=1, keepdims=True)
    if count := int(absent.sum()):
        table.notices.append(
            f"{counted(count, 'absent row')} (the first is {layout.cell(*np.argwhere(absent)[0])}) "
            f"{added(count, request)}"
        )
    return layout


def _notice_split_unit(table: Table, layout: Layout) -> None:
    """A unit with few rows, all at times that a similarly named unit lacks, is probably a misspelling."""
    present = layout.rows >= 0
    counts = present.sum(axis=0)
    for rare in np.argsort(counts)[: min(20, int((2 * counts <= counts.max()).sum()))]:
        name = names.key(layout.units[rare])
        for other in np.flatnonzero(~present[present[:, rare]].any(axis=0))[:200]:
            usual = names.key(layout.units[other])
            alike = usual in name or difflib.SequenceMatcher(None, name, usual).ratio() > 0.7
            if alike and re.findall(r"\d+", name) == re.findall(r"\d+", usual):
                table.notices.append(
                    f"{quoted(layout.units[rare])} ({table.place(layout.rows[:, rare].max())}) was taken as "
                    f"a unit of its own, but it may be a misspelling of {quoted(layout.units[other])}. If "
                    "so, correct it."
                )
                return


def _duplicate(
    table: Table, layout: Layout, request: Request, row: int, time: int, unit: int, count: int
) -> DataError:
    remedy = duplicates.remedy(table.header, request, count / len(table.lines))
    if layout.timeline.kind == "second" and request.timezone is None:
        remedy += f" If the clocks went back, name the {option('timezone')}."
    more = f" {counted(count, 'row')} in all repeat another." if count > 1 else ""
    return DataError(
        f"Duplicate rows: {table.place(row)} and {table.place(layout.rows[time, unit])} are both for "
        f"{layout.cell(time, unit)}.{more} {remedy}"
    )


def _without_excluded(units: tuple[str, ...], table: Table, request: Request) -> list[int]:
    excluded = {names.find(name, units, "unit", table.hint) for name in request.exclude}
    if len(excluded) == len(units):
        raise DataError(f"No unit is left. Check the columns and {option('exclude')}.")
    return [index for index in range(len(units)) if index not in excluded]


def _long_units(table: Table, request: Request) -> tuple[np.ndarray, tuple[str, ...]]:
    column = table.index(request.unit)
    codes, units = names.group(table.cells[column])
    if (codes < 0).any():
        raise table.refuse(int(codes.argmin()), column, "names no unit. Fill it in or remove the row.")
    kept = _without_excluded(units, table, request)
    if len(kept) < len(units):
        wanted = np.isin(codes, kept)
        table.keep(wanted)
        codes = np.searchsorted(kept, codes[wanted])
    return codes, tuple(units[index] for index in kept)


def _wide_units(table: Table, request: Request) -> tuple[tuple[str, ...], list[int]]:
    named = {table.index(name) for name in request.columns}
    columns = []
    for index, cells in table.cells.items():
        name = table.header[index]
        if index in named or (not name and (pd.isna(cells) | (cells == "")).all()):
            continue
        if not name or name.startswith("Unnamed: "):  # A saved frame's row numbers, as a rule.
            table.notices.append(f"Column {index + 1} has no name and was left out.")
            continue
        columns.append(index)
    columns.sort(key=lambda index: names.sort_key(table.header[index]))
    units = tuple(table.header[index] for index in columns)
    for one, following in itertools.pairwise(units):
        if names.key(one) == names.key(following):
            raise DataError(f"Two columns are called {quoted(one)}. Rename or remove one.")
    kept = _without_excluded(units, table, request)
    return tuple(units[index] for index in kept), [columns[index] for index in kept]
