"""A study in a table and in plain words. Every verdict is read off the interval that is printed."""

import numpy as np

from jaxcausal.core.errors import counted
from jaxcausal.core.registry import describe
from jaxcausal.report import calibration, formats, totals
from jaxcausal.report.presenter import presenter_for
from jaxcausal.report.view import StudyView

_MAX_R_HAT = 1.05
_MIN_ESS = 100


class Summary(str):
    """Text that a notebook or a prompt shows as it is, without quotes."""

    def __repr__(self) -> str:
        return str(self)


def title(study: StudyView) -> str:
    return f"{describe(study.method).title}: effect on {study.data.outcome_label}"


def headline(study: StudyView) -> str:
    overall = calibration.totals(study).loc["overall"]
    value, lower, upper = (formats.number(overall[field]) for field in ("value", "lower", "upper"))
    return f"{title(study)} {value} ({formats.level(study.level)} interval {lower} to {upper})"


def treated_names(study: StudyView) -> str:
    names = [study.units[index] for index in np.flatnonzero(study.data.ever_treated)]
    return ", ".join(names) if len(names) <= 4 else f"{len(names):,} units"


def facts(study: StudyView) -> dict[str, str]:
    data, timeline = study.data, study.data.timeline
    active = np.flatnonzero(study.fit.effect.active)
    when, extent = (
        f"{timeline.label(times[0])} to {timeline.label(times[-1])}, {counted(len(times), timeline.period)}"
        for times in (active, np.arange(len(timeline)))
    )
    if len(data.units) > 1:
        when, extent = f"{treated_names(study)}; {when}", f"{counted(len(data.units), 'unit')}; {extent}"
    return {"Data": extent, "Treated": when} | presenter_for(study.method).facts(study)


def estimates(study: StudyView) -> list[list[str]]:
    """The headline table, with its header."""
    labels = {"overall": "Average effect", "cumulative": "Cumulative effect", "relative": "Relative effect"}
    rows = [["", "estimate", "s.d.", f"{formats.level(study.level)} interval", "p-value"]]
    for name, row in calibration.totals(study).iterrows():
        if np.isnan(row["value"]):
            rows.append([labels[name], "undefined", "", "", ""])
            continue
        show = formats.percent if name == "relative" else formats.number
        interval = f"{show(row['lower'])} to {show(row['upper'])}"
        value, sd = show(row["value"]), show(row["sd"]).lstrip("+")
        rows.append([labels[name], value, sd, interval, formats.p_value(row["p_value"])])
    return rows


def finding(study: StudyView) -> str:
    presenter, period = presenter_for(study.method), study.data.timeline.period
    overall, cumulative, relative = (row for _, row in calibration.totals(study).iterrows())
    effect, level = study.fit.effect, formats.level(study.level)
    times = int((effect.active & ~np.isnan(effect.point.value)).sum())
    several = study.data.ever_treated.sum() > 1
    subject = presenter.subject(study)
    if subject is None and len(study.units) > 1:
        subject = "the average treated unit" if several else treated_names(study)
    unknown = int(effect.active.sum()) - times
    sentences = [
        "Over "
        f"{counted(times, f'treated {period}')}{f' ({unknown:,} more had no estimate)' if unknown else ''}, "
        f"the intervention is estimated to have {'raised' if overall['value'] >= 0 else 'lowered'} "
        f"{study.data.outcome_label}{f' for {subject}' if subject else ''} by "
        f"{formats.number(abs(overall['value']))} per {period}, or "
        f"{formats.number(abs(cumulative['value']))} {f'over those {period}s' if several else 'in all'}."
    ]
    if np.isinf(overall["upper"]):
        return " ".join([*sentences, "How sure that is cannot be said.", calibration.remark(study)])
    if np.isnan(relative["value"]):
        sentences.append(
            "The relative effect is undefined, because the total that was expected without the intervention "
            "cannot be told from zero."
        )
    else:
        change = (
            f"{formats.percent(relative['value'])} ({level} interval {formats.percent(relative['lower'])} to "
            f"{formats.percent(relative['upper'])})"
        )
        sentences.append(
            f"In per cent, {study.data.outcome_name} changed by {change}, as a geometric mean."
            if study.data.log
            else f"That is {change} against what was expected without it."
        )
    p_value = formats.p_statement(overall["p_value"])
    if overall["lower"] > 0 or overall["upper"] < 0:
        sentences.append(
            f"The {level} interval excludes zero, so the effect is statistically significant ({p_value})."
        )
    else:
        sentences.append(
            f"The {level} interval includes zero, so the effect is not statistically significant "
            f"({p_value}): the data fit any average effect from {formats.number(overall['lower'])} to "
            f"{formats.number(overall['upper'])}."
        )
    treated = (study.data.treatment != 0).sum(axis=1)[study.data.active]
    if treated.min() < treated.max():
        sentences.append(
            f"Each {period} counts equally in the average, though the number of treated units runs from "
            f"{treated.min():,} to {treated.max():,}."
        )
    return " ".join(
        [*sentences, *totals.sentences(study), calibration.remark(study), *presenter.remarks(study)]
    )


def assumptions(study: StudyView) -> str:
    return (
        "This is a causal effect only under these assumptions: "
        f"{presenter_for(study.method).assumptions(study)}. The interval does not allow for their failing."
    )


def common_warnings(study: StudyView) -> list[str]:
    found = []
    if describe(study.method).calibrated and not study.calibrated:
        found.append(calibration.remark(study))
    elif np.isinf(study.fit.effect.overall.upper):
        found.append(
            "The interval is unbounded: there are too few draws for this level, or none that differ. Raise "
            "draws."
        )
    diagnostics = getattr(getattr(study.fit, "model", study.fit), "diagnostics", None)
    if diagnostics is None:
        return found

    def worst(values: dict[str, np.ndarray], sign: int) -> tuple[float, str]:
        known = [(np.nanmax(sign * x), name) for name, x in values.items() if not np.isnan(x).all()]
        value, name = max(known, default=(np.nan, ""))
        return sign * value, name

    r_hat, name = worst(diagnostics.r_hat, 1)
    if r_hat > _MAX_R_HAT:
        found.append(
            f"The sampler has not mixed: R-hat is {r_hat:.2f} for {name}, above {_MAX_R_HAT}. Raise warmup "
            "and draws."
        )
    ess, name = worst(diagnostics.ess, -1)
    if ess < _MIN_ESS:
        found.append(
            f"The effective sample size is only {ess:.0f} for {name}, below {_MIN_ESS}. Raise draws."
        )
    if divergences := int(diagnostics.divergences):
        found.append(
            f"The sampler had {counted(divergences, 'divergent transition')}, so the intervals may be "
            "biased. Raise warmup, tighten the priors or simplify the model."
        )
    return found


def summarise(study: StudyView, *, with_messages: bool = True) -> Summary:
    labelled = facts(study)
    width = max(map(len, labelled)) + 2
    blocks = [
        title(study),
        "\n".join(formats.wrapped(text, label.ljust(width)) for label, text in labelled.items()),
        formats.aligned(estimates(study)),
        formats.wrapped(finding(study)),
        formats.wrapped(assumptions(study)),
    ]
    for name in presenter_for(study.method).summary_tables:
        if name in study.tables:
            frame = study.to_frame(name)
            blocks.append(formats.aligned(formats.frame_cells(frame, 12), frame.index.nlevels))
    for heading, items in (("Warnings", study.warnings), ("Notices", study.notices)):
        if items and with_messages:
            blocks.append(formats.bullets(heading, items))
    return Summary("\n\n".join(blocks))
