"""From a history to a shortlist. The earlier times choose it, and the later ones say what it can detect."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxcausal.checks.trials import Refit
from jaxcausal.core.method import Method
from jaxcausal.core.panel import Panel
from jaxcausal.designing import screening, search, trials

_HELD_OUT = 0.4  # Of the history.
_CHOOSING_WINDOWS, _REPORTING_WINDOWS = 3, 8
_SPARE_FINALISTS = 3
_WORTH_WAITING = 0.1  # A longer test must detect an effect this much smaller.
_CURVE = np.linspace(0, 2, 21)[1:]  # In multiples of the best design's detectable effect.


class Shortlist(NamedTuple):
    """What `design` found, best first. Effects and errors are shares of the treated units' outcome.

    Attributes:
        cells: (design, unit): the cell, from 1, in which a unit is treated, or 0.
        durations, effects: The axes of the others.
        duration: The place of the duration that was chosen.
        power: (design, cell, duration, effect).
        minimum_detectable, error, false_positive_rate: (design, cell, duration), on the held-out times.
        independent_windows: For each duration, how many of those windows would not overlap.
        held_out_from: The first time that had no part in the choice.
        tried: How many sets were screened.
    """

    cells: np.ndarray
    durations: np.ndarray
    effects: np.ndarray
    duration: int
    power: np.ndarray
    minimum_detectable: np.ndarray
    error: np.ndarray
    false_positive_rate: np.ndarray
    independent_windows: np.ndarray
    held_out_from: int
    tried: int


def first_held_out(times: int, longest: int) -> int:
    return times - max(round(_HELD_OUT * times), longest)


def least_history(longest: int) -> int:
    """Two tests' lengths to learn from, one to choose on and one to report on."""
    return max(4 * longest, 12)


def screened(
    outcome: np.ndarray,
    rules: search.Rules,
    durations: np.ndarray,
    count: int,
    seed: int,
    progress: bool | None,
) -> search.Found:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Mean of empty slice|All-NaN")
        earlier = outcome[: first_held_out(len(outcome), durations.max())]
        screen = screening.build_screen(earlier, int(np.median(durations)), rules.may_control)
    return search.search(partial(screening.errors, screen), rules, count, seed, progress)


def shortlist(
    method: Method,
    panel: Panel,
    key: PRNGKeyArray,
    found: search.Found,
    *,
    durations: np.ndarray,
    count: int,
    target: float,
    effect: float | None,
    is_log: bool,
    **options: Any,
) -> Shortlist | Refit:
    """Or the refits, if none succeeded."""
    times = len(panel.outcome)
    split, finalists = first_held_out(times, durations.max()), search.varied(found, count + _SPARE_FINALISTS)
    run = partial(trials.run, method, panel, key, durations=durations, is_log=is_log, **options)
    starts = trials.windows_within(split // 2, split, durations, _CHOOSING_WINDOWS)
    early = run(designs=found.candidates[finalists], starts=starts, probe=False)
    needed = np.nan_to_num(trials.detectable(early, target), nan=np.inf, posinf=1e9).max(axis=1)
    if np.isinf(needed).all():
        return early.refits
    chosen = _duration(np.median(needed, axis=0), np.log1p(effect) if effect and is_log else effect)
    # A few windows are as noisy a guide as the screen is a crude one, so each counts half.
    order = np.argsort(needed[:, chosen] * found.scores[finalists], kind="stable")[:count]
    designs = found.candidates[finalists[order]]

    late = run(
        designs=designs, starts=trials.windows_within(split, times, durations, _REPORTING_WINDOWS), probe=True
    )
    detectable = trials.detectable(late, target)
    if np.isnan(detectable[0, :, chosen]).any():
        return late.refits
    effects = _CURVE * np.nan_to_num(detectable[0, :, chosen].max(), posinf=0.5)
    as_share = np.expm1 if is_log else np.asarray
    return Shortlist(
        cells=designs,
        durations=durations,
        effects=as_share(effects),
        duration=chosen,
        power=np.stack([trials.power(late, size) for size in effects], axis=-1),
        minimum_detectable=as_share(detectable),
        error=np.sqrt(trials.mean(late.errors**2, late)),
        false_positive_rate=trials.mean(late.rejected, late),
        independent_windows=late.independent,
        held_out_from=split,
        tried=found.tried,
    )


def _duration(needed: np.ndarray, effect: float | None) -> int:
    """The shortest that detects the effect hoped for or, failing that, nearly as small a one as any."""
    if effect and (needed <= effect).any():
        return int(np.argmax(needed <= effect))
    return int(np.argmax(needed <= (1 + _WORTH_WAITING) * needed.min()))
