"""A sweep's summary as a page."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcausal.core.errors import counted, listing
from jaxcausal.report import formats, html
from jaxcausal.report.sweeps import tables
from jaxcausal.report.sweeps.plots import figures, grid_plot, measures_table
from jaxcausal.sweeps.labelled import Labelled

_ENOUGH = 100  # Replications.


def result_page(sweep: Labelled) -> str:
    summary, failures, doubts = tables.summary(sweep), tables.failures(sweep), []
    if missing := int(np.sum(~sweep.done)):
        doubts.append(html.Reason(False, "Unfinished", f"It lacks {counted(missing, 'run')}."))
    if sweep.left_out:
        doubts.append(html.Reason(True, "Not shown", f"Too long for a table: {listing(sweep.left_out)}."))
    further = [html.folded("The failures", html.frame_table(failures.set_index("status")))] * bool(
        len(failures)
    )
    axes = list(sweep.grid)
    if sweep.scores():
        further.append(html.folded("Every output's mean", _table(summary, axes)))
        summary, axes = measures_table(sweep)
    return sweep_page(summary, axes, sweep.replications, None, doubts, further)


def _labels(summary: pd.DataFrame, axes: list[str]) -> pd.DataFrame:
    if not axes:
        return pd.DataFrame({"setting": ["all"]})
    return summary[axes].astype(object).where(summary[axes].notna(), "").astype(str)


def _table(summary: pd.DataFrame, axes: list[str]) -> str:
    cells = {x: [*map(formats.with_error, summary[x], summary[f"{x}_mcse"])] for x in figures(summary)}
    return html.frame_table(pd.DataFrame(cells, pd.MultiIndex.from_frame(_labels(summary, axes))))


def sweep_page(
    summary: pd.DataFrame,
    axes: list[str],
    replications: int,
    command: str | None,
    doubts: Sequence[html.Reason] = (),
    further: Sequence[str] = (),
) -> str:
    """`summary` has the `axes`, and each output's mean with its Monte Carlo error."""
    varied = [axis for axis in axes if summary[axis].astype(str).nunique() > 1]
    verdict = f"The sweep ran {counted(len(summary), 'setting')}, each {counted(replications, 'time')}."
    if "coverage" in figures(summary) and summary["coverage"].notna().any():
        low, high = summary["coverage"].min(), summary["coverage"].max()
        share = f"{low:.0%}" + f" to {high:.0%}" * (f"{low:.0%}" != f"{high:.0%}")
        verdict = f"{verdict[:-1]}, and its intervals held the truth in {share} of them."
    labels = _labels(summary, axes)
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
        main=html.picture(grid_plot(drawn, along), "Means, with 95% Monte Carlo intervals.", is_main=True),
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
            *doubts,
        ],
        rest=[
            _table(summary, axes),
            html.paragraphs("Monte Carlo standard errors are in brackets."),
            *further,
        ],
        made_by=html.origin(None, command, None),
    )
