"""The column of clusters is read as a group, but nothing is reported by it."""

import dataclasses
from typing import Any

from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.request import Request


def prepare(method: Any, data: Dataset, request: Request) -> tuple[Any, Dataset]:
    groups = {name: data.groups[name] for name in request.groups}
    return method, dataclasses.replace(data, groups=groups)
