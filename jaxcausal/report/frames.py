"""Effects as labelled frames."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core.effect import Effect
from jaxcausal.core.estimate import Estimate

FIELDS = ("value", "sd", "lower", "upper", "p_value")


def columns(estimate: Estimate, index: Any = ...) -> dict[str, np.ndarray]:
    return {field: np.asarray(getattr(estimate, field))[index] for field in FIELDS}


def relative(effect: Effect, log: bool) -> Estimate:
    """On a log scale a ratio of sums means nothing; the change of the geometric mean takes its place."""
    if not log:
        return effect.relative
    value, sd, lower, upper, p_value = columns(effect.average).values()
    with np.errstate(over="ignore", invalid="ignore"):
        parts: Any = (np.expm1(value), np.exp(value) * sd, np.expm1(lower), np.expm1(upper), p_value)
    return Estimate(*parts)


def totals(effect: Effect, log: bool) -> pd.DataFrame:
    """The three headline estimates. Running quantities hold their value after the last treated time."""
    rows = [columns(effect.overall), columns(effect.cumulative, -1), columns(relative(effect, log), -1)]
    return pd.DataFrame(rows, pd.Index(["overall", "cumulative", "relative"], name="effect")).astype(float)


def series(effect: Effect, times: pd.Index, log: bool) -> pd.DataFrame:
    point = columns(effect.point)
    counterfactual = np.asarray(effect.counterfactual)
    # An estimand over other units than those shown has an interval that is not the counterfactual's.
    active = np.asarray(effect.active)
    differs = np.abs(effect.observed - counterfactual - point["value"]) > 1e-3 * (
        point["upper"] - point["lower"]
    )
    observed = np.where(active & differs[active].any(), np.nan, counterfactual + point["value"])
    table = {
        "active": active,
        "observed": np.asarray(effect.observed),
        "counterfactual": counterfactual,
        "counterfactual_lower": observed - point["upper"],
        "counterfactual_upper": observed - point["lower"],
    }
    estimates = {
        "point": effect.point,
        "cumulative": effect.cumulative,
        "average": effect.average,
        "relative": relative(effect, log),
    }
    for name, estimate in estimates.items():
        table |= {
            name if field == "value" else f"{name}_{field}": x for field, x in columns(estimate).items()
        }
    return pd.DataFrame(table, index=times.rename("time"))


def labelled(frame: pd.DataFrame, interval: str) -> pd.DataFrame:
    """A copy that says whose intervals it holds, if it has any: "calibrated" or "model"."""
    frame = frame.copy()
    frame.attrs = {"interval": interval} if any(str(name).endswith("lower") for name in frame) else {}
    return frame


def by_label(estimate: Estimate, labels: Iterable[Any], name: str) -> pd.DataFrame:
    """A row for each label that has an estimate."""
    frame = pd.DataFrame(columns(estimate), pd.Index(list(labels), name=name))
    return frame[frame["value"].notna()]
