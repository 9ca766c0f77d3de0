"""Effects from draws of every cell's baseline and effect: ratios, links, and Bayesian imputation."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcausal.core import estimate
from jaxcausal.core.effect import Effect, effect_from_draws, running_sum
from jaxcausal.core.estimate import Estimate
from jaxcausal.methods.transfer.contrast import Contrast, is_estimable, observed_mean
from jaxcausal.methods.transfer.design import Design
from jaxcausal.methods.transfer.settings import Model
from jaxcausal_kernels import loops
from jaxcausal_kernels.draws.rows import by_row
from jaxcausal_kernels.linalg.basics import divide, safe_sqrt
from jaxcausal_kernels.linalg.masks import shares_of

_CELLS_AT_ONCE = 2**17  # Of all the draws that an accelerator makes together for one fit.


class CellDraw(NamedTuple):
    """One draw of the regression, the first two in standard units and the noise in the data's."""

    baseline: Float[Array, "time unit"]
    effect: Float[Array, "time unit"]  # Of a unit dose.
    noise_sd: Float[Array, "#time #unit"]


class Sampler(NamedTuple):
    draw: Callable[[Array, PRNGKeyArray], CellDraw]  # From a draw's number and a key.
    draws: int
    noise_df: Array | None = None
    # The number `draws` gives the centre with no noise: the estimate, where heavy tails leave draws no mean.
    has_centre: bool = False


def expected_outcomes(model: Model, design: Design, cells: CellDraw, dose: Array) -> tuple[Array, Array]:
    """Without and with treatment."""
    untreated = design.centre + design.spread * cells.baseline
    return model.mean(untreated), model.mean(untreated + design.spread * dose * cells.effect)


def imputed_outcomes(
    design: Design, sampler: Sampler, cells: CellDraw, expected: tuple[Array, Array], key: PRNGKeyArray
) -> tuple[Array, Array]:
    """Both potential outcomes: as seen where they were, and drawn with noise elsewhere."""
    (times, units), dtype = design.outcome.shape, design.outcome.dtype
    # Single precision is ample for noise, and several times quicker to draw.
    if sampler.noise_df is None:
        normals = by_row(lambda key: jax.random.normal(key, (units, 2), jnp.float32), key, times)
        noise = jnp.moveaxis(normals, 2, 0).astype(dtype)
    else:
        # Bailey's (1994) polar method needs no slow gamma draw.
        uniforms = by_row(
            lambda key: jax.random.uniform(key, (units, 2, 2), jnp.float32, minval=1e-7), key, times
        )
        radius, angle = uniforms.transpose(2, 3, 0, 1).astype(dtype)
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
        gap_sd = safe_sqrt((shown**2 * cells.noise_sd**2 / design.weights).sum(axis=1))
        gap_noise = gap_sd * jax.random.normal(gap_key, gap_sd.shape, dtype)
        gap = jnp.nan_to_num(observed) - counterfactual + gap_noise
        if contrast.kind != "population":
            untreated, treated = imputed_outcomes(design, sampler, cells, expected, noise_key)
        change = treated - untreated
        if contrast.kind == "ratio":
            change = divide(change, untreated, design.present)
            gap = divide(gap, counterfactual, estimable)
        point = jnp.where(active, (contrast.shares * change).sum(axis=1), gap)
        own = jnp.where(own_times > 0, own_times * change, 0).sum(axis=0)
        return point, (contrast.base_shares * untreated).sum(axis=1), counterfactual, own

    centred = sampler.has_centre and contrast.kind != "ratio"
    count = sampler.draws + centred
    lanes = max(_CELLS_AT_ONCE // design.outcome.size, 1)
    drawn = loops.map_in_lanes(one, (jnp.arange(count), jax.random.split(key, count)), most=lanes)
    points, bases, _, units = (x[: sampler.draws] for x in drawn)
    point, base, counterfactual, unit = (x[-1] if centred else x.mean(axis=0) for x in drawn)
    effect = effect_from_draws(jnp.where(estimable, 0, jnp.nan).astype(dtype), -points, active, level=level)
    counted = active & ~jnp.isnan(effect.point.value)
    effect = _with_values(effect, point, counted)
    relative = effect.average
    if contrast.kind != "ratio":
        # A mean of ratios is at the mercy of one small denominator.
        value = _running_ratio(point, base, counted)
        relative = _with_value(_relative(points, bases, counted, level), value)
    counterfactual = jnp.where(contrast.shown.any(axis=1), counterfactual, jnp.nan)
    effect = dataclasses.replace(effect, relative=relative, observed=observed, counterfactual=counterfactual)
    return effect, estimate.masked(
        _with_value(estimate.from_draws(units, level), unit), own_times.any(axis=0)
    )


def _with_value(summary: Estimate, value: Array) -> Estimate:
    return dataclasses.replace(summary, value=jnp.where(jnp.isnan(summary.value), jnp.nan, value))


def _with_values(effect: Effect, point: Array, counted: Array) -> Effect:
    total = running_sum(point, counted)
    average = total / jnp.maximum(jnp.cumsum(counted), 1).astype(total.dtype)
    values = {"point": point, "cumulative": total, "average": average, "overall": average[-1]}
    replaced: dict[str, Any] = {name: _with_value(getattr(effect, name), values[name]) for name in values}
    return dataclasses.replace(effect, **replaced)


def _running_ratio(points: Array, bases: Array, counted: Array) -> Array:
    base = running_sum(bases, counted)
    return divide(running_sum(points, counted), jnp.abs(base), base != 0)


def _relative(points: Array, bases: Array, counted: Array, level: Array) -> Estimate:
    base = running_sum(bases, counted)
    crossings = jnp.minimum((base <= 0).mean(axis=0), (base >= 0).mean(axis=0))
    defined = (2 * crossings < 1 - level) | (jnp.cumsum(counted) == 0)
    return estimate.masked(estimate.from_draws(_running_ratio(points, bases, counted), level), defined)
