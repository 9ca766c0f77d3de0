"""What matrix completion leaves out of the table, and says so."""

from typing import Any

from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.omissions import without_covariates
from jaxcausal.reading.request import Request


def prepare(method: Any, data: Dataset, request: Request) -> tuple[Any, Dataset]:
    return method, without_covariates(data, request.covariates, "Matrix completion takes outcomes only")
