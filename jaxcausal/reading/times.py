"""From a time column to a timeline and each row's place on it."""

import dataclasses
import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError, counted, option, quoted
from jaxcausal.reading import clocks, dates, grid, periods, spellings
from jaxcausal.reading.cells import read_cell
from jaxcausal.reading.numbers import read_numbers
from jaxcausal.reading.request import Request
from jaxcausal.reading.table import Table, year_columns
from jaxcausal.reading.timeline import EVERY_DAY, Timeline

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def read_times(
    table: Table, units: np.ndarray, *, whole_weeks: bool
) -> tuple[Timeline, np.ndarray, np.ndarray]:
    """The timeline, each row's place on it, and the rows that were kept; the table loses the others.

    `units` numbers each row's unit, which tells the two passes of a repeated hour apart.
    """
    request, frequency = table.request, table.request.frequency
    column = table.index(request.time)
    values, order, language = _read_values(table, column, request)
    spelling: dict[str, Any] = {"date_order": order, "language": language}
    if isinstance(values, pd.DatetimeIndex):
        values, spelling["zone"] = clocks.on_one_clock(values, table, column, units)
    else:
        _check_for_years(table, values, units)
    values = pd.Index(values)
    kept = _within_range(values, spelling, table)
    if request.aggregate:
        given = values[kept]
        values, whole, frequency = periods.gathered(given, table)
        values, kept[kept] = values[whole], whole
        if request.aggregate == "sum" and request.absent != "zero":
            periods.note_holes(given[whole], units[kept], values, table)
    else:
        values = values[kept]
    if not kept.all():
        table.keep(kept)
    codes, distinct = pd.factorize(values, sort=True)
    if len(distinct) < 2:
        raise DataError(f"Column {quoted(request.time)} holds one time only. An effect over time needs more.")
    try:
        timeline, positions = _find_grid(distinct, frequency, whole_weeks)
    except dates.DateError as error:
        raise table.refuse(
            int((codes == error.index).argmax()), column, _with_remedy(error, distinct)
        ) from None

    if timeline.weekmask != EVERY_DAY and request.frequency is None:
        skipped = " or ".join(
            day for day, bit in zip(_WEEKDAYS, timeline.weekmask, strict=True) if bit == "0"
        )
        table.notices.append(
            f"No date is a {skipped}, so a week has {timeline.weekmask.count('1')} steps. For seven, pass "
            f"{option('frequency', 'day')}."
        )
    if absent := len(timeline) - len(distinct):
        first = np.setdiff1d(np.arange(len(timeline)), positions)[0]
        table.notices.append(
            f"{counted(absent, timeline.period)} absent from the data (the first is {timeline.label(first)}) "
            f"{added(absent, request)}"
        )
    return dataclasses.replace(timeline, **spelling), positions[codes], kept


def added(count: int, request: Request) -> str:
    """What became of absent rows or times."""
    verb = "was" if count == 1 else "were"
    if request.absent == "zero":
        return f"{verb} added with an outcome of zero."
    return f"{verb} added with a missing outcome. If that means zero, pass {option('absent', 'zero')}."


def _with_remedy(error: dates.DateError, times: pd.Index) -> str:
    if periods.are_moments(times):
        return (
            "is one of many times that follow no regular step. These look like transactions. To add them up "
            f"by day, pass {option('aggregate', 'sum')}."
        )
    if error.usable is None or error.usable == (0, len(times) - 1):
        return error.problem
    labels = Timeline(
        times if isinstance(times, pd.DatetimeIndex) or (times % 1).any() else times.astype(int), "row"
    )
    bounds = zip(("since", "until"), error.usable, (0, len(times) - 1), strict=True)
    options = [option(name, labels.label(index)) for name, index, edge in bounds if index != edge]
    return f"{error.problem} To leave out the stray times instead, pass {' and '.join(options)}."


def _within_range(times: pd.Index, spelling: dict[str, Any], table: Table) -> np.ndarray:
    since, until = table.request.since, table.request.until
    if since is None and until is None:
        return np.ones(len(times), bool)
    codes, distinct = pd.factorize(times, sort=True)
    is_whole = not isinstance(distinct, pd.DatetimeIndex) and not (distinct % 1).any()
    step = 1 if is_whole or len(distinct) < 2 or distinct.dtype.kind == "M" else np.diff(distinct).min()
    timeline = Timeline(distinct.astype(int) if is_whole else distinct, "row", step, **spelling)
    if not (inside := timeline.covers(since, until)).any():
        raise DataError(
            f"The data run from {timeline.label(0)} to {timeline.label(-1)}, so no time is left. Correct "
            f"{option('since')} or {option('until')}."
        )
    return inside[codes]


