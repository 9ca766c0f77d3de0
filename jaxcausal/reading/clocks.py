"""Stamps with zones, offsets or drift, put on the clock that the people who made them saw."""

import datetime
import zoneinfo
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError, option, quoted
from jaxcausal.reading.table import Table

_SECOND = 1_000_000
_MINUTE, _HOUR, _DAY = 60 * _SECOND, 3600 * _SECOND, 86_400 * _SECOND
_EARLIEST_MIDNIGHT = 10 * _HOUR  # In UTC, that of the zone furthest east.
_COMMON_ZONES = ("Europe/London", "Europe/Berlin", "Europe/Athens", "America/New_York", "America/Chicago")


def named_zone(name: str | None) -> zoneinfo.ZoneInfo | None:
    try:
        return None if name is None else zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise DataError(f"There is no time zone {name!r}. Use a name such as 'Europe/London'.") from None


def as_index(stamps: list[datetime.datetime]) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.array(stamps, object), dtype="datetime64[us]")


def _zones(instants: pd.DatetimeIndex, offsets: pd.TimedeltaIndex) -> Iterator[datetime.tzinfo]:
    """Those that may have these offsets, going by the stamps on either side of their first changes."""
    order = instants.argsort()
    changes = np.flatnonzero(np.diff(offsets.asi8[order]))[:8]
    if not changes.size:
        yield datetime.timezone(offsets[0].to_pytimedelta())
    probes = [(instants[x].to_pydatetime(), offsets[x]) for x in order[np.r_[changes, changes + 1]]]
    for zone in map(zoneinfo.ZoneInfo, (*_COMMON_ZONES, *sorted(zoneinfo.available_timezones()))):
        if all(instant.astimezone(zone).utcoffset() == offset for instant, offset in probes):
            yield zone


def from_offsets(stamps: list[datetime.datetime], table: Table) -> pd.DatetimeIndex:
    """In a zone that gives each its own wall clock, if there is one."""
    request, wall = table.request, as_index([stamp.replace(tzinfo=None) for stamp in stamps])
    offsets = pd.to_timedelta([stamp.utcoffset() for stamp in stamps])
    instants = (wall - offsets).as_unit("us").tz_localize("UTC")
    if request.timezone is not None:
        return instants
    for zone in _zones(instants, offsets):
        if (instants.tz_convert(zone).tz_localize(None) == wall).all():
            return instants.tz_convert(zone)
    if len(np.unique(wall.asi8 % _DAY)) == 1 or request.frequency not in (None, "rows", "hour"):
        return wall
    last = datetime.timezone(offsets[instants.argmax()].to_pytimedelta())
    table.notices.append(
        f"The offsets in column {quoted(request.time)} are those of several zones, so all times were put on "
        f"{last}. To choose the clock, pass {option('timezone')}."
    )
    return instants.tz_convert(last)


def without_drift(times: pd.DatetimeIndex, table: Table) -> pd.DatetimeIndex:
    """A spreadsheet that adds 1/24 to make hours loses a little at each step."""
    ticks, codes = np.unique(times.asi8, return_inverse=True)
    gaps = np.diff(ticks)
    if not (gaps % _SECOND).any() or not (long := gaps[gaps > _MINUTE // 2]).size:
        return times
    step = round(np.quantile(long, 0.25) / _MINUTE) * _MINUTE
    counts = np.round(gaps / step).astype(np.int64)
    if (np.abs(gaps - counts * step) > np.minimum(_SECOND * np.maximum(counts, 1), step / 100)).any():
        return times
    errors = round(ticks[0] / _SECOND) * _SECOND + step * np.r_[0, counts.cumsum()] - ticks
    table.notices.append(
        f"The times in column {quoted(table.request.time)} stray by up to "
        f"{np.abs(errors).max() / _SECOND:.2g} seconds from even steps, and were rounded to them."
    )
    return times + pd.to_timedelta(errors[codes], "us")


def _ask_for_zone(times: pd.DatetimeIndex, clock: np.ndarray, table: Table) -> None:
    """`clock` holds the distinct times of day of daily stamps."""
    is_utc = times.tz is not None and (times.tz_localize(None) == times.tz_convert(None)).all()
    steps = len(clock) == 2 and np.ptp(clock) in (_HOUR, _DAY - _HOUR)
    is_late = len(clock) == 1 and clock[0] >= (_EARLIEST_MIDNIGHT if is_utc else _DAY - 3 * _HOUR)
    if (steps or (is_late and (is_utc or times.tz is None))) and not (clock % (15 * _MINUTE)).any():
        at = " or ".join(f"{x // _HOUR:02}:{x % _HOUR // _MINUTE:02}" for x in clock)
        table.notices.append(
            f"Every time in column {quoted(table.request.time)} is at {at}, as another zone's midnights "
            "would be. If so the dates may be a day early, and the estimate wrong. "
            f"{'Mark them as UTC with a Z, and name' if times.tz is None else 'Name'} the data's own zone, "
            f"as in {option('timezone', 'Europe/Madrid')}."
        )


def on_one_clock(
    times: pd.DatetimeIndex, table: Table, column: int, units: np.ndarray
) -> tuple[pd.DatetimeIndex, datetime.tzinfo | None]:
    """Plain dates for data a day or more apart, and otherwise instants; and the zone of their wall clock."""
    request, times = table.request, without_drift(times, table)
    named = named_zone(request.timezone)
    if named and times.tz is not None:
        times = times.tz_convert(named)
    wall, zone = times.tz_localize(None), named or times.tz
    ticks = np.unique(wall.asi8)
    if len(ticks) < 2 or np.diff(ticks).min() >= _DAY - 2 * _HOUR:
        clock = np.unique(ticks % _DAY)
        if not named:
            _ask_for_zone(times, clock, table)
        # Local midnights seen from another zone can fall on either side of its midnight.
        if clock.max() >= _DAY - _HOUR and clock.min() <= _HOUR:
            shift = datetime.timedelta(hours=2)
            zone = zone if times.tz is None else datetime.timezone(times[0].utcoffset() + shift)
            return (wall + shift).normalize(), zone
        return wall.normalize(), zone
    if request.frequency not in (None, "rows", "hour"):
        return wall if request.aggregate else wall.normalize(), zone
    if named and times.tz is None and not request.aggregate:
        seen_before = pd.DataFrame({"unit": units, "time": times}).duplicated().to_numpy()
        summer = seen_before if times[0] > times[-1] else ~seen_before
        times = times.tz_localize(named, ambiguous=summer, nonexistent="NaT")
        if times.isna().any():
            raise table.refuse(
                int(times.isna().argmax()), column, f"does not exist in {named}: the clocks skip it."
            )
    # Steps of several hours follow the wall clock through a change; hourly ones follow real time.
    on_wall = np.gcd.reduce(np.diff(ticks))
    return wall if on_wall > max(np.gcd.reduce(np.diff(np.unique(times.asi8))), _HOUR) else times, zone
