"""Effects that are linear in the states, with exact moments from the joint posterior over time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcausal.core import estimate
from jaxcausal.core.effect import Base, Effect, effect_from_moments, running_sum
from jaxcausal.core.estimate import Estimate
from jaxcausal.inference.parameters import Params
from jaxcausal.methods.transfer.blocks import Block, each_block, total
from jaxcausal.methods.transfer.contrast import Contrast, is_estimable, observed_mean, unit_shares
from jaxcausal.methods.transfer.design import Columns, Design, Working, at_time, map_time
from jaxcausal.methods.transfer.likelihood import Likelihood
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.masks import shares_of
from jaxcausal_kernels.structured.chain import Chain, chain_covs, chain_means, running_moments

# The weighted sums that are followed. The third, the first two added, gives their covariance.
_EFFECT, _BASE, _BOTH, _SHOWN = range(_SUMS := 4)


class Sums(NamedTuple):
    """Each sum is `known + states @ loadings` plus the noise of imputed outcomes."""

    loadings: tuple[Float[Array, "*block time state sum"], ...]
    known: Float[Array, "time sum"]
    noise: Float[Array, "time sum #unit"]  # Its variance over each unit's noise variance.


class Moments(NamedTuple):
    """Means, or variances."""

    point: Float[Array, "time sum"]
    running: Float[Array, "time sum"]
    units: Float[Array, " unit"]


def weighted_sums(blocks: tuple[Block, ...], design: Design, contrast: Contrast) -> Sums:
    dtype, sample = design.spread.dtype, contrast.kind == "sample"
    share, base, shown = contrast.shares, contrast.base_shares, shares_of(contrast.shown, dtype)
    # A sample estimand keeps each outcome that was seen, and imputes the others.
    on, off = (design.seen & (design.columns.dose != 0), design.seen & (design.columns.dose == 0))
    kept_on, kept_off, kept_base = (share * on, share * off, base * off) if sample else (0, 0, 0)
    imputed_on, imputed_off, imputed_base = share - kept_on, share - kept_off, base - kept_base

    def with_both(effect: Array, untreated: Array, for_shown: Array) -> Array:
        return jnp.stack([effect, untreated, effect + untreated, for_shown], axis=-1)

    def loadings(block: Block) -> Array:
        def one_time(columns: Columns, baseline: tuple[Array, ...], effect: Array) -> Array:
            on_effect = jnp.pad(effect[None], ((0, 2), (0, 0)))
            return with_both(*block.loadings(columns, jnp.stack(baseline), on_effect).T)

        on_baseline = imputed_on - imputed_off, imputed_base, shown
        return map_time(one_time, design.columns, on_baseline, imputed_on * contrast.dose)

    def by_noise(weights: Array) -> Array:
        variance = weights / design.weights
        return variance.sum(axis=1, keepdims=True) if blocks[0].units is None else variance

    shown_noise = by_noise(shown**2)
    known, noise = jnp.zeros((len(shown), 4), dtype), [jnp.zeros_like(shown_noise)] * 3
    if sample:
        outcome = jnp.where(design.seen, design.outcome - design.centre, 0) / design.spread
        seen_effect, seen_base = ((x * outcome).sum(axis=1) for x in (kept_on - kept_off, kept_base))
        known = with_both(seen_effect, seen_base, known[:, 0])
        squares = imputed_off**2, (imputed_base - imputed_off) ** 2
        effect, both = (by_noise(imputed_on**2 + x) for x in squares)
        noise = [effect, by_noise(imputed_base**2), both]
    return Sums(each_block(loadings, blocks), known, jnp.stack([*noise, shown_noise], axis=1))


def moments(likelihood: Likelihood, design: Design, sums: Sums, params: Params) -> tuple[Moments, Moments]:
    """Means and variances given the parameters, in standard units."""
    by_unit = design.columns._replace(dose=unit_shares(design))

    def of_block(block: Block, chain: Chain, path: Array, loadings: Array) -> tuple[Array, ...]:
        means, covs = path + chain_means(chain), chain_covs(chain)

        def with_units(t: Array) -> Array:
            if (side := block.effect) is None:
                return loadings[t]
            columns = at_time(by_unit, t)
            rows = side.rows(columns.stacked()[1] * columns.dose)
            return jnp.hstack([loadings[t], jnp.pad(rows, ((means.shape[1] - side.size, 0), (0, 0)))])

        mean, point_var, added_var = running_moments(chain, means, covs, with_units)
        units = (
            x[:, _SUMS:].sum(axis=0) if block.effect else jnp.zeros((), x.dtype) for x in (mean, added_var)
        )
        return mean[:, :_SUMS], point_var[:, :_SUMS], added_var[:, :_SUMS], *units

    parts = each_block(
        of_block, likelihood.blocks, likelihood.chains(params), likelihood.paths, sums.loadings
    )
    mean, point_var, added_var, unit_mean, unit_var = total(parts)
    mean += sums.known
    noise = (sums.noise * (likelihood.noise_sd(params) / design.spread) ** 2).sum(axis=-1)
    # A residual varies less than the noise by what the fit took from it; a held-out error, more.
    fitted = (design.used.any(axis=1)[:, None]) & (jnp.arange(4) == _SHOWN)
    point_var = noise + jnp.where(fitted, -point_var, point_var)
    return (
        Moments(mean, jnp.cumsum(mean, axis=0), unit_mean),
        Moments(point_var, jnp.cumsum(added_var + noise, axis=0), unit_var),
    )


def excess_variance(
    likelihood: Likelihood,
    design: Design,
    working: Working,
    sums: Sums,
    params: Params,
    clusters: Float[Array, " unit"],
    key: PRNGKeyArray,
    draws: int,
) -> tuple[Moments, Float[Array, ""]]:
    """How much more the estimates vary over resampled clusters than independent noise explains, and the
    degrees of freedom that the clusters leave.

    Clusters get exponential weights (Rubin 1981), so no draw loses a group and with it a coefficient.
    """
    precision, ordered = working.precision, jnp.sort(clusters)
    place = jnp.searchsorted(ordered, clusters)
    count = 1 + jnp.sum(ordered[1:] > ordered[:-1], dtype=precision.dtype)

    def refit(key: PRNGKeyArray) -> Moments:
        weights = jax.random.exponential(key, clusters.shape, precision.dtype)[place]
        weights = jnp.pad(
            weights / weights.mean(where=~jnp.isnan(clusters)), (0, precision.shape[1] - len(weights))
        )
        weighted = working._replace(precision=precision * weights)
        return moments(
            likelihood.with_data(design.columns, weighted, likelihood.paths), design, sums, params
        )[0]

    def variances(factor: Array) -> Moments:
        return moments(likelihood, design, sums, params | {"noise_sd": params["noise_sd"] * factor})[1]

    batch = max(min(2**20 // precision.size, 25), 1)
    resampled = lax.map(refit, jax.random.split(key, draws), batch_size=batch)
    # The smoother is optimal, so the noise's part in its variance is that variance's slope in log noise.
    step = 0.05
    stretched = loops.map_in_lanes(variances, jnp.exp(jnp.array([step / 2, -step / 2], precision.dtype)))
    terms = len(design.columns.baseline) + len(design.columns.effect)
    df = jnp.maximum(count - terms, count / 2)
    small_sample = (count + 1) / df

    def beyond_model(draws: Array, pair: Array) -> Array:
        return jnp.maximum(small_sample * draws.var(axis=0, ddof=1) - (pair[0] - pair[1]) / (2 * step), 0)

    excess = jax.tree.map(beyond_model, resampled, stretched)
    return excess, df


def summarise(
    design: Design, contrast: Contrast, means: Moments, variances: Moments, level: Array, df: Array | None
) -> tuple[Effect, Estimate]:
    """The effect and each unit's, in the data's units."""
    active, spread = contrast.active, design.spread
    observed, estimable = observed_mean(design, contrast), is_estimable(design, contrast)
    counterfactual = jnp.where(
        contrast.shown.any(axis=1), design.centre + spread * means.point[:, _SHOWN], jnp.nan
    )
    gap = jnp.where(estimable, observed, 0) - jnp.where(estimable, counterfactual, 0)
    point = jnp.where(active, spread * means.point[:, _EFFECT], gap)
    running = spread**2 * variances.running
    base = Base(
        running_sum(design.centre + spread * means.point[:, _BASE], active & estimable),
        running[:, _BASE],
        (running[:, _BOTH] - running[:, _BASE] - running[:, _EFFECT]) / 2,
    )
    effect = effect_from_moments(
        observed,
        counterfactual,
        active,
        point=jnp.where(estimable, point, jnp.nan),
        point_var=spread**2 * jnp.where(active, variances.point[:, _EFFECT], variances.point[:, _SHOWN]),
        cumulative_var=running[:, _EFFECT],
        base=base,
        level=level,
        df=df,
    )
    units = estimate.scaled(estimate.from_moments(means.units, variances.units, level, df), spread)
    return effect, estimate.masked(units, unit_shares(design).any(axis=0))
