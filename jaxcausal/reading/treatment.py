"""Who is treated when, from a column or from start times."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError, counted, option, quoted
from jaxcausal.reading import arms, names
from jaxcausal.reading.layout import Layout
from jaxcausal.reading.numbers import read_numbers
from jaxcausal.reading.request import Request, as_tuple
from jaxcausal.reading.starts import read_starts, starts_in_disguise
from jaxcausal.reading.table import Table

_UNITS_AT_ONCE = 500


class Treatment(NamedTuple):
    doses: np.ndarray  # (time, unit), and all zero if no treatment is asked for.
    lingering: np.ndarray  # The treated units' cells that follow a stated end.
    arms: dict[str, np.ndarray]  # The cells of each treatment, if they are named.


def read_treatment(
    table: Table, layout: Layout, request: Request, seen: np.ndarray, *, treat_all: bool, takes_doses: bool
) -> Treatment:
    time, starts, ends = np.arange(len(layout.timeline)), as_tuple(request.start), as_tuple(request.end)
    if not len(starts) - 1 <= len(ends) <= max(len(starts), 1):
        raise DataError(
            f"There are {counted(len(starts), 'start')} and {counted(len(ends), 'end')}. For several "
            f"campaigns give each {option('start')} its {option('end')}; only the last may stay open."
        )
    firsts = [_locate(table, layout, value, "start") for value in starts]
    treatment: np.ndarray = np.zeros(seen.shape)
    own_starts = None
    named: tuple[str, ...] = ()
    if request.first_treated is not None:
        own_starts = read_starts(table, layout, request.first_treated)
    elif request.treatment is not None:
        own_starts = starts_in_disguise(table, layout, takes_doses=takes_doses)
    if own_starts is not None:
        treatment, firsts = time[:, None] >= own_starts, [min(int(own_starts.min()), len(time) - 1)]
    elif request.treatment is not None:
        treatment, named = (
            arms.read_arms(table, layout) if arms.is_named(table) else (_doses(table, layout), ())
        )
        treatment = _completed(treatment, table, layout, seen)
        if request.wide:
            treatment = treatment * _treated_units(table, layout, request, treat_all)
        firsts = firsts or [int(treatment.any(axis=1).argmax())]
        treatment = treatment * (time >= min(firsts))[:, None]
    elif starts:
        treatment = np.outer(time >= min(firsts), _treated_units(table, layout, request, treat_all))

    lasts = [*(_locate(table, layout, value, "end") for value in ends), len(time) - 1]
    ended, free_from = time >= min(firsts, default=0), 0
    for first, last, end in sorted(
        zip(firsts or [0], lasts, [*ends, None], strict=False), key=lambda x: x[0]
    ):
        if last < first:
            raise DataError(
                f"The end {quoted(end)} is before the first treated time, {layout.timeline.label(first)}. "
                f"Correct {option('end')}."
            )
        if first < free_from:
            raise DataError(
                f"The campaign from {layout.timeline.label(first)} begins before the one before it ends. "
                f"Correct {option('start')} or {option('end')}."
            )
        ended[first : last + 1], free_from = False, last + 1
    lingering = ended[:, None] & (treatment != 0).any(axis=0)
    treatment = np.where(ended[:, None], 0.0, treatment)
    cells = {name: treatment == number for number, name in enumerate(named, 1) if (treatment == number).any()}
    return Treatment(np.sign(treatment) if named else treatment, lingering, cells)


def _locate(table: Table, layout: Layout, value: object, name: str) -> int:
    index, exact = layout.timeline.locate(value, name)
    if not exact and name == "start" and table.request.aggregate and table.request.frequency:
        index = layout.timeline.locate(value, "end")[0]  # The period that holds the start is treated in part.
    if not exact:
        table.notices.append(
            f"The {name} {quoted(value)} is not one of the data's times; the "
            f"{'first' if name == 'start' else 'last'} treated time is {layout.timeline.label(index)}."
        )
    return index


def _treated_units(table: Table, layout: Layout, request: Request, treat_all: bool) -> np.ndarray:
    treated = (
        tuple(name for name in request.treated if not names.matches(name, request.exclude)) or request.treated
    )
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


def _doses(table: Table, layout: Layout) -> np.ndarray:
    request = table.request
    doses = read_numbers(table, table.index(request.treatment), request.decimal)
    is_status = np.isin(doses[~np.isnan(doses)], (0, 1)).all()
    treatment = layout.spread(doses, "sum" if request.aggregate == "sum" and not is_status else "mean")
    return np.ceil(treatment) if is_status else treatment


def _completed(treatment: np.ndarray, table: Table, layout: Layout, seen: np.ndarray) -> np.ndarray:
    """Filled in where there is no outcome."""
    request, column = table.request, table.index(table.request.treatment)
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
    """On or off in every gap of a 0/1/NaN array, and where nothing settles it.

    A unit follows the treated units whose known times never contradict its own, so that units which may share
    a schedule do.
    """
    status, ever = status.copy(), np.flatnonzero((status == 1).any(axis=0))
    on, off = ((status[:, ever] == value).astype(np.float32) for value in (1, 0))
    gappy = np.flatnonzero(np.isnan(status[:, ever]).any(axis=0))
    for units in np.array_split(gappy, len(gappy) // _UNITS_AT_ONCE + 1):
        peers = (on.T @ off[:, units] + off.T @ on[:, units] == 0).astype(np.float32)
        some_on, some_off, own = on @ peers > 0, off @ peers > 0, status[:, ever[units]]
        before, after = _neighbours(own)
        # Between two times that agree, a gap is settled without them.
        status[:, ever[units]] = np.where(
            before == after, before, np.where(some_on != some_off, some_on, np.nan)
        )
    before, after = _neighbours(status)
    return (before == 1) & (after != 0), np.isnan(status) & (after == 1 - np.nan_to_num(before))


def _neighbours(status: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return pd.DataFrame(status).ffill().to_numpy(), pd.DataFrame(status).bfill().to_numpy()
