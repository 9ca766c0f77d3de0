"""What the audit's parts share: outcomes as they were measured, and what is usual for them."""

import numpy as np

from jaxcausal.reading.dataset import Dataset

MOST_NAMED = 5
_NORMAL_MAD = 0.6745


def measured(data: Dataset) -> np.ndarray:
    return np.exp(data.outcome) if data.log else data.outcome


def median(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """Of the values that are known. NumPy's own is slow on many columns."""
    ordered, count = np.sort(values, axis=axis), np.sum(~np.isnan(values), axis=axis, keepdims=True)
    low, high = (np.take_along_axis(ordered, np.maximum(x, 0) // 2, axis) for x in (count - 1, count))
    return ((low + high) / 2).squeeze(axis)


def robust_sd(values: np.ndarray) -> np.ndarray:
    """Down each column."""
    return median(np.abs(values - median(values))) / _NORMAL_MAD


def levels(history: np.ndarray) -> np.ndarray:
    """Each unit's size, which no single value can move far."""
    typical = median(np.abs(history))
    return np.where(typical > 0, typical, np.nanmean(np.abs(history), axis=0))


def shared_movement(values: np.ndarray, fewest: int) -> np.ndarray:
    """(time, unit): the median of the other units, or zero if they are fewer than `fewest`."""
    units = values.shape[1]
    if units <= fewest:
        return np.zeros_like(values)
    if units >= 10:  # One unit more or less no longer matters.
        return np.nan_to_num(median(values, 1))[:, None]
    return np.nan_to_num(np.column_stack([median(np.delete(values, unit, 1), 1) for unit in range(units)]))


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