def _check_for_years(table: Table, numbers: np.ndarray, units: np.ndarray) -> None:
    """Weeks or months without their year would be sorted out of order, or added up across years."""
    if numbers.min() < 0 or numbers.max() > 53:
        return
    time, years = table.request.time, [x for x in year_columns(table.header) if x in table.cells]
    remedy = f"Name the year's column too, as in {option('time', f'year,{time}')}."
    if years and years[0] != table.index(time):
        year = pd.factorize(table.cells[years[0]], sort=True)[0]
        spans = pd.Series(numbers).groupby(year).agg(["min", "max"]).to_numpy()
        remedy = f"Pass {option('time', f'{table.header[years[0]]},{time}')}."
        wraps = (spans[1:, 0] <= spans[:-1, 1]).any()
        if (
            wraps
            and pd.Series(year).groupby(numbers).nunique().max() > 1
            and (table.request.aggregate or pd.DataFrame({0: numbers, 1: units}).duplicated().any())
        ):
            raise DataError(f"The values of column {quoted(time)} recur in different years. {remedy}")
    else:
        steps = np.diff(numbers[units == units[0]])
        wraps = np.sum(steps <= -11) == 1 and np.sum(steps < 0) == 1 and np.sum(steps == 1) > len(steps) / 2
    if wraps:
        table.notices.append(
            f"Column {quoted(time)} starts again from {numbers.min():g} after {numbers.max():g}, as at a new "
            f"year, but its times were put in the order of their numbers, so the estimate is likely wrong. "
            f"{remedy}"
        )


def _read_values(table: Table, column: int, request: Request) -> tuple[Any, str | None, str | None]:
    """Each row's time as numbers or a DatetimeIndex; the order of day and month; and the months' language."""
    cells = table.cells[column]
    codes, distinct = pd.factorize(cells)
    if (codes < 0).any():
        raise table.refuse(int(codes.argmin()), column, "is not a time. Fill it in or remove the row.")
    if pd.api.types.is_datetime64_any_dtype(cells):
        return pd.DatetimeIndex(cells).as_unit("us"), None, None
    distinct, order, language = list(distinct), None, None
    if request.frequency != "rows" and (plainer := spellings.respelled(distinct, str(request.time))):
        distinct, order = plainer
        table.notices.append(
            f"The times in column {quoted(request.time)} were read as {spellings.FORMS[order]}."
        )
        if order == "fiscal":
            return np.array(distinct, float)[codes], order, None
    sample = [read_cell(cell) for cell in distinct[:: max(1, len(distinct) // 200)]]
    # 01.2024 is a month, though it could pass for a number.
    months = not pd.api.types.is_numeric_dtype(cells) and all(
        re.fullmatch(r"\d\d?\.\d{4}", str(cell).strip()) for cell in distinct[:200]
    )
    if not months and sum(reading[:2] != (None, None) for reading in sample) > len(sample) / 2:
        numbers = read_numbers(table, column, request.decimal)
        if np.isnan(numbers).any():
            raise table.refuse(
                int(np.isnan(numbers).argmax()), column, "is not a time. Fill it in or remove the row."
            )
        codes, values = pd.factorize(numbers)
        dated_start = request.start is not None and read_cell(request.start).point is None
        serial = dated_start or bool(re.search("dat[eu]|day|week|month", str(request.time), re.IGNORECASE))
        coded = dates.from_numbers(values, serial=serial) or _year_and_month(values)
        if coded is None:
            return numbers, None, None
        moments, form = coded
        order = "year.month" if form == "YYYY.MM" else order
        table.notices.append(f"The numbers in column {quoted(request.time)} were read as dates: {form}.")
    else:
        try:
            moments, found, language = dates.read_column(distinct, request.date_order)
            order = order or found
        except dates.DateError as error:
            raise table.refuse(int((codes == error.index).argmax()), column, error.problem) from None
        if any(moment.short_year for moment in moments):
            years = [moment.begin.year for moment in moments]
            table.notices.append(f"Two-digit years were read as {min(years)} to {max(years)}.")

    stamps = [moment.begin for moment in moments]
    aware = np.array([stamp.tzinfo is not None for stamp in stamps])
    if not aware.any():
        return clocks.as_index(stamps)[codes], order, language
    if not aware.all():
        raise table.refuse(
            int(aware[codes].argmin()), column, "has no time zone, unlike other times. Add it."
        )
    return clocks.from_offsets(stamps, table)[codes], order, language


def _year_and_month(values: np.ndarray) -> tuple[list[dates.Moment], str] | None:
    """2024.01 to 2024.12, which as fractions would leave a gap after each December."""
    months = values % 1 * 100
    if (
        values.min() > 1800
        and values.max() < 2200
        and np.allclose(months, np.clip(np.round(months), 1, 12), atol=1e-6)
    ):
        pairs = zip(values.astype(int), np.round(months).astype(int), strict=True)
        moments = [dates.Moment(datetime.datetime(year, month, 1)) for year, month in pairs]
        return (moments, "YYYY.MM") if len(set(np.round(months))) > 4 else None
    return None


def _find_grid(distinct: Any, frequency: str | None, whole_weeks: bool) -> grid.Grid:
    if frequency == "rows":
        whole = not isinstance(distinct, pd.DatetimeIndex) and (distinct == np.round(distinct)).all()
        times = pd.Index(distinct.astype(np.int64) if whole else distinct)
        return Timeline(times, "row"), np.arange(len(times))
    if not isinstance(distinct, pd.DatetimeIndex):
        return grid.number_grid(distinct.to_numpy(), stated=frequency is not None)
    if distinct.tz is not None or not distinct.is_normalized or frequency == "hour":
        return grid.clock_grid(distinct)
    return grid.day_grid(distinct.to_numpy().astype("datetime64[D]"), frequency, whole_weeks=whole_weeks)
