"""Settings that are read off the table when a method is asked for by name."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.method import Method, replaced
from jaxcausal.tables.catalogue import METHODS, method_class
from jaxcausal.tables.errors import DataError, listing
from jaxcausal.tables.reading.dataset import Dataset

_SEASON_OPTIONS = {"arima": "period", "reg-arima": "period", "impact": "seasons", "spatial": "seasons"}
_FEWEST_CYCLES = 6
_FEWEST_UNITS = 8


def default_method(name: str, data: Dataset, level: float) -> Method:
    """With the calendar's season, if the history shows it often enough."""
    if name not in METHODS:
        raise DataError(f"There is no method {name!r}. The methods are {listing(list(METHODS))}.")
    season, options = data.timeline.season or 1, {"level": level}
    if name in _SEASON_OPTIONS and 1 < season <= data.history // _FEWEST_CYCLES:
        options[_SEASON_OPTIONS[name]] = season
    return method_class(name)(**options)


def with_default_baseline(method: Any, data: Dataset) -> tuple[Any, Dataset]:
    """Adjust a bare Causal Transfer for earlier outcomes, if units differ enough to hide any effect."""
    length = data.history // 2
    window = pd.DataFrame(data.outcome[data.history - length : data.history])
    if method.baseline or length < 2 or len(data.units) < _FEWEST_UNITS or np.isnan(window).all().any():
        return method, data
    window = window.sub(window.mean(axis=1), axis=0)
    if not window.mean().var() > window.var().mean():
        return method, data
    return replaced(method, pre_period=length), data.with_notices(
        "No baseline covariate was given and the units differ in level, so the model adjusts for each unit's "
        f"earlier outcomes (--set pre_period={length}). To fit without, pass --set pre_period=none."
    )
