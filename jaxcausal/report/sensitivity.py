"""A verdict's sensitivity to trends that differ, in words and in a plot."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcausal.core.errors import counted
from jaxcausal.report import answer, canvas, formats
from jaxcausal.report.view import Sensitivity, StudyView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AXES = {
    "relative_magnitudes": ("Relative magnitudes", "times the largest earlier change"),
    "smoothness": ("Smoothness", "change in the slope at each step"),
}


def sentence(study: StudyView, found: Sensitivity) -> str:
    bound, step = found.breakdown["relative_magnitudes"], study.data.timeline.period
    if not study.verdict.average.sign:
        return "There is no clear effect even if the trends are parallel."
    if np.isinf(bound):
        return "The treated units ran exactly parallel to the controls before the start."
    return (
        "The effect stays clear unless the treated units would have drifted from the controls, in every "
        f"{step}, by more than {formats.number(bound, 2)} times as much as they did in any of the "
        f"{counted(found.steps, step)} before the start."
    )


def remarks(study: StudyView, found: Sensitivity) -> str:
    bound, label = found.breakdown["smoothness"], study.data.outcome_label
    size = answer.brief(found.largest_step)
    largest = f"Before the start, the gap from the controls in {label} changed by at most {size} in a step."
    if not study.verdict.average.sign:
        return largest
    if not bound:
        return f"{largest} If their earlier drift would have gone on straight, the effect is not clear."
    return (
        f"{largest} If their earlier drift would have gone on, the effect stays clear unless its slope "
        f"changes by more than {formats.number(bound, 2)} in every {study.data.timeline.period}."
    )


def plot(study: StudyView, found: Sensitivity) -> "Figure":
    figure, panels = canvas.new_figure(1, 2, height=3.6, sharey=True)
    for axes, (name, (title, label)) in zip(panels, _AXES.items(), strict=True):
        table = found.intervals.loc[name]
        is_clear = (table["lower"] > 0) | (table["upper"] < 0)
        colors = np.where(is_clear, canvas.BLUE, canvas.GREY)
        axes.vlines(table.index, table["lower"], table["upper"], colors, linewidth=4)
        if 0 < (bound := found.breakdown[name]) <= 2 * table.index.max():
            axes.axvline(
                bound, color=canvas.ORANGE, linestyle=":", label=f"Breaks at {formats.number(bound, 2)}"
            )
            canvas.legend(axes)
        axes.set_xlabel(label)
        canvas.zero_line(axes)
        canvas.heading(axes, title)
    panels[0].set_ylabel(f"average effect, {formats.level(study.level)} interval")
    return figure
