"""Intervals that allow trends to differ, within the bounds of Rambachan and Roth (2023).

The gap between the treated units' untreated outcome and their controls' is `delta`. Parallel trends hold it
constant. Under **relative magnitudes** it may change at each step by `M` times its largest change before the
start. Under **smoothness** its slope may change at each step by `M`.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError
from jaxcausal.reading.options import whole_number
from jaxcausal.reading.request import as_tuple
from jaxcausal.report.presenter import presenter_for
from jaxcausal.report.view import Sensitivity, StudyView
from jaxcausal.study import margins
from jaxcausal.study.trends import Trends, event_trends

_USUAL_STEPS = 24
_MAGNITUDES = (0, 0.25, 0.5, 1, 1.5, 2)
_HALVINGS = 50


class _Interval(NamedTuple):
    lower: float
    upper: float


def _relative_magnitudes(trends: Trends, verdict: _Interval, critical: float, bound: float) -> _Interval:
    """The union over which earlier step is the largest, and its sign, of intervals for `theta +- M k step`.

    One of them is for each true end of the identified set, so the union covers. `k` is the mean number of
    steps since the start. At `M = 0` it is the verdict's interval.
    """
    reach, sds = (
        bound * trends.shares @ (1 + np.arange(len(trends.shares))),
        np.linalg.norm(trends.draws, axis=0),
    )
    correlations = trends.draws[:, 0] @ trends.draws[:, 1:] / np.maximum(sds[0] * sds[1:], 1e-300)
    signs, own = np.array([[-1.0], [1.0]]), (verdict.upper - verdict.lower) / 2
    added = reach * critical * sds[1:]
    margin = np.sqrt(np.maximum(own**2 + added**2 + 2 * signs * correlations * own * added, 0))
    centres = (verdict.lower + verdict.upper) / 2 + signs * reach * trends.values[1:]
    return _Interval(float(np.min(centres - margin)), float(np.max(centres + margin)))


def _smoothness(trends: Trends, law: margins.Law, bound: float) -> _Interval:
    """The fixed-length interval of Armstrong and Kolesar (2018) about `theta - k slope`.

    The slope is a mean of the last `n` steps, with even weights or those of least squares. Of these, the one
    with the shortest interval is used.
    """
    from scipy import special

    since, age = 1 + np.arange(len(trends.shares)), np.arange(len(trends.values) - 1)
    lengths = 1 + age[:, None]
    slopes = np.vstack([age < lengths, np.maximum((1 + age) * (lengths - age), 0)])
    slopes = trends.shares @ since * slopes / slopes.sum(axis=1, keepdims=True)
    contrasts = np.column_stack([np.ones(len(slopes)), -slopes])
    bias = bound * (trends.shares @ (since * (since + 1) / 2) + slopes @ age)
    sds = np.maximum(np.linalg.norm(trends.draws @ contrasts.T, axis=0), 1e-300)
    # The half-length covers an error of that bias with the level's probability.
    low, high = bias, bias + law.critical * sds
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        with np.errstate(over="ignore"):
            covered = special.stdtr(law.df, (middle - bias) / sds) - special.stdtr(
                law.df, (-middle - bias) / sds
            )
        low, high = np.where(covered < law.level, middle, low), np.where(covered < law.level, high, middle)
    centre = contrasts[high.argmin()] @ trends.values
    return _Interval(float(centre - high.min()), float(centre + high.min()))


def _breakdown(interval: Callable[[float], _Interval], sign: int, unit: float) -> float:
    """The least bound at which the interval no longer lies on the verdict's side of zero."""

    def holds(bound: float) -> bool:
        return min(sign * x for x in interval(bound)) > 0

    if not holds(0):
        return 0.0
    tried = unit * 2.0 ** np.arange(-8, 24)
    high = next((x for x in tried if not holds(x)), np.inf)
    low = 0 if high == tried[0] else high / 2
    for _ in range(20 if high < np.inf else 0):
        low, high = ((low + high) / 2, high) if holds((low + high) / 2) else (low, (low + high) / 2)
    return float(high)


def _trends(study: StudyView, steps: int) -> Trends:
    """With the method's own steps, where it has adjusted them for covariates."""
    data, method = study.data, study.method
    not_yet = bool(data.ever_treated.all()) or getattr(method, "controls", None) == "not-yet"
    trends = event_trends(data, steps, not_yet=not_yet)
    own = presenter_for(method).adjusted_trends(study)[: len(trends.values)]
    return trends._replace(values=np.array(own)) if len(own) == len(trends.values) else trends


def _bounds(name: str, given: Iterable[float]) -> np.ndarray:
    bounds = np.unique(np.asarray(as_tuple(given), float))
    if not (bounds.size and np.isfinite(bounds).all() and bounds[0] >= 0):
        raise DataError(f"{name} takes numbers of at least 0; got {given!r}.")
    return bounds


def sensitivity(
    study: StudyView,
    magnitudes: Iterable[float] | None = None,
    smoothness: Iterable[float] | None = None,
    before: int | None = None,
) -> Sensitivity:
    verdict, log = study.verdict, study.data.log
    if np.isinf(verdict.average.upper):
        raise DataError("The verdict's interval is unbounded, so there is nothing to overturn.")
    trends = _trends(study, _USUAL_STEPS if before is None else whole_number("before", before, 1, 1000))
    law, part = margins.Law(study.level, trends.df), verdict.relative if log else verdict.average
    own = _Interval(*(np.log1p([part.lower, part.upper]) if log else (part.lower, part.upper)))
    intervals = {
        "relative_magnitudes": partial(_relative_magnitudes, trends, own, law.critical),
        "smoothness": partial(_smoothness, trends, law),
    }
    since = 1 + np.arange(len(trends.shares))
    # A bend of this size in each step is worth the whole estimate.
    bend = max(np.abs(own).max() / (trends.shares @ (since * (since + 1) / 2)), 1e-300)
    sign = verdict.average.sign
    breakdown = {
        name: _breakdown(x, sign, unit) for (name, x), unit in zip(intervals.items(), (1, bend), strict=True)
    }
    rounded = float(f"{bend / 5:.1g}")
    bounds = (
        _bounds("magnitudes", _MAGNITUDES if magnitudes is None else magnitudes),
        _bounds("smoothness", rounded * np.arange(6) if smoothness is None else smoothness),
    )
    rows = {
        (name, round(x, 14)): interval(x)
        for (name, interval), tried in zip(intervals.items(), bounds, strict=True)
        for x in tried
    }
    table = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(rows, names=["restriction", "bound"]))
    if log:
        with np.errstate(over="ignore"):
            table = -verdict.observed / verdict.cells * np.expm1(-table)
    return Sensitivity(table, breakdown, len(trends.values) - 1, float(np.abs(trends.values[1:]).max()))
