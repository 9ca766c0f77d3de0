"""A sweep's summary as a plot."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcausal.core.errors import counted
from jaxcausal.report import canvas, formats, html

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENOUGH = 100  # Replications.
_MAX_PANELS, _MAX_LEGEND = 6, 12


def sweep_page(summary: pd.DataFrame, axes: list[str], replications: int, command: str | None) -> str:
    """`summary` has the `axes`, and each output's mean with its Monte Carlo error."""
    outputs = [name for name in summary if f"{name}_mcse" in summary]
    varied = [axis for axis in axes if summary[axis].astype(str).nunique() > 1]
    verdict = f"The sweep ran {counted(len(summary), 'setting')}, each {counted(replications, 'time')}."
    if "coverage" in outputs and summary["coverage"].notna().any():
        low, high = summary["coverage"].min(), summary["coverage"].max()
        share = f"{low:.0%}" + f" to {high:.0%}" * (f"{low:.0%}" != f"{high:.0%}")
        verdict = f"{verdict[:-1]}, and its intervals held the truth in {share} of them."
    cells = {name: [*map(formats.with_error, summary[name], summary[f"{name}_mcse"])] for name in outputs}
    labels = (
        summary[axes].astype(object).where(summary[axes].notna(), "").astype(str)
        if axes
        else pd.DataFrame({"setting": ["all"]})
    )
    # An axis that only some rows have, or whose lines would have gaps, cannot be plotted along.
    is_grid = varied and np.prod([summary[axis].nunique() for axis in varied]) == len(summary)
    numeric = sorted(varied, key=lambda axis: summary[axis].infer_objects().dtype.kind not in "iuf")
    if is_grid:
        drawn, along = summary.infer_objects(), numeric
    else:
        settings = labels[varied or list(labels)].agg(" ".join, axis=1).to_numpy()
        drawn, along = summary.assign(setting=settings), ["setting"]
    failed = summary["failures"].mean()
    return html.page(
        title="Simulation study",
        verdict=verdict,
        main=html.picture(
            grid_plot(drawn, along, None), "Means, with 95% Monte Carlo intervals.", is_main=True
        ),
        reasons=[
            html.Reason(
                replications >= _ENOUGH,
                "Replications",
                f"A share from {replications:,} of them has a standard error of up to "
                f"{50 / replications**0.5:.1f} points.",
            ),
            html.Reason(
                failed == 0,
                "Failures",
                f"{failed:.1%} of the runs failed, and are left out of the means."
                if failed
                else "No run failed.",
            ),
        ],
        rest=[
            html.frame_table(pd.DataFrame(cells, pd.MultiIndex.from_frame(labels))),
            html.paragraphs("Monte Carlo standard errors are in brackets."),
        ],
        made_by=html.origin(None, command, None),
    )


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
