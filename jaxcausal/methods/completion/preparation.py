"""What matrix completion leaves out of the table, and says so."""

from jaxcausal.methods.completion.method import MatrixCompletion
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.omissions import without_covariates
from jaxcausal.reading.request import Request


def prepare(method: MatrixCompletion, data: Dataset, request: Request) -> tuple[MatrixCompletion, Dataset]:
    return method, without_covariates(data, request.covariates, "Matrix completion takes outcomes only")
