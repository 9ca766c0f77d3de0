"""`analyze`: from a table and a method to a study."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxcausal.method import Method
from jaxcausal.tables.arrays import double_precision, raise_for_status, to_numpy, to_panel
from jaxcausal.tables.catalogue import presenter_for
from jaxcausal.tables.errors import DataError, counted, option, quoted, warn
from jaxcausal.tables.matrices import with_matrices
from jaxcausal.tables.options import key_of
from jaxcausal.tables.reading.dataset import Dataset, read_dataset
from jaxcausal.tables.reading.request import Request, as_tuple
from jaxcausal.tables.study import Study


def analyze(
    data: Any,
    method: Method,
    *,
    outcome: str | None = None,
    time: str,
    unit: str | None = None,
    treatment: str | None = None,
    treated: Any = None,
    start: Any = None,
    end: Any = None,
    covariates: str | Iterable[str] = (),
    groups: str | Iterable[str] = (),
    exclude: Any = None,
    log: bool = False,
    seed: int = 0,
    graph: Any = None,
    pools: Any = None,
    wide: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    frequency: str | None = None,
    timezone: str | None = None,
    sheet: str | None = None,
) -> Study:
    """Estimate an intervention's effect from a table.

    Args:
        data: A pandas or polars frame, a CSV, TSV, xlsx or Parquet file (path or open), or "-" for stdin.
        method: Such as `CausalArima()`. Columns that it names are loaded too.
        outcome, time, unit: Column names. One series needs no `unit`.
        treatment: A column of 0/1, true/false or doses. Instead, give `start` and `treated`.
        treated, start: The treated unit or units, and the first treated time.
        end: The last treated time. Later outcomes of treated units are not used as untreated data.
        covariates: Further columns. Text becomes indicators named "column=level".
        groups: Columns with one value for each unit, by which effects are reported.
        exclude: Units to leave out.
        log: Analyse the outcome's logarithm.
        seed: Fixes all random draws.
        graph, pools: For `SpatialImpact`, its matrices as frames or CSV files labelled with unit names.
        wide: Every column that is not otherwise named is a unit. Implied by `treated` without `unit`.
        encoding, decimal, date_order, frequency, timezone, sheet: Settle what a file leaves ambiguous.

    Raises:
        DataError: The data or the request cannot be used; the message says where and what to do.
        FitError: The fit did not converge, or was not finite.
    """
    request = Request(
        outcome=outcome,
        time=time,
        unit=unit,
        treatment=treatment,
        treated=treated,
        start=start,
        end=end,
        covariates=as_tuple(covariates),
        groups=as_tuple(groups),
        exclude=exclude,
        log=log,
        wide=wide,
        encoding=encoding,
        decimal=decimal,
        date_order=date_order,
        frequency=frequency,
        timezone=timezone,
        sheet=sheet,
    )
    method, dataset = prepare(data, method, request, graph=graph, pools=pools)
    warn(dataset.notices, stacklevel=2)
    study = fit_study(method, dataset, seed)
    warn(study.warnings, stacklevel=2)
    return study


def prepare(
    source: Any, method: Method, request: Request, *, needs_treatment: bool = True, **matrices: Any
) -> tuple[Method, Dataset]:
    """Read a table as the method needs it, and settle the method's options that depend on the table."""
    if not isinstance(method, Method):
        raise TypeError(f"method must be a method object, such as jaxcausal.CausalArima(); got {method!r}.")
    refuse_double_logarithm(method, request.log)
    presenter = presenter_for(method)
    data = read_for(
        [method], source, request, needs_treatment=needs_treatment, treat_all=presenter.treats_all_by_default
    )
    if request.groups and not hasattr(method, "effect"):
        data = data.with_notices(
            f"{presenter.title} has no effects by group, so {option('groups')} is not used."
        )
    data = _account_for_later_times(data, presenter.learns_from_later_times)
    method, data = with_matrices(method, data, matrices)
    with double_precision():
        return presenter.prepare(method, data, request)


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
        presenter = presenter_for(method)
        request = presenter.extend_request(method, request)
        seasons += presenter.seasons(method)
    whole_weeks = any(season % 7 == 0 or 365 <= season < 367 for season in seasons)
    return read_dataset(source, request, treat_all=treat_all, whole_weeks=whole_weeks)


def refuse_double_logarithm(method: Method, log: bool) -> None:
    if log and getattr(method, "log", False):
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


def fit_study(method: Method, data: Dataset, seed: int) -> Study:
    with double_precision():
        fit = to_numpy(method.fit(to_panel(data), key_of(seed)))
    raise_for_status(fit, data)
    return Study(fit=fit, method=method, data=data, seed=int(seed))
