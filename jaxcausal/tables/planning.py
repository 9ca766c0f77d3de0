"""`plan`: power from a table in which nobody has been treated yet."""

import dataclasses
import warnings
from typing import Any

from jaxcausal.method import Method
from jaxcausal.report.checks.check import Check
from jaxcausal.tables import checking
from jaxcausal.tables.analysis import prepare
from jaxcausal.tables.errors import StudyWarning
from jaxcausal.tables.reading.request import Request
from jaxcausal.tables.study_checks import warned


def plan(data: Any, method: Method, *, time: str, seed: int = 0, **options: Any) -> Check:
    """What effect could a test detect, and where should it run?

    `options` are the column arguments of `analyze`, which need name no treatment, and those of `Study.power`.
    By default each unit alone is a candidate.
    """
    columns = {
        field.name: options.pop(field.name) for field in dataclasses.fields(Request) if field.name in options
    }
    method, dataset = prepare(data, method, Request(time=time, **columns), needs_treatment=False)
    for notice in dataset.notices:
        warnings.warn(notice, StudyWarning, stacklevel=2)
    return warned(checking.power(method, dataset, seed, **options))
