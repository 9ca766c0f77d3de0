"""Controls that leave their own history after the start."""

import numpy as np

from jaxcausal.audit.series import MOST_NAMED, levels, measured, median, number, robust_sd, shared_movement
from jaxcausal.core.errors import listing, option, quoted
from jaxcausal.reading.dataset import Dataset

_FEWEST_TIMES, _FEW_CONTROLS = 6, 5
# A departure must be this many times the control's earlier ones and the other controls' present ones, and
# this share of its level.
_TIMES_OWN, _TIMES_OTHERS, _LEAST_SHARE = 7, 7, 0.15
_COLLAPSE = 0.75  # A loss of this share of its level needs half those margins.


def findings(data: Dataset, used: np.ndarray) -> list[str]:
    if data.history < _FEWEST_TIMES or not data.active.any():
        return []
    end, controls = int(np.flatnonzero(data.active)[-1]) + 1, np.flatnonzero(used & ~data.ever_treated)
    values = measured(data)[:end, controls]
    broken = _breaks(values, data.history) if len(controls) else {}
    found = [
        f"Control {quoted(data.units[controls[unit]])} {_account(values[:, unit], since, data)} The "
        f"counterfactual follows it, so its change counts as effect. Pass "
        f"{option('exclude', data.units[controls[unit]])}."
        for unit, since in broken.items()
    ]
    if len(found) > MOST_NAMED:
        units = [data.units[controls[unit]] for unit in broken]
        found = [
            f"Controls {listing(units)} leave their own history after the start, and their change counts as "
            f"effect. Pass {option('exclude', units)}."
        ]
    for name, series in data.covariates.items():
        is_control_series = series.shape[1] == 1 and len(np.unique(series[: data.history])) > data.history / 2
        for since in _breaks(series[:end], data.history).values() if is_control_series else ():
            found.append(
                f"Covariate {quoted(name)} {_account(series[:end, 0], since, data)} Its coefficient is "
                f"extrapolated there. If the intervention or a fault moved it, leave it out of "
                f"{option('covariates')}."
            )
    return found


def _account(series: np.ndarray, since: int, data: Dataset) -> str:
    before, after = np.nanmedian(series[data.history // 2 : data.history]), np.nanmean(series[since:])
    return (
        f"is far outside its own history from {data.timeline.label(since)} on: about {number(after)}, where "
        f"it had been {number(before)}."
    )


def _breaks(values: np.ndarray, start: int) -> dict[int, int]:
    """Each control that departs, and from when, whether the units move by equal amounts or in proportion."""
    recent = values[start // 2 : start]
    sizes, moves = levels(recent), values - median(recent)
    relative = moves / sizes
    in_proportion = _departures(values, relative, relative - shared_movement(relative, fewest=1), start)
    by_amounts = _departures(
        values, relative, (moves - shared_movement(moves, fewest=1)) / sizes, start, judged=False
    )
    broken = {unit: since for unit, since in in_proportion.items() if unit in by_amounts}
    if len(broken) < 2 or values.shape[1] > _FEW_CONTROLS:
        return broken
    # Among few, one that breaks makes the others look apart.
    worst = max(broken, key=lambda unit: np.nanmax(np.abs(relative[start:, unit])))
    rest = _breaks(np.delete(values, worst, axis=1), start)
    return {worst: broken[worst]} | {unit + (unit >= worst): since for unit, since in rest.items()}


def _departures(
    values: np.ndarray, relative: np.ndarray, apart: np.ndarray, start: int, *, judged: bool = True
) -> dict[int, int]:
    """Every time from the start on is tried as the first. Unless `judged`, half the margin will do."""
    length, base = len(values) - start, max(min(len(values) - start, start // 3), 2)
    sums, counts = (
        np.cumsum(np.pad(x, ((1, 0), (0, 0))), axis=0) for x in (np.nan_to_num(apart), ~np.isnan(apart))
    )

    def mean(first: np.ndarray | int, stop: np.ndarray | int) -> np.ndarray:
        return (sums[stop] - sums[first]) / (counts[stop] - counts[first])

    # The same comparison at each earlier time shows how far this control strays by itself.
    origins, noise = np.arange(base, start - base + 1), robust_sd(np.diff(apart[:start], axis=0)) / 2**0.5
    noise = np.fmax(noise, np.nanstd(apart[start // 2 : start], axis=0) * (noise == 0))
    own = np.sqrt(np.nanmean((mean(origins, origins + base) - mean(origins - base, origins)) ** 2, axis=0))
    firsts = np.arange(start, len(values) - min(length, 2) + 1)
    shifts, times = mean(firsts, len(values)) - mean(start - base, start), (len(values) - firsts)[:, None]
    own = np.fmax(
        own * np.sqrt(length / base),
        np.fmax(noise, np.nanstd(apart[:start], axis=0) * (times < base)) * np.sqrt(1 / times + 1 / base),
    )
    others = robust_sd(shifts.T)[:, None] if values.shape[1] >= 5 else 0
    size = np.abs(shifts) / np.fmax(np.fmax(_TIMES_OWN * own, _TIMES_OTHERS * others), _LEAST_SHARE)
    size = np.where(shifts < -_COLLAPSE, 2 * size, size)
    # One that has stopped needs no such margin, if it had never been near zero.
    stopped = (np.abs(np.nan_to_num(values)[::-1]).cumsum(axis=0)[::-1][firsts] == 0) & (shifts < -0.5)
    size = np.where(
        stopped & (np.nanmin(values[:start], axis=0) > 0) & (times > 2), np.fmax(size, 1.01), size
    )
    # A control that stayed put while the others moved is not at fault.
    moved = np.abs(np.nanmean(relative[start:], axis=0)) > 0.25 * np.abs(
        mean(start, len(values)) - mean(start - base, start)
    )
    strongest = np.nan_to_num(np.abs(shifts) * np.sqrt(times)).argmax(axis=0)
    return {
        int(unit): int(firsts[strongest[unit]])
        for unit in np.flatnonzero((size > (1 if judged else 0.5)).any(axis=0) & moved)
    }
