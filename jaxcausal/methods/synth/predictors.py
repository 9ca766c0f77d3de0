"""Predictors as users write them: a column, and the window of times that it is averaged over."""

import numbers
from collections.abc import Iterator, Mapping
from typing import Any

Window = tuple[Any, Any]  # The first and last time. None leaves that end open.
Predictor = tuple[str, Any, Any]

OUTCOME = "outcome"  # Its name among a panel's covariates.
_FORMS = '"price", "price:1980..1988", ("price", 1975) or ("price", 1980, 1988)'


def _plain(time: Any) -> Any:
    """As a number or text, which can be static and saved."""
    if isinstance(time, numbers.Real):
        return int(time) if isinstance(time, numbers.Integral) else float(time)
    if time is None or not (text := str(time).strip()):
        return None
    return int(text) if text.isdecimal() else text


def as_window(given: Any) -> Window:
    if isinstance(given, str) and ".." in given:
        given = tuple(given.split(".."))
    elif isinstance(given, range) and given:
        given = given[0], given[-1]
    ends = given if isinstance(given, tuple | list | range) else (given, given)
    if len(ends) != 2:
        raise ValueError(f'A window is one time, (first, last) or "first..last"; got {given!r}.')
    return _plain(ends[0]), _plain(ends[1])


def _read(item: Any) -> Iterator[Predictor]:
    if isinstance(item, str):
        item = item.partition(":")[::2]
    if not (isinstance(item, tuple | list) and 1 <= len(item) <= 3 and isinstance(item[0], str)):
        raise ValueError(f"A predictor is written as {_FORMS}; got {item!r}.")
    windows = None if len(item) == 1 else item[1] if len(item) == 2 else tuple(item[1:])
    for window in windows if isinstance(windows, list) else [windows]:
        yield item[0].strip(), *as_window(window)


def as_predictors(given: Any) -> tuple[Predictor, ...]:
    if given is None:
        return ()
    items = given.items() if isinstance(given, Mapping) else [given] if isinstance(given, str) else given
    return tuple(dict.fromkeys(predictor for item in items for predictor in _read(item)))


def label(predictor: Predictor) -> str:
    column, first, last = predictor
    if first == last:
        return column if first is None else f"{column} {first}"
    return " ".join(
        [column, *(f"{word} {time}" for word, time in (("from", first), ("to", last)) if time is not None)]
    )


def as_rows(window: Window, times: int) -> tuple[int, int]:
    """With a panel, times are the rows' numbers."""
    first, last = (end if time is None else time for time, end in zip(window, (0, times - 1), strict=True))
    if not (isinstance(first, int) and isinstance(last, int) and 0 <= first <= last < times):
        raise ValueError(
            f"With a Panel, a window's times are rows from 0 to {times - 1}, in order; got {window}. "
            "For times by their labels use analyze."
        )
    return first, last
