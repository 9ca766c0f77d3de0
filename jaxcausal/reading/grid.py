"""Find the regular grid that distinct, sorted times lie on, so that an absent time cannot shift a season."""

import numpy as np
import pandas as pd

from jaxcausal.core.errors import option
from jaxcausal.reading.dates import DateError
from jaxcausal.reading.timeline import EVERY_DAY, Timeline

Grid = tuple[Timeline, np.ndarray]  # And each time's position on it.
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_IRREGULAR = (
    f"If the times really are irregular, pass {option('frequency', 'rows')} to take them as they come."
)


def _commonest(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _positions(ticks: np.ndarray, step: int | None = None) -> tuple[np.ndarray, int]:
    """Whole numbers as positions on a grid, which is refused before it is built if it is mostly gaps."""
    gaps = np.diff(ticks)
    stated = step is not None
    if step is None:
        step, usual = int(np.gcd.reduce(gaps)), _commonest(gaps)
        off_grid = ticks % usual != _commonest(ticks % usual)
        if off_grid.any() and (ticks[-1] - ticks[0]) // step >= 1.5 * len(ticks):
            raise DateError(
                int(off_grid.argmax()), f"is out of step with the other times. Correct it. {_IRREGULAR}"
            )
    positions = (ticks - ticks[0]) // step
    jumps, count = np.diff(positions), len(ticks)
    widest = int(jumps.argmax())
    # A mistyped year leaves a few times far from the rest.
    stray = min(widest + 1, count - widest - 1) <= max(1, count // 50) and jumps[widest] > max(count / 4, 30)
    if positions[-1] >= (50 if stated else 4) * count or (stray and not stated):
        index = widest if widest + 1 < count / 2 else widest + 1
        edges = np.flatnonzero(np.concatenate([[True], jumps > max(count / 4, 3 * np.median(jumps)), [True]]))
        longest = int(np.diff(edges).argmax())
        may_state = not stated and positions[-1] < 50 * count
        raise DateError(
            index,
            f"is {jumps[widest]:,} steps from its neighbour, and the {count:,} times would need a grid of "
            f"{positions[-1] + 1:,}. Correct it if it is mistyped"
            + (f", or state the {option('frequency')}. " if may_state else ". ")
            + _IRREGULAR,
            (edges[longest], edges[longest + 1] - 1) if 2 * np.diff(edges).max() > count else None,
        )
    return positions, step


def number_grid(values: np.ndarray, stated: bool) -> Grid:
    if (values == np.round(values)).all() and np.abs(values).max() < 2**53:
        ticks = values.astype(np.int64)
        positions, step = _positions(ticks, 1 if stated else None)
        return Timeline(pd.Index(ticks[0] + step * np.arange(positions[-1] + 1)), "number", step), positions
    # Fractions, such as years with months as twelfths, are rounded in the file.
    gaps = np.diff(values)
    usual = np.quantile(gaps, 0.25, method="lower")
    usual = gaps[np.abs(gaps / usual - 1) < 0.3].mean()
    steps = np.round(gaps / usual)
    uneven = (steps == 0) | (np.abs(gaps / usual - steps) > 0.2) | (steps > 2**40)
    if uneven.any():
        raise DateError(
            int(uneven.argmax()) + 1, f"is out of step with the other times. Correct it. {_IRREGULAR}"
        )
    positions, _ = _positions(np.append(0, np.cumsum(steps)).astype(np.int64))
    times = np.interp(np.arange(positions[-1] + 1), positions, values)
    return Timeline(pd.Index(times), "number", float(usual)), positions


def clock_grid(times: pd.DatetimeIndex) -> Grid:
    """Times less than a day apart."""
    positions, step = _positions(times.as_unit("us").asi8)
    grid = times[0] + pd.to_timedelta(step * np.arange(positions[-1] + 1), "us")
    return Timeline(grid, "second", step / 1e6), positions


def day_grid(days: np.ndarray, frequency: str | None, *, whole_weeks: bool) -> Grid:
    """Dates as datetime64[D]. With `whole_weeks`, weekdays that never occur stay on the grid."""
    ticks = days.astype(np.int64)
    gaps = np.diff(ticks)
    months = days.astype("datetime64[M]").astype(np.int64)
    index = pd.DatetimeIndex(days)
    same_day = index.is_month_end.all() or (index.day == index.day[0]).all()
    # The first or last working day of each month is monthly too; periods of 28 or 30 days are not.
    monthly = np.median(gaps) >= 28 and (same_day or np.gcd.reduce(gaps) < 28)
    if frequency in _MONTHS or (frequency is None and monthly):
        size = _MONTHS.get(frequency or "month", 1)
        _one_in_each(days, months // size, frequency or "month")
        positions, step = _positions(months // size * size, size if frequency else None)
        first = (months[0] + step * np.arange(positions[-1] + 1)).astype("datetime64[M]")
        last = (first + np.timedelta64(1, "M")).astype("datetime64[D]") - np.timedelta64(1, "D")
        day = 31 if index.is_month_end.all() else _commonest(index.day.to_numpy())
        return _with_given(
            np.minimum(first + np.timedelta64(day - 1, "D"), last), days, positions, "month", step
        )

    if frequency == "week" or (frequency is None and _commonest(gaps) == 7):
        # A holiday may move a week's date by a day or two.
        weekday = _commonest(ticks % 7)
        weeks = (ticks - weekday + 3) // 7
        if _has_52_weeks(index):
            return _stata_weeks(index)
        _one_in_each(days, weeks, "week")
        positions, _ = _positions(weeks, 1 if frequency else None)
        grid = (weekday + 7 * (weeks[0] + np.arange(positions[-1] + 1))).astype("datetime64[D]")
        return _with_given(grid, days, positions, "day", 7)

    weekmask = EVERY_DAY
    if frequency == "business-day":
        weekmask = "1111100"
        if (weekend := index.day_of_week.to_numpy() > 4).any():
            raise DateError(int(weekend.argmax()), f"is at a weekend. Pass {option('frequency', 'day')}.")
    elif frequency is None and not whole_weeks and gaps.min() == 1 and ticks[-1] - ticks[0] >= 14:
        weekmask = "".join(np.where(np.bincount(index.day_of_week, minlength=7) > 0, "1", "0"))
    positions, step = _positions(np.busday_count(days[0], days, weekmask), 1 if frequency else None)
    grid = np.busday_offset(days[0], step * np.arange(positions[-1] + 1), weekmask=weekmask)
    return Timeline(pd.DatetimeIndex(grid), "day", step, weekmask), positions


def _has_52_weeks(days: pd.DatetimeIndex) -> bool:
    """Whether every year's weeks count from 1 January and its last one is longer, as Stata's are."""
    return bool(
        days.day_of_week.nunique() > 1 and ((days.day_of_year % 7 == 1) & (days.day_of_year < 365)).all()
    )


def _stata_weeks(days: pd.DatetimeIndex) -> Grid:
    weeks = (52 * (days.year - 1970) + days.day_of_year // 7).to_numpy(np.int64)
    positions, _ = _positions(weeks, 1)
    year, week = np.divmod(weeks[0] + np.arange(positions[-1] + 1), 52)
    grid = year.astype("datetime64[Y]").astype("datetime64[D]") + (7 * week).astype("timedelta64[D]")
    return Timeline(pd.DatetimeIndex(grid), "day", 7), positions


def _one_in_each(days: np.ndarray, periods: np.ndarray, name: str) -> None:
    if (shared := np.diff(periods) == 0).any():
        raise DateError(
            int(shared.argmax()) + 1,
            f"is in the same {name} as {days[shared.argmax()]}, in data with a row for each {name}. Give "
            f"each {name} one date, state another {option('frequency')}, or add the rows up with "
            f"{option('aggregate', 'sum')}.",
        )


def _with_given(grid: np.ndarray, days: np.ndarray, positions: np.ndarray, kind: str, step: int) -> Grid:
    """The grid, with the dates that the data give in place of the regular ones."""
    grid[positions] = days
    return Timeline(pd.DatetimeIndex(grid), kind, step), positions
