"""A sweep's results over its grid, and its intervals against the truth."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcausal.report import canvas
from jaxcausal.report.sweeps import tables
from jaxcausal.report.sweeps.performance import estimates, performance, place_among
from jaxcausal.sweeps.labelled import Labelled
from jaxcausal.sweeps.measures import MEASURES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_PANELS, _MAX_LEGEND = 6, 12
_MAX_ZIPS, _MAX_INTERVALS = 24, 2000


def figures(summary: pd.DataFrame) -> list[str]:
    """The columns that have a Monte Carlo error beside them."""
    return [name for name in summary if f"{name}_mcse" in summary]


def measures_table(sweep: Labelled) -> tuple[pd.DataFrame, list[str]]:
    """The performance measures laid out as a summary is, and its axes."""
    long = pd.DataFrame(performance(sweep, None, None, ()))
    axes = [x for x in long if x in (*sweep.grid, "method", "part") and x not in sweep.case_columns]
    wide = long[axes].iloc[:: long["measure"].nunique()].reset_index(drop=True)
    for name, rows in long.groupby("measure", sort=False):
        wide[name], wide[f"{name}_mcse"] = rows["value"].to_numpy(), rows["mcse"].to_numpy()
    return wide, axes


def result_plot(sweep: Labelled, output: str | None) -> "Figure":
    summary = tables.summary(sweep)
    is_measure = output in MEASURES and (output not in summary or output == "failures")
    if (output is None or is_measure) and sweep.scores():
        return grid_plot(*measures_table(sweep), output)
    return grid_plot(summary, list(sweep.grid), output)


def grid_plot(summary: pd.DataFrame, axes: list[str], output: str | None = None) -> "Figure":
    """A panel an output, the first axis across, and a line for each combination of the others."""
    outputs = figures(summary)
    if output is not None and output not in outputs:
        raise ValueError(f"The sweep has no output {output!r}; it has {', '.join(outputs)}.")
    if not axes:
        raise ValueError("This sweep has no grid to plot along. Use summary().")
    shown = outputs[:_MAX_PANELS] if output is None else [output]
    columns = min(len(shown), 2)
    figure, panels = canvas.new_figure(-(-len(shown) // columns), columns, height=3.0)
    across, others = axes[0], axes[1:]
    lines = list(summary.groupby(others, sort=False, dropna=False)) if others else [((), summary)]
    numeric = summary[across].dtype.kind in "iuf"
    for panel, name in zip(panels, shown, strict=False):
        for place, (point, rows) in enumerate(lines):
            rows = rows.sort_values(across) if numeric else rows
            x = rows[across] if numeric else np.arange(len(rows)) + 0.4 * ((place + 0.5) / len(lines) - 0.5)
            label = ", ".join(f"{axis} = {value}" for axis, value in zip(others, point, strict=True))
            style = "o-" if numeric else "o"
            panel.errorbar(
                x, rows[name], 1.96 * rows[f"{name}_mcse"], fmt=style, ms=4, label=canvas.literal(label)
            )
        if not numeric:
            panel.set_xticks(range(len(rows)), [canvas.literal(value) for value in rows[across]])
        elif summary[across].min() > 0 and summary[across].max() >= 100 * summary[across].min():
            panel.set_xscale("log")
        panel.set_xlabel(canvas.literal(across))
        canvas.heading(panel, canvas.literal(name))
    for unused in panels[len(shown) :]:
        unused.remove()
    if others and len(lines) <= _MAX_LEGEND:
        handles, labels = panels[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure


def zip_plot(sweep: Labelled, truth: float | str | None, chosen: Mapping[str, Any]) -> "Figure":
    scores, axes = estimates(sweep, truth)
    if "lower" not in scores:
        raise ValueError('A zip plot needs intervals. Return jc.score(fit, truth), or "lower" and "upper".')
    fixed = dict(place_among(sweep, axes, name, value) for name, value in chosen.items())
    sizes = [1 if axis in fixed else len(labels) for axis, labels in enumerate(axes.values())]
    if (count := int(np.prod(sizes))) > _MAX_ZIPS:
        name = list(axes)[int(np.argmax(sizes))]
        raise ValueError(
            f"That makes {count:,} panels. Choose some, as in zip_plot({name}={axes[name][0]!r})."
        )
    columns = next((size for size in reversed(sizes) if size > 1), 1)
    columns = columns if columns <= 4 else 3
    figure, panels = canvas.new_figure(-(-count // columns), columns, height=2.6, sharex=True, sharey=True)
    for panel, free in zip(panels, np.ndindex(*sizes), strict=False):
        index = tuple(fixed.get(axis, place) for axis, place in enumerate(free))
        own = {name: values[index] for name, values in scores.items()}
        point = [
            f"{x}={axes[x][i]}" if not isinstance(axes[x][i], str) else axes[x][i]
            for x, i in zip(axes, index, strict=True)
            if len(axes[x]) > 1
        ]
        panel.set_title(canvas.literal(", ".join(point), 130 // columns), loc="left", fontsize=9)
        _zip(panel, own["bias"], own["lower"], own["upper"])
    for unused in panels[count:]:
        unused.remove()
    figure.supxlabel("Interval less the truth; those in orange miss it", fontsize=10)
    figure.supylabel("Centile of the error over its margin", fontsize=10)
    return figure


def _zip(panel: Any, error: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    """By the margin on the truth's side, so that all the misses are on top even if intervals are skewed."""
    known = np.flatnonzero(~np.isnan(lower) & ~np.isnan(upper))
    if not len(known):
        return
    with np.errstate(divide="ignore", invalid="ignore"):
        order = known[np.argsort((error / (error - np.where(error > 0, lower, upper)))[known])]
    centiles, covers = 100 * (np.arange(len(order)) + 0.5) / len(order), (lower <= 0) & (upper >= 0)
    step = -(-len(order) // _MAX_INTERVALS)
    shown = order[::step]
    colors = np.where(covers[shown], canvas.BLUE, canvas.ORANGE)
    panel.hlines(centiles[::step], lower[shown], upper[shown], colors, linewidth=0.8, alpha=0.6)
    panel.axvline(0, color=canvas.INK, linewidth=0.7)
    share = covers[known].mean()
    panel.axhline(100 * share, color=canvas.INK, linewidth=0.7, linestyle="--")
    panel.text(0.02, 0.03, f"{share:.1%} cover", transform=panel.transAxes, fontsize=8)
    panel.set_ylim(0, 100)
