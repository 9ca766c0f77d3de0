"""The words that say where a study's intervals come from, and how a calibrated method is shown."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.checks.calibration.pooling import Calibration
from jaxcausal.core.effect import Effect
from jaxcausal.core.errors import counted
from jaxcausal.core.registry import describe
from jaxcausal.report import formats, frames
from jaxcausal.report.presenter import Plot, Presenter, presenter_for
from jaxcausal.report.view import StudyView


def too_few(placebos: int, level: float) -> str:
    return (
        f"the data allow {counted(int(placebos), 'placebo')}, too few for a {formats.level(level)} interval. "
        "Add controls or history, or lower the level."
    )


def shown_series(study: StudyView) -> pd.DataFrame:
    """With the intervals that the verdict has."""
    return series(study, study.calibrated or study.fit.effect)


def series(study: StudyView, effect: Effect) -> pd.DataFrame:
    frame = frames.series(effect, study.times, study.data.log)
    unfitted = presenter_for(study.method).unfitted_times(study)
    frame.iloc[unfitted, frame.columns.str.match("counterfactual|point")] = np.nan
    return frame


def interval_name(level: float, interval: str) -> str:
    return f"{'calibrated' if interval == 'calibrated' else 'model-based'} {formats.level(level)} interval"


def has_least_p_value(study: StudyView, found: Calibration) -> bool:
    """Whether the placebos allow the verdict no smaller one."""
    return bool(study.verdict.average.p_value * (found.placebos + 1) < 1.0001)


def remark(study: StudyView) -> str:
    """Where the intervals come from. A model's own interval is given with no verdict of its own."""
    found, always = study._calibration, describe(study.method).calibrated
    if isinstance(found, str):
        state = "unbounded" if always else "the model's own and are not calibrated"
        return f"The intervals are {state}: {found}"
    text = f"The intervals are calibrated on the method's errors in {counted(int(found.placebos), 'placebo')}"
    if has_least_p_value(study, found):
        text += ", which allow no smaller p-value"
    if always:
        return f"{text}."
    own = study._own_verdict.average
    lower, upper = (formats.number(x) for x in (own.lower, own.upper))
    return (
        f"{text}. The model's own {formats.level(study.level)} interval for the average effect, which takes "
        f"its assumptions on trust, is {lower} to {upper}."
    )


def as_dict(study: StudyView) -> dict[str, Any] | None:
    if isinstance(found := study._calibration, str):
        return None
    frame = series(study, found.effect).set_axis(pd.Index(study.data.timeline.labels, name="time"))
    return {
        **frames.totals(found.effect, study.data.log).to_dict("index"),
        "series": frame.reset_index().to_dict("records"),
        "placebos": int(found.placebos),
        "df": float(found.df),
    }


def _model(study: Any) -> Any:
    return dataclasses.replace(study, fit=study.fit.model, method=study.method.method, calibrate=False)


class WrappingPresenter(Presenter):
    """For `Calibrated`: what the wrapped method shows of itself, but for the tables of its own intervals."""

    summary_tables = ("weights",)

    def _ask(self, what: str, study: StudyView) -> Any:
        return getattr(presenter_for(study.method.method), what)(_model(study))

    def assumptions(self, study: StudyView) -> str:
        return self._ask("assumptions", study)

    def subject(self, study: StudyView) -> str | None:
        return self._ask("subject", study)

    def unfitted_times(self, study: StudyView) -> slice:
        return self._ask("unfitted_times", study)

    def facts(self, study: StudyView) -> dict[str, str]:
        return self._ask("facts", study)

    def warnings(self, study: StudyView) -> list[str]:
        return self._ask("warnings", study)

    def tables(self, study: StudyView) -> dict[str, pd.DataFrame]:
        return {name: frame for name, frame in self._ask("tables", study).items() if "p_value" not in frame}

    def plots(self, study: StudyView) -> dict[str, Plot]:
        if (plot := self._ask("plots", study).get("weights")) is None:
            return {}

        def weights(study: StudyView) -> Any:
            return plot(_model(study))

        weights.__doc__ = plot.__doc__
        return {"weights": weights}
