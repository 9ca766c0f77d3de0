"""One wave's forecast: several ways to use the controls, weighted by their forecasts of the past."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcausal.methods.auto import controls, seasons, smoothing
from jaxcausal.methods.auto.controls import Recipe
from jaxcausal.methods.auto.covariates import ROUNDING, Pooled, pooled
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.masks import masked_mean, shares_of, weighted_mean

RECIPES = {
    "proportional levels": (1, 0, 2, 0.001),
    "proportional changes": (1, 1, 2, 0.001),
    "additive": (0, 0.3, 2, 0.001),
    "close fit": (1, 0.3, 0.1, 0.3),
}
# A recipe's weight falls with this power of its loss. Close rivals are averaged, which beats choosing one.
_SHARPNESS = 3


class Choices(NamedTuple):
    """What a blend used. With several starts these are means over the waves, by their treated cells.

    Attributes:
        recipes, errors: The weight of each way to use the controls, and its error in forecasting the history,
            penalised for what was fitted to it.
        season: The share of the seasonal pattern that is kept.
        smoothers: The weights of the smoothers that forecast what the controls leave.
        weights, coefficients: Of the donors, and of the covariates.
    """

    recipes: Float[Array, " recipe"]
    errors: Float[Array, " recipe"]
    season: Float[Array, ""]
    smoothers: Float[Array, "trend rate"]
    weights: Float[Array, " unit"]
    coefficients: Float[Array, " covariate"]


class Cohort(NamedTuple):
    """The units of one wave, and their donors. `table` is less each unit's earlier mean."""

    table: Float[Array, "time unit"]
    seen: Bool[Array, "time unit"]
    sizes: Float[Array, " unit"]
    members: Bool[Array, " unit"]
    weights: Float[Array, " unit"]  # Zero but for the members.
    donors: Bool[Array, " unit"]
    covariates: list[Float[Array, "time #unit"]]
    training: Bool[Array, " time"]
    period: Int[Array, ""]
    horizon: Int[Array, ""]
    trend_odds: Float[Array, ""]


def centred_on(values: Float[Array, "time ..."], mask: Bool[Array, "time ..."]) -> Float[Array, "time ..."]:
    """Less the mean over the mask. A constant becomes exactly zero, so that its rounding is never fitted."""
    values = values - jnp.nan_to_num(jnp.where(mask, values, -jnp.inf).max(axis=0), neginf=0)
    return values - masked_mean(values, mask, 0)


def _regressors(cohort: Cohort, seen: Array, sizes: Array, shares: Array, donors: Array) -> tuple[Array, ...]:
    """The covariates as (time, covariate); each cell's, filled as the outcomes are; and what that missed.

    One that differs between units enters as the cohort's less the donors', whose outcomes hold its effect
    too.
    """
    columns, cells = [], []
    for values in cohort.covariates:
        known = ~jnp.isnan(values)
        if values.shape[1] == 1:
            centred = jnp.where(known, centred_on(values, known & cohort.training[:, None]), 0)
            columns.append(centred[:, 0] / weighted_mean(sizes, cohort.weights))
            cells.append(jnp.zeros((2, *seen.shape), values.dtype))
            continue
        own = jnp.where(known, centred_on(values, known & seen & cohort.training[:, None]), 0) / sizes
        filled = controls.filled(own, seen)
        ours, theirs = filled @ shares, masked_mean(filled, donors[None], 1)
        rounding = ROUNDING * jnp.finfo(own.dtype).eps * jnp.abs(ours).max()
        columns.append(jnp.where(jnp.abs(ours - theirs) > rounding, ours - theirs, 0))
        cells.append(jnp.stack([filled, own - filled]))
    if not columns:
        return cohort.table[:, :0], *jnp.zeros((2, *seen.shape, 0), sizes.dtype)
    return jnp.stack(columns, axis=-1), *jnp.stack(cells, axis=-1)


def _pooled(cohort: Cohort, seen: Array, sizes: Array, size: Array) -> Pooled:
    """For the covariates that differ between units."""
    blank = jnp.zeros(len(cohort.covariates), sizes.dtype)
    places = jnp.array([index for index, x in enumerate(cohort.covariates) if x.shape[1] > 1], int)
    if not len(places):
        return Pooled(jnp.zeros_like(cohort.table), blank, blank + jnp.inf)
    values = jnp.stack([x for x in cohort.covariates if x.shape[1] > 1], axis=-1)
    known = ~jnp.isnan(values)
    values = jnp.where(known, centred_on(values, known & (seen & cohort.training[:, None])[..., None]), 0)
    found = pooled(cohort.table / sizes, seen & known.all(axis=-1), values, sizes, size)
    return Pooled(
        found.explained,
        blank.at[places].set(found.coefficients),
        (blank + jnp.inf).at[places].set(found.variances),
    )


class _Scaled(NamedTuple):
    """A wave's data in shares of each unit's size, or as they are. The recipes of one kind share it."""

    sizes: Float[Array, " unit"]
    size: Float[Array, ""]
    donors: Bool[Array, " unit"]
    seen: Bool[Array, "time unit"]
    common: Pooled
    table: Float[Array, "time unit"]
    shares: Float[Array, " unit"]
    target: Float[Array, " time"]
    covariates: Float[Array, "time covariate"]
    by_unit: Float[Array, "time unit covariate"]
    corrections: Float[Array, "time unit covariate"]


def _filled(seen: Array, table: Array) -> Array:
    return controls.filled(table, seen)


