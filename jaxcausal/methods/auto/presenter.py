"""What `Auto` used, and why."""

import numpy as np
import pandas as pd

from jaxcausal.checks.calibration.placebos import opens_late
from jaxcausal.core.errors import counted, listing
from jaxcausal.methods.auto.recipes import RECIPES
from jaxcausal.methods.auto.smoothing import RATES
from jaxcausal.report import formats
from jaxcausal.report.panels import donor_weights
from jaxcausal.report.presenter import Plot, Presenter
from jaxcausal.report.view import StudyView

_WORTH_NAMING = 0.05


def _regressors(study: StudyView) -> list[str]:
    donors, covariates = (int(np.count_nonzero(x)) for x in study.fit.choices[-2:])
    return [counted(n, noun) for n, noun in ((donors, "control"), (covariates, "covariate")) if n]


def _blend(study: StudyView) -> pd.DataFrame:
    choices = study.fit.choices
    frame = pd.DataFrame(
        {"weight": choices.recipes, "error": choices.errors}, pd.Index(list(RECIPES), name="estimator")
    )
    return frame.sort_values("weight", ascending=False, kind="stable")


class AutoPresenter(Presenter):
    def facts(self, study: StudyView) -> dict[str, str]:
        fit, step = study.fit, study.data.timeline.period
        facts = {"Uses": " and ".join([*_regressors(study), "its own history"])}
        is_late = opens_late(study.data.outcome, study.data.treatment != 0)
        if (late := np.flatnonzero(is_late & (fit.choices.weights == 0))).size:
            facts["Left out"] = f"{listing([study.units[unit] for unit in late])}, for being zero at first"
        if fit.choices.weights.any() and fit.choices.errors.any():
            parts = [
                f"{row.weight:.0%} {row.Index} (error {formats.number(row.error, 3)})"
                for row in _blend(study).itertuples()
                if row.weight >= _WORTH_NAMING
            ]
            facts["Blend"] = (
                f"{', '.join(parts)}; the smaller its penalised error in forecasting the history, the more "
                "each counts"
            )
        if fit.choices.season >= _WORTH_NAMING:
            length = counted(int(fit.params["period"]), step)
            facts["Season"] = f"{length}; the history supports {fit.choices.season:.0%} of its pattern"
        # A smoother with rate r remembers about 1 / r times.
        rate = max(float(fit.choices.smoothers.sum(axis=0) @ np.array(RATES)), 1 / max(study.data.history, 1))
        trend = ", with a trend" if fit.choices.smoothers[1].sum() > 0.5 else ""
        facts["Level"] = f"from about the last {counted(round(1 / rate), step)}{trend}, which forecast best"
        return facts

    def tables(self, study: StudyView) -> dict[str, pd.DataFrame]:
        choices, tables = study.fit.choices, {}
        if choices.weights.any():
            frame = pd.DataFrame({"weight": choices.weights}, pd.Index(study.units, name="donor"))
            tables["blend"] = _blend(study)
            tables["weights"] = frame[choices.weights != 0].sort_values("weight", key=abs, ascending=False)
        if study.data.covariates:
            names = pd.Index(sorted(study.data.covariates), name="covariate")
            tables["coefficients"] = pd.DataFrame({"coefficient": choices.coefficients}, names)
        return tables

    def plots(self, study: StudyView) -> dict[str, Plot]:
        return {"weights": donor_weights} if study.fit.choices.weights.any() else {}
