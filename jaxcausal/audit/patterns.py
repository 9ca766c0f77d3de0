"""A season or strong autocorrelation that a fit has left in its gaps."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import counted
from jaxcausal.core.registry import DEFAULT, describe
from jaxcausal.reading.dataset import Dataset

_FEWEST_TIMES = 20
_LONGEST_SOUGHT = 60  # A season that the calendar does not suggest.
_LEAST_SHARE, _LEAST_SCORE = 0.25, 5  # Of the gaps' variance, and as a normal deviate.
_STRONG_AUTOCORRELATION = 0.85
_MOST_TIMES = 5000


def findings(data: Dataset, method: Any, gaps: np.ndarray) -> list[str]:
    description, gaps = describe(method), gaps[: data.history][-_MOST_TIMES:]
    if np.isfinite(gaps).sum() < _FEWEST_TIMES or not np.nanstd(gaps) > 1e-9 * np.nanmax(
        np.abs(data.outcome)
    ):
        return []
    if season := _season(gaps, data, description.seasons(method)):
        period, share = season
        remedy = f"Give the method period={period} (--set period={period})."
        if not description.season_lengths and not description.season:
            remedy = f"This method has no season of its own. Use --method {DEFAULT} --set period={period}."
        return [
            f"A season of {counted(period, data.timeline.period)} is left in the gaps before the start, and "
            f"makes {share:.0%} of their variance. It widens the intervals, and a part of a cycle counts as "
            f"effect. {remedy}"
        ]
    correlation = pd.Series(gaps).autocorr()
    if correlation > _STRONG_AUTOCORRELATION and description.for_persistence:
        return [
            f"The gaps before the start are strongly autocorrelated ({correlation:.2f}): the counterfactual "
            f"drifts away from the outcome for long spells, and such a drift counts as effect. Try "
            f"{description.for_persistence}."
        ]
    return []


def _season(gaps: np.ndarray, data: Dataset, modelled: Any) -> tuple[int, float] | None:
    """The calendar's season if it is clear, or else the shortest that explains nearly the most."""
    usual = {"hour": (24, 168), "week": (52,)}.get(data.timeline.period, (data.timeline.season or 1,))
    sought = dict.fromkeys([*usual, *range(2, _LONGEST_SOUGHT + 1)])
    periods = [p for p in sought if 1 < p <= len(gaps) // (2 if p in usual else 4)]
    clear = {}
    for period in periods:
        if any(length % period == 0 or (length > 1 and period % round(length)) for length in modelled):
            continue  # The method has this season, or would lose its own for it.
        score = _strength(np.diff(gaps), period)[1]  # In changes, a drift cannot pass for a season.
        whole = _strength(
            gaps - pd.Series(gaps).rolling(period, center=True, min_periods=1).mean().to_numpy(), period
        )[0]
        if score > _LEAST_SCORE and whole > _LEAST_SHARE:
            clear[period] = whole
    if not clear:
        return None
    period = next((p for p in usual if p in clear), None) or min(
        p for p in clear if clear[p] >= 0.8 * max(clear.values())
    )
    return (period, clear[period])


def _strength(values: np.ndarray, period: int) -> tuple[float, float]:
    """The share of the variance that the phases explain, and its F statistic as a normal deviate."""
    known = np.isfinite(values)
    phases, values = (np.arange(len(values)) % period)[known], values[known] - values[known].mean()
    counts = np.bincount(phases, minlength=period)
    between = np.sum(np.bincount(phases, values, period) ** 2 / np.maximum(counts, 1))
    first, second = np.count_nonzero(counts) - 1, len(values) - np.count_nonzero(counts)
    if min(first, second) < 1:
        return 0, 0
    within = max(values @ values - between, 0) / second
    # Paulson's (1942) approximation.
    root, a, b = (between / first / max(within, 1e-300)) ** (1 / 3), 2 / (9 * first), 2 / (9 * second)
    return 1 - within / values.var(ddof=1), ((1 - b) * root - (1 - a)) / np.sqrt(b * root**2 + a)