def _scaled(cohort: Cohort, is_proportional: Bool[Array, ""]) -> _Scaled:
    by_size = is_proportional & (cohort.sizes > 0)
    sizes = jnp.where(by_size, cohort.sizes, 1)
    donors = cohort.donors & (by_size | ~is_proportional)
    seen = cohort.seen & (donors | cohort.members)
    size = weighted_mean(sizes, cohort.weights)
    common = _pooled(cohort, seen, sizes, size)
    needed = (donors & (seen & donors).any(axis=1, keepdims=True)) | (
        cohort.members & cohort.training[:, None]
    )
    table = jnp.where(seen, cohort.table * (1 / sizes) - common.explained, 0)
    table = loops.update_if(_filled, (needed & ~seen).any(), seen, table)
    shares = cohort.weights * sizes / (cohort.weights @ sizes)
    regressors = _regressors(cohort, seen, sizes, shares, donors)
    return _Scaled(sizes, size, donors, seen, common, table, shares, table @ shares, *regressors)


class _Followed(NamedTuple):
    """One recipe's forecast of the wave's mean. The counterfactual is linear in it."""

    weight: Float[Array, ""]
    path: Float[Array, " time"]
    rates: Float[Array, " rate"]  # The smoothers' weights.
    coefficients: Float[Array, " covariate"]
    loadings: Float[Array, "time covariate"]  # Of the coefficients' error.


class _Regressed(NamedTuple):
    """What a recipe's regression leaves to its season and its smoothers."""

    target: Float[Array, " time"]
    size: Float[Array, ""]
    found: controls.Regression  # With its weights in the outcome's terms.
    coefficients: Float[Array, " covariate"]  # The pooled ones too.
    loadings: Float[Array, "time covariate"]


def _regress(cohort: Cohort, kinds: _Scaled, recipe: Recipe) -> _Regressed:
    data, training = jax.tree.map(lambda x: x[recipe.proportional.astype(int)], kinds), cohort.training
    found = controls.regress(
        data.target, data.table, data.donors, data.covariates, data.common.variances, training, recipe
    )
    if cohort.covariates:  # The donors' come off with the weights that their outcomes were given.
        reweighted = shares_of(data.donors[None], data.size.dtype)[0] - found.weights
        found = found._replace(fitted=found.fitted + data.by_unit @ found.coefficients @ reweighted)
    moved = centred_on(data.covariates, training[:, None]) + data.shares @ data.corrections
    found = found._replace(weights=found.weights * data.size / data.sizes)
    coefficients = data.common.coefficients + found.coefficients
    return _Regressed(data.target, data.size, found, coefficients, data.size * moved @ found.root)


def _follow(cohort: Cohort, regressed: _Regressed) -> tuple[_Followed, Array, Choices]:
    """With the recipe's loss."""
    (target, size, found, coefficients, loadings), training = regressed, cohort.training
    season, kept = seasons.seasonal_pattern(target - found.fitted, training, cohort.period)
    left, is_alone = target - found.fitted - season, ~cohort.donors.any()
    rest = smoothing.forecast(left, training, cohort.horizon, is_alone, cohort.trend_odds)
    # Generalised cross-validation, as the coefficients were fitted to the history that scores them. Its
    # usual square is squared, because errors that persist leave fewer independent times.
    spare = 1 - (found.df + kept * (cohort.period - 1)) / jnp.maximum(training.sum(dtype=kept.dtype), 1)
    loss = rest.loss * size**2 / jnp.maximum(spare, 0.05) ** 4
    path, rates = found.fitted + season + rest.path, rest.weights.sum(axis=0)
    choices = Choices(loss, jnp.sqrt(loss), kept, rest.weights, found.weights, coefficients)
    return _Followed(jnp.ones_like(loss), path, rates, found.coefficients, loadings), loss, choices


def _counterfactual(memories: Float[Array, "time rate"], data: _Scaled, followed: _Followed) -> Array:
    """A member keeps its distance from the wave's mean, as far back as that mean's level is remembered."""
    apart = data.table - data.target[:, None]
    apart = jnp.where(data.seen, followed.weight * apart, memories @ followed.rates @ apart)
    own = apart + followed.weight * data.common.explained + data.corrections @ followed.coefficients
    return (followed.path[:, None] + own) * data.sizes


def blended(cohort: Cohort, movement_odds: Float[Array, " 2"]) -> tuple[Array, Array, Choices]:
    """The members' counterfactuals, the loadings of their coefficients' error, and what was used."""
    members, training, dtype = cohort.members, cohort.training, cohort.table.dtype
    recipes = Recipe(*jnp.array(list(RECIPES.values()), dtype).T)
    recipes = recipes._replace(loading_var=recipes.loading_var * jnp.exp(cohort.trend_odds))
    kinds = loops.map_in_lanes(partial(_scaled, cohort), jnp.array([False, True]))
    if len(members) == 1 and not cohort.covariates:  # With nothing to regress on, the recipes are one.
        first = _follow(cohort, _regress(cohort, kinds, Recipe(*(x[0] for x in recipes))))
        followed, losses, choices = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (len(RECIPES), *x.shape)), first
        )
    else:
        regressed = loops.map_in_lanes(partial(_regress, cohort, kinds), recipes)
        followed, losses, choices = jax.vmap(partial(_follow, cohort))(regressed)
    kind = recipes.proportional.astype(int)
    merits = jax.nn.softmax(movement_odds[kind] - _SHARPNESS * smoothing.log_loss(losses))
    by_kind = jax.tree.map(
        partial(jnp.tensordot, merits * (kind == jnp.arange(2)[:, None]), axes=1), followed
    )
    paths = jax.vmap(partial(_counterfactual, smoothing.memories(training, dtype)))(kinds, by_kind).sum(
        axis=0
    )
    mixed = jax.tree.map(partial(jnp.tensordot, merits, axes=1), choices)
    return paths, by_kind.loadings.sum(axis=0), mixed._replace(recipes=merits, errors=choices.errors)
