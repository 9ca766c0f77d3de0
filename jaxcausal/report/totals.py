"""The effect summed over every treated unit and time, and the return on what was spent there."""

from typing import Any, NamedTuple

import numpy as np

from jaxcausal.core.registry import describe
from jaxcausal.report import calibration, formats
from jaxcausal.report.view import StudyView


class Totals(NamedTuple):
    """In the outcome's own units, over the treated cells that have an outcome and an estimate."""

    observed: float
    value: float
    lower: float
    upper: float
    spend: float | None

    @property
    def expected(self) -> float:
        return self.observed - self.value

    @property
    def per_spend(self) -> list[float] | None:
        return [x / self.spend for x in (self.value, self.lower, self.upper)] if self.spend else None


def totals_of(study: StudyView) -> Totals | None:
    """The interval is that of the average effect, applied to every cell. A mean of ratios has no total."""
    data = study.data
    effect = calibration.verdict(study)
    estimand = describe(study.method).estimand_of(study.method)
    if estimand == "sarte":
        return None
    cells = (data.treatment != 0) & ~np.isnan(data.outcome) & ~np.isnan(effect.point.value)[:, None]
    effects = np.broadcast_to(effect.point.value[:, None], cells.shape)
    if estimand != "att" and not np.isnan(own := study.fit.unit_effects.value)[cells.any(axis=0)].any():
        effects = np.broadcast_to(
            own, cells.shape
        )  # The average unit's effect need not be the treated ones'.
    margins = (
        np.array([effect.overall.value, effect.overall.lower, effect.overall.upper]) - effect.overall.value
    )
    outcome, spend = data.outcome[cells], None if data.cost is None else float(data.cost[cells].sum())
    if not data.log:
        return Totals._make(
            [float(outcome.sum()), *(effects[cells].sum() + cells.sum() * margins).tolist(), spend]
        )
    observed, expected = np.exp(outcome).sum(), np.exp(outcome - effects[cells]).sum()
    with np.errstate(over="ignore"):
        return Totals._make([float(observed), *(observed - expected * np.exp(-margins)).tolist(), spend])


def interval(lower: float, upper: float, study: StudyView) -> str:
    return f"{formats.level(study.level)} interval {formats.number(lower, 3)} to {formats.number(upper, 3)}"


def sentences(study: StudyView) -> list[str]:
    totals, found = totals_of(study), []
    if totals and (count := int(study.data.ever_treated.sum())) > 1:
        found.append(
            f"Over all {count:,} treated units the total is {formats.number(totals.value)} "
            f"({interval(totals.lower, totals.upper, study)})."
        )
    if totals and totals.spend and totals.per_spend:
        value, *bounds = totals.per_spend
        found.append(
            f"For a spend of {formats.number(totals.spend)}, the return on each unit spent is "
            f"{formats.number(value, 3)} ({interval(bounds[0], bounds[1], study)})."
        )
    elif study.data.cost is not None:
        found.append(
            "There is no return on spend, as "
            + ("nothing was spent under treatment." if totals else "a mean of ratios has no total.")
        )
    return found


def as_dict(study: StudyView) -> dict[str, Any]:
    if not (totals := totals_of(study)):
        return {"total": None, "return_on_spend": None}
    returns = totals.per_spend and dict(zip(("value", "lower", "upper"), totals.per_spend, strict=True))
    own = {name: getattr(totals, name) for name in ("value", "lower", "upper", "observed", "expected")}
    return {"total": own, "return_on_spend": returns and returns | {"spend": totals.spend}}
