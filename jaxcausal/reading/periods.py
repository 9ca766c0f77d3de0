"""Times gathered into the periods of a coarser frequency."""

import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError, option, quoted
from jaxcausal.reading.table import Table

_CALENDAR = {
    "hour": "h",
    "day": "D",
    "business-day": "D",
    "week": "W",
    "month": "M",
    "quarter": "Q",
    "year": "Y",
}


def are_moments(times: pd.Index) -> bool:
    """Whether these distinct, sorted times are when things happened, and follow no clock's steps."""
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 10:
        return False
    gaps, counts = np.unique(np.diff(times.asi8), return_counts=True)
    return not times.is_normalized and counts.max() < len(times) / 3 and len(gaps) > 5


def gathered(times: pd.Index, table: Table) -> tuple[pd.Index, np.ndarray, str | None]:
    """Each row's period by its beginning, the rows to keep, and the frequency."""
    request, frequency, everything = table.request, table.request.frequency, np.ones(len(times), bool)
    if frequency is None and are_moments(times.unique().sort_values()):
        frequency = "day"
        table.notices.append(
            f"The times are irregular, so the rows were gathered by day. {option('frequency')} takes other "
            "periods."
        )
    if frequency not in _CALENDAR or (frequency == "year" and not isinstance(times, pd.DatetimeIndex)):
        return times, everything, frequency
    if not isinstance(times, pd.DatetimeIndex):
        raise DataError(
            f"Column {quoted(request.time)} holds no dates, so it cannot be gathered by {frequency}. Leave "
            f"out {option('frequency')}."
        )
    if frequency == "hour":
        return (
            times - pd.to_timedelta(times.minute * 60e6 + times.second * 1e6 + times.microsecond, "us"),
            everything,
            None,
        )
    wall = times.tz_localize(None)
    periods = wall.to_period(_CALENDAR[frequency])
    partial = _partial_periods(wall.unique().sort_values(), periods) if request.aggregate != "mean" else []
    if partial:
        listed = " and ".join(str(period.start_time.date()) for period in partial)
        table.notices.append(
            f"The data cover only a part of the {frequency} from {listed}, which was left out."
        )
    return periods.start_time.as_unit("us"), ~periods.isin(partial), frequency


def _partial_periods(times: pd.DatetimeIndex, periods: pd.PeriodIndex) -> list[pd.Period]:
    """The first and the last, if a sum over them would fall short."""
    first, last = periods.min(), periods.max()
    times = times.normalize().unique() if are_moments(times) else times
    if len(times) < 3 or len(times) <= periods.nunique():
        return []
    # The longest step that is usual, such as a weekend.
    step = pd.Timedelta(np.quantile(np.diff(times.to_numpy()), 0.9, method="higher"))
    after = (last + 1).start_time
    return [
        period
        for period, short in ((first, times[0] - first.start_time >= step), (last, after - times[-1] > step))
        if short
    ]
