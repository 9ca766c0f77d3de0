"""Times that only a whole column can settle: numbered weeks and quarters, and fiscal years."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcausal.reading.names import tidy

# `Timeline.date_order` holds one of these, so that a start is read as its column was.
FORMS = {
    "year-week": "years and weeks",
    "year-quarter": "years and quarters",
    "fiscal": "fiscal years, each as its first year",
}
_PAIR = re.compile(r"(?P<y>[12]\d{3})[-./_ ]?(?P<n>\d\d?)|(?P<n2>\d\d?)[-./ ](?P<y2>[12]\d{3})")
_FISCAL = re.compile(r"(?:fy ?)?'?(\d{4}|\d\d) ?[-/\u2013] ?(\d{4}|\d\d)|fy ?'?(\d{4}|\d\d)", re.IGNORECASE)


def is_numbered(text: str) -> bool:
    """Whether this may be a time in a column of its like."""
    return bool(_PAIR.fullmatch(text) or _FISCAL.fullmatch(text) or re.fullmatch(r"\d{1,8}", text))


def _full_year(text: str) -> int:
    return int(text) + (0 if len(text) == 4 else 1900 if int(text) > 60 else 2000)


def _fiscal_year(text: str) -> int | None:
    if not (found := _FISCAL.fullmatch(text)):
        return None
    year = _full_year(found[1] or found[3])
    return year if found[3] or int(found[2]) % 100 == (year + 1) % 100 else None


def _pair(text: str, *, as_decimal: bool) -> tuple[int, int] | None:
    """As a number, week 2024.10 has lost its zero."""
    if not (found := _PAIR.fullmatch(text)):
        return None
    number = found["n"] or found["n2"]
    return int(found["y"] or found["y2"]), int(
        number.ljust(2, "0") if as_decimal and text[4] == "." else number
    )


def respelled(cells: Sequence[Any], heading: str) -> tuple[list[Any], str] | None:
    """A column's distinct cells in a spelling that leaves no doubt, and which of `FORMS` they were in."""
    if len(cells) < 2 or not is_numbered(tidy(cells[0])):
        return None
    texts = [tidy(cell) for cell in cells]
    if None not in (years := [_fiscal_year(text) for text in texts]):
        return years, "fiscal"
    shortest = min(map(len, texts))
    is_padded = any(re.fullmatch(r"\d{4}\.0\d", text) for text in texts) or not isinstance(cells[0], str)
    pairs: Any = [_pair(text, as_decimal=is_padded and max(map(len, texts)) > 6) for text in texts]
    if None in pairs:
        return None
    years, numbers = np.array(sorted(pairs)).T
    if np.median(np.diff(numbers)) != 1 or np.ptp(years) > 300 or years.min() < 1800:
        return None
    says = {word: word in heading.lower() for word in ("week", "quart", "month")}
    has_zeros = any(re.search(r"\D0\d$|^0", text) for text in texts)
    if (
        numbers.min() >= 1
        and 3 <= numbers.max() <= 4
        and not says["month"]
        and (says["quart"] or (np.ptp(years) > 0 and not has_zeros))
    ):
        return [f"{year}Q{number}" for year, number in pairs], "year-quarter"
    is_week = bool(numbers.max() > 12) or (says["week"] and np.ptp(years) == 0)
    # One slip in a column of months is no week.
    is_week &= (np.mean(numbers > 12) > 0.1 or says["week"]) and not says["month"]
    if is_week and numbers.max() <= 53 and not (texts[0].isdigit() and shortest < 6):
        return [f"{year}W{number}" for year, number in pairs], "year-week"
    return None


def like_column(value: Any, form: str | None) -> Any:
    """A start or an end, if it is spelled in its column's form."""
    text = f"{value:.2f}" if isinstance(value, float) and form in ("year-week", "year.month") else tidy(value)
    if form == "year.month":
        return text if isinstance(value, float) else value
    if form == "fiscal":
        return _fiscal_year(text) or value
    if form in FORMS and (pair := _pair(text, as_decimal=False)):
        return f"{pair[0]}{'W' if form == 'year-week' else 'Q'}{pair[1]}"
    return value
