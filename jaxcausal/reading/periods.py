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
        past_the_hour = times.minute * 60e6 + times.second * 1e6 + times.microsecond
        return times - pd.to_timedelta(past_the_hour, "us"), everything, None
    wall = times.tz_localize(None)
    periods = wall.to_period(_CALENDAR[frequency])
    partial = _partial_periods(wall.unique().sort_values(), periods) if request.aggregate != "mean" else []
    if partial:
        listed = " and ".join(str(period.start_time.date()) for period in partial)
        table.notices.append(
            f"The data cover only a part of the {frequency} from {listed}, which was left out."
        )
    return periods.start_time.as_unit("us"), ~periods.isin(partial), frequency


def note_holes(times: pd.Index, units: np.ndarray, periods: pd.Index, table: Table) -> None:
    """Where each unit has one row for each regular time, a sum over a period that lacks some falls short."""
    rows = pd.DataFrame({"time": times, "unit": units, "period": periods})
    distinct = times.unique().sort_values()
    if len(distinct) == periods.nunique() or are_moments(distinct) or rows.duplicated().any():
        return
    counts = rows.groupby(["period", "unit"]).size()
    spans = counts.groupby("period").transform("max")
    # Months differ by three days, but weeks by none.
    usual = spans.median() * (1 if table.request.frequency in ("day", "week") else 0.79)
    if (short := (counts < spans) | (counts < usual)).any():
        table.notices.append(
            f"{short.sum():,} of the sums (the first from {short.idxmax()[0].date()}) lack some rows, which "
            f"count as zero. If that is right, pass {option('absent', 'zero')}; if they are missing, "
            f"{option('aggregate', 'mean')}."
        )


def _partial_periods(times: pd.DatetimeIndex, periods: pd.PeriodIndex) -> list[pd.Period]:
    """The first and the last, if a sum over them would fall short."""
    first, last = periods.min(), periods.max()
    times = times.normalize().unique() if are_moments(times) else times
    if len(times) < 3 or len(times) <= periods.nunique():
        return []
    if months := round(
        np.median(np.diff(times.to_numpy())) / np.timedelta64(730, "h")
    ):  # Dated by any of their days.
        counts = times.to_period(periods.freq).value_counts()
        whole = (first.end_time - first.start_time).days / 30.4
        return [period for period in dict.fromkeys([first, last]) if counts[period] * months < round(whole)]
    # The longest step that is usual, such as a weekend.
    step = pd.Timedelta(np.quantile(np.diff(times.to_numpy()), 0.9, method="higher"))
    after = (last + 1).start_time
    ends = (first, times[0] - first.start_time >= step), (last, after - times[-1] > step)
    return [period for period, short in ends if short]
