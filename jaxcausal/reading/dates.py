"""Dates as people spell them. Day-first or month-first is never guessed when both fit."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.core.errors import option
from jaxcausal.reading import languages
from jaxcausal.reading.names import tidy

_MONTH_NAMES = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_MONTHS = {name[:length]: n for n, name in enumerate(_MONTH_NAMES, 1) for length in (3, 4, len(name))}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?:t|,? )(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?([ap]m)? ?(z|utc|gmt)? ?(?:([-+]\d\d):?(\d\d)?)?$"
)
_QUARTER = re.compile(
    r"(?:fy)?(?P<y>\d{4}|\d\d)[-/.: ]*(?:qtr|quarter|[qtk]) ?(?P<q>[1-4])"
    r"|(?:(?:qtr|quarter|[qtk]) ?(?P<q2>[1-4])[-/, ']*|(?P<q3>[1-4]) ?[qt][-/ ']*)(?:fy ?)?(?P<y2>\d{4}|\d\d)"
)
_WEEK = re.compile(
    r"(?P<y>\d{4})[-/._, ]*(?:week|wk|[ck]?w) ?(?P<w>\d\d?)"
    r"|(?:week|wk|[ck]?w) ?(?P<w2>\d\d?)[-/., ]+(?P<y2>\d{4})"
)
_TOKENS = re.compile(r"(\d+)(?:st|nd|rd|th)?|([a-z]+)")
_DATE_CHARACTERS = re.compile(r"[-/., 'a-z0-9\u5e74\u6708\u65e5\ub144\uc6d4\uc77c]+")
_DAY = pd.DateOffset(days=1)
_MONTH, _YEAR = pd.DateOffset(months=1), pd.DateOffset(years=1)


class Moment(NamedTuple):
    """When something begins and, if it is a day or longer, how long it lasts."""

    begin: datetime.datetime
    length: pd.DateOffset | None = None
    short_year: bool = False


class DateError(Exception):
    """The cell at `index` cannot be read. `usable` is the first and last of a run of times that can."""

    def __init__(self, index: int, problem: str, usable: tuple[int, int] | None = None):
        self.index, self.problem, self.usable = index, problem, usable


def read_moment(cell: Any, order: str) -> Moment | None:
    """One date, with three numbers that could be any of them taken in `order`."""
    if isinstance(cell, pd.Period):
        return Moment(
            cell.start_time, pd.DateOffset(seconds=round((cell.end_time - cell.start_time).total_seconds()))
        )
    if isinstance(cell, np.datetime64):
        cell = pd.Timestamp(cell)
    if isinstance(cell, datetime.datetime):
        return None if cell is pd.NaT else Moment(cell)
    text = str(cell)
    if len(text) >= 10 and text[4] == text[7] == "-":
        try:
            return Moment(datetime.datetime.fromisoformat(text), _DAY if len(text) == 10 else None)
        except ValueError:
            pass
    try:
        return _read_spelled(unicodedata.normalize("NFKC", tidy(cell)).lower().replace("\u2013", "-"), order)
    except (ValueError, OverflowError):
        return None


def _read_spelled(text: str, order: str) -> Moment | None:
    text = _WEEKDAY.sub("", text)
    if clock := _CLOCK.search(text):
        day = _read_spelled(text[: clock.start()], order)
        return day and Moment(datetime.datetime.combine(day.begin, _read_clock(clock)), None, day.short_year)
    if found := _QUARTER.fullmatch(text):
        first = _moment(found["y"] or found["y2"], str(3 * int(found["q"] or found["q2"] or found["q3"]) - 2))
        return first and first._replace(length=pd.DateOffset(months=3))
    if found := _WEEK.fullmatch(text):
        year, week = int(found["y"] or found["y2"]), int(found["w"] or found["w2"])
        return Moment(datetime.datetime.fromisocalendar(year, week, 1), pd.DateOffset(days=7))
    if not _DATE_CHARACTERS.fullmatch(text):
        return None

    tokens = _TOKENS.findall(re.sub(r"^(\d{4})m(?=\d)", r"\1-", text))
    digits = [number for number, _ in tokens if number]
    words = [word for _, word in tokens if word and word != "of"]
    if len(words) > 1 or (words and words[0] not in _MONTHS):
        return None
    year_first = bool(digits) and len(digits[0]) == 4
    if words:
        month = str(_MONTHS[words[0]])
        if len(digits) == 1 and (year_first or tokens[0][1]):
            return _moment(digits[0], month)
        if len(digits) == 2:
            first, last = digits if year_first or order == "ymd" else reversed(digits)
            return _moment(first, month, last)
    elif len(digits) == 1 and year_first:
        return Moment(datetime.datetime(int(digits[0]), 1, 1), _YEAR)
    elif len(digits) == 2 and (year_first or len(digits[1]) == 4):
        return _moment(*(digits if year_first else reversed(digits)))
    elif len(digits) == 3:
        parts = dict(zip("ymd" if year_first else order, digits, strict=True))
        return _moment(parts["y"], parts["m"], parts["d"])
    return None


def _moment(year: str, month: str, day: str | None = None) -> Moment | None:
    if len(year) not in (2, 4):
        return None
    number, short = int(year), len(year) == 2
    if short:
        number += 2000 if 2000 + number <= datetime.date.today().year + 10 else 1900
    return Moment(datetime.datetime(number, int(month), int(day or 1)), _DAY if day else _MONTH, short)


def _read_clock(clock: re.Match[str]) -> datetime.time:
    hours, minutes, seconds, fraction, half, universal, shift_hours, shift_minutes = clock.groups("")
    hour = int(hours) % 12 + 12 * (half == "pm") if half and int(hours) <= 12 else int(hours)
    zone = datetime.UTC if universal else None
    if shift_hours:
        shift = datetime.timedelta(hours=abs(int(shift_hours)), minutes=int(shift_minutes or 0))
        zone = datetime.timezone(-shift if shift_hours[0] == "-" else shift)
    return datetime.time(hour, int(minutes), int(seconds or 0), int(fraction[:6].ljust(6, "0")), zone)


def read_column(cells: Sequence[Any], order: str | None) -> tuple[list[Moment], str | None, str | None]:
    """`read_moments` in English, or else in the one language that fits, which comes last."""
    try:
        return *read_moments(cells, order), None
    except DateError:
        if not (readings := languages.in_english(cells)):
            raise
    (language, english), *rivals = readings.items()
    for rival, other in rivals[:1]:
        raise DateError(
            next(index for index, pair in enumerate(zip(english, other, strict=True)) if pair[0] != pair[1]),
            f"names one month in {languages.name_of(language)} and another in {languages.name_of(rival)}, "
            "and no other date settles it. Write the months as numbers.",
        )
    return *read_moments(english, order), language


def read_moments(cells: Sequence[Any], order: str | None) -> tuple[list[Moment], str | None]:
    """Every cell in one order of day, month and year, and that order if it made a difference."""
    orders = [order] if order else ["dmy", "mdy", "ymd"]
    first = [read_moment(cell, orders[0]) for cell in cells]
    open_to_order = [i for i, cell in enumerate(cells) if isinstance(cell, str) and not cell[:4].isdigit()]
    readings = {orders[0]: first}
    for other in orders[1:] if open_to_order else ():
        readings[other] = first.copy()
        for index in open_to_order:
            readings[other][index] = read_moment(cells[index], other)

    fitting: dict[str, Any] = {name: moments for name, moments in readings.items() if None not in moments}
    if not fitting:
        name = min(readings, key=lambda name: readings[name].count(None))
        index = readings[name].index(None)
        if _WEEK.fullmatch(str(cells[index]).lower()):
            raise DateError(
                index,
                "is not one of that year's ISO weeks, of which the first holds 4 January. Give each week's "
                "date.",
            )
        if any(read_moment(cells[index], other) for other in ("dmy", "mdy")):
            raise DateError(
                index, f"is not a date in the order {name!r} of the column. Write every date one way."
            )
        raise DateError(
            index, "is not a date or a time. Write it like 2024-01-31, 2024Q1 or 2024, or remove the row."
        )
    # Any two-digit day can pass for a year. That reading competes only if it is the more compact.
    if (
        len(fitting) > 1
        and "ymd" in fitting
        and _span(fitting["ymd"]) >= min(_span(moments) for name, moments in fitting.items() if name != "ymd")
    ):
        del fitting["ymd"]
    (name, moments), *rivals = fitting.items()
    for rival, others in rivals:
        for index, (one, other) in enumerate(zip(moments, others, strict=True)):
            if one.begin != other.begin:
                raise DateError(
                    index,
                    f"could be {one.begin.day} {one.begin:%B %Y} or {other.begin.day} {other.begin:%B %Y}, "
                    f"and no other date settles it. Pass {option('date_order', name)} or "
                    f"{option('date_order', rival)}.",
                )
    return moments, name if order or (open_to_order and not rivals) else None


def _span(moments: Sequence[Moment]) -> int:
    days = [moment.begin.toordinal() for moment in moments]
    return max(days) - min(days)


def from_numbers(values: np.ndarray, *, serial: bool) -> tuple[list[Moment], str] | None:
    """The dates that numbers stand for, and the name of their form; None if they are plain numbers."""
    low, high = values.min(), values.max()
    if serial and 10_000 <= low <= high < 80_000:
        stamps = pd.Timestamp("1899-12-30") + pd.to_timedelta(np.round(values * 86400), "s")
        return [Moment(stamp) for stamp in stamps.to_pydatetime()], "spreadsheet day numbers"
    if (values != np.round(values)).any():
        return None
    whole = values.astype(np.int64)
    for unit, scale in (("seconds", 1), ("milliseconds", 1000)):
        if 3e8 <= low / scale <= high / scale < 4e9:
            stamps = pd.to_datetime(whole * (1000 // scale), unit="ms", utc=True).to_pydatetime()
            return [Moment(stamp) for stamp in stamps], f"{unit} since 1970"
    typical = np.median(values)
    if 1800_01_01 <= typical <= 2200_12_31:
        form, texts = "YYYYMMDD", [f"{n // 10000}-{n // 100 % 100}-{n % 100}" for n in whole]
    elif 1800_01 <= typical <= 2200_53 and np.mean(whole % 100 <= 12) > 0.9:
        form, texts = "YYYYMM", [f"{n // 100}-{n % 100}" for n in whole]
    elif 1800_01 <= typical <= 2200_53:
        form, texts = "YYYYWW", [f"{n // 100}w{n % 100}" for n in whole]
    else:
        return None
    moments = [moment for text in texts if (moment := read_moment(text, "ymd"))]
    return (moments, form) if len(moments) == len(texts) else None
