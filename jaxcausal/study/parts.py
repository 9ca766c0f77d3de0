"""Refits that each keep one part of the treatment: a cohort, a campaign, an arm, or its anticipation."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.checks.calibration.pooling import Calibration
from jaxcausal.core.effect import Effect
from jaxcausal.core.errors import DataError, FitError, warn
from jaxcausal.core.method import Method, replaced
from jaxcausal.core.registry import describe
from jaxcausal.core.verdict import Verdict
from jaxcausal.core.waiting import waiting
from jaxcausal.reading.arrays import raise_for_status
from jaxcausal.reading.dataset import Dataset
from jaxcausal.report import events, frames
from jaxcausal.report.view import StudyView
from jaxcausal.study import margins
from jaxcausal.study.deciding import decide
from jaxcausal.study.fitting import calibration_of, fit_table


class Part(NamedTuple):
    method: Method
    fit: Any
    data: Dataset
    calibration: Calibration | None


def _refit(study: StudyView, data: Dataset, kept: np.ndarray) -> Part:
    """The effect on the treated cells that are `kept`. The rest of the treatment is hidden."""
    method, description, treated = study.method, describe(study.method), data.treatment != 0
    is_rollout = description.uses_later_starters(method) and data.uncompared.any()
    if is_rollout:
        kept = kept & ~data.uncompared
    others = data.ever_treated & ~kept.any(axis=0)
    hidden = others | (treated & ~kept)
    if is_rollout:  # The others are its controls while they wait.
        begun = np.maximum.accumulate(treated)
        hidden = (begun & others) | (treated & ~kept) | begun[:, others].all(axis=1, keepdims=True)
    if not study.fit._is_on_treated:
        method = replaced(method, **{str(description.estimand): "att"})
    if (option := description.donors) and not is_rollout:
        mask = getattr(method, option)
        method = replaced(method, **{option: ~others & (True if mask is None else np.asarray(mask))})
    # A model of the effect would fill in the hidden times. Other methods need them for the unit's start.
    untold = hidden if (description.wrapped or description).questions else others
    data = dataclasses.replace(
        data,
        outcome=np.where(hidden, np.nan, data.outcome),
        treatment=np.where(untold, 0, data.treatment),
        cost=None,
    )
    fit = fit_table(method, data, study.seed, False)
    raise_for_status(fit, data)
    found = calibration_of(method, fit, data, study.seed, study.calibrated is not None)
    return Part(method, fit, data, None if isinstance(found, str) else found)


def refits(
    study: StudyView, parts: Mapping[Any, np.ndarray], label: str
) -> tuple[dict[Any, Part | None], str]:
    """And whose intervals they hold. A part that cannot be fitted is None, unless none can.

    `label` has a place for a part's name.
    """
    fitted: dict[Any, Part | None] = {}
    problems = []
    for number, (name, kept) in enumerate(parts.items(), 1):
        try:
            with waiting(f"Fitting part {number} of {len(parts)}"):
                fitted[name] = _refit(study, study.data, kept)
        except (ValueError, FitError) as error:  # Also of an option that was made for all the treated units.
            fitted[name] = None
            is_late = (
                not (kept & ~study.data.uncompared & ~np.isnan(study.data.outcome)).any()
                and study.data.uncompared.any()
            )
            problems.append((label.format(name), "No unit is left to compare it with." if is_late else error))
    if not any(fitted.values()):
        raise DataError("{} cannot be fitted alone. {}".format(*problems[0]))
    warn([f"{name} cannot be fitted alone, and has no estimate. {x}" for name, x in problems], stacklevel=5)
    if describe(study.method).calibrated or all(part.calibration for part in fitted.values() if part):
        return fitted, "calibrated"
    return {name: part and part._replace(calibration=None) for name, part in fitted.items()}, "model"


def _effects(
    study: StudyView, parts: Mapping[Any, np.ndarray], label: str
) -> tuple[list[Effect | None], str]:
    fitted, interval = refits(study, parts, label)
    return [part and (part.calibration or part.fit).effect for part in fitted.values()], interval


def anticipation(study: StudyView) -> Verdict | str | None:
    """The verdict on the times that were kept out of the history, or why there is none."""
    if (data := study.data).anticipated is None or np.isnan(data.anticipated).all():
        return None
    early = ~np.isnan(data.anticipated)
    outcome, treatment = np.where(early, data.anticipated, data.outcome), np.where(early, 1, data.treatment)
    try:
        return decide(*_refit(study, dataclasses.replace(data, outcome=outcome, treatment=treatment), early))
    except (DataError, FitError) as error:
        return str(error)


def campaigns(study: StudyView) -> pd.DataFrame:
    data, treated = study.data, study.data.treatment != 0
    runs = np.flatnonzero(np.diff(data.active, prepend=False, append=False)).reshape(-1, 2)
    time = np.arange(len(data.active))
    windows = (runs[:, :1] <= time) & (time < runs[:, 1:])
    first, last = (
        [data.timeline.label(int(index)) for index in ends] for ends in (runs[:, 0], runs[:, 1] - 1)
    )
    effects: list[Effect | None] = [study.calibrated or study.fit.effect]
    interval = study.verdict.interval
    if len(runs) > 1 or not study.fit._is_on_treated:
        parts = dict(zip(first, treated & windows[..., None], strict=True))
        effects, interval = _effects(study, parts, "The campaign from {}")
    units = [int(treated[window].any(axis=0).sum()) for window in windows]
    overall = pd.DataFrame([frames.columns(x.overall) if x else {} for x in effects], dtype=float).to_dict(
        "list"
    )
    table = {"first": first, "last": last, "times": windows.sum(axis=1), "units": units, **overall}
    return frames.labelled(pd.DataFrame(table, pd.RangeIndex(1, len(runs) + 1, name="campaign")), interval)


def event_study(study: StudyView) -> pd.DataFrame:
    if "event_study" not in study.tables:
        return _from_cohorts(study)
    own = study.to_frame("event_study")
    if not study.calibrated or study.data.ever_treated.all():  # A cohort alone would have no controls.
        return own
    found = _from_cohorts(study)
    if found.attrs["interval"] != "calibrated":
        return own
    # Where the estimate is a zero by construction, the placebos have nothing to add.
    margin = margins.of(found).reindex(own.index).where(margins.of(own) != 0, 0)
    table = own.assign(**about(own["value"], margin, study.level))
    found = found.reindex(own.index)
    table.update(found.loc[np.isclose(found["value"], own["value"]) & (margin > 0), list(frames.FIELDS)])
    for name in own.filter(like="band_"):
        table[name] = own["value"] + ((own[name] - own["value"]) * margin / margins.of(own)).fillna(0)
    return frames.labelled(table, "calibrated")


def _from_cohorts(study: StudyView) -> pd.DataFrame:
    treated = study.data.treatment != 0
    schedules, cohort = np.unique(treated.T, axis=0, return_inverse=True)
    compared = treated & ~(study.data.uncompared & describe(study.method).uses_later_starters(study.method))
    kept = np.unique(cohort.ravel()[compared.any(axis=0)])
    members = cohort.ravel() == kept[:, None]
    whole, interval = study.calibrated or study.fit.effect, study.verdict.interval
    effects: list[Effect | None] = [whole]
    if len(kept) > 1 or not study.fit._is_on_treated:
        # Two schedules may share a start.
        labels = [(study.data.timeline.label(int(x.argmax())), i) for i, x in enumerate(schedules[kept])]
        parts = dict(zip(labels, treated & members[:, None], strict=True))
        effects, interval = _effects(study, parts, "The cohort that starts at {0[0]}")
    points = {i: events.points(study, x) for i, x in enumerate(effects) if x}

    cells = events.by_event(study, members.any(axis=0))
    cells["cohort"] = members.argmax(axis=0)[cells["unit"]]
    cells["mass"] = study.data.unit_weights[cells["unit"]]
    cells = cells.groupby(["event", "time", "cohort"])["mass"].agg(units="size", mass="sum").reset_index()
    cells = cells.join(pd.concat(points), on=["cohort", "time"]).dropna(subset="value")
    correlation = _correlation(cells, whole) if study.fit._is_on_treated else 1.0
    sums = _sums(cells, "event")
    margin = margins.combined(sums["margin"], sums["squares"], correlation)
    frame = pd.DataFrame(about(sums["value"], margin, study.level))
    # Where only one cohort is observed, its estimate stands as it is.
    frame.update(cells.set_index("event").loc[sums.index[sums["cohorts"] == 1]])
    return frames.labelled(frame.assign(units=sums["units"]), interval)


def about(value: Any, margin: Any, level: float) -> dict[str, Any]:
    law = margins.Law(level)
    columns = value, margin / law.critical, value - margin, value + margin, law.p_value(value, margin)
    return dict(zip(frames.FIELDS, columns, strict=True))


def _sums(cells: pd.DataFrame, by: str) -> pd.DataFrame:
    """The cohorts' mean, by size, and the sum and sum of squares of their intervals' half-widths."""
    share = cells["mass"] / cells.groupby(by)["mass"].transform("sum")
    margin = share * margins.of(cells)
    terms = {"value": share * cells["value"], "margin": margin, "squares": margin**2, "units": cells["units"]}
    return pd.DataFrame(terms | {"cohorts": 1}).groupby(cells[by]).sum()


def _correlation(cells: pd.DataFrame, whole: Effect) -> float:
    """Cohorts share controls and shocks. This correlation gives back the study's own intervals."""
    sums = _sums(cells[cells["event"] >= 0], "time").query("cohorts > 1")
    pooled = margins.of(whole.point)[sums.index] ** 2
    found = ((pooled - sums["squares"]) / (sums["margin"] ** 2 - sums["squares"])).median()
    return float(np.clip(found, 0, 1)) if np.isfinite(found) else 1.0
