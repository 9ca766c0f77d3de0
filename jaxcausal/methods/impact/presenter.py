"""CausalImpact: inclusion probabilities, named coefficients and components."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import counted
from jaxcausal.report import canvas, frames, plots
from jaxcausal.report.presenter import Plot, Presenter, sampler_run
from jaxcausal.report.view import StudyView

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _regressors(study: StudyView) -> list[str]:
    covariates = study.data.covariates
    return [*sorted(covariates), *(f"unit {unit}" if unit in covariates else unit for unit in study.units)]


def inclusion(study: StudyView) -> "Figure":
    """How likely each regressor is to belong in the model; orange where its coefficient is negative."""
    table = study.to_frame("coefficients")
    figure = canvas.bars(
        table["inclusion"], "Inclusion probabilities", "probability", negative=table["value"] < 0
    )
    figure.axes[0].set_xlim(0, 1)
    return figure


class ImpactPresenter(Presenter):
    summary_tables = ("coefficients",)

    def assumptions(self, study: StudyView) -> str:
        if "coefficients" not in study.tables:
            return "the series would have gone on as it did before; nothing else changed it at the same time"
        return super().assumptions(study)

    def facts(self, study: StudyView) -> dict[str, str]:
        method = study.method
        structure = method.structure
        parts = [f"{structure.trend.replace('_', ' ')} trend"]
        parts += [f"{structure.seasons} seasons"] * (structure.seasons > 1)
        parts += [f"a cycle of {period:g}" for period, _ in structure.cycles]
        if "coefficients" in study.tables:
            parts.append(
                counted(len(study.to_frame("coefficients")), "dynamic " * structure.dynamic + "regressor")
            )
        return {"Model": ", ".join(parts), "Inference": f"{method.inference}, {sampler_run(study)}"}

    def tables(self, study: StudyView) -> dict[str, pd.DataFrame]:
        fit = study.fit
        offered = np.append(np.ones(len(study.data.covariates), bool), ~study.data.ever_treated)
        parts = {
            name: fit.components[name] for name in sorted(fit.components, key=lambda name: name != "trend")
        }
        tables = {}
        if offered.any():
            table = {"inclusion": fit.inclusion} | frames.columns(fit.coefficients)
            frame = pd.DataFrame(table, pd.Index(_regressors(study), name="regressor")).drop(
                columns="p_value"
            )
            tables["coefficients"] = frame[offered].sort_values("inclusion", ascending=False, kind="stable")
        else:
            parts.pop("regression", None)
        return tables | {"components": pd.DataFrame(parts, study.times.rename("time"))}

    def plots(self, study: StudyView) -> dict[str, Plot]:
        kinds: dict[str, Plot] = {"inclusion": inclusion} if "coefficients" in study.tables else {}
        return kinds | {"components": plots.components}

    def posterior_axes(self, study: StudyView) -> dict[str, dict[str, Sequence[Any]]]:
        return {"coefficients": {"regressor": _regressors(study)}}
