"""A table read as a method's description asks."""

import dataclasses
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcausal.core.description import Description
from jaxcausal.core.errors import DataError, counted, listing, option, quoted
from jaxcausal.core.method import Method, check_method, replaced
from jaxcausal.core.registry import BUILT_IN, describe, offering
from jaxcausal.reading import names
from jaxcausal.reading.dataset import Dataset, read_dataset
from jaxcausal.reading.events import with_holidays
from jaxcausal.reading.matrices import with_matrices
from jaxcausal.reading.omissions import without_units_lacking_history
from jaxcausal.reading.precision import double_precision, with_precision_notices
from jaxcausal.reading.request import Amount, Request


def prepare(
    source: Any, method: Method, request: Request, *, needs_treatment: bool = True, **matrices: Any
) -> tuple[Method, Dataset]:
    """Read a table as the method needs it, and settle the method's options that depend on the table."""
    check_method(method)
    refuse_double_logarithm(method, request.log)
    description = describe(method)
    check_offered(description, holidays=request.holidays, weight=request.weight)
    if description.cluster and request.cluster is None:  # Its placebos must keep those clusters too.
        request = dataclasses.replace(request, cluster=getattr(method, description.cluster))
    if request.exposure and description.exposure:
        method = replaced(method, **{description.exposure: request.exposure})
        request = dataclasses.replace(request, exposure=None)
    treat_all = description.treats_all_by_default
    data = read_for([method], source, request, needs_treatment=needs_treatment, treat_all=treat_all)
    if description.name in BUILT_IN and not description.takes_doses:
        _refuse_cross_sections(data)
        data = _on_or_off(data, description.title)
    if description.needs_history:
        data, kept = without_units_lacking_history(
            data, later_times_count=description.learns_from_later_times
        )
        if description.donors and np.shape(mask := getattr(method, description.donors)) == kept.shape:
            method = replaced(method, **{description.donors: mask[kept]})
    data = _account_for_later_times(data, description.learns_from_later_times)
    method, data = with_matrices(method, data, matrices)
    with double_precision():
        return adapted(method, with_precision_notices(method, data), request)


def check_offered(description: Description, *, holidays: Any = (), weight: Any = None) -> None:
    for name, given, field in (("holidays", holidays, "takes_holidays"), ("weight", weight, "takes_weights")):
        if given and not getattr(description, field):
            able = listing(list(offering(operator.attrgetter(field))), 10)
            raise DataError(f"{description.title} does not take {option(name)}. These methods do: {able}.")


def _refuse_cross_sections(data: Dataset) -> None:
    seen = (~np.isnan(data.outcome)).sum(axis=0)
    if (
        len(seen) > len(data.timeline)
        and np.median(seen) == 1
        and data.active.any()
        and not data.histories[data.ever_treated].any()
    ):
        raise DataError(
            "Most units are seen only once, as in repeated cross-sections, so none has a history. Give the "
            f"group that is treated, such as the state, as {option('unit')}, and pass "
            f"{option('aggregate', 'mean')}."
        )


def _on_or_off(data: Dataset, title: str) -> Dataset:
    if len(doses := np.unique(data.treatment[data.treatment != 0])) < 2:
        return data
    able = next(iter(offering(lambda method: method.takes_doses)))
    warning = (
        f"{title} reads the treatment as on or off, so its values {listing([f'{x:g}' for x in doses], 5)} "
        f"are pooled, and opposite effects would cancel. If they are different treatments, pass "
        f"{option('untreated', 0)} for the effect of each; for doses, use --method {able}."
    )
    return dataclasses.replace(data, warnings=(*data.warnings, warning))


def adapted(method: Method, data: Dataset, request: Request) -> tuple[Method, Dataset]:
    """The method and the data, each as the other needs it. Call within `double_precision`."""
    description = describe(method)
    for column in description.named_columns(method, "label"):
        data = data.with_group_codes(column)
    return description.apply("prepare", method, data, request)


def with_named_columns(method: Method, request: Request) -> Request:
    """Add the columns that the method itself names."""
    description = describe(method)
    labels = description.named_columns(method, "label")
    covariates: list[str] = [*map(Amount, description.named_columns(method, "amount"))]
    covariates += [name for name in request.covariates if name not in labels]
    covariates += description.named_columns(method, "regressors", "numbers", "number")
    outcome = names.key(request.outcome or "outcome")
    covariates += [
        name for name in description.named_columns(method, "predictors") if names.key(name) != outcome
    ]
    return dataclasses.replace(request, covariates=tuple(covariates), groups=(*request.groups, *labels))


def read_for(
    methods: Sequence[Method],
    source: Any,
    request: Request,
    *,
    needs_treatment: bool = True,
    treat_all: bool = False,
) -> Dataset:
    """One reading with the columns that these methods name, on a grid that shifts none of their seasons."""
    if needs_treatment and not request.has_treatment:
        raise DataError(
            f"Say when treatment begins, with {option('start')} or a {option('treatment')} column."
        )
    seasons: list[float] = []
    for method in methods:
        request = with_named_columns(method, request)
        seasons += describe(method).seasons(method)
    whole_weeks = any(season % 7 == 0 or 365 <= season < 367 for season in seasons)
    fill = not methods or any(describe(method).fills_covariates for method in methods)
    doses = any(describe(x).takes_doses or describe(x).name not in BUILT_IN for x in methods)
    data = read_dataset(
        source, request, treat_all=treat_all, whole_weeks=whole_weeks, fill_covariates=fill, takes_doses=doses
    )
    return with_holidays(data, request.holidays, request.holiday_window) if request.holidays else data


def refuse_double_logarithm(method: Method, log: bool) -> None:
    if log and (own := describe(method).log) and getattr(method, own):
        raise DataError("Both the method and the analysis take the logarithm. Ask for it in one place only.")


def _account_for_later_times(data: Dataset, method_uses_them: bool) -> Dataset:
    """An effect may outlast its treatment, so what becomes of the later outcomes is always said."""
    treated, seen = data.treatment != 0, ~np.isnan(data.outcome)
    if not method_uses_them:
        return dataclasses.replace(data, lingering=np.zeros_like(data.lingering))
    notices = []
    if (left_out := data.lingering & seen).any():
        notices.append(
            "The treated units' outcomes from "
            f"{data.timeline.label(int(data.lingering.any(axis=1).argmax()))} on "
            f"({counted(int(left_out.sum()), 'value')}) were left out, as the effect may outlast the end."
        )
    if (off_again := np.maximum.accumulate(treated) & ~treated & seen & ~data.lingering).any():
        time, unit = np.argwhere(off_again)[0]
        last = data.timeline.label(int(np.flatnonzero(data.active)[-1]))
        remedy = f"pass {option('end', last)}" if not treated[-1].any() else "empty those outcomes"
        notices.append(
            f"Treatment switches off (first for {quoted(data.units[unit])} at {data.timeline.label(time)}), "
            f"and {counted(int(off_again.sum()), 'later outcome')} will count as untreated. If the effect "
            f"may linger, {remedy}."
        )
    return data.with_notices(*notices)
