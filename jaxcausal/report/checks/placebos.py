"""Placebos, leaving one out and conformal inference, in words and tables."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import counted, listing
from jaxcausal.core.method import level_of
from jaxcausal.core.status import Status
from jaxcausal.reading.dataset import Dataset
from jaxcausal.report import formats
from jaxcausal.report.checks import plots, wording
from jaxcausal.report.checks.check import Check


def placebo_in_space(result: Any, method: Any, data: Dataset) -> Check:
    tried = result.members.any(axis=1)
    labels = [wording.names(data, members) for members in (data.ever_treated, *result.members[tried])]
    values = {
        name: np.append(own, theirs[tried])
        for name, own, theirs in (
            ("effect", result.actual.effect.value, result.placebos.effect.value),
            ("pre_rmse", result.actual.pre_rmse, result.placebos.pre_rmse),
            ("post_rmse", result.actual.post_rmse, result.placebos.post_rmse),
            ("ratio", result.actual.ratio, result.placebos.ratio),
            ("actual", True, ~tried),
            ("used", True, result.used),
        )
    }
    frame = pd.DataFrame(values, pd.Index(labels, name="treated"))
    scaled = result.actual.pre_rmse > 0
    frame = frame.sort_values("ratio" if scaled else "post_rmse", ascending=False, kind="stable")
    used, failed = int(result.used.sum()), int((tried & ~result.placebos.ok).sum())
    single = data.ever_treated.sum() == 1
    finding = (
        f"By the size of its gap under treatment{', over that before' if scaled else ''}, "
        f"{labels[0] if single else 'the real assignment'} ranks {int(result.rank)} of {used + 1}, counting "
        f"itself and {counted(used, 'placebo')} ({formats.p_statement(result.p_value)})."
    )
    if result.ok:
        unusual = result.p_value <= 1 - level_of(method) + 1e-6
        finding += f" That is {'' if unusual else 'not '}significant at {wording.size(method)}."
    if poor := int(tried.sum()) - used - failed:
        finding += f" Left out for a poor fit before treatment: {counted(poor, 'placebo')}."
    warnings = []
    if result.status == Status.TOO_FEW_PLACEBOS:
        warnings.append(
            f"There are too few placebos for a test at {wording.size(method)}: even the first place would "
            "not be significant. Add controls, or lower the level."
        )
    if failed:
        reason = Status(int(result.placebos.status[tried & ~result.placebos.ok][0])).message
        warnings.append(f"{counted(failed, 'placebo')} could not be fitted. The first: {reason}")
    return Check(
        result=result,
        warnings=tuple(warnings),
        _title=wording.title("Placebos in space", method, data),
        _finding=finding,
        _figures=wording.header("space", method, result)
        | {"p_value": result.p_value, "rank": result.rank, "placebos": used, "ratio": result.actual.ratio},
        _frame=frame,
        _shown=frame[frame["used"]].drop(columns="used").rename(index=wording.short),
        _draw=partial(plots.placebo_in_space, result, frame[frame["used"]], data),
        _caption="The real gap among those of the placebos.",
    )


def leave_one_out(result: Any, method: Any, data: Dataset) -> Check:
    frame = pd.DataFrame(wording.columns(result.effects), pd.Index(data.units, name="without"))[result.used]
    frame.insert(1, "change", frame["value"] - result.actual.value)
    frame = frame.sort_values("change", key=abs, ascending=False, kind="stable")
    low, high, actual = map(formats.number, (frame["value"].min(), frame["value"].max(), result.actual.value))
    finding = f"The average effect is {actual}. Without one of {counted(len(frame), 'control')} it lies "
    finding += f"between {low} and {high}; {frame.index[0]} matters most."
    if not frame["change"].any():
        finding = f"The average effect is {actual} whichever control is left out: the method rests on none."
    flipped = list(frame.index[frame["value"] * result.actual.value < 0])
    return Check(
        result=result,
        warnings=(f"The effect changes sign without {listing(flipped, 4)}.",) if flipped else (),
        _title=wording.title("Leaving one control out", method, data),
        _finding=finding,
        _figures=wording.header("leave-one-out", method, result)
        | {"p_value": frame["p_value"].max(), "overall": wording.columns(result.actual)},
        _frame=frame,
        _shown=frame,
        _draw=partial(plots.leave_one_out, result, data),
        _caption="The estimate with each control left out in turn.",
    )


def _coverage_warnings(result: Any, method: Any) -> list[str]:
    found = []
    if result.poor_coverage:
        found.append(
            f"Coverage is poor: {wording.share(result.coverage)} of the "
            f"{formats.level(level_of(method))} intervals held the truth at false starts. This "
            "method's intervals are too narrow for these data, so do not rely on its significance. Try "
            "another model or method."
        )
    if result.status == Status.TOO_FEW_PLACEBOS:
        found.append(
            "The history is too short to measure coverage: it holds fewer than two separate windows. Add "
            "earlier data, or shorten the duration."
        )
    return found


def placebo_in_time(result: Any, method: Any, data: Dataset) -> Check:
    order = np.flatnonzero(result.used)[::-1]
    starts = pd.Index([data.timeline.label(int(start)) for start in result.starts[order]], name="start")
    frame = pd.DataFrame({name: x[order] for name, x in wording.columns(result.effects).items()}, starts)
    frame["false_positive"] = frame["p_value"] < 1 - float(method.level)
    finding = (
        f"At {counted(len(frame), 'false start')}, each of "
        f"{counted(int(result.duration), data.timeline.period)}, the method found an effect that was not "
        f"there in {wording.share(result.false_positive_rate)} of cases, where {wording.size(method)} is "
        f"expected: its coverage was {wording.share(result.coverage)}. Its typical error was "
        f"{formats.number(result.rmse)}, and the real estimate is {formats.number(result.actual.value)}. "
        f"Allowing for overlap, the windows are worth about {result.independent_windows:.1f} independent "
        f"ones, so the rate has a standard error of {100 * result.standard_error:.0f} points, and no p-value "
        f"from them can be below {1 / (1 + result.independent_windows):.2g} (here "
        f"{formats.p_statement(result.p_value)})."
    )
    reported = ("p_value", "false_positive_rate", "coverage", "standard_error", "independent_windows")
    return Check(
        result=result,
        warnings=tuple(_coverage_warnings(result, method)),
        _title=wording.title("Placebos in time", method, data),
        _finding=finding,
        _figures=wording.header("time", method, result)
        | {name: getattr(result, name) for name in (*reported, "poor_coverage", "rmse", "duration")}
        | {"overall": wording.columns(result.actual)},
        _frame=frame,
        _shown=frame,
        _draw=partial(plots.placebo_in_time, result, frame, data),
        _caption="The estimates at false starts, where there was nothing to find.",
    )


def conformal(result: Any, method: Any, data: Dataset) -> Check:
    value, lower, upper = map(formats.number, (result.value, result.lower, result.upper))
    finding = (
        f"The average effect is {value}, with a {formats.level(level_of(method))} interval of "
        f"{lower} to {upper} ({formats.p_statement(result.p_value)}, from "
        f"{counted(int(result.permutations), 'permutation')}). The interval "
        f"{'excludes' if result.lower > 0 or result.upper < 0 else 'includes'} zero. The test assumes that, "
        "but for the effect, the gaps under treatment behave like those before."
    )
    warnings = []
    if result.status == Status.TOO_FEW_PLACEBOS:
        warnings.append(
            f"There are too few permutations for a test at {wording.size(method)}, so the interval is "
            "unbounded. Add history, lower the level, or use random permutations."
        )
    elif np.isinf(result.upper - result.lower):
        warnings.append(
            "The interval is unbounded: the donors can mimic any effect over so long a treated period. Add "
            "history, or use a less flexible model, such as the classic synthetic control."
        )
    frame = pd.DataFrame({"p_value": result.p_values}, pd.Index(result.effects, name="effect"))
    return Check(
        result=result,
        warnings=tuple(warnings),
        _title=wording.title("Conformal inference", method, data),
        _finding=finding,
        _figures=wording.header("conformal", method, result) | wording.columns(result),
        _frame=frame,
        _shown=None,
        _draw=partial(plots.conformal, result, level_of(method), data),
        _caption="The p-value of each possible effect.",
    )
