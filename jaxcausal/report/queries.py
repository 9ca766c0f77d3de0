"""Questions that a fit with a model of the effect answers afterwards, asked by label."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcausal.core import registry
from jaxcausal.core.errors import DataError, listing, option, quoted, warn
from jaxcausal.reading import names
from jaxcausal.reading.arrays import to_numpy
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.options import whole_number
from jaxcausal.reading.precision import double_precision, origin_of, shifted
from jaxcausal.reading.request import as_tuple
from jaxcausal.report import frames
from jaxcausal.report.presenter import presenter_for
from jaxcausal.report.view import StudyView

Grouping = str | Mapping[str, Any]
MAX_GROUPS = 60
MAX_STEPS = 100_000


def ask(study: StudyView, question: str, *arguments: Any, **options: Any) -> Any:
    """Call a method of the fit, in float64."""
    if question not in registry.describe(study.method).questions:
        able = " or ".join(registry.offering(lambda method: question in method.questions).values())
        raise ValueError(f"{type(study.method).__name__} has no model of the effect to ask. Use {able}.")
    with double_precision():
        fit = jax.tree.map(
            lambda leaf: jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf, study.fit
        )
        return shifted(
            to_numpy(getattr(fit, question)(*arguments, **options)), origin_of(study.method, study.data)
        )


def check_steps(steps: Any) -> int:
    return whole_number("The number of steps to forecast", steps, most=MAX_STEPS)


def forecast(
    study: StudyView, steps: int, covariates: Mapping[str, Any] | None, treatment: Any
) -> pd.DataFrame:
    steps = check_steps(steps)

    def over_steps(values: np.ndarray) -> np.ndarray:
        return values[:, None] if values.ndim == 1 else values

    future = {name: over_steps(values) for name, values in _encoded(study.data, covariates or {}).items()}
    treatment = None if treatment is None else over_steps(np.asarray(treatment, float))
    effect = ask(study, "forecast", steps, covariates=future, treatment=treatment)
    series = frames.series(effect, study.data.timeline.following(steps).times, study.data.log)
    return series.drop(columns=["observed", "counterfactual_lower", "counterfactual_upper"])


def cate(study: StudyView, covariates: Mapping[str, Any]) -> pd.DataFrame:
    return frames.series(ask(study, "cate", _encoded(study.data, covariates)), study.times, study.data.log)


def effects_by(study: StudyView, by: Grouping) -> pd.DataFrame:
    groups = masks(study, by)
    rows = [frames.columns(ask(study, "mcate", mask).overall) for mask in groups.values()]
    frame = pd.DataFrame(rows, pd.Index(list(groups), name="group")).astype(float)
    frame.insert(0, "units", [int(mask.sum()) for mask in groups.values()])
    return frame


def group_difference(study: StudyView, by: Grouping, first: Any, second: Any) -> pd.DataFrame:
    groups = masks(study, by)
    both = [list(groups.values())[names.find(name, list(groups), "group")] for name in (first, second)]
    series = frames.series(ask(study, "group_difference", *both), study.times, log=False)
    return series.filter(regex="^(active|point|cumulative|average)")


def masks(study: StudyView, by: Grouping) -> dict[str, np.ndarray]:
    units = study.units
    if isinstance(by, Mapping):
        places = {str(x): [names.find(unit, units, "unit") for unit in as_tuple(by[x])] for x in by}
        return {group: np.isin(np.arange(len(units)), members) for group, members in places.items()}
    column, labels = _unit_labels(study.data, by)
    levels = sorted(set(labels) - {"nan"}, key=names.sort_key)
    if len(levels) > MAX_GROUPS:
        raise DataError(f"{quoted(by)} has {len(levels):,} values, above {MAX_GROUPS}. Group them first.")
    # For a column given as a group, the study's own warnings say this.
    if column not in study.data.groups and (
        problem := presenter_for(study.method).grouping_problem(study, column)
    ):
        warn([problem], stacklevel=4)
    return {level: np.array(labels) == level for level in levels}


def _unit_labels(data: Dataset, by: str) -> tuple[str, list[str]]:
    known = list(dict.fromkeys([*data.groups, *data.covariate_columns]))
    column = known[names.find(by, known, "loaded column", f"Name it in {option('groups')} of the analysis.")]
    if column in data.groups:
        return column, list(data.groups[column])
    levels = data.factors.get(column)
    values = (
        data.covariates[column]
        if levels is None
        else sum(code * data.covariates[f"{column}={level}"] for code, level in enumerate(levels[1:], 1))
    )
    values = np.broadcast_to(values, data.outcome.shape)
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if not np.array_equal(low, high, equal_nan=True):
        raise DataError(f"{quoted(column)} changes over time, so it does not divide the units into groups.")
    return column, [names.tidy(x) if levels is None or np.isnan(x) else levels[int(x)] for x in low]


def _encoded(data: Dataset, covariates: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Covariates as the panel holds them, with the names of levels turned into indicators."""
    encoded: dict[str, np.ndarray] = {}
    for name, given in covariates.items():
        if name in data.factors:
            levels, cells = data.factors[name], np.asarray(given, object)
            codes = np.reshape([names.find(cell, levels, "level") for cell in cells.ravel()], cells.shape)
            encoded |= {f"{name}={level}": 1.0 * (codes == code) for code, level in enumerate(levels[1:], 1)}
            continue
        try:
            encoded[name] = np.asarray(given, float)
        except (TypeError, ValueError):
            text = f" The text covariates are {listing(list(data.factors))}." if data.factors else ""
            raise DataError(f"Covariate {quoted(name)} takes numbers; got {quoted(given)}.{text}") from None
    return encoded
