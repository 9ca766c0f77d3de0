"""Every method on one table: which apply, and how they fare."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcausal.checks import comparison, time
from jaxcausal.checks.trials import Result
from jaxcausal.method import Method
from jaxcausal.report.checks import design
from jaxcausal.report.checks.check import Check
from jaxcausal.report.methods.transfer import with_default_baseline
from jaxcausal.tables.arrays import double_precision, raise_for_status, to_numpy, to_panel
from jaxcausal.tables.catalogue import METHODS, method_class, method_name, presenter_for
from jaxcausal.tables.checking import check_counts, history_of, key_of
from jaxcausal.tables.errors import DataError, FitError, listing, option
from jaxcausal.tables.reading.dataset import Dataset, read_dataset
from jaxcausal.tables.reading.request import Request, as_tuple

_NEED_CONTROLS = ("synth", "classic-synth", "imputation")
_SEASON_OPTIONS = {"arima": "period", "reg-arima": "period", "impact": "seasons", "spatial": "seasons"}


def default_method(name: str, data: Dataset, level: float) -> Method:
    """With the calendar's season, if the history shows it often enough."""
    if name not in METHODS:
        raise DataError(f"There is no method {name!r}. The methods are {listing(list(METHODS))}.")
    timeline, options = data.timeline, {"level": level}
    season = {"day": timeline.weekmask.count("1"), "month": 12, "quarter": 4}.get(timeline.period, 0)
    if name in _SEASON_OPTIONS and 1 < season <= history_of(data) // 6:
        options[_SEASON_OPTIONS[name]] = season
    return method_class(name)(**options)


def named_methods(methods: Any, data: Dataset, own: Method) -> dict[str, Method]:
    """Names stand for a method at its defaults, but the study's own method keeps its settings."""
    if isinstance(methods, Mapping):
        return dict(methods)
    named: dict[str, Method] = {}
    for given in METHODS if methods is None else as_tuple(methods):
        if isinstance(given, str):
            given = own if given == method_name(own) else default_method(given, data, float(own.level))
        name = method_name(given)
        named[f"{name} ({len(named) + 1})" if name in named else name] = given
    return named


def read_for(methods: Sequence[Method], source: Any, request: Request) -> Dataset:
    """One reading that serves all methods, with the columns that these ones name."""
    if request.treatment is None and request.start is None:
        raise DataError(
            f"Say when treatment begins, with {option('start')} or a {option('treatment')} column."
        )
    for method in methods:
        request = presenter_for(method).extend_request(method, request)
    return read_dataset(source, request)


def _prepared(method: Method, data: Dataset) -> tuple[Method, Dataset]:
    """Set to the effect on the treated, and fitted to the table as `analyze` would."""
    if method_name(method) in _NEED_CONTROLS and data.ever_treated.all():
        raise DataError("It needs control units, and these data have none.")
    if data.log and getattr(method, "log", False):
        raise DataError("Both the method and the analysis take the logarithm. Ask for it in one place only.")
    if hasattr(method, "estimand"):
        method = copy.copy(method)
        object.__setattr__(method, "estimand", "att")
    request = Request(
        outcome=data.outcome_name, time=data.time_name, covariates=tuple(data.covariate_columns)
    )
    method, data = presenter_for(method).prepare(method, data, request)
    if method_name(method) == "transfer" and getattr(method, "pre_period", None) is None:
        return with_default_baseline(method, data)
    return method, data


def compare(
    methods: Mapping[str, Method],
    data: Dataset,
    seed: int,
    *,
    starts: int = 10,
    duration: int | None = None,
    min_history: int | None = None,
) -> Check:
    check_counts(starts=starts, duration=duration, min_history=min_history)
    if not methods or not all(isinstance(method, Method) for method in methods.values()):
        raise TypeError("methods must be one or more method objects, or names such as 'synth'.")
    # An effect may outlast its treatment, and no method should learn from that.
    treated = data.treatment != 0
    data = dataclasses.replace(
        data, lingering=data.ever_treated & ~np.maximum.accumulate(treated[::-1])[::-1]
    )
    scores, reasons = {}, {}
    with double_precision():
        key, planned = key_of(seed), time.plan(to_panel(data), starts, duration, min_history)
        for name, given in methods.items():
            try:
                method, seen = _prepared(given, data)
                scores[name] = statuses, culprits, _ = comparison.score(method, to_panel(seen), key, planned)
                raise_for_status(Result(statuses[0], culprits[0]), seen)
            except (ValueError, FitError) as error:
                reasons[name] = str(error)
        if len(reasons) == len(methods):
            raise DataError(
                " ".join(["No method applies.", *(f"{name}: {why}" for name, why in reasons.items())])
            )
        result = to_numpy(comparison.side_by_side(list(scores.values())))
    return design.comparison(result, list(scores), reasons, data)
