"""The regression's terms that depend on the table."""

import dataclasses
from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxcausal.core.errors import listing, pasteable
from jaxcausal.core.method import replaced
from jaxcausal.core.registry import describe
from jaxcausal.methods.transfer.method import CausalTransfer
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.request import Request

_BASELINE_OPTIONS = {"baseline", "pre_period", "propensity", "unit_states"}
_FEWEST_UNITS, _MOST_NAMED = 8, 5


def prepare(method: CausalTransfer, data: Dataset, request: Request) -> tuple[CausalTransfer, Dataset]:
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


def with_default_baseline(
    method: CausalTransfer, data: Dataset, given: Collection[str]
) -> tuple[CausalTransfer, Dataset]:
    """Adjust a bare model for earlier outcomes, if units differ enough to hide any effect."""
    if method.baseline or not _BASELINE_OPTIONS.isdisjoint(given):
        return method, data
    if not _differ_in_level(data):
        return method, data
    length = data.history // 2 if data.history > 3 else data.history
    lacking = np.isnan(data.outcome[data.history - length : data.history]).all(axis=0)
    if len(data.units) < _FEWEST_UNITS:
        obstacle = f"that needs {_FEWEST_UNITS} units. Use --method auto"
    elif not length:
        early = [data.units[unit] for unit in np.flatnonzero(data.treatment[0])]
        obstacle = f"treatment begins at the first time for {listing(early)}. {_leave_out(early)}"
    elif (lacking := lacking & ~np.isnan(data.outcome).all(axis=0)).any():
        absent = [data.units[unit] for unit in np.flatnonzero(lacking)]
        obstacle = f"there are none just before the first start for {listing(absent)}. {_leave_out(absent)}"
    else:
        return replaced(method, pre_period=length), data.with_notices(
            "No baseline covariate was given and the units differ in level, so the model adjusts for each "
            f"unit's earlier outcomes (--set pre_period={length}). To fit without, pass --set "
            "pre_period=none."
        )
    return method, data.with_notices(
        "The units differ in level, and the estimate may be mostly that difference. The model cannot adjust "
        f"for earlier outcomes as it would by default: {obstacle}."
    )


def _differ_in_level(data: Dataset) -> bool:
    """Whether untreated outcomes vary more between units than within them, apart from common movements."""
    untreated = pd.DataFrame(np.where(np.maximum.accumulate(data.treatment != 0), np.nan, data.outcome))
    if data.history > 1:
        untreated = untreated.iloc[data.history // 2 * (data.history > 3) : data.history]
    untreated = untreated.sub(untreated.mean(axis=1), axis=0)
    return bool(untreated.mean().var() > untreated.var().mean())


def _leave_out(units: list[str]) -> str:
    if len(units) > _MOST_NAMED:
        return "Give a baseline covariate, or leave those units out"
    return f"Pass {pasteable('exclude', units)}"
