"""What the history cannot teach: a covariate's part, a unit's level, or a level that no control has."""

from typing import Any

import numpy as np

from jaxcausal.audit.series import MOST_NAMED, median, number
from jaxcausal.core.errors import counted, listing, option, quoted
from jaxcausal.core.registry import DEFAULT, describe, offering
from jaxcausal.reading.dataset import Dataset

_MOST_IGNORED = 12
_OVERHANG = 0.05  # How far beyond the controls a unit may lie, as a share of their range.


def findings(data: Dataset, used: np.ndarray, method: Any) -> list[str]:
    description = describe(method)
    found = _lacking_history(data) + _constant(data)
    if not description.learns_from_treated_times:
        found += [_unlearnt_covariate(data, name, times) for name, times in unlearnt(data).items()]
    return found + (_outside(data, used) if description.needs_overlap else [])


def _lacking_history(data: Dataset) -> list[str]:
    lacking = data.ever_treated & (data.histories == 0)
    if not lacking.any() or (lacking == data.ever_treated).all():
        return []
    units = [data.units[unit] for unit in np.flatnonzero(lacking)]
    return [
        f"There is no outcome from before the treatment of {listing(units)}, so a difference in level cannot "
        f"be told from an effect there. Pass {option('exclude', units if len(units) > 1 else units[0])}."
    ]


def _varies(values: np.ndarray, cells: np.ndarray) -> bool:
    known = np.broadcast_to(values, cells.shape)[cells]
    return bool(np.nanmax(known, initial=-np.inf) > np.nanmin(known, initial=np.inf))


def _constant(data: Dataset) -> list[str]:
    seen = ~np.isnan(data.outcome)
    names = [x for x in data.covariates if x not in data.groups and not _varies(data.covariates[x], seen)]
    return [
        f"Covariate {listing(names)} never varies, so it adjusts for nothing. Leave it out of "
        f"{option('covariates')}."
    ] * bool(names)


def unlearnt(data: Dataset) -> dict[str, np.ndarray]:
    """The covariates that move only once treatment has begun, and the treated times at which they do."""
    seen, found = ~np.isnan(data.outcome), {}
    before = seen & (np.arange(len(seen)) < data.history)[:, None]
    for name, values in data.covariates.items() if before.any() else ():
        if not _varies(values, before):
            usual = np.nanmax(np.broadcast_to(values, seen.shape)[before])
            if (moved := (np.abs(values - usual) > 0) & seen & (data.treatment != 0)).any():
                found[name] = np.flatnonzero(moved.any(axis=1))
    return found


def _unlearnt_covariate(data: Dataset, name: str, times: np.ndarray) -> str:
    labels = [data.timeline.label(time) for time in times]
    remedy = "Add history in which it varies"
    if len(times) <= _MOST_IGNORED and len(times) < data.active.sum():
        remedy = f"Pass {option('ignore', labels)} and leave it out of {option('covariates')}"
    able = offering(lambda method: method.learns_from_treated_times and method.treats_all_by_default)
    return (
        f"Covariate {quoted(name)} does not vary before the start, so it cannot be estimated, and what it "
        f"does in {counted(len(times), f'treated {data.timeline.period}')} from {labels[0]} counts as "
        f"effect. {remedy}, or estimate both at once with --method {next(iter(able))}."
    )


def _outside(data: Dataset, used: np.ndarray) -> list[str]:
    controls = used & ~data.ever_treated
    if data.history < 1 or controls.sum() < 2:
        return []
    levels = median(data.outcome[: data.history])
    low, high = np.nanmin(levels[controls]), np.nanmax(levels[controls])
    noise = np.nanmedian(np.nanstd(data.outcome[: data.history], axis=0)) / np.sqrt(data.history)
    margin, own = _OVERHANG * (high - low) + 2 * noise, np.nanmean(levels[data.ever_treated])
    if not (own < low - margin or own > high + margin):
        return []
    units = [data.units[unit] for unit in np.flatnonzero(data.ever_treated)]
    return [
        f"The treated {listing(units, MOST_NAMED)} lies outside the controls' range: about {number(own)} "
        f"before the start, against {number(low)} to {number(high)}. This method cannot follow it there "
        f"without bias. Use --method {DEFAULT}, which allows for a difference in level."
    ]
