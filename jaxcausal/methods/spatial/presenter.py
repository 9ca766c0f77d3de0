"""The spatial model: each unit's verdict from its trend test, the selected controls and the EMVS paths."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import counted, listing
from jaxcausal.report import canvas, formats, plots
from jaxcausal.report.presenter import Plot, Presenter, sampler_run
from jaxcausal.report.view import StudyView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_PANELS = 12


def _tests(study: StudyView) -> dict[str, int]:
    """Each test unit's position on the fit's test axis."""
    return {study.units[unit]: test for test, unit in enumerate(study.fit.test_units) if unit >= 0}


def _control_names(study: StudyView) -> list[str]:
    return [*study.units, *sorted(study.data.covariates)]


def _verdicts(study: StudyView) -> pd.DataFrame:
    """At the last treated time at which each unit was tested."""
    result, rows = study.fit.trend_test, {}
    for name, test in _tests(study).items():
        for last in np.flatnonzero(np.isfinite(result.p_value[test]))[-1:]:
            at = (test, last)
            direction = "increase" if result.increase[at] >= result.decrease[at] else "decrease"
            rows[name] = {
                "effect": study.fit.by_unit.overall.value[test],
                "ks_distance": max(result.increase[at], result.decrease[at]),
                "threshold": result.threshold[at],
                "p_value": result.p_value[at],
                "verdict": direction if result.significant[at] else "not significant",
            }
    names = ["effect", "ks_distance", "threshold", "p_value", "verdict"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="unit"), names)


def _controls(study: StudyView) -> pd.DataFrame:
    selection, names = study.fit.selection, _control_names(study)
    rows = [
        (unit, names[candidate], selection.selected[test, slot], study.fit.params["coefficients"][test, slot])
        for unit, test in _tests(study).items()
        for slot, candidate in enumerate(selection.candidates[test])
        if candidate >= 0
    ]
    return pd.DataFrame(rows, columns=["unit", "control", "selected", "coefficient"]).set_index(
        ["unit", "control"]
    )


def _panels(study: StudyView, unit: str | None, title: str) -> tuple["Figure", list[tuple[Any, int]]]:
    """A titled panel for the unit that is named, or for each of the first few."""
    tests = _tests(study)
    shown = list(tests)[:_MAX_PANELS] if unit is None else [study.units[plots.treated_unit(study, unit)]]
    columns = min(len(shown), 2 if len(shown) == 4 else 3)
    rows = -(-len(shown) // columns)
    figure, panels = canvas.new_figure(rows, columns, height=2.4 + 0.9 / rows)
    for axes in panels[len(shown) :]:
        axes.remove()
    for axes, name in zip(panels, shown, strict=False):
        canvas.heading(axes, canvas.literal(name, 24))
    part = (
        f" (the first {len(shown)} of {len(tests)} units)" if unit is None and len(shown) < len(tests) else ""
    )
    figure.suptitle(title + part, x=0.01, ha="left", fontsize=11)
    return figure, [(axes, tests[name]) for axes, name in zip(panels, shown, strict=False)]


def _shared_legend(figure: "Figure") -> None:
    entries = {str(line.get_label()): line for axes in figure.axes for line in axes.lines}
    labels = [label for label in entries if not label.startswith("_")]
    figure.legend([entries[x] for x in labels], labels, loc="outside lower center", ncols=4, frameon=False)


def trend_test(study: StudyView, unit: str | None = None) -> "Figure":
    """How far each unit's trend has moved from its counterfactual. Dots mark a significant p-value."""
    figure, panels = _panels(study, unit, "Kolmogorov-Smirnov distance against its threshold")
    result, active = study.fit.trend_test, np.flatnonzero(study.fit.effect.active)
    span = slice(active[0], active[-1] + 1)
    for axes, test in panels:
        x = canvas.time_axis(axes, study.times[span], ticks=4 if len(panels) > 1 else 10)
        up, down, significant = (
            y[test, span] for y in (result.increase, result.decrease, result.significant)
        )
        canvas.line(axes, x, up, color=canvas.BLUE, label="Increase")
        canvas.line(axes, x, down, color=canvas.ORANGE, label="Decrease")
        canvas.line(
            axes, x, result.threshold[test, span], color=canvas.INK, linestyle="--", label="Threshold"
        )
        axes.plot(
            x[significant], np.maximum(up, down)[significant], ".", color=canvas.INK, label="Significant"
        )
        axes.set_ylim(-0.03, 1.03)
    _shared_legend(figure)
    return figure


