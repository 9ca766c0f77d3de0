"""From draws of the parameters to the counterfactual and its parts, whichever sampler drew them."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, UInt32

from jaxcausal.core import estimate
from jaxcausal.core.effect import Effect, effect_from_steps
from jaxcausal.inference.parameters import Params
from jaxcausal.methods.impact.series import Series
from jaxcausal.methods.impact.structure import Structure
from jaxcausal_kernels.draws import noise
from jaxcausal_kernels.linalg.products import weighted_sum
from jaxcausal_kernels.statespace.smoothing import kalman_smoother
from jaxcausal_kernels.structured.structural import States, one_step_forecasts, simulator

_FILTERED_DRAWS = 128  # The noise is integrated out of forecasts one step ahead, so they need few draws.


class Draws(NamedTuple):
    """Joint draws from the posterior, on the standardised scale."""

    params: Params
    coefficients: Float[Array, "regressor draw"]  # Static ones; dynamic ones are states.
    states: Float[Array, "state draw"]  # At `series.start`, in the frame of `Structure.lanes`.


def filter_draws(
    series: Series, structure: Structure, params: Params, coefficients: Float[Array, "regressor draw"]
) -> tuple[Float[Array, " time"], Float[Array, " time"], States]:
    """The mean and variance one step ahead over these draws, and each one's states at `series.start`."""
    model = structure.lanes(structure.frame(series), params)
    return one_step_forecasts(model, series.outcome, partial(_regression, series, coefficients), series.start)


def _forecast_fitted_times(series: Series, structure: Structure, draws: Draws) -> tuple[Array, Array]:
    """The mean and variance of each outcome before `series.start`, given the earlier ones."""
    count = draws.states.shape[1]
    size = min(count, _FILTERED_DRAWS)
    spaced = jnp.array([i * count // size for i in range(size)])
    params, coefficients = jax.tree.map(lambda x: x[..., spaced], (draws.params, draws.coefficients))
    return filter_draws(series, structure, params, coefficients)[:2]


def path_step(series: Series, structure: Structure, draws: Draws, seed: UInt32[Array, " 2"]) -> Callable:
    """A step from the states at a time to the next, and to draws of its outcome without treatment."""
    model = structure.lanes(structure.frame(series), draws.params)
    simulate = simulator(model, lambda t, rows: noise.normals(seed, t, rows, draws.states.shape[1]))

    def step(states: Float[Array, "state draw"], t: Array) -> tuple[Array, Float[Array, " draw"]]:
        states, values = simulate(states, t)
        origin = jnp.where(series.predictable[t], series.origin, jnp.nan)
        return states, origin + series.scale * (values + _regression(series, draws.coefficients, t))

    return step


def estimate_effect(
    series: Series, structure: Structure, draws: Draws, seed: UInt32[Array, " 2"], level: ArrayLike
) -> tuple[Effect, Float[Array, " draw"]]:
    """The effect, and each draw's cumulative effect."""
    step = path_step(series, structure, draws, seed)
    effect, totals = effect_from_steps(
        series.observed, step, draws.states, series.active, level=level, first=series.start
    )
    mean, variance = _forecast_fitted_times(series, structure, draws)
    mean = jnp.where(series.predictable, mean, jnp.nan)
    gaps = estimate.from_moments((series.observed - series.origin) / series.scale - mean, variance, level)
    point, counterfactual = jax.tree.map(
        partial(jnp.where, jnp.arange(len(mean)) < series.start),
        (estimate.scaled(gaps, series.scale), series.origin + series.scale * mean),
        (effect.point, effect.counterfactual),
    )
    return dataclasses.replace(effect, point=point, counterfactual=counterfactual), totals


def _regression(series: Series, coefficients: Float[Array, "regressor draw"], t: Array) -> Array:
    return weighted_sum(series.regressors[t, : len(coefficients)], coefficients)


def decompose(
    series: Series, structure: Structure, params: Params, coefficients: Float[Array, " regressor"]
) -> tuple[dict[str, Float[Array, " time"]], Float[Array, " state"], Float[Array, " state"]]:
    """Each component's contribution at these parameters, and the last states' means and variances."""
    component = structure.component(params, series)
    regression = series.regressors[:, : len(coefficients)] @ coefficients
    model = component.state_space(params["observation_sd"], initial_sd=1.0, offset=regression)
    smoothed = kalman_smoother(model, series.outcome[:, None])
    parts = {"regression": regression} | component.contributions(smoothed.mean)
    parts = {name: series.scale * part for name, part in parts.items()}
    parts["trend"] += series.origin
    parts["regression"] = jnp.where(series.predictable, parts["regression"], jnp.nan)
    return parts, smoothed.mean[series.start - 1], jnp.diagonal(smoothed.cov[series.start - 1])
