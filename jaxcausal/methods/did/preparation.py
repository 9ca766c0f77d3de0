"""The column of clusters is read as a group, but nothing is reported by it."""

import dataclasses

from jaxcausal.methods.did.method import StaggeredDiD
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.request import Request


def prepare(method: StaggeredDiD, data: Dataset, request: Request) -> tuple[StaggeredDiD, Dataset]:
    groups = {name: data.groups[name] for name in request.groups}
    return method, dataclasses.replace(data, groups=groups)
