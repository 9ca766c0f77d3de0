"""A study's report, with the answer first, and its display in a notebook."""

from html import escape

import numpy as np

from jaxcausal.core.errors import counted
from jaxcausal.core.registry import describe
from jaxcausal.report import calibration, formats, html, plots, summary, totals
from jaxcausal.report.html import Number, Reason
from jaxcausal.report.view import StudyView

_MAX_VECTOR_TIMES = 3000


def _overview(study: StudyView) -> str:
    return html.table(summary.estimates(study)) + html.paragraphs(
        summary.finding(study), summary.assumptions(study)
    )


def notebook(study: StudyView) -> str:
    """No style sheet, so that it takes the notebook's theme."""
    facts = "<br>".join(
        f"<b>{escape(name)}</b> {escape(text)}" for name, text in summary.facts(study).items()
    )
    warned = "".join(f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in study.warnings)
    # These classes keep MathJax from reading dollar signs as math.
    return (
        '<div class="tex2jax_ignore mathjax_ignore" style="max-width:50em">'
        f"<h4>{escape(summary.title(study))}</h4><p>{facts}</p>{_overview(study)}{warned}</div>"
    )


def verdict(study: StudyView) -> str:
    """One sentence. The percentage is of the treated units' expected total, as the page's numbers are."""
    overall, sums, data = calibration.totals(study).loc["overall"], totals.totals_of(study), study.data
    count, what = int(data.ever_treated.sum()), data.outcome_name
    if len(data.units) > 1:
        what += f" in {summary.treated_names(study) if count <= 4 else f'the {count:,} treated units'}"
    sizes, per = overall[["value", "lower", "upper"]].to_numpy(), ""
    if sums and sums.expected > 0 and sums.observed > sums.upper:
        sizes = np.array([x / (sums.observed - x) for x in (sums.value, sums.lower, sums.upper)])
    elif sums:
        per = f" per {data.timeline.period}"
    value, lower, upper = (formats.number(x, 3) if per else formats.percent(x) for x in sizes)
    if np.isinf(overall["upper"]):
        return f"The estimated effect on {what} is {value}{per}, but the data cannot say how sure that is."
    interval = f"{formats.level(study.level)} interval {lower} to {upper}"
    if overall["lower"] <= 0 <= overall["upper"]:
        return f"There is no clear effect on {what}: the estimate is {value}{per} ({interval})."
    direction = "raised" if overall["value"] > 0 else "lowered"
    return f"The intervention {direction} {what} by about {value.lstrip('+-')}{per} ({interval})."


def _numbers(study: StudyView) -> list[Number]:
    if not (sums := totals.totals_of(study)):
        return []
    data, effect = study.data, study.fit.effect
    estimated = effect.active & ~np.isnan(effect.point.value)
    units, times = int(data.ever_treated.sum()), counted(int(estimated.sum()), data.timeline.period)
    found = [
        Number(
            "Observed", formats.number(sums.observed), f"over {times}" + f" and {units:,} units" * (units > 1)
        ),
        Number("Expected", formats.number(sums.expected), "without the intervention"),
        Number(
            "Difference",
            "+" * (sums.value > 0) + formats.number(sums.value),
            totals.interval(sums.lower, sums.upper, study),
        ),
    ]
    if returns := sums.per_spend:
        bounds = totals.interval(returns[1], returns[2], study)
        found.append(Number("Return on spend", formats.number(returns[0], 3), bounds))
    return found


def _reasons(study: StudyView) -> list[Reason]:
    if isinstance(found := study._calibration, str):
        reasons = [
            Reason(False, "Calibration", calibration.remark(study)),
            Reason(False, "Placebos", "None stands behind the interval."),
        ]
    else:
        text, own = "The interval comes from this method's own errors on these data", study.fit.effect.overall
        overall = found.effect.overall
        if not describe(study.method).calibrated and np.isfinite(own.upper) and own.upper > own.lower:
            text += (
                f", and is {(overall.upper - overall.lower) / (own.upper - own.lower):.1f} times as wide as "
                "its model's"
            )
        chance = (
            f"{'at most' if calibration.has_least_p_value(found) else 'about'} "
            f"{formats.number(100 * float(overall.p_value), 2)}%"
        )
        tried = counted(int(found.placebos), "false experiment")
        odds = f"Going by {tried}, chance alone gives an estimate this large {chance} of the time."
        reasons = [Reason(True, "Calibration", f"{text}."), Reason(True, "Placebos", odds)]
    others = [
        warning for warning in study.warnings if warning not in (*study._findings, calibration.remark(study))
    ]
    return [*reasons, *html.audit_lines(study._findings), *html.warning_lines(others, "Model")]


def _tables(study: StudyView) -> list[str]:
    series = calibration.series(study, calibration.verdict(study))
    kept = ["observed", "counterfactual", "point", "point_lower", "point_upper", "cumulative"]
    frames = {name: study.to_frame(name) for name in study.tables[2:]}
    frames["treated times"] = series.set_axis(series.index.astype(str)).loc[series["active"].to_numpy(), kept]
    return [
        html.folded(name.replace("_", " ").capitalize(), html.frame_table(x)) for name, x in frames.items()
    ]


def study_page(study: StudyView, command: str | None = None) -> str:
    def picture(plot: plots.Plot, *, is_main: bool = False) -> str:
        caption = (plot.__doc__ or "").partition("\n")[0]
        return html.picture(
            plot(study), caption, vector=len(study.times) <= _MAX_VECTOR_TIMES, is_main=is_main
        )

    over_time, *others = map(picture, plots.ready(study).values())
    return html.page(
        title=summary.title(study),
        verdict=verdict(study),
        numbers=_numbers(study),
        main=picture(plots.overview, is_main=True),
        reasons=_reasons(study),
        rest=[
            html.folded("The estimates, and what they assume", _overview(study), printed=True),
            html.folded("The effect over time", over_time, printed=True),
            html.folded("The model", html.definitions(summary.facts(study)) + "".join(others)),
            html.folded("Tables", "".join(_tables(study))),
            html.notices(study.data),
        ],
        made_by=html.origin(study.data, command, study.seed),
    )
