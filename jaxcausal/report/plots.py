"""The plots that every method has."""

import inspect
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import counted, listing
from jaxcausal.reading.names import find
from jaxcausal.report import calibration, canvas, events
from jaxcausal.report.presenter import Plot, presenter_for
from jaxcausal.report.view import StudyView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_RESIDUALS = 8
_MOST_READABLE = 250  # Times across a plot.
# Every study has these, but a report does not wait for the refits that they may need.
_REFITTED: dict[str, Plot] = {"event_study": events.event_plot, "campaigns": events.campaign_plot}


def components(study: StudyView) -> "Figure":
    """The parts that add up to the counterfactual."""
    table = study.to_frame("components")
    figure, panels = canvas.new_figure(len(table.columns), height=2.0, sharex=True)
    x = canvas.time_axis(panels[-1], study.times, study.data.time_name)
    for axes, name in zip(panels, table, strict=True):
        canvas.line(axes, x, table[name], color=canvas.BLUE)
        canvas.shade(axes, x, study.fit.effect.active)
        canvas.heading(axes, name.replace("_", " ").capitalize())
    return figure


def available(study: StudyView) -> dict[str, Plot]:
    kinds: dict[str, Plot] = {"effect": effect}
    # A model with one effect for all has nothing to show by unit.
    values = study.fit.unit_effects.value[~np.isnan(study.fit.unit_effects.value)]
    if "units" in study.tables and np.ptp(values) > 1e-9 * np.abs(values).max():
        kinds["units"] = units
    kinds |= presenter_for(study.method).plots(study)
    if np.isfinite(pre_period_gaps(study)).sum() >= _FEWEST_RESIDUALS:
        kinds.setdefault("residuals", residuals)
    return kinds


def ready(study: StudyView) -> dict[str, Plot]:
    """The plots that need no further argument."""
    return {
        kind: plot
        for kind, plot in available(study).items()
        if sum(option.default is option.empty for option in inspect.signature(plot).parameters.values()) == 1
    }


def draw(study: StudyView, kind: str, **options: Any) -> "Figure":
    kinds = available(study) | _REFITTED
    if kind not in kinds:
        raise ValueError(f"This study has no plot {kind!r}; it has {listing(list(kinds), 20)}.")
    return kinds[kind](study, **options)


def treated_unit(study: StudyView, name: str | None) -> int:
    """The index of the treated unit that a plot is asked for, or of the first."""
    treated = np.flatnonzero(study.data.ever_treated)
    return int(
        treated[0 if name is None else find(name, [study.units[unit] for unit in treated], "treated unit")]
    )


