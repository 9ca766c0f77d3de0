"""Tables are analysed in float64. For a device that has none, a large outcome is centred first."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np

from jaxcausal.core.effect import Effect
from jaxcausal.core.method import Method
from jaxcausal.core.registry import describe
from jaxcausal.reading.dataset import Dataset
from jaxcausal_kernels.platforms import default_platform

# Levels, in standard deviations of the outcome. One that is left still dwarfs the movements, as the true one
# does, so a method that takes logarithms or compares the units' sizes sees much the same data.
_LARGE_LEVEL, _LEVEL_LEFT = 1000, 100
_COARSE = 0.01  # Rounding, as a share of the outcome's typical step.


def has_float64() -> bool:
    return default_platform() in ("cpu", "gpu")


def double_precision() -> contextlib.AbstractContextManager[Any]:
    """float64 for this block and this thread only, where the device has it."""
    return jax.enable_x64(has_float64())


def origin_of(method: Method, data: Dataset) -> float:
    """What is subtracted from the outcome before it is rounded. Nothing can be if the effect is a ratio."""
    description = describe(method)
    is_ratio = description.estimand_of(method) == "sarte" or (
        description.log and getattr(method, description.log)
    )
    if has_float64() or is_ratio:
        return 0.0
    seen = data.outcome[np.isfinite(data.outcome)]
    if not seen.size or abs(seen.mean()) <= _LARGE_LEVEL * seen.std():
        return 0.0
    return float(seen.mean() - np.sign(seen.mean()) * _LEVEL_LEFT * seen.std())


def shifted(result: Any, amount: float) -> Any:
    """A NumPy result, with each `Effect` in it as it would be for outcomes higher by `amount`."""

    def shift(effect: Any) -> Any:
        if not isinstance(effect, Effect):
            return effect
        paths = {x: np.asarray(getattr(effect, x), float) + amount for x in ("observed", "counterfactual")}
        counted = effect.active & ~np.isnan(effect.point.value)
        old, new = (
            np.abs(np.where(counted, x, 0).cumsum(axis=-1))
            for x in (effect.counterfactual, paths["counterfactual"])
        )
        ratio = np.divide(old, new, out=np.ones_like(new), where=new > 0)
        shares = {x: ratio * getattr(effect.relative, x) for x in ("value", "sd", "lower", "upper")}
        return dataclasses.replace(effect, relative=dataclasses.replace(effect.relative, **shares), **paths)

    return jax.tree.map(shift, result, is_leaf=lambda x: isinstance(x, Effect)) if amount else result


def with_precision_notices(method: Method, data: Dataset) -> Dataset:
    if has_float64():
        return data
    notice = "This device has no float64, so the fit is in float32, with seven digits."
    origin = origin_of(method, data)
    if origin:
        notice += (
            f" The outcome was centred first, by subtracting {origin:,.10g}. Effects and counterfactuals are "
            "in its own units, but the fit's parameters describe the centred outcome."
        )
    steps = np.abs(np.diff(data.outcome, axis=0))
    rounding = np.finfo(np.float32).eps * np.nanmax(np.abs(data.outcome - origin), initial=0)
    if (steps > 0).any() and rounding > _COARSE * np.median(steps[steps > 0]):
        notice += " Rounding blurs the outcome's movements. Set JAX_PLATFORMS=cpu to have float64."
    return data.with_notices(notice)
