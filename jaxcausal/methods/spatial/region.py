"""Both stages and both estimands, for one region."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcausal.batching import map_batch
from jaxcausal.effect import Effect, effect_from_draws
from jaxcausal.methods.spatial import regression
from jaxcausal.methods.spatial.fit import Selection, TrendTest
from jaxcausal.methods.spatial.sampler import Draw, Target, Variant, run_chain
from jaxcausal.methods.spatial.selection import Problem, selection_path
from jaxcausal.methods.spatial.series import Candidates, Detrended, detrend, screen
from jaxcausal.methods.spatial.trend_test import trend_test
from jaxcausal_kernels.linalg import divide

if TYPE_CHECKING:
    from jaxcausal.methods.spatial.method import SpatialImpact

_PERFECT_FIT = 1e-3


class Region(NamedTuple):
    """A region's members, padded with unused ones. `weights` are their shares in the treated mean."""

    outcome: Float[Array, "time unit"]
    treated: Bool[Array, "time unit"]
    weights: Float[Array, "time unit"]
    used: Bool[Array, " unit"]
    graph: Bool[Array, "unit unit"]
    controls: Float[Array, "time control"]
    covariates: Float[Array, "unit time covariate"]
    eligible: Bool[Array, "unit control+covariate"]
    slots: int  # For each unit's candidates.


class Members(NamedTuple):
    """Results with a first axis over units."""

    effect: Effect
    trend_test: TrendTest
    selection: Selection
    posterior: dict[str, Array]
    constant: Bool[Array, " unit"]
    perfect_fit: Bool[Array, " unit"]


class Prepared(NamedTuple):
    """What stage 1 leaves. A value `x` of the target is `offset + scale * x` in the data's units."""

    target: Target
    selection: Selection
    outcome: Detrended
    candidates: Candidates
    offset: Float[Array, "time unit"]
    scale: Float[Array, " unit"]
    residual_scale: Float[Array, " unit"]


def fit_region(
    method: "SpatialImpact", region: Region, key: PRNGKeyArray
) -> tuple[Members, Float[Array, "draw time"]]:
    """The members' results, and the region's part in draws of the mean counterfactual."""
    prepared = select_controls(method, region)
    chain_key, test_key = jax.random.split(key)
    variant = Variant(method.slope == "stationary", method.univariate, method.plug_in)
    chain = partial(run_chain, variant=variant, warmup=method.warmup, draws=method.draws)
    draws = map_batch(chain, prepared.target, jax.random.split(chain_key, method.chains))
    pooled = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), draws)
    observed = ~jnp.isnan(region.outcome)
    test = trend_test(
        prepared.target,
        pooled,
        region.treated,
        observed,
        test_key,
        sets=method.counterfactuals,
        samples=method.test_draws,
        level=method.level,
    )
    counterfactuals = prepared.offset + prepared.scale * pooled.counterfactual
    summarise = partial(effect_from_draws, level=method.level)
    effect = jax.vmap(summarise, (1, 2, 1))(region.outcome, counterfactuals, region.treated)
    posterior = _posterior(method, prepared, draws, region.treated & observed)
    constant = prepared.outcome.scale == 0
    perfect_fit = prepared.residual_scale < _PERFECT_FIT * prepared.outcome.scale
    members = Members(effect, test, prepared.selection, posterior, constant, perfect_fit)
    return members, jnp.where(region.used, region.weights * counterfactuals, 0).sum(axis=-1)


