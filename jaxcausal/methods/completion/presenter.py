"""Matrix completion: the components that it kept, and the choice of penalty."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcausal.report import formats
from jaxcausal.report.panels import PanelPresenter, validation_curve
from jaxcausal.report.presenter import Plot
from jaxcausal.report.view import StudyView

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def validation(study: StudyView) -> "Figure":
    """The error of predicting untreated outcomes that were held out."""
    errors = study.to_frame("validation")["mean_squared_error"]
    return validation_curve(errors, float(study.fit.params["penalty"]), "Cross-validation of the penalty")


class CompletionPresenter(PanelPresenter):
    def facts(self, study: StudyView) -> dict[str, str]:
        params = study.fit.params
        model = (
            f"two-way effects and rank {int(params['rank'])}, penalty {formats.number(params['penalty'], 3)}"
        )
        return {"Model": model + ", by cross-validation" * ("penalties" in params)} | super().facts(study)

    def warnings(self, study: StudyView) -> list[str]:
        if study.fit.params["rank"] != study.method.max_rank:
            return super().warnings(study)
        return [
            *super().warnings(study),
            "The rank reached max_rank, so the penalty alone would have kept more. Try a higher one.",
        ]

    def counted_cells(self, study: StudyView) -> np.ndarray:
        return super().counted_cells(study) & ~np.isnan(study.fit.completed)

    def tables(self, study: StudyView) -> dict[str, pd.DataFrame]:
        fit, tables = study.fit, super().tables(study)
        if len(values := fit.singular_values[fit.singular_values > 0]):
            components = pd.RangeIndex(1, len(values) + 1, name="component")
            tables["spectrum"] = pd.DataFrame(
                {"singular_value": values, "share": values**2 / (values @ values)}, components
            )
        if "penalties" in fit.params:
            penalties = pd.Index(fit.params["penalties"], name="penalty")
            tables["validation"] = pd.DataFrame(
                {"mean_squared_error": fit.params["validation_error"]}, penalties
            ).dropna()
        return tables

    def plots(self, study: StudyView) -> dict[str, Plot]:
        return super().plots(study) | ({"validation": validation} if "penalties" in study.fit.params else {})
