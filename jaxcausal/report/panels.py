"""What the presenters of panel estimators share: averages, the event study and cohorts' weights."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import listing
from jaxcausal.inference.resampling import KINDS
from jaxcausal.report import canvas, events, frames
from jaxcausal.report.presenter import Plot, Presenter
from jaxcausal.report.view import StudyView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AVERAGES = {
    "simple": "treated cell",
    "group": "treated unit",
    "dynamic": "time since the start",
    "calendar": "time",
}


def cohort_sizes(study: StudyView) -> pd.Series:
    """How many units with an estimate start at each row."""
    estimated = ~np.isnan(study.fit.unit_effects.value)
    return pd.Series((study.data.treatment[:, estimated] != 0).argmax(axis=0)).value_counts().sort_index()


def by_cohort(
    study: StudyView, rows: np.ndarray, labels: pd.Index, starts: Any = slice(None)
) -> pd.DataFrame:
    """The non-zero weights in each cohort's row. By default there is a row for every start."""
    row, column = np.nonzero(rows)
    index = pd.MultiIndex.from_arrays(
        [study.times[starts][row], labels[column]], names=["cohort", labels.name]
    )
    return pd.DataFrame({"weight": rows[row, column]}, index)


def mean_over_cohorts(study: StudyView, rows: np.ndarray, starts: np.ndarray | None = None) -> np.ndarray:
    sizes = cohort_sizes(study).reindex(range(len(rows)) if starts is None else starts, fill_value=0)
    return np.average(rows, axis=0, weights=sizes)


def donor_weights(study: StudyView) -> "Figure":
    """What each donor contributes to the counterfactual."""
    values = study.to_frame("weights")["weight"]
    return canvas.bars(values[values != 0], "Donor weights", "weight")


def validation_curve(penalties: pd.Series, chosen: float, title: str) -> "Figure":
    """Mean squared errors by penalty."""
    figure, (axes,) = canvas.new_figure()
    axes.semilogx(penalties.index, np.sqrt(penalties), "o-", color=canvas.BLUE, markersize=4)
    axes.axvline(chosen, color=canvas.ORANGE, label="Chosen")
    axes.set(xlabel="penalty", ylabel="root mean squared error")
    canvas.heading(axes, title)
    canvas.legend(axes)
    return figure


class PanelPresenter(Presenter):
    """For a `PanelFit`."""

    summary_tables: tuple[str, ...] = ("aggregates", "weights")

    def facts(self, study: StudyView) -> dict[str, str]:
        if "errors" not in study.fit.params:
            return {}
        kind = KINDS[int(study.fit.params["errors"])]
        units = "units" if study.data.clusters is None else "clusters"
        if kind == "placebo":
            return {"Errors": f"from placebos among the untreated {units}"}
        return {
            "Errors": "from random halves of the clusters"
            if (kind, units) == ("bootstrap", "clusters")
            else f"by the {kind} over {units}"
        }

    def warnings(self, study: StudyView) -> list[str]:
        observed = ((study.data.treatment != 0) & ~np.isnan(study.data.outcome) & ~study.data.uncompared).any(
            axis=0
        )
        if not (lost := np.flatnonzero(observed & np.isnan(study.fit.unit_effects.value))).size:
            return []
        return [
            f"The estimate leaves out {listing([study.units[unit] for unit in lost])}, for want of an "
            "outcome just before the start or of a control at the same times. Fill those in, or use another "
            "method."
        ]

    def counted_cells(self, study: StudyView) -> np.ndarray:
        """Those that enter the event study, if they are observed."""
        return ~np.isnan(study.fit.unit_effects.value)

    def tables(self, study: StudyView) -> dict[str, pd.DataFrame]:
        tables = {"event_study": events.own_table(study, study.fit.by_event, self.counted_cells(study))}
        if len(cohort_sizes(study)) > 1:  # With one cohort they all agree.
            rows = [
                {"each counts once": each, **frames.columns(study.fit.aggregates[x])}
                for x, each in _AVERAGES.items()
            ]
            frame = pd.DataFrame(rows, pd.Index(list(_AVERAGES), name="average"))
            tables["aggregates"] = frame.astype(dict.fromkeys(frames.FIELDS, float))
        return tables

    def plots(self, study: StudyView) -> dict[str, Plot]:
        return {"event_study": events.own_event_plot} if len(cohort_sizes(study)) > 1 else {}


class WeightedPresenter(PanelPresenter):
    """For a `PanelFit` with `donors`, and `unit_weights` for each cohort."""

    def facts(self, study: StudyView) -> dict[str, str]:
        effective = 1 / np.sum(mean_over_cohorts(study, study.fit.unit_weights) ** 2)
        donors = f"{int(study.fit.donors.sum()):,}, weighted to the worth of {effective:.1f} equal ones"
        return {"Donors": donors} | super().facts(study)

    def tables(self, study: StudyView) -> dict[str, pd.DataFrame]:
        fit, units = study.fit, pd.Index(study.units, name="donor")
        frame = pd.DataFrame({"weight": mean_over_cohorts(study, fit.unit_weights)}, units)[fit.donors]
        tables = {"weights": frame.sort_values("weight", key=abs, ascending=False, kind="stable")}
        if len(cohort_sizes(study)) > 1:
            tables["cohort_weights"] = by_cohort(study, fit.unit_weights, units)
        return tables | super().tables(study)

    def plots(self, study: StudyView) -> dict[str, Plot]:
        return super().plots(study) | {"weights": donor_weights}
