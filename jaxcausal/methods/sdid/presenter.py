"""Synthetic difference in differences: the weights of donors and of times."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcausal.core.errors import listing
from jaxcausal.report import canvas
from jaxcausal.report.panels import WeightedPresenter, by_cohort, mean_over_cohorts
from jaxcausal.report.presenter import Plot
from jaxcausal.report.view import StudyView

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def time_weights(study: StudyView) -> "Figure":
    """The earlier times that the treated ones are compared with."""
    figure, (axes,) = canvas.new_figure(height=2.6)
    x = canvas.time_axis(axes, study.times, study.data.time_name)
    weights = mean_over_cohorts(study, study.fit.cohort_time_weights, study.fit.cohort_starts)
    axes.bar(x, weights, width=0.7 * np.diff(x).min(), color=canvas.BLUE)
    canvas.shade(axes, x, study.fit.effect.active)
    canvas.heading(axes, "Time weights")
    return figure


def _coefficients(study: StudyView) -> pd.Series:
    names = pd.Index(sorted(study.data.covariates), name="covariate")
    return pd.Series(study.fit.params.get("coefficients", []), names, float)


class SdidPresenter(WeightedPresenter):
    def warnings(self, study: StudyView) -> list[str]:
        coefficients = _coefficients(study)
        if not (absorbed := list(coefficients.index[coefficients.isna()])):
            return super().warnings(study)
        return [
            *super().warnings(study),
            f"The effects of units and times, or other covariates, already account for {listing(absorbed)}, "
            "so the estimate is the same without. Only a covariate that moves differently in different units "
            "helps.",
        ]

    def tables(self, study: StudyView) -> dict[str, pd.DataFrame]:
        tables = super().tables(study)
        tables["time_weights"] = by_cohort(
            study, study.fit.cohort_time_weights, study.times.rename("time"), study.fit.cohort_starts
        )
        if study.data.covariates:
            tables["coefficients"] = _coefficients(study).to_frame("coefficient")
        return tables

    def plots(self, study: StudyView) -> dict[str, Plot]:
        return super().plots(study) | {"time_weights": time_weights}
