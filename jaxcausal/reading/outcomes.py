"""The outcome and the cost on the grid, with what is absent, empty or to be ignored."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError, counted, option, quoted
from jaxcausal.reading import names
from jaxcausal.reading.covariates import read_covariate
from jaxcausal.reading.layout import Layout
from jaxcausal.reading.numbers import read_numbers
from jaxcausal.reading.options import whole_number
from jaxcausal.reading.request import Amount, PerUnit
from jaxcausal.reading.table import Table

_DASHES = ("-", "--", "---")


def _read_amounts(table: Table, column: int) -> np.ndarray:
    """Where the table is a matrix, an empty cell is an absent row."""
    values, request = read_numbers(table, column, table.request.decimal), table.request
    if request.absent == "zero" and (missing := np.isnan(values)).any():
        nothing = (*_DASHES, "") if table.is_matrix or request.wide else _DASHES
        codes, marks = pd.factorize(table.cells[column][missing])
        is_zero = np.array([*(names.key(mark) in nothing for mark in marks), "" in nothing])[codes]
        values = values.copy()
        values[np.flatnonzero(missing)[is_zero]] = 0
    return values


def survey_weights(table: Table, layout: Layout) -> np.ndarray | None:
    """Each row's weight, if rows are averaged and it differs among those of one unit and time."""
    request = table.request
    if request.weight is None or request.aggregate != "mean":
        return None
    values = read_numbers(table, table.index(request.weight), request.decimal)
    return None if np.array_equal(values, layout.spread(values).ravel()[layout.cells], True) else values


def read_outcome(table: Table, layout: Layout, column: int) -> np.ndarray:
    request = table.request
    if request.aggregate == "count":  # Any column will do, such as an order's number.
        cells = table.cells[column]
        return layout.spread(np.where(cells.isna() | (cells == ""), np.nan, 1.0), "count")
    try:
        values = _read_amounts(table, column)
        if (weights := survey_weights(table, layout)) is not None:
            return layout.spread(weights * values, "mean") / layout.spread(weights + 0 * values, "mean")
        return layout.spread(values, request.aggregate)
    except DataError as error:
        if not request.wide:
            raise
        raise DataError(
            f"{error} Each further column was taken as a unit: {option('exclude', table.header[column])} "
            f"leaves this one out, and {option('unit')} reads a long table."
        ) from None


def completed(outcome: np.ndarray, table: Table, layout: Layout) -> np.ndarray:
    """With absent rows as asked, without what is to be ignored, and on the scale of the analysis."""
    request, rows = table.request, np.broadcast_to(layout.rows, outcome.shape)
    if (blank := np.isnan(outcome) & (rows >= 0)).any():
        time, unit = np.argwhere(blank)[0]
        column = layout.outcome_columns[unit * request.wide]
        is_dash = names.key(table.cells[column].iloc[rows[time, unit]]) in (*_DASHES, *[""] * table.is_matrix)
        table.notices.append(
            f"The outcome is missing in {blank.sum():,} of the cells (the first is in "
            f"{table.place(rows[time, unit], column)})."
            + (f" If that means zero, pass {option('absent', 'zero')}." if is_dash else "")
        )
    outcome = np.where((rows < 0) & (request.absent == "zero"), 0, outcome)
    for cell in request.ignore:
        outcome[_cells(cell, table, layout)] = np.nan
    if request.exposure is not None:
        outcome = _as_rate(outcome, table, layout)
    if not request.log:
        return outcome
    if (outcome <= 0).any():
        time, unit = min(np.argwhere(outcome <= 0), key=lambda cell: rows[tuple(cell)] % (rows.max() + 2))
        problem = f"is zero or negative and has no logarithm. Correct it, or leave out {option('log', True)}."
        if rows[time, unit] < 0 or request.aggregate:
            raise DataError(f"The outcome of {layout.cell(time, unit)} {problem}")
        raise table.refuse(rows[time, unit], layout.outcome_columns[unit * request.wide], problem)
    return np.log(outcome)


def _as_rate(outcome: np.ndarray, table: Table, layout: Layout) -> np.ndarray:
    """Nothing out of nothing is missing."""
    exposure = read_covariate(table, layout, Amount(table.request.exposure))
    for time, unit in np.argwhere(~np.isnan(outcome) & ~(exposure > 0) & ~((exposure == 0) & (outcome == 0)))[
        :1
    ]:
        raise DataError(
            f"The exposure {quoted(table.request.exposure)} of {layout.cell(time, unit)} is missing or not "
            "positive. Correct it, or leave the outcome there empty."
        )
    return outcome / np.where(exposure > 0, exposure, np.nan)


def _cells(given: Any, table: Table, layout: Layout) -> tuple[np.ndarray, Any]:
    """From a time or a range "first..last", with "unit@" before it or in a pair with a unit."""
    *unit, time = (
        given.rsplit("@", 1) if isinstance(given, str) else given if isinstance(given, tuple) else [given]
    )
    ends = (
        [x.strip() or None for x in time.split("..", 1)] if isinstance(time, str) and ".." in time else [time]
    )
    times = layout.timeline.covers(ends[0], ends[-1])
    if unit and names.matches(unit[0], table.request.exclude):
        return times, []
    if not times.any():
        problem = "is not one of" if len(ends) == 1 else "runs backwards, or holds none of"
        raise DataError(f"{quoted(time)} {problem} the data's times. Correct {option('ignore')}.")
    return times, names.find(unit[0], layout.units, "unit") if unit else slice(None)


def anticipating(treatment: np.ndarray, steps: Any) -> np.ndarray:
    """The untreated cells that lie at most `steps` times before a treated one of their unit."""
    steps, treated = whole_number(option("anticipation"), steps, 0), treatment != 0
    time = np.arange(len(treated))[:, None]
    following = np.minimum.accumulate(np.where(treated, time, np.inf)[::-1])[::-1]
    early = ~treated & (following - time <= steps)
    if early.any() and (early | treated)[0, treated.any(axis=0)].all():
        raise DataError(f"{option('anticipation', steps)} leaves no history. Lower it, or add earlier data.")
    return early


def read_cost(table: Table, layout: Layout, treated: np.ndarray) -> np.ndarray | None:
    """(time, unit), with nothing spent where none is given. A wide table's is shared among its treated."""
    request = table.request
    if request.cost is None:
        return None
    column = table.index(request.cost)
    values = read_numbers(table, column, request.decimal)
    if (values < 0).any():
        raise table.refuse(int((values < 0).argmax()), column, "is a negative cost. Correct it.")
    if missing := int(np.isnan(values).sum()):
        table.notices.append(f"The cost is missing in {counted(missing, 'row')}, where it was taken as zero.")
    is_averaged = request.aggregate == "mean" or isinstance(request.cost, PerUnit)
    cost = np.nan_to_num(layout.spread(np.nan_to_num(values), "mean" if is_averaged else "sum"))
    return np.repeat(cost, len(layout.units), axis=1) / max(treated.sum(), 1) if request.wide else cost
