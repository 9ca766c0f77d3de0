"""Holidays and other dated events, as covariates."""

import dataclasses
import re
from collections import defaultdict
from typing import Any

import numpy as np

from jaxcausal.core.errors import DataError, counted, listing, option, quoted, require
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.options import whole_number
from jaxcausal.reading.request import as_tuple
from jaxcausal.reading.timeline import Timeline

_REGION = re.compile(r"([A-Za-z]{2,})(?:-(\w+))?")
_LONGEST_WINDOW = 60


def _calendar(code: re.Match[str], years: range) -> list[tuple[str, Any]]:
    package = require("holidays", "holidays", "A country's holidays")
    try:
        found = package.country_holidays(
            code[1].upper(), code[2] and code[2].upper(), years, language="en_US"
        )
    except NotImplementedError as error:
        raise DataError(
            f"{error}. Give {option('holidays')} a code such as DE or DE-BY, or dates such as 2024-03-31."
        ) from None
    # A day off in lieu has the effect of its holiday.
    return [(name.partition(" (")[0], day) for day in sorted(found) for name in found.get_list(day)]


def _named_days(given: tuple[str, ...], timeline: Timeline) -> dict[str, list[np.datetime64]]:
    """From country codes, dates and "name=date". Bare dates share one effect."""
    found, years = defaultdict(list), range(timeline.times[0].year - 1, timeline.times[-1].year + 2)
    for item in given:
        code, (name, _, day) = _REGION.fullmatch(item.strip()), item.rpartition("=")
        for own, date in _calendar(code, years) if code else [(name.strip() or "event", day)]:
            found[own].append(timeline.day_of(date, "holiday"))
    return found


def _offsets(window: Any) -> range:
    sides = as_tuple(0 if window is None else window)
    if len(sides) not in (1, 2):
        raise DataError(f"{option('holiday_window')} takes the days before and after, such as 1,2.")
    name = option("holiday_window")
    before = abs(sides[0]) if len(sides) == 2 and isinstance(sides[0], int) else sides[0]
    return range(
        -whole_number(name, before, 0, _LONGEST_WINDOW), whole_number(name, sides[-1], 0, _LONGEST_WINDOW) + 1
    )


def _columns(days: np.ndarray, offsets: range, timeline: Timeline) -> dict[str, np.ndarray]:
    """For each day of the window, or each week that it may touch, by the suffix of its name."""
    rows = timeline.times.tz_localize(None).to_numpy().astype("datetime64[D]")
    if timeline.period != "week":
        return {
            f" {x:+d}" * bool(x): np.isin(rows, days + np.timedelta64(x, "D")).astype(float) for x in offsets
        }
    # Only a Monday surely names its week's first day. Any other may name the last, so both readings count.
    last = offsets[-1] + 6 * (timeline.times[0].weekday() != 0)
    into = (days[:, None] - rows).astype(int)
    weeks = range(offsets[0] // 7, -(-last // 7) + 1)
    return {f" {x:+d}" * bool(x): (into // 7 == -x).any(axis=0).astype(float) for x in weeks}


def with_holidays(data: Dataset, given: tuple[str, ...], window: Any) -> Dataset:
    """With an indicator for each effect that the history can tell from the others."""
    timeline = data.timeline
    if not timeline.dated or not (timeline.kind == "second" or timeline.period in ("day", "week")):
        raise DataError(
            f"{option('holidays')} needs dates that are a week apart or less. Give the event as a covariate."
        )
    seen = ~np.isnan(data.outcome).all(axis=1)
    history, offsets = seen & (np.arange(len(seen)) < data.history), _offsets(window)
    basis = np.full((int(history.sum()), 1), max(history.sum(), 1) ** -0.5)
    columns: dict[str, np.ndarray] = {}
    unseen: dict[str, Any] = {}
    for name, days in _named_days(given, timeline).items():
        for suffix, column in _columns(np.array(days), offsets, timeline).items():
            rest = column[history] - basis @ (column[history] @ basis)
            if rest @ rest > 1e-6:
                basis = np.column_stack([basis, rest / np.sqrt(rest @ rest)])
                columns[f"{name}{suffix}"] = column[:, None]
            elif not column[history].any() and (hit := np.flatnonzero(column * seen * data.active)).size:
                unseen.setdefault(name, timeline.label(int(hit[0])))
    if clash := columns.keys() & data.covariates.keys():
        raise DataError(f"{quoted(min(clash))} names both a covariate and a holiday. Rename one.")
    notice = f"The holidays became {counted(len(columns), 'covariate')}: {listing(list(columns))}."
    warning = (
        f"A holiday falls only after the start, so its own effect cannot be learnt and counts as the "
        f"intervention's: {listing(list(unseen))}. Add history that has it, or pass "
        f"{option('ignore', list(unseen.values()))}."
    )
    return dataclasses.replace(
        data.with_notices(notice if columns else "No holiday falls before the start, so none is modelled."),
        covariates=data.covariates | columns,
        warnings=(*data.warnings, *[warning] * bool(unseen)),
    )
