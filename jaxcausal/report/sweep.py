"""A sweep's summary as a plot."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcausal.report import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_PANELS, _MAX_LEGEND = 6, 12


def grid_plot(summary: pd.DataFrame, axes: list[str], output: str | None) -> "Figure":
    """A panel an output, the first axis across, and a line for each combination of the others."""
    outputs = [name for name in summary if f"{name}_mcse" in summary]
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
