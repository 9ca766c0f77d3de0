"""A shortlist of designs in words, a table and a plot."""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import counted
from jaxcausal.core.method import level_of
from jaxcausal.core.registry import describe
from jaxcausal.designing.choosing import Shortlist
from jaxcausal.designing.search import Rules
from jaxcausal.reading.dataset import Dataset
from jaxcausal.report import canvas, formats
from jaxcausal.report.checks import wording
from jaxcausal.report.checks.check import Check
from jaxcausal.report.html import Number, Reason

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POOR_RATE = 0.3  # Of false positives. Among so few windows, less is chance.


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Design(Check):
    """What `design` returns: a `Check` whose table has a row for each design, cell and duration.

    Attributes:
        best: The names of the units to treat. With several cells, a list of them for each.
        duration: The test's length in steps.
        command: What estimates the effect afterwards, if the test begins as the data end; a line for each
            cell.

    Example:
        >>> jc.design(table, method, time="day", wide=True, size=2, duration=4, shortlist=1).duration
        4
    """

    best: list[Any]
    duration: int
    command: str


def _lift(value: float) -> str:
    return f"{formats.number(100 * value, 2)}%" if np.isfinite(value) else "-" if np.isnan(value) else "none"


def _table(result: Shortlist, data: Dataset, rules: Rules) -> pd.DataFrame:
    changes, rows = pd.DataFrame(data.outcome[: data.history]).diff(), []
    for (rank, cell, column), detectable in np.ndenumerate(result.minimum_detectable):
        members, controls = result.cells[rank] == cell + 1, (result.cells[rank] == 0) & rules.may_control
        rows.append(
            {
                "rank": rank + 1,
                "cell": cell + 1,
                "units": wording.names(data, members),
                "duration": result.durations[column],
                "minimum_detectable": detectable,
                "error": result.error[rank, cell, column],
                "false_positive_rate": result.false_positive_rate[rank, cell, column],
                "share": rules.unit_shares[members].sum(),
                "correlation": changes.loc[:, members]
                .mean(axis=1)
                .corr(changes.loc[:, controls].mean(axis=1)),
                "cost": rules.costs[members].sum(),
                "independent_windows": result.independent_windows[column],
            }
        )
    frame = pd.DataFrame(rows).set_index(["rank", "cell", "units", "duration"])
    return frame if rules.costs.any() else frame.drop(columns="cost")


def _why_this_long(result: Shortlist, effect: float | None, step: str) -> str:
    if len(result.durations) == 1:
        return ""
    length = counted(int(result.durations[result.duration]), step)
    aim = f"was enough for a lift of {_lift(effect)}, or else " if effect else ""
    return (
        f" Of the durations tried, {length} is the shortest that on the earlier times {aim}came within a "
        "tenth of the smallest detectable lift."
    )


