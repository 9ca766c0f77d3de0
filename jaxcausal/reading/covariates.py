"""Covariates on the grid: as narrow as their values allow, with text turned into indicators."""

import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError, counted, listing, quoted
from jaxcausal.reading import names
from jaxcausal.reading.cells import MISSING
from jaxcausal.reading.layout import Layout
from jaxcausal.reading.limits import MAX_CELLS
from jaxcausal.reading.numbers import is_numeric, read_numbers
from jaxcausal.reading.request import Amount, Request
from jaxcausal.reading.table import Table

MAX_LEVELS = 500


def read_covariates(
    table: Table, layout: Layout, request: Request, seen: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, tuple[str, ...]]]:
    """The covariates under the names that were asked for, and the levels of those that are text."""
    covariates, factors = {}, {}
    needed = seen.any(axis=1).reshape(-1, 1) if request.wide else seen
    for name in dict.fromkeys(request.covariates):
        column = table.index(name)
        if not request.wide and column == layout.outcome_columns[0]:
            raise DataError(f"{quoted(name)} is the outcome, so it cannot be a covariate too. Remove it.")
        if isinstance(name, Amount) or is_numeric(table.cells[column]):
            values = read_covariate(table, layout, name)
            covariates[str(name)] = _complete(values, needed, name, table)
            continue
        codes, levels = _levels(table, column)
        values = _complete(layout.spread(codes), needed, name, table)
        if len(levels) > MAX_LEVELS or len(levels) * values.size > MAX_CELLS:
            raise DataError(
                f"Covariate {quoted(name)} is text with {len(levels):,} levels ({listing(levels, 3)}), too "
                "many to give each an indicator. Group them, or write it as plain numbers."
            )
        factors[str(name)] = levels
        for code, level in enumerate(levels[1:], 1):
            covariates[f"{name}={level}"] = np.where(np.isnan(values), np.nan, values == code)
        table.notices.append(
            f"Covariate {quoted(name)} is text and became {counted(len(levels) - 1, 'indicator')}: "
            f"{listing(levels[1:])} against {quoted(levels[0])}."
        )
    return covariates, factors


def read_covariate(table: Table, layout: Layout, name: str) -> np.ndarray:
    is_summed = isinstance(name, Amount) and table.request.aggregate == "sum"
    values = read_numbers(table, table.index(name), table.request.decimal)
    return layout.spread(values, "sum" if is_summed else "mean")


def read_labels(table: Table, layout: Layout, name: str) -> tuple[str, ...]:
    """Each unit's value in a column that describes units, as text."""
    if table.request.wide:
        raise DataError(f"Column {quoted(name)} describes units, which needs a table in long format.")
    codes, levels = names.group(table.cells[table.index(name)])
    blank = [-1, *(index for index, level in enumerate(levels) if names.key(level) in MISSING)]
    values = layout.spread(np.where(np.isin(codes, blank), np.nan, codes))
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if (low != high).any():
        unit = int((low != high).argmax())
        problem = "is empty" if np.isnan(low[unit]) else "changes over time"
        raise DataError(
            f"Column {quoted(name)} {problem} for unit {quoted(layout.units[unit])}. Give each unit one "
            "value."
        )
    return tuple(levels[int(code)] for code in low)


def _levels(table: Table, column: int) -> tuple[np.ndarray, tuple[str, ...]]:
    codes, spelled = names.group(table.cells[column])
    kept = [index for index, level in enumerate(spelled) if names.key(level) not in MISSING]
    if len(kept) < 2:
        raise DataError(f"Covariate {quoted(table.header[column])} is constant. Remove it.")
    lookup = np.full(len(spelled) + 1, np.nan)
    lookup[kept] = np.arange(len(kept))
    return lookup[codes], tuple(spelled[index] for index in kept)


def _complete(values: np.ndarray, needed: np.ndarray, name: str, table: Table) -> np.ndarray:
    """Fill the gaps that have no outcome. A gap beside an outcome stays, for the method to judge."""
    gaps = np.isnan(values)
    if gaps.all():
        raise DataError(f"Covariate {quoted(name)} is empty. Fill it in or remove it.")
    fillable = gaps & ~needed
    source = None
    for axis, origin in (
        (0, "its unit's constant value"),
        (1, "the value that all units share at that time"),
    ):
        low, high = np.fmin.reduce(values, axis, keepdims=True), np.fmax.reduce(values, axis, keepdims=True)
        if values.shape[axis] > 1 and np.array_equal(low, high, equal_nan=True):
            values = np.where(fillable, low, values)
            if not (gaps & needed).any():
                values, fillable = low, ~needed.any(axis, keepdims=True)
            source = origin
            break
    if (left := np.isnan(values) & fillable).any():
        carried = pd.DataFrame(values).ffill().bfill().to_numpy()
        values = np.where(left, np.where(np.isnan(carried), np.nanmin(values), carried), values)
        source = "the last known value, which shapes only the counterfactual there"
    if count := int((gaps & ~needed).sum()):
        table.notices.append(
            f"Covariate {quoted(name)} was filled in at {counted(count, 'place')} without an outcome, with "
            f"{source}."
        )
    return values
