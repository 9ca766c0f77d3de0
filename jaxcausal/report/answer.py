"""A verdict in words, a table and plain values. Every verb is read off the interval that is printed."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import counted
from jaxcausal.core.verdict import Quantity, Verdict
from jaxcausal.report import formats
from jaxcausal.report.view import StudyView

_PARTS = ("average", "total", "relative", "return_on_spend")
_VERBS = {1: "raised", -1: "lowered"}
brief = partial(formats.number, digits=3)


def parts(verdict: Verdict) -> dict[str, Quantity]:
    return {name: part for name in _PARTS if (part := getattr(verdict, name))}


def frame(verdict: Verdict) -> pd.DataFrame:
    rows = {name: dataclasses.asdict(part) for name, part in parts(verdict).items()}
    return pd.DataFrame.from_dict(rows, "index").rename_axis("effect")


def as_dict(verdict: Verdict) -> dict[str, Any]:
    """Beside it, the keys that release 0.3.0 had for the total and the return."""
    whole = dataclasses.asdict(verdict)

    def older(name: str, *further: str) -> dict[str, float] | None:
        return whole[name] and {
            x: whole[name].get(x, whole.get(x)) for x in ("value", "lower", "upper", *further)
        }

    return {
        "verdict": whole,
        "total": older("total", "observed", "expected"),
        "return_on_spend": older("return_on_spend", "spend"),
    }


def interval(part: Any, level: float, show: Callable[[float], str] = formats.number) -> str:
    return f"{formats.level(level)} interval {show(float(part.lower))} to {show(float(part.upper))}"


def treated_names(study: StudyView) -> str:
    names = [study.units[index] for index in np.flatnonzero(study.data.ever_treated)]
    return ", ".join(names) if len(names) <= 4 else f"{len(names):,} units"


def per_cell(study: StudyView) -> str:
    return f"per {'unit and ' * bool(study.data.ever_treated.sum() > 1)}{study.data.timeline.period}"


def headline(study: StudyView) -> str:
    """One sentence, in per cent if the expected total is clearly positive."""
    verdict, data = study.verdict, study.data
    count, what = int(data.ever_treated.sum()), data.outcome_name
    if len(data.units) > 1:
        what += f" in {treated_names(study) if count <= 4 else f'the {count:,} treated units'}"
    part, per = verdict.relative, ""
    show: Callable[[float], str] = formats.percent
    if math.isnan(part.value) or verdict.expected <= 0:
        part, show, per = verdict.average, brief, f" {per_cell(study)}"
    value, bounds = show(part.value), interval(part, verdict.level, show)
    if math.isinf(part.upper):
        return f"The estimated effect on {what} is {value}{per}, but the data cannot say how sure that is."
    if not part.sign:
        return f"There is no clear effect on {what}: the estimate is {value}{per} ({bounds})."
    return f"The intervention {_VERBS[part.sign]} {what} by about {value.lstrip('+-')}{per} ({bounds})."


def estimates(study: StudyView) -> list[list[str]]:
    """The headline table, with its header."""
    is_cumulative = study.data.ever_treated.sum() == 1 and not study.data.log
    labels = (
        "Average effect",
        "Cumulative effect" if is_cumulative else "Total effect",
        "Relative effect",
        "Return on spend",
    )
    rows = [["", "estimate", f"{formats.level(study.level)} interval", "p-value"]]
    for label, (name, part) in zip(labels, parts(study.verdict).items(), strict=False):
        show = formats.percent if name == "relative" else formats.number
        cells = [show(part.value), f"{show(part.lower)} to {show(part.upper)}", formats.p_value(part.p_value)]
        rows.append([label, *(["undefined", "", ""] if math.isnan(part.value) else cells)])
    return rows


def sentences(study: StudyView) -> list[str]:
    verdict, data = study.verdict, study.data
    average, relative, level, count = (
        verdict.average,
        verdict.relative,
        verdict.level,
        data.ever_treated.sum(),
    )
    subject = f" for {treated_names(study) if count == 1 else f'the {count:,} treated units'}" * (
        len(data.units) > 1
    )
    unknown = int(data.active.sum()) - verdict.times
    sizes = (formats.number(abs(x.value) if average.sign else x.value) for x in (average, verdict.total))
    found = [
        f"Over {counted(verdict.times, f'treated {data.timeline.period}')}"
        f"{f' ({unknown:,} more had no estimate)' if unknown else ''}, the intervention is estimated to have "
        f"{_VERBS.get(average.sign, 'changed')} {data.outcome_name}{subject} by {next(sizes)} "
        f"{per_cell(study)}, or {next(sizes)} in all."
    ]
    if math.isinf(average.lower):
        return [*found, "How sure that is cannot be said."]
    if math.isnan(relative.value):
        found.append(
            "The relative effect is undefined, because the total that was expected without the intervention "
            "cannot be told from zero."
        )
    else:
        found.append(
            f"That is {formats.percent(relative.value)} ({interval(relative, level, formats.percent)}) "
            "against what was expected without it."
        )
    opening, p_value = f"The {formats.level(level)} interval", formats.p_statement(average.p_value)
    if average.sign:
        found.append(f"{opening} excludes zero, so the effect is statistically significant ({p_value}).")
    else:
        found.append(
            f"{opening} includes zero, so the effect is not statistically significant ({p_value}): the data "
            f"fit any average effect from {formats.number(average.lower)} to {formats.number(average.upper)}."
        )
    return [*found, *_on_spend(verdict), *_on_anticipation(study)]


def _on_spend(verdict: Verdict) -> list[str]:
    if verdict.spend is None or verdict.spend_change is None:
        return []
    spend, change = (formats.number(abs(x)) for x in (verdict.spend, verdict.spend_change))
    if not (part := verdict.return_on_spend):
        reason = f"the spend of {spend} is not clearly more or less than usual"
        reason = reason if verdict.spend else "nothing was spent under treatment"
        return [f"There is no return on spend, as {reason}."]
    figures = f"{brief(part.value)} ({interval(part, verdict.level, brief)})"
    if spend == change and verdict.spend_change > 0:
        return [f"For a spend of {spend}, the return on each unit spent is {figures}."]
    return [
        f"The spend of {spend} is {change} {'more' if verdict.spend_change > 0 else 'less'} than was "
        f"expected without the intervention, and the return on each unit of that change is {figures}."
    ]


def _on_anticipation(study: StudyView) -> list[str]:
    if (early := study._anticipation) is None:
        return []
    opening = "The times just before the start are kept out of the history and of these figures."
    if isinstance(early, str):
        return [f"{opening} They cannot be fitted alone. {early}"]
    return [
        f"{opening} In them the effect is {formats.number(early.average.value)} {per_cell(study)} "
        f"({interval(early.average, early.level)}), or {formats.number(early.total.value)} in all."
    ]