def selection(study: StudyView, unit: str | None = None) -> "Figure":
    """EMVS paths: each control's standardised coefficient. One inside the grey threshold is dropped."""
    figure, panels = _panels(study, unit, "Selection of controls")
    found, names = study.fit.selection, _control_names(study)
    for axes, test in panels:
        grid, threshold = found.spike_variances, found.threshold[test]
        axes.fill_between(grid, -threshold, threshold, color=canvas.GREY, alpha=0.25, linewidth=0)
        for slot in np.flatnonzero(found.candidates[test] >= 0):
            color, label = (
                (canvas.BLUE, "Selected") if found.selected[test, slot] else (canvas.GREY, "Dropped")
            )
            canvas.line(axes, grid, found.path[test, :, slot], color=color, label=label)
        sizes = np.where(found.selected[test], np.abs(found.path[test, 0]), 0)
        for slot in np.argsort(-sizes)[: min(3, np.count_nonzero(sizes))]:
            name = canvas.literal(names[found.candidates[test, slot]], 20)
            axes.annotate(
                name, (grid[0], found.path[test, 0, slot]), (0, 2), textcoords="offset points", fontsize=8
            )
        axes.axvline(grid[found.chosen[test]], color=canvas.INK, linestyle=":", label="Chosen")
        axes.set(xscale="log", xlabel="spike variance", ymargin=0.12)
    _shared_legend(figure)
    return figure


class SpatialPresenter(Presenter):
    summary_tables = ("trend_test",)

    def facts(self, study: StudyView) -> dict[str, str]:
        method = study.method
        regions = len(set(study.fit.region[study.fit.test_units >= 0]))
        selected = study.to_frame("controls")["selected"]
        parts = [
            f"{method.slope.replace('_', ' ')} slope",
            *([f"{method.seasons} seasons"] if method.seasons else []),
            "each unit alone" if method.univariate else counted(regions, "region"),
            f"{selected.sum():,} of {len(selected):,} candidate controls selected",
        ]
        return {"Model": ", ".join(parts), "Inference": f"gibbs, {sampler_run(study)}"}

    def remarks(self, study: StudyView) -> list[str]:
        verdicts = study.to_frame("trend_test")["verdict"]
        up, down = (int((verdicts == direction).sum()) for direction in ("increase", "decrease"))
        return [
            f"The verdict on each unit comes from the p-value of its own trend test: of "
            f"{counted(len(verdicts), 'unit')}, it finds an increase in {up or 'none'} and a decrease in "
            f"{down or 'none'}."
        ]

    def warnings(self, study: StudyView) -> list[str]:
        method = study.method
        found = []
        if 1 / (method.counterfactuals + 1) >= 1 - study.level:
            found.append(
                f"With {method.counterfactuals} counterfactual sets the trend test cannot reject at the "
                f"{formats.level(study.level)} level. Raise counterfactuals to "
                f"{round(1.5 / (1 - study.level))}."
            )
        if alone := [
            name for name, test in _tests(study).items() if not study.fit.selection.selected[test].any()
        ]:
            found.append(
                f"No control was selected for {listing(alone, 4)}, which rely on their own history alone."
            )
        return found

    def tables(self, study: StudyView) -> dict[str, pd.DataFrame]:
        return {"trend_test": _verdicts(study), "controls": _controls(study)}

    def plots(self, study: StudyView) -> dict[str, Plot]:
        return {"trend_test": trend_test, "selection": selection}

    def posterior_axes(self, study: StudyView) -> dict[str, dict[str, Sequence[Any]]]:
        units = [study.units[unit] for unit in study.fit.test_units]
        return {name: {"unit": units} for name in study.fit.posterior}
