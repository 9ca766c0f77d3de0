"""A study in a table and in plain words."""

import numpy as np

from jaxcausal.core.errors import counted, listing
from jaxcausal.core.registry import describe
from jaxcausal.report import answer, calibration, formats
from jaxcausal.report.presenter import presenter_for
from jaxcausal.report.view import StudyView

_MAX_R_HAT = 1.05
_MIN_ESS = 100


class Summary(str):
    """Text that a notebook or a prompt shows as it is, without quotes."""

    def __repr__(self) -> str:
        return str(self)


def title(study: StudyView) -> str:
    return f"{describe(study.method).title}: effect on {study.data.outcome_name}"


def headline(study: StudyView) -> str:
    average = study.verdict.average
    return f"{title(study)} {formats.number(average.value)} ({answer.interval(average, study.level)})"


def facts(study: StudyView) -> dict[str, str]:
    data, timeline = study.data, study.data.timeline
    active = np.flatnonzero(study.fit.effect.active)
    when, extent = (
        f"{timeline.label(times[0])} to {timeline.label(times[-1])}, {counted(len(times), timeline.period)}"
        for times in (active, np.arange(len(timeline)))
    )
    if len(data.units) > 1:
        when, extent = (
            f"{answer.treated_names(study)}; {when}",
            f"{counted(len(data.units), 'unit')}; {extent}",
        )
    scale = {"Scale": f"fitted to {data.outcome_label}; the verdict is in the outcome's own units"}
    return (
        {"Data": extent, "Treated": when}
        | (scale if data.log else {})
        | ({"Weights": f"{data.weight_name}, scaled to a mean of one"} if data.weight_name else {})
        | (
            {"Clusters": f"{len(set(data.clusters)):,} of {data.cluster_name}"}
            if data.clusters is not None
            else {}
        )
        | presenter_for(study.method).facts(study)
    )


def finding(study: StudyView) -> str:
    presenter, sentences = presenter_for(study.method), answer.sentences(study)
    overall, subject = (study.calibrated or study.fit.effect).overall, presenter.subject(study)
    if subject and not study.fit._is_on_treated:
        sentences.append(
            f"The method's estimand is the effect on {study.data.outcome_label} for {subject.rstrip(',')}, "
            f"which is {formats.number(float(overall.value))} ({answer.interval(overall, study.level)})."
        )
    return " ".join([*sentences, calibration.remark(study), *presenter.remarks(study)])


def assumptions(study: StudyView) -> str:
    return (
        "This is a causal effect only under these assumptions: "
        f"{presenter_for(study.method).assumptions(study)}. The interval does not allow for their failing."
    )


def _design_warnings(study: StudyView) -> list[str]:
    data, description, found = study.data, describe(study.method), []
    if (late := data.uncompared).any() and description.uses_later_starters(study.method):
        first = data.timeline.label(int(late.any(axis=1).argmax()))
        if np.isnan(study.fit.effect.point.value[late.any(axis=1)]).all():
            found.append(
                f"Every unit is treated in the end, so those that wait are the controls. From {first} on "
                f"none is left, and the {counted(int(late.sum()), 'treated cell')} from then have no "
                "comparison and are not in the verdict. To include them, add units that are never treated."
            )
    if len(data.arms) > 1:
        found.append(
            f"The verdict pools the arms {listing(list(data.arms))}, whose effects may cancel. Read each in "
            "the table of arms."
        )
    if (
        data.clusters is not None
        and not description.allows_for_clusters(study.method)
        and not study.calibrated
    ):
        found.append(f"The intervals do not allow for the clusters. {calibration.remark(study)}")
    return found


def common_warnings(study: StudyView) -> list[str]:
    found = _design_warnings(study)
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
        formats.aligned(answer.estimates(study)),
        formats.wrapped(finding(study)),
        formats.wrapped(assumptions(study)),
    ]
    for name in dict.fromkeys(["arms", "groups", *presenter_for(study.method).summary_tables]):
        if name in study.tables:
            frame = study.to_frame(name)
            blocks.append(formats.aligned(formats.frame_cells(frame, 12), frame.index.nlevels))
    for heading, items in (("Warnings", study.warnings), ("Notices", study.notices)):
        if items and with_messages:
            blocks.append(formats.bullets(heading, items))
    return Summary("\n\n".join(blocks))
