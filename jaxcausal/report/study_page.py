"""A study's report, with the answer first, and its display in a notebook."""

from html import escape

import numpy as np

from jaxcausal.core.errors import counted
from jaxcausal.core.registry import describe
from jaxcausal.report import answer, calibration, formats, frames, html, plots, sensitivity, summary
from jaxcausal.report.html import Number, Reason
from jaxcausal.report.view import StudyView

_MAX_VECTOR_TIMES = 3000


def _overview(study: StudyView) -> str:
    arms = html.frame_table(study.to_frame("arms")) if "arms" in study.tables else ""
    return (
        html.table(answer.estimates(study))
        + arms
        + html.paragraphs(summary.finding(study), summary.assumptions(study))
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


def _numbers(study: StudyView) -> list[Number]:
    """Averages lead, since a sum of prices or rates means little."""
    verdict = study.verdict

    def signed(value: float) -> str:
        return "+" * (value > 0) + formats.number(value)

    def beside(label: str, total: float, note: str) -> Number:
        return Number(label, formats.number(total / verdict.cells), f"{note}; {formats.number(total)} in all")

    bounds = answer.interval(verdict.average, verdict.level, answer.brief)
    found = [
        beside("Observed", verdict.observed, answer.per_cell(study)),
        beside("Expected", verdict.expected, "without the intervention"),
        Number(
            "Difference", signed(verdict.average.value), f"{bounds}; {signed(verdict.total.value)} in all"
        ),
    ]
    if part := verdict.return_on_spend:
        bounds = answer.interval(part, verdict.level, answer.brief)
        found.append(Number("Return on spend", answer.brief(part.value), bounds))
    return found


def _reasons(study: StudyView) -> list[Reason]:
    if isinstance(found := study._calibration, str):
        reasons = [
            Reason(False, "Calibration", calibration.remark(study)),
            Reason(False, "Placebos", "None stands behind the interval."),
        ]
    else:
        text, own = (
            "The interval comes from this method's own errors on these data",
            study._own_verdict.average,
        )
        overall = study.verdict.average
        if not describe(study.method).calibrated and np.isfinite(own.upper) and own.upper > own.lower:
            text += (
                f", and is {(overall.upper - overall.lower) / (own.upper - own.lower):.1f} times as wide as "
                "its model's"
            )
        chance = (
            f"{'at most' if calibration.has_least_p_value(study, found) else 'about'} "
            f"{formats.number(100 * float(overall.p_value), 2)}%"
        )
        tried = counted(int(found.placebos), "false experiment")
        odds = f"Going by {tried}, chance alone gives an estimate this large {chance} of the time."
        reasons = [Reason(True, "Calibration", f"{text}."), Reason(True, "Placebos", odds)]
    if study.verdict.average.sign and (trends := study._sensitivity):
        reasons.append(Reason(True, "Trends", sensitivity.sentence(study, trends)))
    others = [
        warning for warning in study.warnings if warning not in (*study._findings, calibration.remark(study))
    ]
    return [*reasons, *html.audit_lines(study._findings), *html.warning_lines(others, "Model")]


def _tables(study: StudyView) -> list[str]:
    series = calibration.shown_series(study)
    kept = ["observed", "counterfactual", "point", "point_lower", "point_upper", "cumulative"]
    tables = {name: study.to_frame(name) for name in study.tables[2:] if name != "verdict"}
    treated = series.set_axis(series.index.astype(str)).loc[series["active"].to_numpy(), kept]
    tables["treated times"] = frames.labelled(treated, study.verdict.interval)

    def title(name: str, interval: str | None = None) -> str:
        whose = f", with {calibration.interval_name(study.level, interval)}s" if interval else ""
        return name.replace("_", " ").capitalize() + whose

    return [html.folded(title(name, **x.attrs), html.frame_table(x)) for name, x in tables.items()]


def study_page(study: StudyView, command: str | None = None) -> str:
    def picture(plot: plots.Plot, *, is_main: bool = False) -> str:
        caption = (plot.__doc__ or "").partition("\n")[0]
        return html.picture(
            plot(study), caption, vector=len(study.times) <= _MAX_VECTOR_TIMES, is_main=is_main
        )

    over_time, *others = map(picture, plots.ready(study).values())
    return html.page(
        title=summary.title(study),
        verdict=answer.headline(study),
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
