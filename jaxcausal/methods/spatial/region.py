"""Both stages and both estimands, for one region."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcausal.core.effect import effect_from_draws
from jaxcausal.methods.spatial import regression
from jaxcausal.methods.spatial.fit import Selection
from jaxcausal.methods.spatial.options import Options
from jaxcausal.methods.spatial.packing import Packed, pack
from jaxcausal.methods.spatial.sampler import Draw, Target, Variant, run_chains
from jaxcausal.methods.spatial.selection import Problem, selection_path
from jaxcausal.methods.spatial.series import Detrended, detrend, screen
from jaxcausal.methods.spatial.trend_test import trend_test
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide

_PERFECT_FIT = 1e-3


class Region(NamedTuple):
    """A region's members, padded with unused ones. `weights` are theirs in the panel's `mean_outcome`."""

    outcome: Float[Array, "time unit"]
    treated: Bool[Array, "time unit"]
    used: Bool[Array, " unit"]
    graph: Bool[Array, "unit unit"]
    controls: Float[Array, "time control"]
    covariates: Float[Array, "unit time covariate"]
    eligible: Bool[Array, "unit control+covariate"]
    slots: int
    weights: Float[Array, "time unit"]
    mean_outcome: Float[Array, " time"]


class Flags(NamedTuple):
    constant: Bool[Array, " unit"]
    perfect_fit: Bool[Array, " unit"]
    not_finite: Bool[Array, " unit"]
    no_control: Bool[Array, " unit"]


class Members(NamedTuple):
    """Results with a first axis over units. `details` are the region's number, a `Selection` and `Flags`."""

    effect: Packed
    trend_test: Packed
    posterior: Packed
    details: Packed


class Share(NamedTuple):
    """A region's part in draws of the mean counterfactual, and the mean effect if that part were all."""

    counterfactuals: Float[Array, "draw time"]
    effect: Packed


class Prepared(NamedTuple):
    """What stage 1 leaves. A value `x` of the target is `offset + scale * x` in the data's units.

    `series` holds each unit's outcome, then its candidates.
    """

    target: Target
    selection: Selection
    series: Detrended
    offset: Float[Array, "time unit"]
    scale: Float[Array, " unit"]
    perfect_fit: Bool[Array, " unit"]


def fit_region(
    method: Options, region: Region, key: PRNGKeyArray, number: Int[Array, ""], widest: int
) -> tuple[Members, Share]:
    """Fit region `number`. Matrices over its members are padded to the size of the `widest` region."""
    prepared = select_controls(method, region)
    draws = run_chains(
        prepared.target,
        jax.random.fold_in(key, number),
        variant=Variant(method.slope == "stationary", method.univariate, method.plug_in),
        chains=method.chains,
        warmup=method.warmup,
        draws=method.draws,
    )
    pooled = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), draws)
    observed = ~jnp.isnan(region.outcome)
    test = trend_test(
        prepared.target,
        pooled,
        region.treated,
        observed,
        sets=method.counterfactuals,
        samples=method.test_draws,
        level=method.level,
    )
    counterfactuals = prepared.offset + prepared.scale * pooled.counterfactual
    effect, share = _effects(method, region, counterfactuals)
    posterior = _posterior(method, prepared, draws, region.treated & observed, widest)
    flags = Flags(
        prepared.series.scale[:, 0] == 0,
        prepared.perfect_fit,
        ~jnp.isfinite(counterfactuals.sum(axis=(0, 1))),
        ~prepared.selection.selected.any(axis=1),
    )
    details = jnp.full(len(region.used), number), prepared.selection, flags
    return Members(effect, pack(test, 1), posterior, pack(details, 1)), share


def _effects(
    method: Options, region: Region, counterfactuals: Float[Array, "draw time unit"]
) -> tuple[Packed, Share]:
    share = jnp.where(region.used, region.weights * counterfactuals, 0).sum(axis=-1)
    series = (
        jnp.vstack([region.outcome.T, region.mean_outcome]),
        jnp.concatenate([jnp.moveaxis(counterfactuals, 2, 0), share[None]]),
        jnp.vstack([region.treated.T, region.treated.any(axis=1)]),
    )
    effects = loops.map_in_lanes(lambda one: pack(effect_from_draws(*one, level=method.level)), series)
    return jax.tree.map(lambda x: x[:-1], effects), Share(share, jax.tree.map(lambda x: x[-1], effects))


