"""Every method on one table: which apply, and how they fare."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcausal.checks import comparison, time
from jaxcausal.checks.trials import Result
from jaxcausal.core import registry
from jaxcausal.core.errors import DataError, FitError, listing
from jaxcausal.core.method import Method, level_of, replaced
from jaxcausal.core.registry import describe
from jaxcausal.reading.arrays import raise_for_status, to_numpy, to_panel
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.options import key_of
from jaxcausal.reading.precision import double_precision, origin_of
from jaxcausal.reading.request import Request, as_tuple
from jaxcausal.report.checks import design
from jaxcausal.report.checks.check import Check
from jaxcausal.study.checking import window_options
from jaxcausal.study.preparation import adapted, check_offered, refuse_double_logarithm, with_named_columns

_FEWEST_CYCLES = 6


class Contender(NamedTuple):
    """For a method that was asked for by name, `given` names the options that the table may not choose."""

    method: Method
    given: Collection[str] | None = None


def by_name(name: str, data: Dataset, level: float) -> Contender | str:
    """At its defaults, with the calendar's season if the history shows it often enough; or else why not."""
    season, options = data.timeline.season or 1, {"level": level}
    try:
        cls = registry.method_class(name)
        if (option := describe(cls).season) and 1 < season <= data.history // _FEWEST_CYCLES:
            options[option] = season
        return Contender(cls(**options), ())
    except (TypeError, DataError) as error:  # Another package's method may need arguments, or fail to load.
        if name not in registry.names():
            raise
        return f"It cannot be made at its defaults: {error}"


def contenders_of(methods: Any, data: Dataset, own: Method) -> dict[str, Contender | str]:
    """Names stand for a method at its defaults, but the study's own method keeps its settings."""

    def contender(given: Any) -> Contender | str:
        if isinstance(given, Method):
            return Contender(given)
        if not isinstance(given, str):
            raise TypeError(f"methods must be method objects, or names such as 'synth'; got {given!r}.")
        if given == describe(own).name:
            return Contender(own)
        return by_name(given, data, level_of(own))

    if isinstance(methods, Mapping):
        return {name: contender(given) for name, given in methods.items()}
    named: dict[str, Contender | str] = {}
    for given in registry.names() if methods is None else as_tuple(methods):
        one, name = contender(given), given if isinstance(given, str) else describe(given).name
        named[f"{name} ({len(named) + 1})" if name in named else name] = one
    return named


def _private_columns(method: Method) -> list[str]:
    """Columns that a method holds among the covariates though they are no regressors."""
    return describe(method).named_columns(method, "numbers", "number", "amount", "label", "predictors")


def _prepared(contender: Contender, data: Dataset, private: set[str]) -> tuple[Method, Dataset]:
    """Set to the effect on the treated, and fitted to the table as `analyze` would."""
    method, description = contender.method, describe(contender.method)
    if description.needs_controls and data.ever_treated.all():
        raise DataError("It needs control units, and these data have none.")
    refuse_double_logarithm(method, data.log)
    check_offered(description, weight=data.weight_name)
    if description.estimand:
        method = replaced(method, **{description.estimand: "att"})

    request = Request(outcome=data.outcome_name, time=data.time_name)
    named = with_named_columns(method, request)
    loaded = {*data.covariate_columns, *data.groups}
    if absent := [name for name in (*named.covariates, *named.groups) if name not in loaded]:
        raise DataError(f"It names {listing(absent)}, which the study lacks. Start from a study of it.")
    others = private - {*named.covariates, *named.groups}
    data = dataclasses.replace(data, covariates={k: x for k, x in data.covariates.items() if k not in others})
    method, data = adapted(
        method, data, dataclasses.replace(request, covariates=tuple(data.covariate_columns))
    )
    if contender.given is None:
        return method, data
    return description.apply("settle", method, data, contender.given)


def compare(
    contenders: Mapping[str, Contender | str],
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
    methods = [prepared_for, *(x.method for x in contenders.values() if isinstance(x, Contender))]
    private = {name for method in methods if method is not None for name in _private_columns(method)}
    # An effect may outlast its treatment, and no method should learn from that.
    still_to_come = np.maximum.accumulate(data.treatment[::-1] != 0)[::-1]
    data = dataclasses.replace(data, lingering=data.ever_treated & ~still_to_come)
    scores, reasons = {}, {}
    with double_precision():
        key, planned = key_of(seed), time.plan(to_panel(data), **windows)
        for name, contender in contenders.items():
            if isinstance(contender, str):
                reasons[name] = contender
                continue
            try:
                method, seen = _prepared(contender, data, private)
                panel = to_panel(seen, origin_of(method, seen))
                scores[name] = comparison.score(method, panel, key, planned, executor, progress)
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
