"""Tables and plots of effects by time since each unit's own start, and by campaign."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcausal.core.effect import Effect
from jaxcausal.core.estimate import Estimate
from jaxcausal.report import calibration, canvas, frames
from jaxcausal.report.view import StudyView

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def points(study: StudyView, effect: Effect) -> pd.DataFrame:
    """The effect at each time that the method fits, by the time's place."""
    series = calibration.series(study, effect).reset_index(drop=True)
    return pd.DataFrame({x: series["point" if x == "value" else f"point_{x}"] for x in frames.FIELDS})


def by_event(study: StudyView, counted: np.ndarray) -> pd.DataFrame:
    """A row for each `counted` cell, with its time since the unit's start."""
    treated = study.data.treatment != 0
    since = np.arange(len(treated))[:, None] - treated.argmax(axis=0)
    time, unit = np.nonzero(counted & ~np.isnan(study.data.outcome) & (treated | (since < 0)))
    return pd.DataFrame({"event": since[time, unit], "time": time, "unit": unit})


def own_table(study: StudyView, estimate: Estimate, counted: np.ndarray) -> pd.DataFrame:
    """A method's own estimates by event time, over the `counted` cells."""
    times = len(study.times)
    frame = frames.by_label(estimate, range(1 - times, times), "event")
    return frame.assign(units=by_event(study, counted).groupby("event").size())


def event_plot(study: StudyView) -> "Figure":
    """The effect by time since each unit's own start. Before the start it should be near zero."""
    return _event_figure(study, study.event_study())


def own_event_plot(study: StudyView) -> "Figure":
    """The effect by time since each unit's own start. Before the start it should be near zero."""
    return _event_figure(study, study.to_frame("event_study"))


def _event_figure(study: StudyView, table: pd.DataFrame) -> "Figure":
    figure, (axes,) = canvas.new_figure(height=3.8)
    canvas.time_axis(axes, table.index, f"{study.data.timeline.period}s since the start")
    for part, color in ((table[table.index < 0], canvas.GREY), (table[table.index >= 0], canvas.BLUE)):
        if len(table) > 2 * canvas.MAX_ROWS:
            canvas.band(axes, part.index.to_numpy(), part["value"], part["lower"], part["upper"], color)
            continue
        axes.vlines(part.index, part["lower"], part["upper"], color=color, alpha=0.5, linewidth=2.5)
        axes.plot(part.index, part["value"], "o", color=color, markersize=4)
    if "band_lower" in table:
        for side, label in (("band_lower", "Band for all times at once"), ("band_upper", None)):
            axes.plot(table.index, table[side], "_", color=canvas.INK, markersize=8, label=label)
        canvas.legend(axes)
    axes.axvline(-0.5, color=canvas.GREY, linestyle=":")
    axes.margins(x=0.03)
    axes.set_ylabel(canvas.literal(study.data.outcome_label, 28))
    canvas.zero_line(axes)
    canvas.heading(axes, f"Event study, with {calibration.interval_name(study.level, **table.attrs)}s")
    return figure


def campaign_plot(study: StudyView) -> "Figure":
    """Each campaign's average effect."""
    table = study.campaigns()
    table.index = [f"{first} to {last}" for first, last in zip(table["first"], table["last"], strict=True)]
    title = f"Average effect by campaign, with {calibration.interval_name(study.level, **table.attrs)}s"
    return canvas.intervals(table, title, canvas.literal(study.data.outcome_label))
