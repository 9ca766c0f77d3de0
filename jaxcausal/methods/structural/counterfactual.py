"""The forecast from the start on, with the uncertainty of the parameters and of the choice of model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcausal.core import estimate
from jaxcausal.core.effect import Effect, assemble, effect_from_moments, running_sum
from jaxcausal.core.estimate import Estimate
from jaxcausal.inference.parameters import Params
from jaxcausal.inference.structural.likelihood import approximation
from jaxcausal.inference.structures import NOISE, Structural
from jaxcausal.methods.structural.options import FEATURES
from jaxcausal.methods.structural.selection import Candidate, restricted
from jaxcausal.methods.structural.series import Regressors, Series
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, safe_sqrt
from jaxcausal_kernels.statespace.families import Binomial, Poisson
from jaxcausal_kernels.statespace.forecasting import project, state_at
from jaxcausal_kernels.statespace.model import from_time, with_noise

# A slope that is too weak for AIC still moves a long forecast, so the mixture favours the models with one.
_SLOPE_LOG_ODDS = 2.5
_LEAST_WEIGHT = 1e-9  # Below this a candidate is left out, since its forecast may be wild.


class Law(NamedTuple):
    """Of the treated units' mean outcome without treatment: at each time, and as a running sum."""

    mean: Float[Array, "2 time"]
    var: Float[Array, "2 time"]
    noise: Float[Array, "2 time"]  # The part of the variance that would remain if the signal were known.


def _outcome(
    model: Structural, params: Params, series: Series, signal: Array, size: Array
) -> tuple[Array, Array, Array]:
    """Its mean and variance given the signal, and the mean's slope in that."""
    family = model.family and model.family._with_params(model.values | params)
    is_count = isinstance(family, Poisson | Binomial)
    factor = (1 if is_count else size * series.scale) / series.members

    def moments(signal: Array) -> tuple[Array, Array]:
        mean, var = family._moments(signal, size) if family else (signal, params[NOISE] ** 2)  # type: ignore[misc]
        return factor * (mean + series.origin / series.scale), factor**2 * var

    (mean, var), (slope, _) = jax.jvp(moments, (signal,), (jnp.ones_like(signal),))
    return mean, var, slope


def _forecast(model: Structural, params: Params, series: Series, counted: Array) -> tuple[Law, Array]:
    """At one set of parameters, with their log-likelihood. A sum's variance is by the delta method."""
    found, times = approximation(model, series.history, params), len(counted)
    first, gaussian = state_at(found.model, found.observations, series.start)
    size, ahead = (jnp.roll(x, -series.start) for x in (series.size, counted))
    is_future = jnp.arange(times) < times - series.start

    def outcome(signal: Float[Array, "time 1"]) -> tuple[Array, ...]:
        return _outcome(model, params, series, jnp.where(is_future & ahead, signal[:, 0], 0), size)

    space = from_time(with_noise(found.model, jnp.zeros_like(size[:1])), series.start)
    future = project(space, first, times, weights=lambda signal: (ahead * outcome(signal)[2])[:, None])
    signal, each, summed = (
        jnp.where(jnp.arange(times) >= series.start, jnp.roll(x.ravel(), series.start), 0)
        for x in (future.mean, future.cov, jnp.asarray(future.cumulative_cov))
    )
    law = _law(*_outcome(model, params, series, signal, series.size), each, summed, counted)
    return law, gaussian if model.family is None else found.log_likelihood


def _law(mean: Array, noise: Array, slope: Array, each: Array, summed: Array, counted: Array) -> Law:
    means, noises = (jnp.stack([x, running_sum(x, counted)]) for x in jnp.broadcast_arrays(mean, noise))
    return Law(means, noises + jnp.stack([slope**2 * each, summed]), noises)


