"""Single values before the start that are grossly wrong, as a slip of the keyboard makes them."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxcausal.audit.series import MOST_NAMED, levels, measured, median, number, robust_sd, shared_movement
from jaxcausal.core.errors import option, quoted
from jaxcausal.reading.dataset import Dataset

_FEWEST_TIMES = 8
_NEIGHBOURS = 3  # On each side, for the running median.
_LEAST_DEVIATIONS = 10  # Of the unit's other values.
# How many times what was expected, or how small a part. A control's slip does less harm.
_LEAST_FACTOR = {"treated": 2.5, "control": 5}
_LEAST_FACTOR_AMONG_SPIKES = 8  # Where many units have spikes, only a treated one is named.
_MOST_AT_ONCE = 3  # More in one unit are its nature, not slips.
_CELLS_AT_ONCE = 1_000_000


def findings(data: Dataset, used: np.ndarray) -> list[str]:
    before = (
        ~np.maximum.accumulate(data.treatment != 0)
        & (np.arange(len(data.outcome)) < _last_start(data))[:, None]
    )
    times, units = int(before.any(axis=1).sum()), np.flatnonzero(used)
    if times < _FEWEST_TIMES:
        return []
    values = np.where(before, measured(data), np.nan)[:times, units]
    expected = _expected(values)
    errors = np.nan_to_num(np.abs(values - expected))
    rest = np.sort(errors, axis=0)[: -min(_MOST_AT_ONCE, times // 4)]
    noise = np.fmax(
        np.sqrt(np.sum(rest**2, axis=0) / np.maximum(np.sum(~np.isnan(values), axis=0) - _MOST_AT_ONCE, 1)),
        robust_sd(values - expected),
    )
    treated = data.ever_treated[units] | ~data.ever_treated.any()
    factor, ratio = np.where(treated, *_LEAST_FACTOR.values()), values / expected
    is_gross = (ratio >= factor) | (ratio < 0) | (treated & (ratio <= 1 / (2 * factor)))
    stands_out = (errors > _LEAST_DEVIATIONS * noise) & (noise > 0) & (np.abs(expected) > noise)
    if np.sum((stands_out & (ratio > 2)).any(axis=0)) > max(_MOST_AT_ONCE - 1, len(units) / 10):
        is_gross = treated & (ratio >= _LEAST_FACTOR_AMONG_SPIKES)
    cells = np.argwhere(is_gross & stands_out)
    found = []
    for time, unit in sorted(
        cells, key=lambda cell: (~treated[cell[1]], -errors[tuple(cell)] / noise[cell[1]])
    )[:MOST_NAMED]:
        name, label, is_panel = data.units[units[unit]], data.timeline.label(time), len(data.units) > 1
        found.append(
            f"The outcome{f' of {quoted(name)}' * is_panel} at {label} is {number(values[time, unit])}, "
            f"where about {number(expected[time, unit])} was to be expected. One such value can shift the "
            f"counterfactual and hide an effect. Correct it, or pass "
            f"{option('ignore', f'{name}@{label}' if is_panel else label)}."
        )
    return found


def _last_start(data: Dataset) -> int:
    return int((data.treatment != 0).argmax(axis=0).max()) if data.ever_treated.any() else len(data.outcome)


def _expected(values: np.ndarray) -> np.ndarray:
    """What the other units did then, in proportion, plus the unit's own distance from that nearby."""
    size = levels(values)
    relative = values / size
    shared = shared_movement(relative - median(relative), fewest=3)
    apart, nearby = np.pad(relative - shared, ((_NEIGHBOURS,) * 2, (0, 0)), constant_values=np.nan), []
    for part in np.array_split(apart, apart.size // _CELLS_AT_ONCE + 1, axis=1):
        windows = sliding_window_view(part, 2 * _NEIGHBOURS + 1, axis=0)
        nearby.append(median(np.delete(windows, _NEIGHBOURS, axis=2), 2))
    return size * (shared + np.hstack(nearby))
