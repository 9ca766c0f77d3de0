"""A study's verdict: whose effect is told, on what scale, and with which interval."""

import dataclasses
from typing import Any

import numpy as np

from jaxcausal.checks.calibration.pooling import Calibration, estimated_cells
from jaxcausal.core.effect import Effect
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.method import Method, level_of
from jaxcausal.core.registry import describe
from jaxcausal.core.verdict import Quantity, Verdict
from jaxcausal.reading.dataset import Dataset
from jaxcausal.study import margins, spend

_ROUNDS = 100  # Of fitting the cells' effects to the times' and the units' means in turn.


def decide(method: Method, fit: Any, data: Dataset, calibration: Calibration | None) -> Verdict:
    """Without a `calibration`, the intervals are those of the fit."""
    level, times = level_of(method), fit.effect.active & ~np.isnan(fit._on_treated)
    cells = estimated_cells((data.treatment != 0) & ~np.isnan(data.outcome), times, fit.unit_effects.value)
    law = margins.Law(level, *((float(calibration.df), int(calibration.placebos)) if calibration else ()))
    count = int(cells.sum())
    mass = cells * data.unit_weights * (count / np.sum(cells * data.unit_weights))
    mean = _cell_average(method, fit, mass, calibration, law)
    if data.log:
        observed = float(np.exp(data.outcome[cells]) @ mass[cells])
        ratio = _log_ratio(mean, _cell_effects(method, fit, data, cells), data, mass, calibration or fit, law)
        total = _mapped(ratio, lambda x: -observed * np.expm1(-x))
    else:
        observed, total = float(np.sum(data.outcome[cells] * mass[cells])), _mapped(mean, lambda x: count * x)
    change = None if data.cost is None else spend.change(data, cells, level)
    return Verdict(
        average=_mapped(total, lambda x: x / count),
        total=total,
        relative=_mapped(ratio, np.expm1) if data.log else _share(total, observed),
        return_on_spend=change and spend.return_on(total, change),
        interval="calibrated" if calibration or describe(method).calibrated else "model",
        level=level,
        cells=count,
        times=int(cells.any(axis=1).sum()),
        observed=observed,
        expected=observed - total.value,
        spend=None if data.cost is None else float(data.cost[cells].sum()),
        spend_change=change and change.value,
    )


def _quantity(estimate: Estimate) -> Quantity:
    return Quantity(*(float(getattr(estimate, field.name)) for field in dataclasses.fields(Quantity)))


def _mapped(quantity: Quantity, function: Any) -> Quantity:
    """Through a monotone function that keeps zero."""
    with np.errstate(over="ignore"):
        value, *bounds = function(np.array([quantity.value, quantity.lower, quantity.upper])).tolist()
    return Quantity(value, min(bounds), max(bounds), quantity.p_value)


def _share(total: Quantity, observed: float) -> Quantity:
    if np.isinf(total.upper) and observed != total.value:
        return dataclasses.replace(total, value=total.value / abs(observed - total.value))
    if total.lower <= observed <= total.upper:
        return Quantity(*[np.nan] * 4)
    return _mapped(total, lambda x: x / np.abs(observed - x))


def _cell_average(
    method: Method, fit: Any, mass: np.ndarray, calibration: Calibration | None, law: margins.Law
) -> Quantity:
    """On the analysis's scale. If nothing holds its interval, that of the mean over times is reweighted."""
    if (held := calibration.cell_average if calibration else fit._cell_average) is not None:
        return _quantity(held)
    effect: Effect = (calibration or fit).effect
    counts, counted = mass.sum(axis=1), np.asarray(effect.active & ~np.isnan(effect.point.value))
    each, overall = margins.of(effect.point)[counted], _quantity(effect.overall)
    equal, weights = np.full(len(each), 1 / len(each)), counts[counted] / counts.sum()
    correlation = margins.correlation(equal * each, margins.of(overall))
    factor = margins.ratio(weights * each, equal * each, correlation)
    if describe(method).estimand_of(method) == "sarte":  # Its intervals are shares of the counterfactual.
        factor *= np.nanmean(np.abs(effect.counterfactual[counted]))
    return law.moved(overall, float(counts @ np.nan_to_num(fit._on_treated) / counts.sum()), factor)


def _cell_effects(method: Method, fit: Any, data: Dataset, cells: np.ndarray) -> np.ndarray:
    """A time's part plus a unit's, whose means over each time and each unit are the method's.

    Some methods estimate only the treated units' mean, or one effect for all. Those units then differ as
    their outcomes do, against their own history and the controls.
    """
    by_unit, inner = fit.unit_effects.value, describe(method).wrapped or describe(method)
    if inner.questions or np.isnan(by_unit).all():
        seen = ~np.isnan(data.outcome)
        history = seen & ~np.maximum.accumulate(data.treatment != 0)
        moved = data.outcome - _mean(data.outcome, seen & (np.arange(len(seen)) < data.history)[:, None], 0)
        apart = data.outcome - _mean(moved, seen & ~data.ever_treated, 1)
        by_unit = (_mean(apart, cells, 0) - _mean(apart, history, 0)) * history.any(axis=0)
    units = cells.any(axis=0)
    kept, by_unit, effects = cells[:, units], np.ravel(by_unit)[units], np.zeros(cells.shape)
    found = np.zeros(kept.shape)
    for _ in range(_ROUNDS):
        found = found + by_unit - _mean(found, kept, 0)
        found = found + fit._on_treated[:, None] - _mean(found, kept * data.unit_weights[units], 1)
    effects[:, units] = found
    return effects


def _mean(values: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    """Zero where there is no weight."""
    total = weights.sum(axis, keepdims=True)
    return np.sum(values * weights, axis, where=weights > 0, keepdims=True) / np.where(total > 0, total, 1)


def _log_ratio(
    mean: Quantity, effects: np.ndarray, data: Dataset, mass: np.ndarray, source: Any, law: margins.Law
) -> Quantity:
    """The logarithm of the observed total over the expected one, in whose error a large unit counts more."""
    cells, units = mass > 0, mass.any(axis=0)
    expected = np.sum(mass * np.exp(data.outcome - effects, where=cells, out=np.zeros(cells.shape)), 0)[units]
    each = margins.of(source.unit_effects)[units]
    is_known = (np.isfinite(each) & (each > 0)).all()
    each = each if is_known else np.ones_like(each)
    by_size, by_cells = (x / x.sum() for x in (expected, mass.sum(axis=0)[units]))
    # The units' own errors average out, but that of the controls is shared.
    correlation = 1 / (1 + max(np.sum(~data.ever_treated), 1))
    factor = margins.ratio(by_size * each, by_cells * each, correlation)
    if isinstance(source, Calibration) and units.sum() > 1 and is_known:
        # The mean's interval is wider where the units disagree, which matters less if one outweighs all.
        widening = max(
            margins.of(mean) / margins.combined(by_cells @ each, by_cells**2 @ each**2, correlation), 1
        )
        evenness = min((1 / (by_size @ by_size) - 1) / (1 / (by_cells @ by_cells) - 1), 1)
        factor *= evenness + (1 - evenness) / widening
    return law.moved(mean, float(np.log(np.exp(data.outcome[cells]) @ mass[cells] / expected.sum())), factor)