def select_controls(method: Options, region: Region) -> Prepared:
    """Standardise, run EMVS, and set the sampler's target from what the chosen controls leave."""
    seasons, stationary, dtype = method.seasons, method.slope == "stationary", region.outcome.dtype
    units, slots, observed = len(region.used), region.slots, ~jnp.isnan(region.outcome)
    seen, filled = observed & ~region.treated, jnp.where(observed, region.outcome, 0)

    def screen_unit(inputs: tuple[Array, ...]) -> tuple[Array, Detrended]:
        outcome, mask, covariates, eligible = inputs
        pool = detrend(jnp.hstack([outcome[:, None], region.controls, covariates]), mask, seasons)
        is_covariate = jnp.arange(len(eligible)) >= region.controls.shape[1]
        freedom = mask.sum() - (seasons or 1)
        candidates = screen(pool.changes, eligible & (pool.scale[1:] > 0), is_covariate, freedom, slots)
        columns = jnp.pad(jnp.where(candidates < 0, len(eligible), candidates) + 1, (1, 0))
        return candidates, jax.tree.map(lambda x: jnp.take(x, columns, axis=-1, fill_value=0), pool)

    candidates, series = loops.map_in_lanes(
        screen_unit, (filled.T, seen.T, region.covariates, region.eligible)
    )
    values, design = series.values[..., 0].T, jnp.moveaxis(series.values[..., 1:], 0, 1)
    state_scale = jnp.square(method.state_scale) * (region.used.sum().astype(dtype) + 1)
    prior_scale = jnp.where(jnp.arange(4 if seasons else 3) == 0, 1, state_scale).astype(dtype)
    slab, annealing, spikes = (
        jnp.asarray(x, dtype) for x in (method.slab_variance, method.annealing, method.spike_variances)
    )
    available = candidates.reshape(-1) >= 0
    problem = Problem(
        jnp.where(seen, values, 0), seen, design, available, region.used, prior_scale, slab, annealing
    )
    path = selection_path(problem, spikes, seasons=seasons, stationary=stationary)
    chosen = jnp.argmax(jnp.where(jnp.isnan(path.score), -jnp.inf, path.score)).astype(jnp.int32)
    selected, estimate = path.selected[chosen], path.refitted[chosen]

    weights = jnp.hstack([jnp.ones((units, 1), dtype), -estimate.reshape(units, slots)])[:, None]
    outcome_scale = series.scale[:, 0]
    residuals = outcome_scale * (series.values * weights).sum(axis=-1).T
    unexplained = jnp.linalg.norm((series.changes * weights).sum(axis=-1), axis=1)
    scale = outcome_scale * unexplained if method.scale is None else jnp.full(units, method.scale, dtype)
    scale = jnp.where(region.used & (scale > 0), scale, 1)
    target = Target(
        values=jnp.where(observed, residuals / scale, 0),
        seen=seen,
        design=design * (outcome_scale / scale)[:, None],
        selected=selected,
        estimate=estimate,
        graph=region.graph,
        used=region.used,
        initial_var=regression.initial_variances(units, seasons, stationary, dtype),
        prior_df=jnp.full_like(prior_scale, method.prior_df),
        prior_scale=prior_scale,
        slab_variance=slab,
        slope_mean_sd=jnp.ones((), dtype),
        persistence_sd=jnp.asarray(method.persistence_sd, dtype),
    )
    if method.univariate:
        target = _with_univariate_priors(target, jnp.var(filled / scale, where=seen, ddof=1))
    selection = Selection(
        candidates,
        selected.reshape(units, slots),
        None,  # type: ignore[arg-type]  # The grid has no axis over units, so it is put in last.
        jnp.moveaxis(path.coefficients.reshape(-1, units, slots), 0, 1),
        jnp.tile(path.threshold, (units, 1)),
        jnp.tile(path.score, (units, 1)),
        jnp.full(units, chosen),
    )
    # What detrending removed is known at every time, whatever stood in for the missing values.
    offset = filled - residuals
    return Prepared(target, selection, series, offset, scale, unexplained < _PERFECT_FIT)


def _with_univariate_priors(target: Target, variance: Array) -> Target:
    """The priors of the paper's section 6.2. A Gamma(a, b) precision is G-Wishart(2a, 2b)."""
    df = jnp.full_like(target.prior_df, 0.02).at[0].set(0.1)
    tenth = jnp.full_like(target.slope_mean_sd, 0.1)
    return target._replace(prior_df=df, prior_scale=df * variance, slope_mean_sd=tenth, persistence_sd=tenth)


def _posterior(
    method: Options, prepared: Prepared, draws: Draw, counted: Bool[Array, "time unit"], widest: int
) -> Packed:
    """Draws in the data's units, as (unit, chain, draw, ...)."""
    target, _, series, _, scale, _ = prepared
    state, outcome_scale, control_scale = draws.state, series.scale[:, :1], series.scale[:, 1:]

    def by_member(matrices: Array) -> Array:
        return jnp.pad(jnp.where(target.used, matrices, 0), [(0, 0)] * 3 + [(0, widest - len(scale))])

    gaps = jnp.where(counted, target.values - draws.counterfactual, 0)
    standardised = (target.estimate + state.shift).reshape(*gaps.shape[:2], *control_scale.shape)
    sds = scale * jnp.sqrt(jnp.diagonal(state.covs, axis1=-2, axis2=-1))
    names = ("noise_sd", "level_sd", "slope_sd", "season_sd")[: sds.shape[2]]
    posterior = {name: sds[:, :, source] for source, name in enumerate(names)} | {
        "average_effect": scale * gaps.sum(axis=2) / counted.sum(axis=0).astype(scale.dtype),
        "coefficients": standardised * divide(outcome_scale, control_scale, control_scale > 0),
        "noise_precision": by_member(state.precisions[:, :, 0] / scale[:, None] / scale),
    }
    if method.slope == "stationary":
        removed = series.drift[:, 0] - (standardised * series.drift[:, 1:]).sum(axis=-1)
        posterior["slope_mean"] = outcome_scale[:, 0] * removed + scale * state.slope_mean
        posterior["persistence"] = by_member(state.persistence.matrix * (scale[:, None] / scale))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 2, 0), pack(posterior, 3))