def counterfactual(
    model: Structural, regressors: Regressors, series: Series, candidates: Candidate, *, is_averaged: bool
) -> Law:
    """The best candidate's forecast, or their mean. Its variance is a mixture's mean square about that.

    The candidates have Akaike weights (Buckland, Burnham and Augustin 1997), and the best is spread over its
    sigma points. One of those that is less likely than the normal approximation says counts for less.
    """
    best, count = jnp.argmin(candidates.aic), len(candidates.aic)
    chosen, counted = jax.tree.map(lambda x: x[best], candidates), series.active & ~jnp.isnan(series.total)
    # A failed candidate has no weight, but must not bring a NaN.
    rivals = jax.tree.map(
        lambda x: x[jnp.where(candidates.aic < jnp.inf, jnp.arange(count), best)], candidates
    )
    params = jax.tree.map(lambda *both: jnp.concatenate(both), rivals.params, chosen.points)
    points = 2 * sum(x.size for x in chosen.params.values())
    features = jnp.concatenate([rivals.features, jnp.tile(chosen.features, (points, 1))])
    laws, values = loops.map_in_lanes(
        lambda item: _forecast(restricted(model, regressors, item[0]), item[1], series, counted),
        (features, params),
    )
    has_slope = candidates.features[:, FEATURES.index("slope")]
    weights = jax.nn.softmax(_SLOPE_LOG_ODDS * has_slope - candidates.aic / 2)
    centre = jax.tree.map(lambda x: x[best], laws)
    if is_averaged:
        apart, shares = laws.mean[:count] - centre.mean, weights[:, None, None]
        apart = jnp.where((shares > _LEAST_WEIGHT) & jnp.isfinite(apart), apart, 0)
        centre = centre._replace(mean=centre.mean + jnp.sum(shares * apart, axis=0))
    fall = jnp.nan_to_num(values[count:] - values[best] + points / 4, nan=-jnp.inf)
    moved = weights[best] * jnp.exp(jnp.minimum(fall, 0)) / max(points, 1)
    weights = jnp.append(weights.at[best].add(-moved.sum()), moved)[:, None, None]
    spreads = laws.var + (laws.mean - centre.mean) ** 2
    is_kept = (weights > _LEAST_WEIGHT) & (jnp.isfinite(spreads) | ~jnp.isfinite(centre.var))
    mixed = centre._replace(var=jnp.sum(weights * jnp.where(is_kept, spreads, 0), axis=0))

    smoothed, none = chosen.smoothed, jnp.zeros_like(counted)
    outcome = _outcome(model, chosen.params, series, smoothed.mean[:, -1], series.size)
    earlier = _law(*outcome, smoothed.var[:, -1], 0 * series.size, none)
    return loops.where(jnp.arange(len(counted)) < series.start, earlier, mixed)


def effect_of(series: Series, law: Law, level: ArrayLike, df: Array | None, *, is_skewed: bool) -> Effect:
    observed, expected = series.total / series.members, jnp.where(series.known, law.mean[0], jnp.nan)
    if not is_skewed:
        return effect_from_moments(
            observed,
            expected,
            series.active,
            point_var=law.var[0],
            cumulative_var=law.var[1],
            level=level,
            df=df,
        )
    known: Bool[Array, " time"] = ~jnp.isnan(observed - expected)
    counted = series.active & known
    sums = running_sum(observed, counted)
    both = _skewed(jnp.stack([jnp.where(known, observed, 0), sums]), law, level)
    point, total = (jax.tree.map(lambda x, row=row: x[row], both) for row in (0, 1))
    value, lower, upper = (divide(x, sums - x, sums > x) for x in (total.value, total.lower, total.upper))
    sd = divide(total.sd * (1 + value), law.mean[1], law.mean[1] > 0)
    relative = estimate.masked(
        Estimate(value, sd, lower, upper, total.p_value), (sums > total.upper) | (sums == 0)
    )
    count = jnp.cumsum(counted).astype(sums.dtype)
    return assemble(estimate.masked(point, known), total, relative, count, observed, expected, series.active)


def _skewed(observed: Array, law: Law, level: ArrayLike) -> Estimate:
    """A count is nearly normal at the power 2/3 (Anscombe 1953), and an uncertain rate in logarithms.

    So the interval is symmetric at a power between them, by the share of the variance that is noise.
    """
    is_known = (law.mean > 0) & (law.var > 0) & (law.var < jnp.inf)
    mean, var, noise = (jnp.where(is_known, x, 1) for x in law)
    power = jnp.clip(2 / 3 * noise / var, 0.05, 2 / 3)
    spread = power * safe_sqrt(var) / mean

    def raised(x: Array, exponent: Array) -> Array:
        return jnp.where(x > 0, jnp.where(x > 0, x, 1) ** exponent, 0)

    reach = estimate.critical_value(level).astype(mean.dtype) * spread
    high, low = (mean * raised(1 + x, 1 / power) for x in (reach, -reach))
    p_value = special.erfc(jnp.abs(raised(observed / mean, power) - 1) / spread / 2**0.5)
    found = Estimate(observed - mean, safe_sqrt(var), observed - high, observed - low, p_value)
    return loops.where(is_known, found, estimate.from_moments(observed - law.mean, law.var, level))