def select_controls(method: "SpatialImpact", region: Region) -> Prepared:
    """Standardise, run EMVS, and set the sampler's target from what the chosen controls leave."""
    seasons, stationary, dtype = method.seasons, method.slope == "stationary", region.outcome.dtype
    units, observed = len(region.used), ~jnp.isnan(region.outcome)
    seen, filled = observed & ~region.treated, jnp.where(observed, region.outcome, 0)
    detrend_units = jax.vmap(lambda values, mask: detrend(values[:, None], mask, seasons), 1)
    each = detrend_units(filled, seen)
    slots = region.slots

    def screen_unit(inputs: tuple[Detrended, Array, Array, Array]) -> Candidates:
        series, mask, covariates, eligible = inputs
        is_covariate = jnp.arange(len(eligible)) >= region.controls.shape[1]
        pool = jnp.hstack([region.controls, covariates])
        return screen(series, mask, pool, eligible, is_covariate, seasons=seasons, slots=slots)

    candidates = jax.lax.map(screen_unit, (each, seen.T, region.covariates, region.eligible))
    outcome = Detrended(each.values[..., 0].T, each.drift[:, 0], each.changes[..., 0].T, each.scale[:, 0])
    design = jnp.moveaxis(candidates.values, 0, 1)
    state_scale = jnp.square(method.state_scale) * (region.used.sum().astype(dtype) + 1)
    prior_scale = jnp.where(jnp.arange(4 if seasons else 3) == 0, 1, state_scale).astype(dtype)
    slab, annealing, spikes = (
        jnp.asarray(x, dtype) for x in (method.slab_variance, method.annealing, method.spike_variances)
    )
    values = divide(outcome.values, outcome.scale, seen & (outcome.scale > 0))
    available = candidates.source.reshape(-1) >= 0
    problem = Problem(values, seen, design, available, region.used, prior_scale, slab, annealing)
    path = selection_path(problem, spikes, seasons=seasons, stationary=stationary)
    chosen = jnp.argmax(jnp.where(jnp.isnan(path.score), -jnp.inf, path.score)).astype(jnp.int32)
    selected, estimate = path.selected[chosen], path.refitted[chosen]

    explained = outcome.scale * regression.fitted(design, estimate)
    residuals = outcome.values - explained
    residual_scale = detrend_units(residuals, seen).scale[:, 0]
    scale = residual_scale if method.scale is None else jnp.full(units, method.scale, dtype)
    scale = jnp.where(region.used & (scale > 0), scale, 1)
    target = Target(
        jnp.where(observed, residuals / scale, 0),
        seen,
        design * (outcome.scale / scale)[:, None],
        selected,
        estimate,
        region.graph,
        region.used,
        regression.initial_variances(units, seasons, stationary, dtype),
        jnp.full_like(prior_scale, method.prior_df),
        prior_scale,
        slab,
        jnp.ones((), dtype),
        jnp.asarray(method.persistence_sd, dtype),
    )
    if method.univariate:
        target = _with_univariate_priors(target, jnp.var(filled / scale, where=seen, ddof=1))
    selection = Selection(
        candidates.source,
        selected.reshape(units, slots),
        spikes,
        jnp.moveaxis(path.coefficients.reshape(-1, units, slots), 0, 1),
        jnp.tile(path.threshold, (units, 1)),
        jnp.tile(path.score, (units, 1)),
        jnp.full(units, chosen),
    )
    # What detrending removed is known at every time, whatever stood in for the missing values.
    offset = filled - residuals
    return Prepared(target, selection, outcome, candidates, offset, scale, residual_scale)


def _with_univariate_priors(target: Target, variance: Array) -> Target:
    """The priors of the paper's section 6.2. A Gamma(a, b) precision is G-Wishart(2a, 2b)."""
    df = jnp.full_like(target.prior_df, 0.02).at[0].set(0.1)
    tenth = jnp.full_like(target.slope_mean_sd, 0.1)
    return target._replace(prior_df=df, prior_scale=df * variance, slope_mean_sd=tenth, persistence_sd=tenth)


def _posterior(method: "SpatialImpact", prepared: Prepared, draws: Draw, counted: Array) -> dict[str, Array]:
    """Draws in the data's units, as (unit, chain, draw, ...)."""
    state, scale, outcome, candidates = draws.state, prepared.scale, prepared.outcome, prepared.candidates
    gaps = jnp.where(counted, prepared.target.values - draws.counterfactual, 0)
    standardised = (prepared.target.estimate + state.shift).reshape(*gaps.shape[:2], *candidates.scale.shape)
    sds = scale * jnp.sqrt(jnp.diagonal(state.covs, axis1=-2, axis2=-1))
    names = ("noise_sd", "level_sd", "slope_sd", "season_sd")[: sds.shape[2]]
    posterior = {name: sds[:, :, source] for source, name in enumerate(names)} | {
        "average_effect": scale * gaps.sum(axis=2) / counted.sum(axis=0).astype(scale.dtype),
        "coefficients": standardised * (outcome.scale[:, None] / candidates.scale),
        "noise_precision": state.precisions[:, :, 0] / scale[:, None] / scale,
    }
    if method.slope == "stationary":
        removed = outcome.drift - outcome.scale * (standardised * candidates.drift).sum(axis=-1)
        posterior["slope_mean"] = removed + scale * state.slope_mean
        posterior["persistence"] = state.persistence.matrix * (scale[:, None] / scale)
    return {name: jnp.moveaxis(values, 2, 0) for name, values in posterior.items()}
