"""`plan`: power from a table in which nobody has been treated yet."""

import dataclasses
from typing import Any

from jaxcausal.core.errors import warn
from jaxcausal.core.method import Method
from jaxcausal.core.registry import or_default
from jaxcausal.reading.request import Request, as_tuple
from jaxcausal.report.checks.check import Check
from jaxcausal.study import checking
from jaxcausal.study.preparation import prepare


def plan(data: Any, method: Method | None = None, *, time: Any, seed: int = 0, **options: Any) -> Check:
    """What effect could a test detect, and where should it run?

    Args:
        data, method, time, seed: As for `analyze`.
        options: The data arguments of `analyze`, which need name no treatment, and those of `Study.power`.
            Units named as `treated` with no start are a candidate. By default each unit alone is one.

    Returns:
        The power of each candidate, duration and effect.

    Example:
        >>> planned = jc.plan(table, method, time="day", treated="store 3", effects=[0.5], durations=[4])
        >>> planned.result.power.shape
        (1, 1, 1)
    """
    given = {field.name for field in dataclasses.fields(Request)} & set(options)
    columns = {name: options.pop(name) for name in given}
    matrices = {name: options.pop(name, None) for name in ("graph", "pools")}
    request = Request(time=time, **columns)
    candidates = with_planned_units(options.pop("candidates", None), request)
    method, dataset = prepare(data, or_default(method), request, needs_treatment=False, **matrices)
    warn(dataset.notices, stacklevel=2)
    check = checking.power(method, dataset, seed, candidates=candidates, **options)
    check = checking.with_origin(check, method, dataset, seed)
    warn([*check._findings, *check.warnings], stacklevel=2)
    return check


def with_planned_units(candidates: Any, request: Request) -> Any:
    """With no start, the units named as treated are a plan."""
    if request.treated and not request.has_treatment:
        return [request.treated, *as_tuple(candidates)]
    return candidates
