"""Power and the comparison of methods, in words and tables."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import counted, listing
from jaxcausal.core.status import Status
from jaxcausal.reading.dataset import Dataset
from jaxcausal.report import formats
from jaxcausal.report.checks import plots, wording
from jaxcausal.report.checks.check import Check

_BY_DESIGN = ("rank", "minimum_detectable", "false_positive_rate", "poor_coverage", "independent_windows")


def power(result: Any, method: Any, data: Dataset, *, relative: bool, target: float, why: str) -> Check:
    """`why` explains a duration that the user did not give."""
    labels = [wording.names(data, members) for members in result.candidates]
    axes = {"candidate": labels, "duration": result.durations, "effect": result.effects}
    frame = pd.DataFrame(
        {"power": result.power.ravel(), "standard_error": result.standard_error.ravel()},
        pd.MultiIndex.from_product(list(axes.values()), names=list(axes)),
    )
    designs = pd.DataFrame(
        {name: getattr(result, name).ravel() for name in _BY_DESIGN},
        pd.MultiIndex.from_product([labels, result.durations], names=["candidate", "duration"]),
    ).sort_values(["rank", "duration"], kind="stable")

    def size(value: float) -> str:
        if not np.isfinite(value):
            return "-" if np.isnan(value) else "none"
        return f"{formats.number(100 * value, 3)}%" if relative else formats.number(value, 3)

    fitted = designs.dropna()
    (who, duration), best = next(
        fitted.sort_values(["poor_coverage", "minimum_detectable"], kind="stable").iterrows()
    )
    finding = f"No effect is found {wording.share(target)} of the time: the intervals are unbounded."
    if np.isfinite(best["minimum_detectable"]):
        finding = (
            f"The most sensitive design treats {wording.short(who, 200)} for "
            f"{counted(duration, data.timeline.period)}. It finds an effect of "
            f"{size(best['minimum_detectable'])} or more {wording.share(target)} of the time, and one that "
            f"is not there {wording.share(best['false_positive_rate'])} of the time, where "
            f"{wording.size(method)} is expected."
        )
    if len(result.durations) > 1:
        why = "Of the durations given, that one detects the smallest effect. "
    remarks = (
        f"{why}Allowing for overlap, a design rests on about {fitted['independent_windows'].median():.1f} "
        "independent windows, so a power has a standard error of up to "
        f"{100 * np.nanmax(result.standard_error):.0f} points."
    )
    if len(labels) > 1:
        remarks += " The best of many candidates owes part of its lead to luck; design chooses without it."
    warnings = []
    if poor := int(designs["poor_coverage"].sum()):
        warnings.append(
            f"Coverage is poor in {counted(poor, 'design')}: false positives inflate the power, so those are "
            "ranked last."
        )
    if short := int((designs["independent_windows"] < 1.9999).sum()):
        warnings.append(
            f"The history is too short for {counted(short, 'design')}: fewer than two separate windows could "
            "be fitted. Add earlier data, or shorten the durations."
        )
    shown = designs.assign(
        minimum_detectable=designs["minimum_detectable"].map(size),
        false_positive_rate=designs["false_positive_rate"].map(wording.share),
        independent_windows=designs["independent_windows"].map("{:.1f}".format),
    )
    return Check(
        result=result,
        warnings=tuple(warnings),
        _title=wording.title("Power", method, data),
        _finding=finding,
        _remarks=remarks,
        _caption="The chance of finding an effect of each size.",
        _figures=wording.header("power", method, result)
        | {"relative": relative, "target": target, "designs": designs.reset_index().to_dict("records")},
        _frame=frame.join(designs) if designs.index.is_unique else frame,
        _shown=shown.rename(index=lambda name: wording.short(name, 100), level="candidate"),
        _draw=partial(plots.power, result, labels, data, relative=relative, target=target),
    )


def compare(result: Any, fitted: list[str], reasons: Mapping[str, str], data: Dataset) -> Check:
    """`fitted` names the methods along the result's first axis; `reasons` says why others do not apply."""
    placebos = result.placebos
    values = {
        "placebo_rmse": result.rmse,
        "placebo_coverage": placebos.coverage,
        "placebos": placebos.used.sum(axis=1),
    }
    shown = pd.DataFrame(wording.columns(result.effects) | values, pd.Index(fitted, name="method"))[result.ok]
    shown = shown.sort_values("placebo_rmse", kind="stable")
    frame = shown.reindex(pd.Index([*shown.index, *reasons], name="method"))
    frame["reason"] = pd.Series([reasons.get(name) for name in frame.index], frame.index, object)
    low, high = formats.number(shown["value"].min()), formats.number(shown["value"].max())
    finding = f"The average effect on the treated is {low}."
    if len(shown) > 1:
        finding = f"The estimates of the average effect on the treated run from {low} to {high}."
    warnings = []
    remarks = ""
    if result.shared.any():
        remarks = (
            f"Over {counted(int(result.shared.sum()), 'false start')} of "
            f"{counted(int(placebos.duration[0]), data.timeline.period)}, worth about "
            f"{placebos.independent_windows.max():.1f} independent ones, {shown.index[0]} erred least."
        )
    if not result.shared.any() or (placebos.status[result.ok] == Status.TOO_FEW_PLACEBOS).all():
        warnings.append("The history is too short to rank the methods by their placebos. Add earlier data.")
    if poor := [name for name, flag in zip(fitted, placebos.poor_coverage & result.ok, strict=True) if flag]:
        warnings.append(
            f"Coverage at false starts is poor for {listing(poor)}: the intervals are too narrow."
        )
    warnings += [f"{name} does not apply. {reason}" for name, reason in reasons.items()]
    return Check(
        result=result,
        warnings=tuple(warnings),
        _title=f"Methods compared: effect on {data.outcome_label}",
        _finding=finding,
        _remarks=remarks,
        _caption="Each method's estimate, and its error where there was nothing to find.",
        _figures={"check": "compare", "status": "ok", "duration": placebos.duration[0]},
        _frame=frame,
        _shown=shown.assign(placebo_coverage=shown["placebo_coverage"].map(wording.share)),
        _draw=partial(plots.compare, shown, data),
    )
