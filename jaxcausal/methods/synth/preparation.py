"""What a synthetic control leaves out of the table, and says so."""

import dataclasses
from typing import Any

import numpy as np

from jaxcausal.core.errors import listing
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.request import Request


def prepare(method: Any, data: Dataset, request: Request) -> tuple[Any, Dataset]:
    if request.covariates:
        data = dataclasses.replace(data, covariates={}, factors={}).with_notices(
            f"A synthetic control matches outcomes only, so it does not use {listing(request.covariates)}."
        )
    if method.donors is not None and len(method.donors) == len(data.units):
        chosen = [
            unit for unit, allowed in zip(data.units, np.asarray(method.donors), strict=True) if allowed
        ]
        data = data.with_notices(f"The mask of donors follows the units' sorted order: {listing(chosen)}.")
    return method, data
