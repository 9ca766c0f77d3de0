"""Which components the model has, and the parameters that they need."""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcausal.core.method import check_choice, check_count
from jaxcausal.inference.parameters import Params
from jaxcausal.methods.impact.series import Series
from jaxcausal_kernels.statespace import components
from jaxcausal_kernels.statespace.components import Component
from jaxcausal_kernels.statespace.seasons import dummy_season_frame, trigonometric_frame
from jaxcausal_kernels.structured.structural import ModelBatch

_TREND_PARAMETERS = {
    "level": ("level_sd",),
    "linear": ("level_sd", "slope_sd"),
    "stationary_slope": ("level_sd", "slope_sd", "slope_persistence"),
}
_USUAL_HARMONICS = 3


def cycle_name(period: float) -> str:
    return f"cycle_{period:g}"


class Frame(NamedTuple):
    """The part of `ModelBatch` that no parameter changes."""

    loadings: Float[Array, "time state"]
    shock: Float[Array, "time state"] | None
    moving: Bool[Array, " time"]


@dataclasses.dataclass(frozen=True)
class Structure:
    trend: str
    seasons: int  # One means none.
    duration: int
    cycles: tuple[tuple[float, int], ...]  # Each period with its number of harmonics.
    dynamic: bool

    @classmethod
    def checked(
        cls, trend: str, seasons: Any, duration: Any, cycles: Any, harmonics: Any, dynamic: Any
    ) -> "Structure":
        check_choice("trend", trend, tuple(_TREND_PARAMETERS))
        check_choice("dynamic_regression", dynamic, (False, True))
        seasons = 1 if seasons is None else check_count("seasons", seasons, 1)
        duration = check_count("season_duration", duration, 1)
        if duration > 1 and seasons == 1:
            raise ValueError("season_duration needs seasons, the number of seasons in a cycle.")
        periods = np.atleast_1d(() if cycles is None else cycles)
        if (
            periods.ndim > 1
            or periods.dtype.kind not in "iuf"
            or not np.all((periods >= 2) & (periods < np.inf))
        ):
            raise ValueError(
                f"cycles must be periods of at least 2 times, such as (7, 365.25); got {cycles!r}."
            )
        if len(set(map(cycle_name, periods))) < len(periods):
            raise ValueError(f"cycles repeats a period: {cycles!r}.")
        if harmonics is None:
            harmonics = np.minimum(periods // 2, _USUAL_HARMONICS).astype(int)
        elif not len(periods) or np.shape(harmonics) not in ((), (1,), periods.shape):
            raise ValueError(f"harmonics needs cycles, and is one number or one a cycle; got {harmonics!r}.")
        waves = [
            check_count("harmonics", count, 1) for count in np.broadcast_to(harmonics, periods.shape).tolist()
        ]
        if np.any(2 * np.array(waves) > periods):
            raise ValueError(f"harmonics can be at most half the period; got {waves} for {periods.tolist()}.")
        return cls(
            trend, seasons, duration, tuple(zip(map(float, periods), waves, strict=True)), bool(dynamic)
        )

    @property
    def parameters(self) -> tuple[str, ...]:
        return (
            "observation_sd",
            *_TREND_PARAMETERS[self.trend],
            *["seasons_sd"] * (self.seasons > 1),
            *(f"{cycle_name(period)}_sd" for period, _ in self.cycles),
            *["coefficient_sd"] * self.dynamic,
        )

    def trend_component(self, params: Params) -> Component:
        if self.trend == "level":
            return components.level(params["level_sd"], name="trend")
        if self.trend == "linear":
            return components.local_linear_trend(params["level_sd"], params["slope_sd"])
        return components.stationary_slope_trend(
            params["level_sd"], params["slope_sd"], persistence=params["slope_persistence"]
        )

    def static_regressors(self, series: Series) -> int:
        return 0 if self.dynamic else len(series.usable)

    def component(self, params: Params, series: Series) -> Component:
        """Everything but a static regression. The states of a dynamic one come last."""
        trend, regressors = self.trend_component(params), series.regressors
        if self.trend != "level":
            still = jnp.eye(trend.size, dtype=regressors.dtype)
            transition = jnp.where(series.begun[:, None, None], trend.transition, still)
            trend = dataclasses.replace(trend, transition=transition, _layout=None)
        parts = [trend]
        if self.seasons > 1:
            sd, times = params["seasons_sd"], len(regressors)
            parts.append(components.dummy_seasons(self.seasons, sd, duration=self.duration, times=times))
        for period, harmonics in self.cycles:
            parts.append(
                components.trigonometric_seasons(period, harmonics, params[f"{cycle_name(period)}_sd"])
            )
        if self.dynamic:
            parts.append(components.dynamic_regression(regressors, params["coefficient_sd"]))
        return functools.reduce(operator.add, parts)

    def frame(self, series: Series) -> Frame:
        regressors = series.regressors
        times, dtype = len(regressors), regressors.dtype
        trend = self.trend_component(dict.fromkeys(self.parameters, jnp.ones((), dtype)))
        blocks = [jnp.broadcast_to(trend.loadings, (times, trend.size))]
        blocks += [trigonometric_frame(*cycle, times) for cycle in self.cycles] + [regressors] * self.dynamic
        loadings = jnp.concatenate([block.astype(dtype) for block in blocks], axis=1)
        if self.seasons == 1:
            return Frame(loadings, None, series.begun)
        # The seasons come last, because their states have no noises of their own.
        seasons, shock = (x.astype(dtype) for x in dummy_season_frame(self.seasons, self.duration, times))
        return Frame(
            jnp.hstack([loadings, seasons]), jnp.hstack([jnp.zeros_like(loadings), shock]), series.begun
        )

    def lanes(self, frame: Frame, params: Params) -> ModelBatch:
        """The model of `component`, for a vector of values of each parameter."""
        parts = jax.vmap(self.trend_component, out_axes=-1)(params)
        variances = {name: jnp.square(value) for name, value in params.items()}
        rows = list(parts.state_var)
        for period, harmonics in self.cycles:
            rows += [variances[f"{cycle_name(period)}_sd"]] * (2 * harmonics - (2 * harmonics == period))
        if self.dynamic:
            rows += [variances["coefficient_sd"]] * (frame.loadings.shape[1] - len(rows) - (self.seasons - 1))
        trend = None if self.trend == "level" else parts.transition
        return ModelBatch(
            *frame, trend, jnp.stack(rows), variances.get("seasons_sd"), variances["observation_sd"]
        )
