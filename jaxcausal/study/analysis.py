"""`analyze`: from a table and a method to a study."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from jaxcausal import audit
from jaxcausal.core.errors import warn
from jaxcausal.core.method import Method, check_choice
from jaxcausal.core.registry import or_default
from jaxcausal.reading.arrays import raise_for_status
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.request import Request, as_tuple
from jaxcausal.study.batch import analyze_by
from jaxcausal.study.fitting import check_clustering, fit_table
from jaxcausal.study.preparation import prepare
from jaxcausal.study.study import Study


def analyze(
    data: Any,
    method: Method | None = None,
    *,
    outcome: str | None = None,
    time: str | Sequence[str],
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
    calibrate: bool | None = None,
    graph: Any = None,
    pools: Any = None,
    wide: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    frequency: str | None = None,
    timezone: str | None = None,
    sheet: str | None = None,
    aggregate: str | None = None,
    absent: str | None = None,
    since: Any = None,
    until: Any = None,
    where: Mapping[str, Any] | None = None,
    ignore: Any = None,
    anticipation: int | None = None,
    cost: str | None = None,
    exposure: str | None = None,
    holidays: Any = None,
    holiday_window: int | Sequence[int] | None = None,
    by: str | Sequence[str] | None = None,
    cluster: str | None = None,
    weight: str | None = None,
    first_treated: str | None = None,
    untreated: Any = None,
) -> Study | Any:
    """Estimate an intervention's effect from a table.

    Args:
        data: A pandas or polars frame, a file such as CSV or xlsx (path or open), or "-" for stdin.
        method: Any method; by default the one registered as "auto". Columns that it names are loaded too.
        outcome, time, unit: Column names. One series needs no `unit`. The time may be in several columns. If
            times run across the columns, `time` and `outcome` name the two new ones.
        treatment: A column of 0/1, true/false, doses or the names of arms. Instead, give `start` and
            `treated`.
        treated, start: The treated unit or units, and the first treated time.
        end: The last treated time. Later outcomes of treated units are not used as untreated data. Lists of
            starts and ends give several campaigns.
        covariates: Further columns. Text becomes indicators named "column=level".
        groups: Columns with one value for each unit, by which effects are reported.
        exclude: Units to leave out.
        log: Analyse the outcome's logarithm.
        seed: Fixes all random draws.
        calibrate: Whether the verdict comes from intervals calibrated on placebos. By default it does, unless
            the method is a slow sampler. "auto" has no other intervals.
        graph, pools: The spatial model's matrices, as frames or CSV files labelled with unit names.
        wide: Every column that is not otherwise named is a unit. Implied by `treated` without `unit`.
        encoding, decimal, date_order, frequency, timezone, sheet: Settle what a file leaves ambiguous.
        aggregate: "sum", "mean" or "count" of the rows for one unit and time, or one period of `frequency`.
        absent: "zero" takes absent rows and dashes as zero. By default they are missing.
        since, until, where: Keep only the times in this range, and the rows with these values by column.
        ignore: Outcomes to take as missing: each a time or a range "first..last", perhaps after "unit@".
        anticipation: How many times before each start may already show an effect. They are kept out of the
            history, and reported apart.
        cost: A column of spend, for the return on its change.
        exposure: A column such as the population at risk. The outcome is analysed as a rate per unit of it.
        holidays: Days with effects of their own: a country's code such as "DE", dates, or dates by name.
        holiday_window: How many days before and after each have effects too; one number, or two.
        by: A column, or several. The same study is made for each of its values, such as each product.
        cluster: A column of the groups by which units were assigned. Placebos and resampling keep each whole.
        weight: A column such as the population, by which the units are averaged.
        first_treated: Instead of `treatment`, a column of each unit's start, with 0 or nothing for never.
        untreated: The value of `treatment` that means none. Each other value is an arm; see `Study.arms`.

    Returns:
        The fit with its labels, as a `Study`. With `by`, `Studies`, in which one's failure stops no other.

    Raises:
        DataError: The data or the request cannot be used; the message says where and what to do.
        FitError: The fit did not converge, or was not finite.

    Example:
        >>> study = jc.analyze(table, method, time="day", treated="store 0", start=32)
        >>> round(study.to_dict()["overall"]["value"])
        2
    """
    request = Request(
        outcome=outcome,
        time=as_tuple(time),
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
        aggregate=aggregate,
        absent=absent,
        since=since,
        until=until,
        where=where,
        ignore=as_tuple(ignore),
        anticipation=anticipation,
        cost=cost,
        exposure=exposure,
        holidays=holidays,
        holiday_window=holiday_window,
        cluster=cluster,
        weight=weight,
        first_treated=first_treated,
        untreated=untreated,
    )
    method, matrices = or_default(method), {"graph": graph, "pools": pools}
    if columns := as_tuple(by):
        studies = analyze_by(data, method, request, columns, seed, calibrate, matrices)
        warn(studies.notices, stacklevel=2)
        return studies
    method, dataset = prepare(data, method, request, **matrices)
    warn(dataset.notices, stacklevel=2)
    study = fit_study(method, dataset, seed, calibrate)
    warn(study.warnings, stacklevel=2)
    return study


def fit_study(method: Method, data: Dataset, seed: int, calibrate: bool | None = None) -> Study:
    check_choice("calibrate", calibrate, (True, False, None))
    check_clustering(method, data, calibrate)
    fit = fit_table(method, data, seed, calibrate)
    with audit.explaining_errors(data, method):
        raise_for_status(fit, data)
    return Study(fit=fit, method=method, data=data, seed=int(seed), calibrate=calibrate)
