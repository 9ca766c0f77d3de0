"""The augmented synthetic control: its weights, how far they extrapolate, and the covariates' balance."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcausal.report import formats
from jaxcausal.report.panels import WeightedPresenter, cohort_sizes, mean_over_cohorts, validation_curve
from jaxcausal.report.presenter import Plot
from jaxcausal.report.view import StudyView

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def validation(study: StudyView) -> "Figure":
    """The error of predicting each time before treatment from the others, for the largest cohort."""
    params, start = study.fit.params, cohort_sizes(study).idxmax()
    errors = pd.Series(params["validation_error"][start], params["penalties"][start])
    return validation_curve(errors, params["ridge"][start], "Cross-validation of the ridge")


class AugmentedPresenter(WeightedPresenter):
    summary_tables = ("aggregates", "weights", "balance")

    def facts(self, study: StudyView) -> dict[str, str]:
        fit = study.fit
        ridges = sorted(fit.params["ridge"][cohort_sizes(study).index])
        model = "ridge " + " to ".join(dict.fromkeys(formats.number(x, 3) for x in (ridges[0], ridges[-1])))
        model += ", by cross-validation" * ("penalties" in fit.params) + "; unit fixed effects" * bool(
            fit.params["fixed_effects"]
        )
        negative = mean_over_cohorts(study, np.minimum(fit.unit_weights, 0)).sum()
        return super().facts(study) | {"Model": f"{model}; negative weights sum to {negative:z.2f}"}

    def tables(self, study: StudyView) -> dict[str, pd.DataFrame]:
        fit, tables = study.fit, super().tables(study)
        if len(fit.features):
            columns = {
                "treated": fit.features[:, fit.treated].mean(axis=1),
                "synthetic": fit.features @ mean_over_cohorts(study, fit.unit_weights),
                "donors": fit.features[:, fit.donors].mean(axis=1),
            }
            tables["balance"] = pd.DataFrame(
                columns, pd.Index(sorted(study.data.covariates), name="covariate")
            )
        return tables

    def plots(self, study: StudyView) -> dict[str, Plot]:
        return super().plots(study) | ({"validation": validation} if "penalties" in study.fit.params else {})
