"""Notices of what a method leaves out of a table."""

import dataclasses
from collections.abc import Sequence
from itertools import compress

import numpy as np

from jaxcausal.core.errors import listing
from jaxcausal.reading.dataset import Dataset


def without_units_lacking_history(data: Dataset, *, later_times_count: bool) -> tuple[Dataset, np.ndarray]:
    """And which units stay. If no treated unit has a history all do, and the fit then names one."""
    treated = data.treatment != 0
    unusable = treated | data.lingering if later_times_count else np.maximum.accumulate(treated)
    lacking = data.ever_treated & (np.isnan(data.outcome) | unusable).all(axis=0)
    if not lacking.any() or (lacking == data.ever_treated).all():
        return data, np.ones_like(lacking)
    names = listing(list(compress(data.units, lacking)), 20)
    kept = ~lacking
    notice = (
        f"Left out for being treated from the first observation: {names}. To include a unit, add outcomes "
        "from before its treatment."
    )
    by_unit = ("outcome", "treatment", "lingering", "cost", "anticipated", "weights", "clusters")
    arrays = {name: x[..., kept] for name in by_unit if (x := getattr(data, name)) is not None}
    return dataclasses.replace(
        data.with_notices(notice),
        **arrays,
        arms={name: cells[:, kept] for name, cells in data.arms.items() if cells[:, kept].any()},
        covariates={name: x if x.shape[1] == 1 else x[:, kept] for name, x in data.covariates.items()},
        units=tuple(compress(data.units, kept)),
        groups={name: tuple(compress(labels, kept)) for name, labels in data.groups.items()},
    ), kept


def without_covariates(data: Dataset, columns: Sequence[str], reason: str) -> Dataset:
    """`reason` is a clause, such as "Matrix completion takes outcomes only"."""
    if not columns:
        return data
    factors = {name: levels for name, levels in data.factors.items() if name not in columns}
    indicators = {f"{name}={level}" for name in columns for level in data.factors.get(name, ())}
    kept = {name: x for name, x in data.covariates.items() if name not in {*columns, *indicators}}
    return dataclasses.replace(data, covariates=kept, factors=factors).with_notices(
        f"{reason}, so it does not use {listing(columns)}."
    )
