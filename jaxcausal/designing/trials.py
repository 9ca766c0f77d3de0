"""A method's false experiments with each design, and the power that they imply."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import DTypeLike, PRNGKeyArray

from jaxcausal.checks import detection
from jaxcausal.checks.trials import Refit, Trial, run_trials
from jaxcausal.core.method import Method
from jaxcausal.core.panel import Panel

_PROBE = 0.1  # The lift with which an estimate's response to an effect is measured.


class Record(NamedTuple):
    """Shares of the treated units' outcome, or differences of logarithms: (design, cell, duration, window).

    `response` is how much of an effect reaches the interval's lower end, and has one window.
    """

    errors: np.ndarray
    margins: np.ndarray
    rejected: np.ndarray
    response: np.ndarray
    independent: np.ndarray  # How many windows of each duration would not overlap.
    refits: Refit


def windows_within(first: int, stop: int, durations: np.ndarray, count: int) -> np.ndarray:
    """(duration, window) starts, evenly spread and latest first, with -1 for none."""
    starts = np.full((len(durations), count), -1)
    for row, duration in zip(starts, durations, strict=True):
        if (room := stop - duration - first) >= 0:
            spread = np.unique(np.linspace(stop - duration, first, min(count, room + 1)).round().astype(int))
            row[: len(spread)] = spread[::-1]
    return starts


def run(
    method: Method,
    panel: Panel,
    key: PRNGKeyArray,
    *,
    designs: np.ndarray,
    may_control: np.ndarray,
    durations: np.ndarray,
    starts: np.ndarray,
    is_log: bool,
    probe: bool,
    **running: Any,
) -> Record:
    """Each cell in each window, with the other cells left out. One more fit a cell has an effect added."""
    outcome, cells = np.asarray(panel.outcome), np.arange(1, designs.max() + 1)
    members = designs[:, None] == cells[:, None]
    excluded = ~members & ((designs > 0) | ~may_control)[:, None]
    starts = np.column_stack([starts, starts[:, 0] if probe else -np.ones_like(durations)])
    shape = (*members.shape[:2], *starts.shape)
    size = _PROBE * (np.arange(starts.shape[1]) == starts.shape[1] - 1)

    def flat(values: Any, dtype: DTypeLike, *tail: int) -> Any:
        return np.broadcast_to(values, (*shape, *tail)).astype(dtype).reshape(-1, *tail)

    units = len(may_control)
    planned = Trial(
        flat(starts >= 0, bool),
        flat(np.where(members, np.arange(units), -1)[:, :, None, None], np.int32, units),
        flat(excluded[:, :, None, None], bool, units),
        flat(starts, np.int32),
        flat(starts + durations[:, None], np.int32),
        flat(size * (not is_log), outcome.dtype),
        flat(size * is_log, outcome.dtype),
    )
    refits = jax.device_get(
        run_trials(method, panel, key, planned, running.get("executor"), running.get("progress"))
    )

    time = np.arange(len(outcome))
    inside = (time >= starts[..., None]) & (time < (starts + durations[:, None])[..., None])
    sums, counts = (
        np.einsum("dwt,tu,kcu->kcdw", 1.0 * inside, 1.0 * x, 1.0 * members, optimize=True)
        for x in (np.nan_to_num(outcome), ~np.isnan(outcome))
    )
    overall = refits.overall
    with np.errstate(invalid="ignore", divide="ignore"):
        level = np.where((refits.status == 0).reshape(shape), 1 if is_log else np.abs(sums) / counts, np.nan)
        value, lower = (
            np.where(level > 0, x.reshape(shape) / level, np.nan) for x in (overall.value, overall.lower)
        )
        response = (lower[..., -1:] - lower[..., :1]) / _PROBE
    rejected = ((overall.lower > 0) | (overall.upper < 0)).reshape(shape)
    independent = (inside & (starts >= 0)[..., None]).any(axis=1).sum(axis=1) / durations
    response = np.where(np.isfinite(response), response, 1)
    margin = (value - lower)[..., :-1]
    return Record(value[..., :-1], margin, rejected[..., :-1], response, independent, refits)


def mean(values: np.ndarray, record: Record) -> np.ndarray:
    """Over the windows that could be fitted."""
    fitted = ~np.isnan(record.errors)
    return np.where(fitted, values, 0).sum(axis=-1) / np.where(
        fitted.any(axis=-1), fitted.sum(axis=-1), np.nan
    )


def _evidence(record: Record) -> detection.Evidence:
    return detection.Evidence(record.errors, record.margins, record.response, record.independent)


def power(record: Record, effect: Any) -> np.ndarray:
    return np.asarray(detection.power(_evidence(record), effect))


def detectable(record: Record, target: float) -> np.ndarray:
    return np.asarray(detection.detectable(_evidence(record), target))