def described(
    result: Shortlist,
    method: Any,
    data: Dataset,
    rules: Rules,
    *,
    target: float,
    effect: float | None,
    commands: list[str],
    findings: list[str],
    warnings: list[str],
    seed: int,
) -> Design:
    frame, step, column = _table(result, data, rules), data.timeline.period, result.duration
    groups = [
        [data.units[unit] for unit in np.flatnonzero(result.cells[0] == cell + 1)]
        for cell in range(rules.cells)
    ]
    duration, windows = int(result.durations[column]), result.independent_windows[column]
    detectable, false = (
        x[0, :, column].max() for x in (result.minimum_detectable, result.false_positive_rate)
    )
    who = "; and apart from them ".join(wording.short(", ".join(names), 160) for names in groups)
    error = np.sqrt(target * (1 - target) / max(windows, 1))
    finding = (
        f"Treat {who} for {counted(duration, step)}, which detects a lift of {_lift(detectable)} or more "
        f"{wording.share(target)} of the time."
    )
    if np.isinf(detectable):
        finding = "No design can detect an effect: the data allow too few placebos. Add units or history."
    chosen = (
        f"It was chosen among {counted(result.tried, 'set')} on the times before "
        f"{data.timeline.label(result.held_out_from)}. Its power was measured on the later ones, so the "
        "winner's luck is no part of it."
    )
    sureness = (
        f"Those times hold {windows:.1f} separate windows, so that power has a standard error of "
        f"{100 * error:.0f} points."
    )
    if effect and detectable > effect:
        warnings = [
            *warnings,
            f"A lift of {_lift(effect)} is smaller than this design detects. Treat more, or for longer.",
        ]
    if false > _POOR_RATE:
        warnings = [
            *warnings,
            f"In {wording.share(false)} of the later windows it found an effect that was not there. Prefer "
            "another design.",
        ]
    shown = frame.xs(duration, level="duration").drop(columns="independent_windows")
    shown = shown.assign(
        **{name: shown[name].map(_lift) for name in ("minimum_detectable", "error", "share")},
        false_positive_rate=shown["false_positive_rate"].map(wording.share),
        correlation=shown["correlation"].map("{:.2f}".format),
    ).rename(columns={"minimum_detectable": "detects", "false_positive_rate": "false_positives"})
    best, command = groups if rules.cells > 1 else groups[0], "\n".join(commands)
    curves = {"effects": result.effects, "power": result.power.reshape(len(frame), -1)}
    return Design(
        result=result,
        warnings=(*findings, *warnings),
        _findings=tuple(findings),
        best=best,
        duration=duration,
        command=command,
        _title=wording.title("Design", method, data),
        _finding=finding,
        _remarks=f"{chosen} {sureness}{_why_this_long(result, effect, step)}",
        _figures={
            "check": "design",
            "method": describe(method).name,
            "status": "ok",
            "level": level_of(method),
        }
        | {"best": best, "duration": duration, "minimum_detectable": detectable, "target": target}
        | {"standard_error": error, "tried": result.tried, "command": command, "curves": curves},
        _frame=frame,
        _shown=shown if rules.cells > 1 else shown.droplevel("cell"),
        _draw=partial(_plot, result, data, target),
        _caption="The chance of detecting a lift of each size, on times that had no part in the choice.",
        _numbers=(
            Number("Detectable lift", _lift(detectable), f"with {wording.share(target)} power"),
            Number("Duration", counted(duration, step)),
            Number(
                "Treated",
                counted(int(np.count_nonzero(result.cells[0])), "unit"),
                f"{_lift(rules.unit_shares @ (result.cells[0] > 0))} of the outcome",
            ),
            *[Number("Cost", formats.number(rules.costs @ (result.cells[0] > 0)))] * bool(rules.costs.any()),
        ),
        _reasons=(
            Reason(True, "Held out", chosen),
            Reason(windows >= 2, "Windows", sureness),
            Reason(
                false <= _POOR_RATE,
                "Placebos",
                f"With no effect it found one in {wording.share(false)} of those windows; "
                f"{wording.size(method)} is expected.",
            ),
        ),
        _next=command,
        _data=data,
        _seed=seed,
    )


def _plot(result: Shortlist, data: Dataset, target: float) -> "Figure":
    """Each design's weakest cell. The best design's other durations are dotted."""
    figure, (axes,) = canvas.new_figure(height=4.0)
    x, curves = 100 * result.effects, result.power.min(axis=1)
    for rank, color in zip(range(len(curves)), canvas.COLORS, strict=False):
        label = canvas.literal(f"{rank + 1}. {wording.names(data, result.cells[rank] > 0)}", 44)
        curve, width = curves[rank, result.duration], 1.2 if rank else 2.4
        axes.plot(x, curve, color=color, linewidth=width, label=label, zorder=3 - bool(rank))
    others = np.delete(np.arange(len(result.durations)), result.duration)
    for column, style in zip(others, (":", "--", "-."), strict=False):
        label = f"1. for {counted(int(result.durations[column]), data.timeline.period)}"
        axes.plot(x, curves[0, column], style, color=canvas.BLUE, linewidth=1, label=label)
    axes.axhline(target, color=canvas.INK, linewidth=0.7)
    axes.set(xlabel="lift, %", ylabel="power", ylim=(-0.03, 1.03), xlim=(0, x[-1]))
    figure.legend(loc="outside lower left", frameon=False, fontsize=9)
    figure.set_figheight(3.1 + 0.2 * len(axes.get_lines()))
    canvas.heading(
        axes, f"Power after {counted(int(result.durations[result.duration]), data.timeline.period)}"
    )
    return figure
