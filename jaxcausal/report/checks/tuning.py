"""The candidates of a tuning, in words, a table and a plot."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcausal.checks.tuning import Race
from jaxcausal.core.errors import counted
from jaxcausal.core.status import Status
from jaxcausal.report import canvas, formats
from jaxcausal.report.checks.check import Check
from jaxcausal.sweeps.axes import label, spelled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CLEAR = 2  # Paired standard errors.


def tuning(race: Race, settings: Sequence[dict[str, Any]], best: int, title: str) -> Check:
    options = label(settings, in_full=True)
    cells = [
        {name: str(x) if x is None or isinstance(x, list | dict) else x for name, x in own.items()}
        for own in options
    ]
    statuses = [Status(x).name.lower() for x in race.status]
    figures = {name: getattr(race, name) for name in ("error", "excess", "se")}
    frame = pd.DataFrame(
        figures
        | {
            "placebos": np.sum(~np.isnan(race.losses), axis=1),
            "failures": race.failures,
            "status": np.where(race.dropped & (race.status == 0), "dropped", statuses),
        },
        pd.MultiIndex.from_frame(pd.DataFrame(cells)),
    )
    rivals = int(np.sum(race.excess <= _CLEAR * race.se)) - 1
    finding = (
        f"Of {counted(len(frame), 'candidate')}, {spelled(options[best])} errs least on "
        f"{counted(int(frame['placebos'].iloc[best]), 'placebo')}, by {formats.number(race.error[best], 3)}."
    )
    if len(frame) > 1:
        finding += (
            f" {rivals:,} more cannot be told from it." if rivals > 0 else " Every other is clearly worse."
        )
    order = np.argsort(race.error, kind="stable")
    names = [spelled(options[i]) for i in order]
    return Check(
        result=race,
        warnings=tuple(
            f"{counted(int(np.sum(race.status == x)), 'candidate')} failed on most placebos. "
            + Status(x).message
            for x in np.unique(race.status[race.status > 0])
        ),
        _title=f"{title}: tuning",
        _finding=finding,
        _remarks="The error is the root mean square of the false effects, at the treated units' scale.",
        _figures={"check": "tune", "status": "ok", "best": options[best]},
        _frame=frame,
        _shown=frame.iloc[order].set_axis(pd.Index(names, name="options")),
        _draw=partial(_plot, frame.iloc[order].set_axis(names).dropna(subset="error")),
        _caption="The candidates' errors, the best first.",
    )


def _plot(ranked: pd.DataFrame) -> "Figure":
    shown = ranked.head(canvas.MAX_ROWS)
    figure, (axes,) = canvas.new_figure(height=canvas.rows_height(len(shown)))
    rows, margins = canvas.label_rows(axes, shown.index), _CLEAR * shown["se"]
    axes.lines[0].set_xdata([shown["error"].iloc[0]] * 2)  # The best is what the others are measured from.
    colors = np.where(shown["status"] == "dropped", canvas.GREY, canvas.BLUE)
    axes.hlines(rows, shown["error"] - margins, shown["error"] + margins, colors, alpha=0.5, linewidth=2)
    axes.scatter(shown["error"], rows, 16, colors)
    axes.relim()
    among = f" (the best {len(shown)} of {len(ranked):,})" * (len(shown) < len(ranked))
    canvas.heading(axes, f"Error on placebos{among}")
    axes.set_xlabel(
        "Bars are two standard errors of the difference from the best"
        + ". Grey ones were dropped early" * bool((colors == canvas.GREY).any())
    )
    return figure
