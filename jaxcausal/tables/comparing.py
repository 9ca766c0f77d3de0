"""Every method on one table: which apply, and how they fare."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcausal.checks import comparison, time
from jaxcausal.checks.trials import Result
from jaxcausal.method import Method, replaced
from jaxcausal.report.checks import design
from jaxcausal.report.checks.check import Check
from jaxcausal.tables.analysis import refuse_double_logarithm
from jaxcausal.tables.arrays import double_precision, raise_for_status, to_numpy, to_panel
from jaxcausal.tables.catalogue import METHODS, level_of, method_name, presenter_for
from jaxcausal.tables.checking import window_options
from jaxcausal.tables.defaults import default_method, with_default_baseline
from jaxcausal.tables.errors import DataError, FitError, listing
from jaxcausal.tables.options import key_of
from jaxcausal.tables.reading.dataset import Dataset
from jaxcausal.tables.reading.request import Request, as_tuple

_NEED_CONTROLS = ("synth", "classic-synth", "imputation")


class Contender(NamedTuple):
    """`open_baseline` lets the table choose Causal Transfer's `pre_period`."""

    method: Method
    open_baseline: bool = False


def contenders_of(methods: Any, data: Dataset, own: Method) -> dict[str, Contender]:
    """Names stand for a method at its defaults, but the study's own method keeps its settings."""

    def contender(given: Any) -> Contender:
        if isinstance(given, Method):
            return Contender(given)
        if not isinstance(given, str):
            raise TypeError(f"methods must be method objects, or names such as 'synth'; got {given!r}.")
        if given == method_name(own):
            return Contender(own)
        return Contender(default_method(given, data, level_of(own)), given == "transfer")

    if isinstance(methods, Mapping):
        return {name: contender(given) for name, given in methods.items()}
    named: dict[str, Contender] = {}
    for one in map(contender, METHODS if methods is None else as_tuple(methods)):
        name = method_name(one.method)
        named[f"{name} ({len(named) + 1})" if name in named else name] = one
    return named


def _private_columns(method: Method | None) -> set[str]:
    """Columns that a method holds among the covariates though they are no regressors."""
    names = (getattr(method, option, None) for option in ("clusters", "weights", "region", "coordinates"))
    return {name for given in names if isinstance(given, str | tuple) for name in as_tuple(given)}


def _prepared(contender: Contender, data: Dataset, private: set[str]) -> tuple[Method, Dataset]:
    """Set to the effect on the treated, and fitted to the table as `analyze` would."""
    method, presenter = contender.method, presenter_for(contender.method)
    if method_name(method) in _NEED_CONTROLS and data.ever_treated.all():
        raise DataError("It needs control units, and these data have none.")
    refuse_double_logarithm(method, data.log)
    if hasattr(method, "estimand"):
        method = replaced(method, estimand="att")

    request = Request(outcome=data.outcome_name, time=data.time_name)
    named = presenter.extend_request(method, request)
    loaded = {*data.covariate_columns, *data.groups}
    if absent := [name for name in (*named.covariates, *named.groups) if name not in loaded]:
        raise DataError(f"It names {listing(absent)}, which the study lacks. Start from a study of it.")
    others = private - {*named.covariates, *named.groups}
    data = dataclasses.replace(data, covariates={k: x for k, x in data.covariates.items() if k not in others})
    method, data = presenter.prepare(
        method, data, dataclasses.replace(request, covariates=tuple(data.covariate_columns))
    )
    return with_default_baseline(method, data) if contender.open_baseline else (method, data)


def compare(
    contenders: Mapping[str, Contender],
    data: Dataset,
    seed: int,
    *,
    prepared_for: Method | None = None,
    starts: int = 10,
    duration: int | None = None,
    min_history: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Check:
    """`prepared_for` is the method of the study that the data come from."""
    if not contenders:
        raise TypeError("methods must be one or more method objects, or names such as 'synth'.")
    windows = window_options(data, starts, duration=duration, min_history=min_history)
    private = _private_columns(prepared_for).union(*(_private_columns(x.method) for x in contenders.values()))
    # An effect may outlast its treatment, and no method should learn from that.
    still_to_come = np.maximum.accumulate(data.treatment[::-1] != 0)[::-1]
    data = dataclasses.replace(data, lingering=data.ever_treated & ~still_to_come)
    scores, reasons = {}, {}
    with double_precision():
        key, planned = key_of(seed), time.plan(to_panel(data), **windows)
        for name, contender in contenders.items():
            try:
                method, seen = _prepared(contender, data, private)
                scores[name] = comparison.score(method, to_panel(seen), key, planned, executor, progress)
                statuses, culprits, _ = scores[name]
                raise_for_status(Result(statuses[0], culprits[0]), seen)
            except (ValueError, FitError) as error:
                reasons[name] = str(error)
        if len(reasons) == len(contenders):
            raise DataError(
                " ".join(["No method applies.", *(f"{name}: {why}" for name, why in reasons.items())])
            )
        result = to_numpy(comparison.side_by_side(list(scores.values())))
    return design.compare(result, list(scores), reasons, data)
