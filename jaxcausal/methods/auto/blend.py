"""The estimator inside `Auto`: several ways to use the controls, weighted by their forecasts of the past."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcausal.checks.calibration.placebos import Errors, Paths
from jaxcausal.core.effect import shown_shares
from jaxcausal.core.panel import Panel, starts_of, unit_weights
from jaxcausal.core.status import MIN_PRE_PERIOD, Fault, Status, fault, first_fault
from jaxcausal.methods.auto import controls, seasons, smoothing, waves
from jaxcausal.methods.auto.controls import Recipe
from jaxcausal.methods.auto.covariates import Pooled, pooled
from jaxcausal.methods.auto.priors import Prior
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
_ROUNDING = 100  # In units of the last place.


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


class Findings(NamedTuple):
    fault: Fault
    period: Float[Array, ""]
    choices: Choices


class _Data(NamedTuple):
    outcome: Float[Array, "time unit"]
    treated: Bool[Array, "time unit"]
    starts: Int[Array, " unit"]
    waves: Int[Array, " unit"]  # The first start in each unit's wave.
    weights: Float[Array, " unit"]
    donors: Bool[Array, " unit"]
    covariates: list[Float[Array, "time #unit"]]
    period: Int[Array, ""]  # 0 if it is to be found.
    calendar: Int[Array, ""]
    prior: Prior


class _Cohort(NamedTuple):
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


def _centred(values: Float[Array, "time ..."], mask: Bool[Array, "time ..."]) -> Float[Array, "time ..."]:
    """Less the mean over the mask. A constant becomes exactly zero, so that its rounding is never fitted."""
    values = values - jnp.nan_to_num(jnp.where(mask, values, -jnp.inf).max(axis=0), neginf=0)
    return values - masked_mean(values, mask, 0)


def _regressors(
    cohort: _Cohort, seen: Array, sizes: Array, shares: Array, donors: Array
) -> tuple[Array, ...]:
    """The covariates as (time, covariate); each cell's, filled as the outcomes are; and what that missed.

    One that differs between units enters as the cohort's less the donors', whose outcomes hold its effect
    too.
    """
    columns, cells = [], []
    for values in cohort.covariates:
        known = ~jnp.isnan(values)
        if values.shape[1] == 1:
            centred = jnp.where(known, _centred(values, known & cohort.training[:, None]), 0)
            columns.append(centred[:, 0] / weighted_mean(sizes, cohort.weights))
            cells.append(jnp.zeros((2, *seen.shape), values.dtype))
            continue
        own = jnp.where(known, _centred(values, known & seen & cohort.training[:, None]), 0) / sizes
        filled = controls.filled(own, seen)
        ours, theirs = filled @ shares, masked_mean(filled, donors[None], 1)
        rounding = _ROUNDING * jnp.finfo(own.dtype).eps * jnp.abs(ours).max()
        columns.append(jnp.where(jnp.abs(ours - theirs) > rounding, ours - theirs, 0))
        cells.append(jnp.stack([filled, own - filled]))
    if not columns:
        return cohort.table[:, :0], *jnp.zeros((2, *seen.shape, 0), sizes.dtype)
    return jnp.stack(columns, axis=-1), *jnp.stack(cells, axis=-1)


def _pooled(cohort: _Cohort, seen: Array, sizes: Array, size: Array) -> Pooled:
    """For the covariates that differ between units."""
    blank = jnp.zeros(len(cohort.covariates), sizes.dtype)
    places = jnp.array([index for index, x in enumerate(cohort.covariates) if x.shape[1] > 1], int)
    if not len(places):
        return Pooled(jnp.zeros_like(cohort.table), blank, blank + jnp.inf)
    values = jnp.stack([x for x in cohort.covariates if x.shape[1] > 1], axis=-1)
    known = ~jnp.isnan(values)
    values = jnp.where(known, _centred(values, known & (seen & cohort.training[:, None])[..., None]), 0)
    found = pooled(cohort.table / sizes, seen & known.all(axis=-1), values, sizes, size)
    return Pooled(
        found.explained,
        blank.at[places].set(found.coefficients),
        (blank + jnp.inf).at[places].set(found.variances),
    )


def _follow(cohort: _Cohort, recipe: Recipe) -> tuple[tuple[Array, Array], Array, Choices]:
    """One recipe's counterfactual for each member, with its coefficients' error as loadings; and its loss."""
    by_size = (recipe.proportional > 0) & (cohort.sizes > 0)
    sizes = jnp.where(by_size, cohort.sizes, 1)
    donors = cohort.donors & (by_size | (recipe.proportional == 0))
    seen = cohort.seen & (donors | cohort.members)
    size = weighted_mean(sizes, cohort.weights)
    common = _pooled(cohort, seen, sizes, size)
    table = controls.filled(cohort.table / sizes - common.explained, seen)
    shares = cohort.weights * sizes / (cohort.weights @ sizes)
    target = table @ shares

    covariates, by_unit, corrections = _regressors(cohort, seen, sizes, shares, donors)
    found = controls.regress(target, table, donors, covariates, common.variances, cohort.training, recipe)
    # The donors' covariates come off with the weights that their outcomes were given.
    reweighted = shares_of(donors[None], target.dtype)[0] - found.weights
    found = found._replace(fitted=found.fitted + by_unit @ found.coefficients @ reweighted)
    gap = target - found.fitted
    season, kept = seasons.seasonal_pattern(gap, cohort.training, cohort.period)
    rest = smoothing.forecast(
        gap - season, cohort.training, cohort.horizon, ~cohort.donors.any(), cohort.trend_odds
    )
    # A member keeps its distance from the cohort's mean, as far back as that mean's level is remembered.
    apart = table - target[:, None]
    apart = jnp.where(seen, apart, smoothing.memory(rest.weights, cohort.training) @ apart)
    path = found.fitted + season + rest.path
    counterfactual = (path[:, None] + apart + common.explained + corrections @ found.coefficients) * sizes
    # Generalised cross-validation, as the coefficients were fitted to the history that scores them. Its
    # usual square is squared, because errors that persist leave fewer independent times.
    spare = 1 - (found.df + kept * (cohort.period - 1)) / jnp.maximum(
        cohort.training.sum(dtype=size.dtype), 1
    )
    loss = rest.loss * size**2 / jnp.maximum(spare, 0.05) ** 4
    coefficients = common.coefficients + found.coefficients
    choices = Choices(loss, jnp.sqrt(loss), kept, rest.weights, found.weights * size / sizes, coefficients)
    moved = _centred(covariates, cohort.training[:, None]) + shares @ corrections
    return (counterfactual, size * moved @ found.root), loss, choices


def _visit(data: _Data, start: Array) -> tuple[tuple, Array]:
    time, dtype = jnp.arange(len(data.outcome)), data.outcome.dtype
    members, before = data.waves == start, time < start
    seen = ~jnp.isnan(data.outcome) & (members | (time[:, None] < data.starts))
    cells, weights = data.treated & members & seen, members * data.weights
    training, active = before & (seen & members).any(axis=1), cells.any(axis=1)

    def covers(times: Array) -> Array:
        """The best observed donors, unless even together they miss most of these times."""
        present = jnp.sum(seen & times[:, None] & data.donors & ~members, axis=0)
        able = (present > 0) & (2 * present >= present.max())
        return able & (2 * jnp.sum((seen & able).any(axis=1) & times) >= times.sum())

    donors = covers(training) & covers(active)
    history = seen & before[:, None]
    centred, sizes = _centred(data.outcome, history), masked_mean(jnp.abs(data.outcome), history, 0)
    means = masked_mean(data.outcome, history, 0)
    unit = masked_mean(sizes, members)
    unit = jnp.where(unit > 0, unit, 1)  # Keeps squares within float32's range.
    table = jnp.where(seen, centred, 0) / unit
    covered = (seen & donors).any(axis=1) | ~donors.any()
    training &= covered
    found = seasons.find_period(masked_mean(table, seen & members, 1), training)
    period = jnp.where(data.period > 0, data.period, jnp.where(found > 1, found, data.calendar))
    horizon = jnp.clip(active.sum() // 3, 1, jnp.maximum(training.sum() // 4, 1))
    shown = history | (seen & donors)
    cohort = _Cohort(
        table,
        shown,
        sizes / unit,
        members,
        weights,
        donors,
        data.covariates,
        training,
        period,
        horizon,
        data.prior.trend,
    )
    recipes = Recipe(*jnp.array(list(RECIPES.values()), dtype).T)
    recipes = recipes._replace(loading_var=recipes.loading_var * jnp.exp(data.prior.trend))
    if len(members) == 1 and not data.covariates:  # With nothing to regress on, the recipes are one.
        first = _follow(cohort, Recipe(*(x[0] for x in recipes)))
        followed = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(RECIPES), *x.shape)), first)
    else:
        followed = loops.map_in_lanes(partial(_follow, cohort), recipes)
    (paths, loadings), losses, choices = followed
    merits = jax.nn.softmax(
        data.prior.movement[recipes.proportional.astype(int)] - _SHARPNESS * smoothing.log_loss(losses)
    )
    blend = partial(jnp.tensordot, merits, axes=1)
    known = members & covered[:, None]
    mixed = jax.tree.map(blend, choices)
    choices = mixed._replace(
        recipes=merits, errors=choices.errors * unit, coefficients=mixed.coefficients * unit
    )
    share = cells.sum(dtype=dtype) / jnp.maximum(
        jnp.sum(data.treated & ~jnp.isnan(data.outcome), dtype=dtype), 1
    )
    rates = mixed.smoothers.sum(axis=0)[:, None] * members
    summed = jnp.where(known, means + unit * blend(paths), 0), known.astype(dtype), rates
    loadings = unit * blend(loadings) * ((cells & known) @ weights)[:, None]
    return (*summed, loadings, jax.tree.map(lambda leaf: share * leaf, choices)), cohort.period.astype(dtype)


def _to_own_starts(shared: tuple[_Data, Array, Array], counterfactual: Array) -> Array:
    data, known, rates = shared
    time = jnp.arange(len(known))[:, None]
    history = known & (time < data.starts) & ~jnp.isnan(data.outcome)
    gaps = jnp.where(history & (time >= data.waves), data.outcome - counterfactual, 0)
    return counterfactual + waves.later_levels(gaps, history, rates)


def estimate(
    panel: Panel,
    donors: Bool[Array, " unit"],
    is_rollout: Bool[Array, ""],
    period: Int[Array, ""],
    calendar: Int[Array, ""],
    prior: Prior,
) -> tuple[Errors, Paths, Findings]:
    """Each wave against the `donors` that are never treated or, in a roll-out, are not yet."""
    treated, starts, weights = panel.treated, starts_of(panel.treated), unit_weights(panel)
    time, ever = jnp.arange(len(treated)), treated.any(axis=0)
    observed = ~jnp.isnan(panel.outcome)
    donors = donors & (~ever | is_rollout) & observed.any(axis=0)
    is_compared = ~is_rollout | (observed & donors & (time[:, None] < starts)).any(axis=1, keepdims=True)
    outcome, seen = jnp.where(is_compared, panel.outcome, jnp.nan), observed & is_compared
    covariates = [jnp.broadcast_to(x, (len(time), x.shape[1])) for _, x in sorted(panel.covariates.items())]
    history = jnp.sum(seen & (time[:, None] < starts), axis=0)
    estimated = (treated & seen).any(axis=0)
    short = estimated & (history < jnp.where(donors.any(), 1, MIN_PRE_PERIOD))
    # The real fit fails for such a unit. A placebo goes on without it.
    outcome, seen, estimated = jnp.where(short, jnp.nan, outcome), seen & ~short, estimated & ~short
    firsts = waves.wave_starts(starts, estimated, len(time), is_rollout)
    data = _Data(outcome, treated, starts, firsts, weights, donors, covariates, period, calendar, prior)
    opening = (firsts == time[:, None]).any(axis=1)
    (counterfactual, known, rates, loadings, choices), periods = loops.for_selected(_visit, data, opening)
    known = known > 0
    counterfactual = loops.update_if(
        _to_own_starts, (firsts < starts).any(), (data, known, rates), counterfactual
    )

    missing = jnp.array([(jnp.isnan(x) & ever & seen).any() for x in covariates], bool)
    found = first_fault(fault(Status.SHORT_PRE_PERIOD, short), fault(Status.MISSING_COVARIATE, missing))
    shares = shown_shares(treated, [known & seen, observed], outcome.dtype, weights)
    both = jnp.stack([panel.outcome, jnp.where(known, counterfactual, jnp.nan)])
    actual, expected = jnp.where(shares > 0, shares * both, 0).sum(axis=-1)
    cells = treated & seen & known
    by_unit = jnp.where(cells.any(axis=0), masked_mean(outcome - counterfactual, cells, 0), jnp.nan)
    loadings /= jnp.maximum(cells @ weights, 1)[:, None]
    return (
        Errors(~missing.any(), actual - expected, actual - expected, by_unit),
        Paths(actual, expected, treated.any(axis=1), loadings=loadings if covariates else None),
        Findings(found, periods.max(), choices),
    )
