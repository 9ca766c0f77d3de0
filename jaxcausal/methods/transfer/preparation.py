"""The regression's terms that depend on the table."""

import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import listing
from jaxcausal.core.method import replaced
from jaxcausal.core.registry import describe
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.request import Request

_BASELINE_OPTIONS = {"baseline", "pre_period", "propensity", "unit_states"}
_FEWEST_UNITS = 8


def prepare(method: Any, data: Dataset, request: Request) -> tuple[Any, Dataset]:
    """The table's covariates are the baseline, unless the method names its own."""
    description = describe(method)
    no_regressors = description.named_columns(method, "number", "label")
    offered = [str(name) for name in dict.fromkeys(request.covariates) if name not in no_regressors]
    if offered and not method.baseline:
        method = replaced(method, baseline=tuple(offered))
    elif unused := [name for name in offered if name not in description.named_columns(method, "regressors")]:
        data = data.with_notices(
            f"The model does not use {listing(unused)}: the method's baseline and effect name others."
        )
    if set(description.named_columns(method, "label")) - set(request.groups):  # Clusters are not reported by.
        data = dataclasses.replace(data, groups={name: data.groups[name] for name in request.groups})
    return method, data


def with_default_baseline(method: Any, data: Dataset, given: Collection[str]) -> tuple[Any, Dataset]:
    """Adjust a bare model for earlier outcomes, if units differ enough to hide any effect."""
    if method.baseline or not _BASELINE_OPTIONS.isdisjoint(given):
        return method, data
    length = data.history // 2
    window = pd.DataFrame(data.outcome[data.history - length : data.history])
    if length < 2 or len(data.units) < _FEWEST_UNITS or np.isnan(window).all().any():
        return method, data
    window = window.sub(window.mean(axis=1), axis=0)
    if not window.mean().var() > window.var().mean():
        return method, data
    return replaced(method, pre_period=length), data.with_notices(
        "No baseline covariate was given and the units differ in level, so the model adjusts for each unit's "
        f"earlier outcomes (--set pre_period={length}). To fit without, pass --set pre_period=none."
    )