def _smoothed(series: pd.DataFrame, study: StudyView) -> tuple[pd.DataFrame, str]:
    """So many times would be a blur. Each becomes a moving mean, which never spans a start or an end."""
    if len(series) <= _MOST_READABLE:
        return series, ""
    season = study.data.timeline.season or 1
    width = season * -(-len(series) // (season * _MOST_READABLE))
    runs = series["active"].ne(series["active"].shift()).cumsum().to_numpy()
    columns = series.filter(regex="^(observed|counterfactual|point)").reset_index(drop=True)
    means = columns.groupby(runs).transform(lambda run: _moving_mean(run, width))
    return series.assign(
        **{name: means[name].to_numpy() for name in means}
    ), f", means of {counted(width, study.data.timeline.period)}"


def _moving_mean(run: pd.Series, width: int) -> pd.Series:
    """Near either end the window stays whole, so that it holds every season."""
    width = min(width, len(run))
    ends = np.clip(np.arange(len(run)) + width // 2, width - 1, len(run) - 1)
    return run.rolling(width, min_periods=1).mean().iloc[ends].set_axis(run.index).where(run.notna())


def _paths(axes: Any, x: np.ndarray, series: pd.DataFrame, study: StudyView, name: str) -> None:
    bounds = series["counterfactual_lower"], series["counterfactual_upper"]
    canvas.band(axes, x, series["counterfactual"], *bounds, linestyle="--", label=name)
    canvas.line(axes, x, series["observed"], color=canvas.INK, label="Observed")
    axes.set_ylabel(canvas.literal(study.data.outcome_label, 28))


def overview(study: StudyView) -> "Figure":
    """What happened against what was expected without the intervention. Treated times are tinted."""
    series = calibration.shown_series(study)
    first, last = np.flatnonzero(series["active"])[[0, -1]]
    series, means = _smoothed(
        series.iloc[max(first - max(3 * (last - first), 60), 0) : last + (last - first) // 2 + 2], study
    )
    figure, (axes,) = canvas.new_figure(height=3.7)
    figure.set_figwidth(7.6)
    x = canvas.time_axis(axes, series.index, study.data.time_name)
    _paths(axes, x, series, study, "Expected")
    canvas.shade(axes, x, series["active"].to_numpy())
    canvas.heading(
        axes, ("Mean of the treated units" if study.data.ever_treated.sum() > 1 else "Outcome") + means
    )
    canvas.legend(axes)
    return figure


def effect(study: StudyView) -> "Figure":
    """What happened against what was expected, and the difference. Treated times are tinted."""
    series, means = _smoothed(calibration.shown_series(study), study)
    figure, panels = canvas.new_figure(3, height=2.6, sharex=True)
    paths, point, cumulative = panels
    x = canvas.time_axis(cumulative, study.times, study.data.time_name)
    _paths(paths, x, series, study, "Counterfactual")
    canvas.heading(paths, f"Observed and counterfactual{means}")
    unfitted = np.zeros(len(x), bool)
    unfitted[presenter_for(study.method).unfitted_times(study)] = True
    if unfitted.any():
        for axes in (paths, point):
            canvas.shade(axes, x, unfitted, canvas.GREY, alpha=0.15, label="Used as baseline")
    canvas.legend(paths)
    interval = calibration.interval_name(study.level, study.verdict.interval)
    for axes, name in ((point, "point"), (cumulative, "cumulative")):
        canvas.band(axes, x, series[name], series[f"{name}_lower"], series[f"{name}_upper"])
        canvas.zero_line(axes)
        canvas.heading(axes, f"{name.title()} effect, with {interval}{means * (name == 'point')}")
    for axes in panels:
        canvas.shade(axes, x, series["active"].to_numpy())
    return figure


def units(study: StudyView) -> "Figure":
    """Each unit's average effect over its treated times."""
    table = study.to_frame("units")
    return canvas.intervals(
        table.sort_values("value", ascending=False),
        f"Average effect by unit, with {calibration.interval_name(study.level, **table.attrs)}s",
        canvas.literal(study.data.outcome_label),
    )


def pre_period_gaps(study: StudyView) -> np.ndarray:
    series = study.to_frame()
    return np.where(series["active"].cumsum() == 0, series["observed"] - series["counterfactual"], np.nan)


def residuals(study: StudyView) -> "Figure":
    """The gaps before treatment. A trend or a pattern in them means that the model misses something."""
    return residual_panels(study, pre_period_gaps(study), "Gap before treatment")


def residual_panels(study: StudyView, values: np.ndarray, title: str, lags: int = 24) -> "Figure":
    """Residuals over time, their autocorrelations and their normal quantiles."""
    known = np.isfinite(values)
    count, span = int(known.sum()), slice(known.argmax(), len(known) - known[::-1].argmax())
    figure, (over_time, spare, correlations, quantiles) = canvas.new_figure(2, 2, height=2.8)
    spare.remove()
    over_time.set_subplotspec(over_time.get_gridspec()[0, :])
    x = canvas.time_axis(over_time, study.times[span], study.data.time_name)
    canvas.line(over_time, x, values[span], color=canvas.BLUE)
    canvas.zero_line(over_time)
    canvas.heading(over_time, canvas.literal(title, 80))

    centred = np.where(known, values - values[known].mean(), 0)
    lag = np.arange(1, min(lags, count // 2) + 1)
    acf = np.array([centred[k:] @ centred[:-k] for k in lag]) / (centred @ centred or 1)
    correlations.axhspan(-1.96 / count**0.5, 1.96 / count**0.5, color=canvas.GREY, alpha=0.2, linewidth=0)
    correlations.bar(lag, acf, width=0.4, color=canvas.BLUE)
    correlations.set_xlabel("lag")
    correlations.locator_params(axis="x", integer=True)
    canvas.zero_line(correlations)
    canvas.heading(correlations, "Autocorrelation, with 95% band for noise")

    ranks = np.unique(np.linspace(0, count - 1, 1000).round().astype(int))
    normal = np.array([NormalDist().inv_cdf((rank + 0.5) / count) for rank in ranks])
    quantiles.plot(normal, values[known].mean() + values[known].std() * normal, color=canvas.GREY)
    quantiles.plot(normal, np.sort(values[known])[ranks], ".", color=canvas.BLUE, markersize=4)
    quantiles.set_xlabel("normal quantile")
    canvas.heading(quantiles, "Sorted, against a normal distribution")
    return figure
