"""CausalImpact: inclusion probabilities, named coefficients and components."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcausal.report import canvas
from jaxcausal.report.methods.presenter import Plot, Presenter, sampler_run
from jaxcausal.tables import frames
from jaxcausal.tables.errors import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcausal.tables.study import Study


def _regressors(study: "Study") -> list[str]:
    covariates = study.data.covariates
    return [*sorted(covariates), *(f"unit {unit}" if unit in covariates else unit for unit in study.units)]


def inclusion(study: "Study") -> "Figure":
    """How likely each regressor is to belong in the model; orange where its coefficient is negative."""
    table = study.to_frame("coefficients")
    figure = canvas.bars(
        table["inclusion"], "Inclusion probabilities", "probability", negative=table["value"] < 0
    )
    figure.axes[0].set_xlim(0, 1)
    return figure


def components(study: "Study") -> "Figure":
    """The parts that add up to the counterfactual."""
    table = study.to_frame("components")
    figure, panels = canvas.new_figure(len(table.columns), height=2.0, sharex=True)
    x = canvas.time_axis(panels[-1], study.times, study.data.time_name)
    for axes, name in zip(panels, table, strict=True):
        canvas.line(axes, x, table[name], color=canvas.BLUE)
        canvas.shade(axes, x, study.fit.effect.active)
        canvas.heading(axes, name.replace("_", " ").capitalize())
    return figure


class ImpactPresenter(Presenter):
    title = "CausalImpact"
    learns_from_later_times = False
    summary_tables = ("coefficients",)

    def seasons(self, method: Any) -> Sequence[float]:
        structure = method.structure
        return (structure.seasons * structure.duration, *(period for period, _ in structure.cycles))

    def assumptions(self, study: "Study") -> str:
        if "coefficients" not in study.tables:
            return "the series would have gone on as it did before; nothing else changed it at the same time"
        return (
            "the intervention did not affect the control series; their relation to the outcome would have "
            "stayed as it was; nothing else changed the outcome at the same time"
        )

    def facts(self, study: "Study") -> dict[str, str]:
        method: Any = study.method
        structure = method.structure
        parts = [f"{structure.trend.replace('_', ' ')} trend"]
        parts += [f"{structure.seasons} seasons"] * (structure.seasons > 1)
        parts += [f"a cycle of {period:g}" for period, _ in structure.cycles]
        if "coefficients" in study.tables:
            parts.append(
                counted(len(study.to_frame("coefficients")), "dynamic " * structure.dynamic + "regressor")
            )
        return {"Model": ", ".join(parts), "Inference": f"{method.inference}, {sampler_run(study)}"}

    def tables(self, study: "Study") -> dict[str, pd.DataFrame]:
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

    def plots(self, study: "Study") -> dict[str, Plot]:
        kinds: dict[str, Plot] = {"inclusion": inclusion} if "coefficients" in study.tables else {}
        return kinds | {"components": components}

    def posterior_axes(self, study: "Study") -> dict[str, dict[str, Sequence[Any]]]:
        return {"coefficients": {"regressor": _regressors(study)}}
