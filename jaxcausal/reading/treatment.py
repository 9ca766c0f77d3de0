"""Who is treated when, from a column or from a start time."""

import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError, counted, option, quoted
from jaxcausal.reading import names
from jaxcausal.reading.layout import Layout
from jaxcausal.reading.numbers import read_numbers
from jaxcausal.reading.request import Request
from jaxcausal.reading.table import Table


def read_treatment(
    table: Table, layout: Layout, request: Request, seen: np.ndarray, *, treat_all: bool
) -> tuple[np.ndarray, int]:
    """The (time, unit) treatment, all zero if none is asked for, and the index of the end."""
    times = len(layout.timeline)
    if request.treatment is not None:
        treatment = _from_column(table, layout, request, seen)
        if request.wide:
            treatment = treatment * _treated_units(table, layout, request, treat_all)
    elif request.start is not None:
        start = _locate(table, layout, request.start, "start")
        treatment = np.outer(np.arange(times) >= start, _treated_units(table, layout, request, treat_all))
    else:
        treatment = np.zeros(seen.shape)

    end = times - 1
    if request.end is not None:
        end = _locate(table, layout, request.end, "end")
        if treatment.any() and not treatment[: end + 1].any():
            first = layout.timeline.label(int(treatment.any(axis=1).argmax()))
            raise DataError(
                f"The end {quoted(request.end)} is before the first treated time, {first}. Correct "
                f"{option('end')}."
            )
    return treatment.astype(float), end


def _locate(table: Table, layout: Layout, value: object, name: str) -> int:
    index, exact = layout.timeline.locate(value, name)
    if not exact:
        table.notices.append(
            f"The {name} {quoted(value)} is not one of the data's times; the "
            f"{'first' if name == 'start' else 'last'} treated time is {layout.timeline.label(index)}."
        )
    return index


def _treated_units(table: Table, layout: Layout, request: Request, treat_all: bool) -> np.ndarray:
    treated = request.treated
    if not treated and request.wide and request.outcome and names.matches(request.outcome, layout.units):
        treated = (request.outcome,)
    if treated:
        chosen = [names.find(name, layout.units, "unit", table.hint) for name in treated]
        return np.isin(np.arange(len(layout.units)), chosen)
    if len(layout.units) > 1:
        if not treat_all:
            raise DataError(
                f"There are {len(layout.units):,} units. Name the treated ones, such as "
                f"{option('treated', layout.units[0])}, or give a {option('treatment')} column."
            )
        table.notices.append(f"No unit was named as treated, so all {len(layout.units):,} were taken to be.")
    return np.ones(len(layout.units), bool)


def _from_column(table: Table, layout: Layout, request: Request, seen: np.ndarray) -> np.ndarray:
    column = table.index(request.treatment)
    treatment = layout.spread(read_numbers(table, column, request.decimal))
    needed = seen.any(axis=1, keepdims=True) if request.wide else seen
    if (blank := np.isnan(treatment) & needed).any():
        raise table.refuse(
            layout.rows[blank][0],
            column,
            "is no treatment. Use 0 where untreated, and 1 or the dose elsewhere.",
        )
    unknown = np.isnan(treatment)
    if not unknown.any():
        return treatment

    on, unsettled = _fill_status(np.where(unknown, np.nan, treatment != 0))
    doses = pd.DataFrame(np.where(treatment == 0, np.nan, treatment)).ffill().bfill().to_numpy()
    notice = (
        f"The treatment at {counted(int(unknown.sum()), 'place')} without an outcome was filled in from the "
        "unit's neighbouring times and from units on the same schedule."
    )
    if unsettled.any():
        notice += (
            f" At {int(unsettled.sum()):,} of them (the first is {layout.cell(*np.argwhere(unsettled)[0])}) "
            "these disagree, and the unit was taken as untreated; add those rows to say otherwise."
        )
    table.notices.append(notice)
    return np.where(unknown, np.where(on, doses, 0), treatment)


def _fill_status(status: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On or off in every gap of a 0/1/NaN array, and where nothing settles it."""
    frame = pd.DataFrame(status)
    before, after = frame.ffill().to_numpy(), frame.bfill().to_numpy()
    on = (before == 1) & (after == 1)
    doubtful = ~on & ((before == 1) | (after == 1))
    unsettled = np.zeros_like(on)
    for unit in np.flatnonzero(doubtful.any(axis=0)):
        edges = np.flatnonzero(np.diff(doubtful[:, unit], prepend=False, append=False))
        for first, stop in edges.reshape(-1, 2):
            sides = [time for time in (first - 1, stop) if 0 <= time < len(status)]
            peers = status[first:stop][:, (status[sides] == status[sides, unit][:, None]).all(axis=0)]
            some_on, some_off = (peers == 1).any(axis=1), (peers == 0).any(axis=1)
            on[first:stop, unit] = some_on & ~some_off
            unsettled[first:stop, unit] = some_on == some_off
    return on, unsettled
