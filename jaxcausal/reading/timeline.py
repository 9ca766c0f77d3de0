"""The regular grid of times that a study runs over."""

import dataclasses
import datetime
import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError, option, quoted
from jaxcausal.reading import dates, languages, spellings
from jaxcausal.reading.cells import read_cell
from jaxcausal.reading.request import DATE_ORDERS

EVERY_DAY = "1111111"
_MONTH_STEPS = {1: "month", 3: "quarter", 12: "year"}


@dataclasses.dataclass(frozen=True)
class Timeline:
    """Times `step` apart in their `kind`: "number", "second", "day" (of `weekmask`), "month" or "row".

    The last three fields say how a start is read. `zone` is that of the wall clock which times without one
    follow.
    """

    times: pd.Index
    kind: str
    step: float = 1
    weekmask: str = EVERY_DAY
    date_order: str | None = None
    language: str | None = None
    zone: datetime.tzinfo | None = None

    def __len__(self) -> int:
        return len(self.times)

    @property
    def dated(self) -> bool:
        return isinstance(self.times, pd.DatetimeIndex)

    @property
    def period(self) -> str:
        """What one step is called."""
        if self.kind == "month":
            return _MONTH_STEPS.get(int(self.step), "period")
        if self.kind == "day":
            return {1: "day", 7: "week"}.get(int(self.step), "period")
        if self.kind == "second":
            return {60: "minute", 3600: "hour"}.get(int(self.step), "period")
        return "year" if self._holds_years and self.step == 1 else "period"

    @property
    def season(self) -> int | None:
        """The steps in the calendar's shortest cycle: a day of hours, a week of days, or a year."""
        return {"hour": 24, "day": self.weekmask.count("1"), "month": 12, "quarter": 4}.get(self.period)

    @property
    def _holds_years(self) -> bool:
        return not self.dated and 1500 <= self.times[0] <= self.times[-1] <= 2200

    @functools.cached_property
    def labels(self) -> list[Any]:
        """Each time as a number or as ISO text."""
        return [self.label(index) for index in range(len(self))]

    def label(self, index: int) -> Any:
        time = self.times[index]
        if not self.dated:
            return time.item()
        return time.isoformat() if self._has_clock else time.date().isoformat()

    @functools.cached_property
    def _has_clock(self) -> bool:
        return self.times.tz is not None or not self.times.is_normalized

    def following(self, steps: int) -> "Timeline":
        """The next `steps` times."""
        last, ahead = self.times[-1], np.arange(1, steps + 1)
        if self.kind == "day":
            days = np.busday_offset(last.date(), ahead * int(self.step), "backward", self.weekmask)
            times = pd.DatetimeIndex(days)
        elif self.kind == "month":
            shift = pd.offsets.MonthEnd if last.is_month_end else lambda n: pd.DateOffset(months=n)
            times = pd.DatetimeIndex([last + shift(int(n * self.step)) for n in ahead])
        elif self.kind == "second":
            times = last + pd.to_timedelta(ahead * self.step, "s")
        elif self.kind == "row":
            times = pd.Index(last + ahead * (self.times[1:] - self.times[:-1]).min())
        else:
            times = pd.Index(last + ahead * self.step).astype(self.times.dtype)
        return dataclasses.replace(self, times=times)

    def locate(self, value: Any, name: str) -> tuple[int, bool]:
        """The first time at or after a "start", or the last up to an "end", and whether it is exact."""
        begin, end = self._interval(value, name)
        exact = bool(((self.times >= begin) & (self.times <= end)).any())
        if self.kind == "month" and self.step in _MONTH_STEPS and not exact:
            # A month's row may carry any of its days.
            calendar = {1: "M", 3: "Q", 12: "Y"}[int(self.step)]
            begin, end = begin.to_period(calendar).start_time, end.to_period(calendar).end_time
        if end < self.times[0] or (begin > self.times[-1] and name == "start"):
            raise DataError(
                f"The {name} {quoted(value)} is outside the data, which run from {self.label(0)} to "
                f"{self.label(-1)}. Correct {option(name)}."
            )
        if name == "start":
            return int((self.times < begin).sum()), exact
        return int((self.times <= end).sum()) - 1, exact

    def count_before(self, value: Any) -> int:
        """How many times come before a start, which may lie outside the data."""
        begin, end = self._interval(value, "start")
        if end < self.times[0] or begin > self.times[-1]:
            return 0 if end < self.times[0] else len(self)
        return self.locate(value, "start")[0]

    def covers(self, since: Any, until: Any) -> np.ndarray:
        """Which times lie between these two, of which either may be None."""
        begin = self.times[0] if since is None else self._interval(since, "since")[0]
        return (self.times >= begin) & (
            self.times <= (self.times[-1] if until is None else self._interval(until, "until")[1])
        )

    def day_of(self, value: Any, name: str) -> np.datetime64:
        return np.datetime64(self._interval(value, name)[0].date())

    def _interval(self, value: Any, name: str) -> tuple[Any, Any]:
        """The first and last instant that `value` covers, on the scale of `times`."""
        value = spellings.like_column(value, self.date_order)
        number = read_cell(value).point
        if number is not None and not np.isfinite(number):
            number = None
        if not self.dated and number is not None:
            slack = 0.05 * self.step if self.times.dtype.kind == "f" else 0
            return number - slack, number + slack
        coded = dates.from_numbers(np.array([number]), serial=True) if number is not None else None
        moment = coded[0][0] if coded else self._read_date(value, name)
        if not self.dated:
            if not self._holds_years:
                raise DataError(
                    f"The {name} {quoted(value)} is a date, but the times are numbers from {self.label(0)} "
                    f"to {self.label(-1)}. Give one of those."
                )
            year = moment.begin.year + (moment.begin.month - 1) / 12 * (self.step < 1)
            return self._interval(year, name)
        begin = pd.Timestamp(moment.begin)
        lasting = moment.length and begin.year < 9999  # That year stands for "never", and has no next.
        end = begin + moment.length - np.timedelta64(1, "us") if lasting else begin
        return self._local(begin), self._local(end)

    def _read_date(self, value: Any, name: str) -> dates.Moment:
        """In the file's own order of day and month, or else in the only order that fits."""
        spelled = [value]
        if not dates.read_moment(value, "dmy"):
            readings = languages.in_english(spelled, self.language) or languages.in_english(spelled)
            spelled = [english for (english,) in readings.values()]
        for orders in ([str(self.date_order)] * (self.date_order in DATE_ORDERS), ("dmy", "mdy")):
            if fitting := [
                x for text in spelled for order in orders if (x := dates.read_moment(text, order))
            ]:
                break
        if len({moment.begin for moment in fitting}) == 1:
            return fitting[0]
        problem = "could be day-first or month-first" if fitting else "is not a time"
        problem = "names different months in different languages" if len(spelled) > 1 else problem
        raise DataError(f"The {name} {quoted(value)} {problem}. Write it like {self.label(len(self) // 2)}.")

    def _local(self, time: pd.Timestamp) -> pd.Timestamp:
        if self.times.tz is None:
            time = (time.tz_convert(self.zone) if time.tz and self.zone else time).tz_localize(None)
            return time if self._has_clock else time.normalize()
        if time.tz is None:
            return time.tz_localize(self.times.tz, ambiguous=True, nonexistent="shift_forward")
        return time.tz_convert(self.times.tz)
