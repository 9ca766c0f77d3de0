"""Synthetic controls: named donor weights, the spectrum and the cross-validation surface."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcausal.core.errors import listing
from jaxcausal.methods.synth.predictors import label
from jaxcausal.report import canvas, formats
from jaxcausal.report.panels import donor_weights
from jaxcausal.report.presenter import Plot, Presenter
from jaxcausal.report.view import StudyView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN_VALUES = 40


def _penalty_name(study: StudyView) -> str:
    return "lasso" if "lasso" in study.fit.params else "ridge"


def spectrum(study: StudyView) -> "Figure":
    """The donors' singular values. Those after a sharp fall are noise."""
    values = study.to_frame("spectrum").head(_SHOWN_VALUES)
    values = values[values["singular_value"] > 1e-12 * values["singular_value"].max()]
    figure, (axes,) = canvas.new_figure()
    axes.semilogy(values.index, values["singular_value"], color=canvas.GREY, linewidth=0.8)
    for kept, name, color in ((True, "Kept", canvas.BLUE), (False, "Dropped", canvas.GREY)):
        chosen = values.loc[values["kept"] == kept, "singular_value"]
        axes.plot(chosen.index, chosen, "o", color=color, label=name)
    axes.locator_params(axis="x", integer=True)
    axes.set_xlabel("component")
    canvas.heading(axes, "Singular values of the donors")
    canvas.legend(axes)
    return figure


def validation(study: StudyView) -> "Figure":
    """The error of predicting each time before treatment from earlier ones, for each rank and penalty."""
    grid, name = study.fit.validation, _penalty_name(study)
    tried = np.isfinite(grid.error).any(axis=1)
    error, ranks = np.sqrt(grid.error[tried]), grid.ranks[tried]
    figure, (axes,) = canvas.new_figure(height=1.8 + 0.22 * len(ranks))
    from matplotlib import colors, ticker

    scale = colors.LogNorm() if np.nanmax(error) > 10 * np.nanmin(error) > 0 else None
    image = axes.imshow(error, aspect="auto", origin="lower", cmap="viridis_r", norm=scale)
    ticks = ticker.LogLocator(subs=(1, 2, 5)) if scale else None
    figure.colorbar(image, label="root mean squared error", format="%.3g", ticks=ticks).minorticks_off()
    chosen = (
        np.abs(x - study.fit.params[key]).argmin() for x, key in ((grid.penalties, name), (ranks, "rank"))
    )
    axes.plot(*chosen, "o", markerfacecolor="white", color=canvas.INK, markersize=9, label="Chosen")
    axes.set_xticks(range(len(grid.penalties)), [f"{penalty:.2g}" for penalty in grid.penalties], rotation=60)
    axes.set_yticks(range(len(ranks)), list(map(str, ranks)))
    axes.set(xlabel=f"{name} penalty", ylabel="rank")
    axes.grid(visible=False)
    canvas.heading(axes, "Cross-validation by forward chaining")
    canvas.legend(axes)
    return figure


class ClassicPresenter(Presenter):
    summary_tables = ("weights", "balance")

    def facts(self, study: StudyView) -> dict[str, str]:
        error = formats.number(np.sqrt(np.nanmean(study.fit.params["pre_rmse"] ** 2)))
        return {"Donors": f"{int(study.fit.donors.sum()):,}; root mean squared gap before treatment {error}"}

    def warnings(self, study: StudyView) -> list[str]:
        fit = study.fit
        poor = [
            study.units[unit]
            for unit in np.flatnonzero(fit.treated)
            if fit.params["pre_rmse"][unit] > 1.1 * study.data.outcome[fit.training[:, unit], unit].std()
        ]
        if not poor:
            return []
        return [
            f"Before treatment the donors fit {listing(poor, 4)} worse than a constant would, so the "
            "estimate is doubtful. Look at the plot, and try other donors or another method."
        ]

    def tables(self, study: StudyView) -> dict[str, pd.DataFrame]:
        fit, units = study.fit, pd.Index(study.units, name="donor")
        frame = pd.DataFrame({"weight": fit.weights[fit.treated].mean(axis=0)}, units)[fit.donors]
        tables = {"weights": frame.sort_values("weight", key=abs, ascending=False, kind="stable")}
        if fit.treated.sum() > 1:
            pairs = pd.MultiIndex.from_product(
                [units[fit.treated], units[fit.donors]], names=["unit", "donor"]
            )
            tables["unit_weights"] = pd.DataFrame(
                {"weight": fit.weights[fit.treated][:, fit.donors].ravel()}, pairs
            )
        if "balance" in fit.params:
            predictors = pd.Index(map(label, study.method.predictors), name="predictor")
            balance, importance = (
                np.nanmean(fit.params[name][fit.treated], axis=0) for name in ("balance", "importance")
            )
            tables["balance"] = pd.DataFrame(balance, predictors, ["treated", "synthetic", "donors"])
            tables["balance"]["importance"] = importance
        return tables

    def plots(self, study: StudyView) -> dict[str, Plot]:
        return {"weights": donor_weights}


class RobustPresenter(ClassicPresenter):
    def facts(self, study: StudyView) -> dict[str, str]:
        params, name = study.fit.params, _penalty_name(study)
        model = f"rank {int(params['rank'])}, {name} {formats.number(params[name], 3)}"
        if study.fit.validation is not None:
            model += ", by forward chaining"
        if intercept := study.fit.intercept[study.fit.treated].mean():
            model += f"; intercept {formats.number(intercept)}"
        return super().facts(study) | {"Model": model}

    def tables(self, study: StudyView) -> dict[str, pd.DataFrame]:
        fit, tables = study.fit, super().tables(study)
        components = pd.RangeIndex(1, len(fit.singular_values) + 1, name="component")
        kept = components <= int(fit.params["rank"])
        tables["spectrum"] = pd.DataFrame({"singular_value": fit.singular_values, "kept": kept}, components)
        if (grid := fit.validation) is not None:
            cells = pd.MultiIndex.from_product(
                [grid.ranks, grid.penalties], names=["rank", _penalty_name(study)]
            )
            tables["validation"] = pd.DataFrame({"mean_squared_error": grid.error.ravel()}, cells).dropna()
        return tables

    def plots(self, study: StudyView) -> dict[str, Plot]:
        kinds: dict[str, Plot] = {"weights": donor_weights, "spectrum": spectrum}
        return kinds if study.fit.validation is None else kinds | {"validation": validation}
