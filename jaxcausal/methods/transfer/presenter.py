"""The regression of Causal Transfer: the estimand, coefficients, groups and forecasts."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import quoted
from jaxcausal.report import canvas, formats, frames, queries
from jaxcausal.report.presenter import Plot, Presenter
from jaxcausal.report.view import StudyView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ESTIMANDS = {
    "ate": "ATE, the expected effect averaged over all units",
    "att": "ATT, the expected effect averaged over the treated units",
    "sate": "SATE, the effect on these units' own outcomes",
    "sarte": "SARTE, the effect as a share of each unit's untreated outcome",
}
_POOR_OVERLAP = 0.9
_HIGH_AUTOCORRELATION = 0.3
_OUTLIER_WEIGHT = 0.5


def _has_doses(study: StudyView) -> bool:
    return not np.isin(study.data.treatment, (0, 1)).all()


def groups(study: StudyView, by: queries.Grouping) -> "Figure":
    """The average effect in each group of units."""
    name = canvas.literal(by) if isinstance(by, str) else "group"
    return _group_intervals(study, study.effects_by(by), name)


def named_groups(study: StudyView, by: queries.Grouping | None = None) -> "Figure":
    """The average effect in each group of units."""
    if by is not None:
        return groups(study, by)
    table = study.to_frame("groups")
    return _group_intervals(
        study, table.set_axis([f"{column}: {group}" for column, group in table.index]), "group"
    )


def _group_intervals(study: StudyView, table: pd.DataFrame, name: str) -> "Figure":
    title = f"Average effect by {name}, with {formats.level(study.level)} intervals"
    return canvas.intervals(table, title, canvas.literal(study.data.outcome_label))


def forecast(study: StudyView, steps: int, **options: Any) -> "Figure":
    """The effect so far, and its forecast."""
    past, future = study.to_frame(), study.forecast(steps, **options)
    figure, (axes,) = canvas.new_figure(height=3.6)
    x = canvas.time_axis(axes, past.index.append(future.index), study.data.time_name)
    parts = (
        (past, x[: len(past)], canvas.BLUE, "Estimate"),
        (future, x[len(past) :], canvas.ORANGE, "Forecast"),
    )
    for part, times, color, label in parts:
        canvas.band(axes, times, part["point"], part["point_lower"], part["point_upper"], color, label=label)
    canvas.shade(axes, x, np.append(past["active"], future["active"]))
    canvas.zero_line(axes)
    axes.set_ylabel(canvas.literal(study.data.outcome_label, 28))
    canvas.heading(axes, f"Point effect and its forecast, with {formats.level(study.level)} interval")
    canvas.legend(axes)
    return figure


class RegressionPresenter(Presenter):
    summary_tables = ("groups",)

    def subject(self, study: StudyView) -> str | None:
        method = study.method
        share = ", as a share of its untreated value," if method.estimand == "sarte" else ""
        return None if method.estimand == "att" or len(study.units) == 1 else f"the average unit{share}"

    def facts(self, study: StudyView) -> dict[str, str]:
        method = study.method

        def terms(names: Sequence[str]) -> str:
            return ", ".join(dict.fromkeys(name.partition("=")[0] for name in names))

        facts = {
            "Estimand": _ESTIMANDS[method.estimand],
            "Baseline": terms(study.fit.baseline_terms),
            "Effect": terms(study.fit.effect_terms),
        }
        if _has_doses(study):
            value, _, lower, upper, _ = map(formats.number, study.to_frame("per_dose").iloc[-1])
            facts["Per dose"] = (
                f"{value} for each unit of dose ({formats.level(study.level)} interval {lower} to {upper})"
            )
        return facts

    def grouping_problem(self, study: StudyView, column: str) -> str | None:
        if any(term.partition("=")[0] == column for term in study.method.effect):
            return None
        return (
            f"{quoted(column)} is not an effect covariate, so the model lets its groups differ only through "
            "those that are. To estimate their own effects, add it to the method's effect (--set "
            f"effect={column})."
        )

    def warnings(self, study: StudyView) -> list[str]:
        found = [self.grouping_problem(study, column) for column in study.data.groups]
        low, high = np.nanmin(study.data.outcome), np.nanmax(study.data.outcome)
        if study.method.estimand == "sarte" and low <= 0 <= high:
            found.append(
                "The outcome reaches zero or changes sign, so ratios to it are unstable. Use 'sate'."
            )
        return list(filter(None, found))

    def tables(self, study: StudyView) -> dict[str, pd.DataFrame]:
        tables = {}
        if study.data.groups:
            by_column = {column: study.effects_by(column) for column in study.data.groups}
            tables["groups"] = pd.concat(by_column, names=["column"])
        if _has_doses(study):
            running = pd.DataFrame(
                frames.columns(queries.ask(study, "effect_per_dose")), study.times.rename("time")
            )
            tables["per_dose"] = running[study.fit.effect.active]
        return tables

    def plots(self, study: StudyView) -> dict[str, Plot]:
        return {"groups": named_groups if study.data.groups else groups}


class TransferPresenter(RegressionPresenter):
    def unfitted_times(self, study: StudyView) -> slice:
        method = study.method
        start = int(study.fit.effect.active.argmax())
        return slice(max(start - (method.pre_period or 0), 0), start)

    def facts(self, study: StudyView) -> dict[str, str]:
        method = study.method
        fit, facts = study.fit, super().facts(study) | {"Inference": method.inference}
        if fit.weights is not None:
            low, total = (fit.weights < _OUTLIER_WEIGHT).sum(), np.isfinite(fit.weights).sum()
            facts["Outliers"] = f"{low:,} of {total:,} observations got less than half weight"
        if fit.overlap is not None:
            facts["Overlap"] = f"{fit.overlap:.0%} of the units have a propensity between 0.1 and 0.9"
        return facts

    def warnings(self, study: StudyView) -> list[str]:
        method = study.method
        fit, found = study.fit, super().warnings(study)
        if fit.overlap is not None and fit.overlap < _POOR_OVERLAP:
            found.append(
                f"Overlap is poor: {1 - fit.overlap:.0%} of the units have a propensity below 0.1 or above "
                "0.9, so their effects are extrapolated. Leave them out, or use fewer covariates for the "
                "score."
            )
        if fit.residual_autocorrelation > _HIGH_AUTOCORRELATION and method.inference != "bootstrap":
            adjusted = method.pre_period or method.unit_states
            found.append(
                f"Units differ in lasting ways that the model misses (residual autocorrelation "
                f"{fit.residual_autocorrelation:.2f}), so the intervals may be too narrow. Set inference to "
                f"'bootstrap' (--set inference=bootstrap)"
                f"{'' if adjusted else ', or adjust for earlier outcomes with pre_period'}."
            )
        return found

    def tables(self, study: StudyView) -> dict[str, pd.DataFrame]:
        fit, times = study.fit, study.times.rename("time")
        paths = {
            f"{side}: {term}": path
            for side, terms in (("baseline", fit.baseline_terms), ("effect", fit.effect_terms))
            if fit.coefficients[side].ndim == 2
            for term, path in zip(terms, fit.coefficients[side].T, strict=True)
        }
        tables = super().tables(study) | {"coefficients": pd.DataFrame(paths, times)}
        if fit.propensity is not None:
            scores = {"treated": study.data.ever_treated, "propensity": fit.propensity}
            tables["propensity"] = pd.DataFrame(scores, pd.Index(study.units, name="unit"))
        if fit.weights is not None:
            time, unit = np.nonzero(fit.weights < _OUTLIER_WEIGHT)
            cells = pd.MultiIndex.from_arrays(
                [np.array(study.units)[unit], times[time]], names=["unit", "time"]
            )
            tables["outliers"] = pd.DataFrame({"weight": fit.weights[time, unit]}, cells).sort_values(
                "weight"
            )
        return tables

    def plots(self, study: StudyView) -> dict[str, Plot]:
        return super().plots(study) | {"forecast": forecast}
