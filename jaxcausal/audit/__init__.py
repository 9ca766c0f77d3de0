"""What may be wrong with a table, before and after a fit.

Each finding names its place, says what it does to the estimate, and gives a remedy that can be pasted.
"""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcausal.audit import controls, counts, coverage, excursions, outliers, patterns, totals
from jaxcausal.checks.calibration.placebos import opens_late
from jaxcausal.core.errors import DataError, FitError
from jaxcausal.core.registry import DEFAULT, describe
from jaxcausal.reading.dataset import Dataset

_RARE = 0.05  # The share of cells that an event marks.


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """A statistic of no data is NaN, which is past no threshold."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def _without_events(data: Dataset) -> Dataset:
    """A covariate that marks a few times, as a holiday's does, already explains what is odd about them."""
    events = [
        x == 1
        for x in data.covariates.values()
        if len(x) > 1 and np.isin(x, (0, 1)).all() and x.mean() < _RARE
    ]
    marked = functools.reduce(np.logical_or, events, np.False_)
    return dataclasses.replace(data, outcome=np.where(marked, np.nan, data.outcome)) if events else data


def before_fit(data: Dataset, method: Any) -> list[str]:
    description = describe(method)
    donors: Any = getattr(method, description.donors) if description.donors else None
    used = data.ever_treated | (np.asarray(donors) if np.shape(donors) == (len(data.units),) else True)
    if description.name == DEFAULT:
        used = used & ~opens_late(data.outcome, data.treatment != 0)
    if not description.uses_controls:
        used = data.ever_treated if data.ever_treated.any() else used
    with _quietly():
        ordinary = _without_events(data)
        slips = outliers.findings(ordinary, used)
        return [
            *totals.findings(data, used),
            *controls.findings(data, used),
            *(slips or excursions.findings(ordinary, used)),  # A slip would pass for a spell.
            *coverage.findings(data, used, method),
            *counts.findings(data, method),
        ]


def after_fit(data: Dataset, method: Any, gaps: np.ndarray) -> list[str]:
    """`gaps` are the outcome less the counterfactual before the start, and NaN elsewhere."""
    with _quietly():
        return patterns.findings(data, method, gaps)


@contextlib.contextmanager
def explaining_errors(data: Dataset, method: Any) -> Iterator[None]:
    """A fault in the data is often why a fit failed, and says better what to do."""
    try:
        yield
    except (DataError, FitError) as error:
        if found := before_fit(data, method):
            # Without a covariate, its part would count as effect.
            cause = str(error).removesuffix(" Remove it.") if coverage.unlearnt(data) else str(error)
            error.args = (" ".join([cause, *found]),)
        raise
