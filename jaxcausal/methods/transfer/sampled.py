"""Effects from draws of every cell's baseline and effect: ratios, links, and Bayesian imputation."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcausal import estimate
from jaxcausal.effect import Effect, effect_from_draws, running_sum
from jaxcausal.estimate import Estimate
from jaxcausal.methods.transfer.contrast import Contrast, is_estimable, observed_mean, shares_of
from jaxcausal.methods.transfer.design import Design
from jaxcausal.methods.transfer.settings import Model
from jaxcausal_kernels.linalg import divide


class CellDraw(NamedTuple):
    """One draw of the regression, the first two in standard units and the noise in the data's."""

    baseline: Float[Array, "time unit"]
    effect: Float[Array, "time unit"]  # Of a unit dose.
    noise_sd: Float[Array, "#time #unit"]


class Sampler(NamedTuple):
    draw: Callable[[Array, PRNGKeyArray], CellDraw]  # From a draw's number and a key.
    draws: int
    noise_df: Array | None = None


def expected_outcomes(model: Model, design: Design, cells: CellDraw, dose: Array) -> tuple[Array, Array]:
    """Without and with treatment."""
    untreated = design.centre + design.spread * cells.baseline
    return model.mean(untreated), model.mean(untreated + design.spread * dose * cells.effect)


def imputed_outcomes(
    design: Design, sampler: Sampler, cells: CellDraw, expected: tuple[Array, Array], key: PRNGKeyArray
) -> tuple[Array, Array]:
    """Both potential outcomes: as seen where they were, and drawn with noise elsewhere."""
    shape, dtype = (2, *design.outcome.shape), design.outcome.dtype
    # Single precision is ample for noise, and several times quicker to draw.
    if sampler.noise_df is None:
        noise = jax.random.normal(key, shape, jnp.float32).astype(dtype)
    else:
        # Bailey's (1994) polar method needs no slow gamma draw.
        radius, angle = jax.random.uniform(key, (2, *shape), jnp.float32, minval=1e-7).astype(dtype)
        df = jnp.asarray(sampler.noise_df, dtype)
        noise = jnp.sqrt(df * jnp.expm1(-2 / df * jnp.log(radius))) * jnp.cos(2 * jnp.pi * angle)
    drawn = jnp.stack(expected) + noise * cells.noise_sd / jnp.sqrt(design.weights)
    treated = design.columns.dose != 0
    known = design.seen & jnp.stack([~treated, treated])
    untreated, with_treatment = jnp.where(known, jnp.nan_to_num(design.outcome), drawn)
    return untreated, with_treatment


def summarise_draws(
    model: Model, design: Design, contrast: Contrast, sampler: Sampler, key: PRNGKeyArray, level: Array
) -> tuple[Effect, Estimate]:
    """The effect and each unit's."""
    dtype, active = design.outcome.dtype, contrast.active
    shown = shares_of(contrast.shown, dtype)
    own_times = shares_of((design.present & (design.columns.dose != 0)).T, dtype).T
    observed, estimable = observed_mean(design, contrast), is_estimable(design, contrast)

    def one(inputs: tuple[Array, PRNGKeyArray]) -> tuple[Array, ...]:
        cell_key, noise_key, gap_key = jax.random.split(inputs[1], 3)
        cells = sampler.draw(inputs[0], cell_key)
        untreated, treated = expected = expected_outcomes(model, design, cells, contrast.dose)
        counterfactual = (shown * untreated).sum(axis=1)
        gap_sd = jnp.sqrt((shown**2 * cells.noise_sd**2 / design.weights).sum(axis=1))
        gap = (
            jnp.nan_to_num(observed)
            - counterfactual
            + gap_sd * jax.random.normal(gap_key, gap_sd.shape, dtype)
        )
        if contrast.kind != "population":
            untreated, treated = imputed_outcomes(design, sampler, cells, expected, noise_key)
        change = treated - untreated
        if contrast.kind == "ratio":
            change = divide(change, untreated, design.present)
            gap = divide(gap, counterfactual, estimable)
        point = jnp.where(active, (contrast.shares * change).sum(axis=1), gap)
        own = jnp.where(own_times > 0, own_times * change, 0).sum(axis=0)
        return point, (contrast.base_shares * untreated).sum(axis=1), counterfactual, own

    inputs = jnp.arange(sampler.draws), jax.random.split(key, sampler.draws)
    points, bases, counterfactuals, units = lax.map(one, inputs)
    effect = effect_from_draws(jnp.where(estimable, 0, jnp.nan).astype(dtype), -points, active, level=level)
    relative = effect.average
    if contrast.kind != "ratio":
        relative = _relative(points, bases, active & ~jnp.isnan(effect.point.value), level)
    counterfactual = jnp.where(contrast.shown.any(axis=1), counterfactuals.mean(axis=0), jnp.nan)
    effect = dataclasses.replace(effect, relative=relative, observed=observed, counterfactual=counterfactual)
    return effect, estimate.masked(estimate.from_draws(units, level), own_times.any(axis=0))


def _relative(points: Array, bases: Array, counted: Array, level: Array) -> Estimate:
    change, base = running_sum(points, counted), running_sum(bases, counted)
    relative = estimate.from_draws(divide(change, jnp.abs(base), base != 0), level)
    crossings = jnp.minimum((base <= 0).mean(axis=0), (base >= 0).mean(axis=0))
    # A mean of ratios is at the mercy of one small denominator.
    value = divide(change.mean(axis=0), jnp.abs(base.mean(axis=0)), base.mean(axis=0) != 0)
    defined = (2 * crossings < 1 - level) | (jnp.cumsum(counted) == 0)
    return estimate.masked(dataclasses.replace(relative, value=value), defined)
