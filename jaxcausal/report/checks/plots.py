"""A figure for each check."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcausal.reading.dataset import Dataset
from jaxcausal.report import canvas, formats
from jaxcausal.report.canvas import BLUE, GREY, INK, ORANGE
from jaxcausal.report.checks import wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_CURVES = 5


def _effect_label(data: Dataset) -> str:
    return f"average effect on {canvas.literal(data.outcome_label, 28)}"


def _gaps(
    axes: "Axes", actual: np.ndarray, others: np.ndarray, labels: tuple[str, str], data: Dataset
) -> None:
    x = canvas.time_axis(axes, data.timeline.times, data.time_name)
    canvas.shade(axes, x, data.active)
    canvas.zero_line(axes)
    axes.plot(x, others.T, color=GREY, alpha=0.5, linewidth=0.7)[0].set_label(labels[1])
    axes.plot(x, actual, color=ORANGE, linewidth=2, label=labels[0])
    axes.set_ylabel(f"gap in {canvas.literal(data.outcome_label, 24)}")
    canvas.heading(axes, "Observed less counterfactual")
    canvas.legend(axes)


def placebo_in_space(result: Any, ranked: pd.DataFrame, data: Dataset) -> "Figure":
    figure, (gaps, ranks) = canvas.new_figure(2, height=3.1, height_ratios=(3, 2))
    is_alone = data.ever_treated.sum() == 1
    name = canvas.literal(wording.names(data, data.ever_treated), 30) if is_alone else "Actual"
    _gaps(gaps, result.actual.gap, result.placebos.gap[result.used], (name, "Placebos"), data)
    scaled = result.actual.pre_rmse > 0
    heights = ranked["ratio" if scaled else "post_rmse"]
    heights = heights.clip(upper=heights[np.isfinite(heights)].max())
    places = np.arange(1, len(ranked) + 1)
    ranks.bar(places, heights, color=np.where(ranked["actual"], ORANGE, GREY))
    if heights.max() > 100 * heights.median() > 0:
        ranks.set_yscale("log")
    if len(ranked) <= 2 * canvas.MAX_ROWS and data.ever_treated.sum() == 1:
        ranks.set_xticks(
            places, [canvas.literal(label, 16) for label in ranked.index], rotation=90, fontsize=8
        )
    else:
        ranks.set_xlabel("rank")
    ranks.margins(x=0.01)
    ranks.grid(axis="x", visible=False)
    measure = f"Root mean squared gap under treatment{', over that before' if scaled else ''}"
    canvas.heading(ranks, f"{measure} ({formats.p_statement(result.p_value)})")
    return figure


def leave_one_out(result: Any, data: Dataset) -> "Figure":
    figure, (axes,) = canvas.new_figure(height=3.8)
    _gaps(axes, result.actual_gap, result.gaps[result.used], ("All controls", "One left out"), data)
    return figure


def placebo_in_time(result: Any, frame: pd.DataFrame, data: Dataset) -> "Figure":
    figure, (axes,) = canvas.new_figure(height=3.8)
    times = canvas.time_axis(axes, data.timeline.times, f"start ({data.time_name})")
    x, wrong = times[result.starts[result.used][::-1]], frame["false_positive"].to_numpy()
    real = times[[data.history]]
    for places, rows, color, label in (
        (x[~wrong], frame[~wrong], BLUE, "False start"),
        (x[wrong], frame[wrong], ORANGE, "False positive"),
        (real, pd.DataFrame(wording.columns(result.actual), [0]), INK, "Actual"),
    ):
        if len(rows):
            axes.vlines(places, rows["lower"], rows["upper"], color=color, alpha=0.5)
            axes.plot(places, rows["value"], "o", color=color, markersize=4, label=label)
    canvas.zero_line(axes)
    axes.set_ylabel(_effect_label(data))
    canvas.heading(axes, f"Coverage {wording.share(result.coverage)}")
    canvas.legend(axes)
    return figure


def conformal(result: Any, level: float, data: Dataset) -> "Figure":
    figure, (axes,) = canvas.new_figure()
    axes.plot(result.effects, result.p_values, color=BLUE, marker=".", markersize=4)
    axes.axhline(
        1 - level, color=ORANGE, linewidth=1, label=f"{formats.level(level)} interval: above this line"
    )
    axes.axvline(0, color=INK, linewidth=0.7)
    ends = np.where(
        np.isfinite([result.lower, result.upper]), [result.lower, result.upper], result.effects[[12, -13]]
    )
    low, high = min(ends[0], 0), max(ends[1], 0)
    if high > low:
        axes.set_xlim(low - 0.2 * (high - low), high + 0.2 * (high - low))
    axes.set(xlabel=_effect_label(data), ylabel="p-value", ylim=(0, 1.03))
    canvas.heading(axes, "The test of each effect")
    canvas.legend(axes)
    return figure


def power(result: Any, labels: list[str], data: Dataset, *, relative: bool, target: float) -> "Figure":
    """A panel for each duration, with the best candidates' curves."""
    figure, panels = canvas.new_figure(len(result.durations), height=2.6, sharex=True)
    sizes, order = np.unique(np.append(0, result.effects), return_index=True)
    x = sizes * (100 if relative else 1)
    best = np.argsort(result.rank.mean(axis=1), kind="stable")[:_MOST_CURVES]
    for column, axes in enumerate(panels):
        for row, color in zip(best, canvas.COLORS, strict=False):
            rates = np.append(result.false_positive_rate[row, column], result.power[row, column])[order]
            axes.plot(x, rates, color=color, marker="o", markersize=3, label=canvas.literal(labels[row], 44))
            if row == best[0]:
                error = np.append(0, result.standard_error[row, column])[order]
                axes.fill_between(x, rates - error, rates + error, color=color, alpha=0.15, linewidth=0)
        axes.axhline(target, color=INK, linewidth=0.7, linestyle="--")
        axes.set(ylabel="power", ylim=(-0.03, 1.03))
        canvas.heading(axes, f"Duration {result.durations[column]}")
    panels[0].legend(loc="lower right", frameon=False, fontsize=9)
    panels[-1].set_xlabel("effect, %" if relative else _effect_label(data))
    return figure


def compare(frame: pd.DataFrame, data: Dataset) -> "Figure":
    figure, (effects, errors) = canvas.new_figure(
        1, 2, height=0.5 + canvas.rows_height(2 * len(frame)), sharey=True
    )
    rows = canvas.label_rows(effects, frame.index)
    effects.hlines(rows, frame["lower"], frame["upper"], color=BLUE, alpha=0.5, linewidth=2)
    effects.plot(frame["value"], rows, "o", color=BLUE, markersize=4)
    effects.set_xlabel(_effect_label(data))
    canvas.heading(effects, "Estimates")
    errors.barh(rows, frame["placebo_rmse"], color=GREY, height=0.6)
    errors.grid(axis="y", visible=False)
    errors.set_xlabel("root mean squared error")
    canvas.heading(errors, "Errors at false starts")
    return figure
