"""From the table's places and regions to the graph."""

import dataclasses

import numpy as np

from jaxcausal.core.errors import DataError, quoted
from jaxcausal.methods.spatial.method import SpatialImpact
from jaxcausal.reading.arrays import to_numpy_panel
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.request import Request


def prepare(method: SpatialImpact, data: Dataset, request: Request) -> tuple[SpatialImpact, Dataset]:
    covariates = dict(data.covariates)
    for name in method.coordinates or ():
        if name in data.factors:
            raise DataError(f"The coordinate {quoted(name)} is text. Write it as plain numbers.")
        values = np.broadcast_to(covariates[name], data.outcome.shape)
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        for unit in np.flatnonzero(data.ever_treated & (low != high)):
            raise DataError(
                f"The coordinate {quoted(name)} is missing or changes over time for unit "
                f"{quoted(data.units[unit])}. Give each unit one value."
            )
        covariates[name] = low[None]
    data = dataclasses.replace(data, covariates=covariates)
    return (method.for_panel(to_numpy_panel(data)) if data.ever_treated.any() else method), data
