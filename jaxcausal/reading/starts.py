"""A column of each unit's first treated time."""

import numpy as np

from jaxcausal.core.errors import DataError, option, quoted
from jaxcausal.reading import names
from jaxcausal.reading.cells import read_cell
from jaxcausal.reading.layout import Layout
from jaxcausal.reading.table import Table

_NEVER = ("never", "never treated", "inf", "infinity")


def _is_never(level: str, layout: Layout) -> bool:
    number, timeline = read_cell(level).point, layout.timeline
    if number is None or np.isnan(number):
        return number is not None or names.column_key(level) in _NEVER
    return number == 0 or (number < 0 and (timeline.dated or timeline.times[0] >= 0))


def read_starts(table: Table, layout: Layout, name: str) -> np.ndarray:
    """Each unit's first treated row. One that is never treated within the data gets the number of rows."""
    if table.request.wide:
        raise DataError(f"Column {quoted(name)} describes units, which needs a table in long format.")
    column, timeline = table.index(name), layout.timeline
    codes, levels = names.group(table.cells[column])
    rows = np.full(len(levels) + 1, np.nan)
    for code, level in enumerate(levels):
        try:
            rows[code] = len(timeline) if _is_never(level, layout) else timeline.count_before(level)
        except DataError:
            problem = f"is not one of the times. Write it like {timeline.label(-1)}, or 0 for never."
            raise table.refuse(int((codes == code).argmax()), column, problem) from None
    values = layout.spread(rows[codes])
    first, last = np.fmin.reduce(values), np.fmax.reduce(values)
    if (changes := first < last).any():
        raise DataError(
            f"Column {quoted(name)} changes over time for unit {quoted(layout.units[changes.argmax()])}. "
            f"Give each unit one start, or pass the column as {option('treatment')}."
        )
    return np.nan_to_num(first, nan=len(timeline)).astype(int)


def starts_in_disguise(table: Table, layout: Layout, *, takes_doses: bool) -> np.ndarray | None:
    """If the treatment column holds them. A constant dose can look alike, unless the times are dates."""
    name, timeline = str(table.request.treatment), layout.timeline
    cells = table.cells[table.index(name)]
    levels = cells.dropna().unique()
    if table.request.untreated is not None or len(levels) > len(layout.units):
        return None
    is_status = all(read_cell(x).point in (0, 1) or _is_never(names.tidy(x), layout) for x in levels)
    if is_status or (takes_doses and not timeline.dated and timeline.period != "year"):
        return None
    try:
        starts = read_starts(table, layout, name)
    except DataError:
        return None
    if not ((starts > 0) & (starts < len(timeline))).any():
        return None
    table.notices.append(
        f"Column {quoted(name)} holds each unit's first treated time, so it was read as "
        f"{option('first_treated', name)}."
    )
    return starts
