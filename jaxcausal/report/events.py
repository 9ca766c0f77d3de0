"""Effects by time since each unit's own start, and by campaign."""

import math
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError, FitError, warn
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.registry import describe
from jaxcausal.reading.arrays import raise_for_status, to_numpy, to_panel
from jaxcausal.reading.options import key_of
from jaxcausal.reading.precision import double_precision, origin_of
from jaxcausal.report import canvas, formats, frames
from jaxcausal.report.view import StudyView

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _refit(study: StudyView, units: Any, times: Any, names: list[str]) -> Any:
    """A part that cannot be fitted is NaN, with a warning. If none can, that is an error."""
    from jaxcausal.checks.parts import fit_parts

    with double_precision():
        panel = to_panel(study.data, origin_of(study.method, study.data))
        parts = to_numpy(fit_parts(study.method, panel, key_of(study.seed), units, times))
    for index in np.flatnonzero(parts.status):
        try:
            raise_for_status(jax.tree.map(lambda leaf, index=index: leaf[index], parts), study.data)
        except (DataError, FitError) as error:
            if parts.status.all():
                raise DataError(f"{names[index]} cannot be fitted alone. {error}") from None
            warn([f"{names[index]} cannot be fitted alone, and has no estimate. {error}"], stacklevel=4)
    return parts


def _is_on_the_treated(study: StudyView) -> bool:
    return describe(study.method).estimand_of(study.method) == "att"


def _by_event(study: StudyView, counted: np.ndarray) -> pd.DataFrame:
    """A row for each `counted` cell, with its time since the unit's start."""
    treated = study.data.treatment != 0
    since = np.arange(len(treated))[:, None] - treated.argmax(axis=0)
    time, unit = np.nonzero(counted & ~np.isnan(study.data.outcome) & (treated | (since < 0)))
    return pd.DataFrame({"event": since[time, unit], "time": time, "unit": unit})


def own_table(study: StudyView, estimate: Estimate, counted: np.ndarray) -> pd.DataFrame:
    """A method's own estimates by event time, over the `counted` cells."""
    times = len(study.times)
    frame = frames.by_label(estimate, range(1 - times, times), "event")
    return frame.assign(units=_by_event(study, counted).groupby("event").size())


def event_study(study: StudyView) -> pd.DataFrame:
    if "event_study" in study.tables:
        return study.to_frame("event_study")
    treated = study.data.treatment != 0
    schedules, cohort = np.unique(treated.T, axis=0, return_inverse=True)
    kept = np.flatnonzero(schedules.any(axis=1))
    members = cohort.ravel() == kept[:, None]
    if len(kept) == 1 and _is_on_the_treated(study):
        series = study.to_frame()
        point = Estimate(
            *(series[["point" if x == "value" else f"point_{x}"]].to_numpy().T for x in frames.FIELDS)
        )
    else:
        names = [
            f"The cohort that starts at {study.data.timeline.label(int(x.argmax()))}" for x in schedules[kept]
        ]
        point = _refit(study, members, np.ones_like(schedules[kept]), names).point

    cells = _by_event(study, study.data.ever_treated)
    cells["cohort"] = members.argmax(axis=0)[cells["unit"]]
    cells = cells.groupby(["event", "time", "cohort"]).size().rename("units").reset_index()
    cells = cells.assign(**frames.columns(point, (cells["cohort"], cells["time"]))).dropna(subset="value")
    return _pooled(cells, _correlation(cells, study), study.level)


def _sums(cells: pd.DataFrame, by: str) -> pd.DataFrame:
    """The cohorts' mean, by size, and the sum and sum of squares of their intervals' half-widths."""
    share = cells["units"] / cells.groupby(by)["units"].transform("sum")
    margin = share * (cells["upper"] - cells["lower"]) / 2
    terms = {"value": share * cells["value"], "margin": margin, "squares": margin**2, "units": cells["units"]}
    return pd.DataFrame(terms | {"cohorts": 1}).groupby(cells[by]).sum()


def _correlation(cells: pd.DataFrame, study: StudyView) -> float:
    """Cohorts share controls and shocks. This correlation gives back the study's own intervals."""
    sums = _sums(cells[cells["event"] >= 0], "time").query("cohorts > 1")
    point = study.fit.effect.point
    pooled = ((point.upper - point.lower)[sums.index] / 2) ** 2
    found = ((pooled - sums["squares"]) / (sums["margin"] ** 2 - sums["squares"])).median()
    return float(np.clip(found, 0, 1)) if np.isfinite(found) and _is_on_the_treated(study) else 1.0


def _pooled(cells: pd.DataFrame, correlation: float, level: float) -> pd.DataFrame:
    """Where only one cohort is observed, its estimate stands as it is."""
    sums = _sums(cells, "event")
    with np.errstate(invalid="ignore"):
        margin = np.sqrt((1 - correlation) * sums["squares"] + correlation * sums["margin"] ** 2)
    value, margin = sums["value"], margin.fillna(np.inf)
    sd = margin / NormalDist().inv_cdf((1 + level) / 2)
    p_value = ((value / sd).fillna(0).abs() / 2**0.5).map(math.erfc)
    columns = value, sd, value - margin, value + margin, p_value
    frame = pd.DataFrame(dict(zip(frames.FIELDS, columns, strict=True)))
    frame.update(cells.set_index("event").loc[sums.index[sums["cohorts"] == 1]])
    return frame.assign(units=sums["units"])


def campaigns(study: StudyView) -> pd.DataFrame:
    data = study.data
    runs = np.flatnonzero(np.diff(data.active, prepend=False, append=False)).reshape(-1, 2)
    time = np.arange(len(data.active))
    windows = (runs[:, :1] <= time) & (time < runs[:, 1:])
    first, last = (
        [data.timeline.label(int(index)) for index in ends] for ends in (runs[:, 0], runs[:, 1] - 1)
    )
    if len(runs) == 1 and _is_on_the_treated(study):
        overall = frames.columns(study.fit.effect.overall, None)
    else:
        everyone = np.ones((len(runs), len(data.units)), bool)
        overall = frames.columns(
            _refit(study, everyone, windows, [f"The campaign from {x}" for x in first]).overall
        )
    units = [int((data.treatment[window] != 0).any(axis=0).sum()) for window in windows]
    table = {"first": first, "last": last, "times": windows.sum(axis=1), "units": units, **overall}
    return pd.DataFrame(table, pd.RangeIndex(1, len(runs) + 1, name="campaign"))


def event_plot(study: StudyView) -> "Figure":
    """The effect by time since each unit's own start. Before the start it should be near zero."""
    table, level = study.event_study(), formats.level(study.level)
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
    canvas.heading(axes, f"Event study, with {level} intervals")
    return figure


def campaign_plot(study: StudyView) -> "Figure":
    """Each campaign's average effect."""
    table = study.campaigns()
    table.index = [f"{first} to {last}" for first, last in zip(table["first"], table["last"], strict=True)]
    title = f"Average effect by campaign, with {formats.level(study.level)} intervals"
    return canvas.intervals(table, title, canvas.literal(study.data.outcome_label))
