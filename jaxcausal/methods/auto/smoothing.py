"""Forecast a series by a blend of exponential smoothers, each weighted by its forecasts of the past."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide
from jaxcausal_kernels.linalg.masks import masked_mean, running_sums

RATES = (1.0, 0.5, 0.25, 0.1, 0.03, 0.0)  # From the last value alone to the mean of all.
_WARM_UP = 3  # Values that a smoother sees before its forecasts count.


class Forecast(NamedTuple):
    """`path` is one step ahead within the history. `loss` is the blend's mean squared error in it.

    The first row of `weights` is for smoothers with no trend, and the second for those with one.
    """

    path: Float[Array, " time"]
    weights: Float[Array, "trend rate"]
    loss: Float[Array, ""]


def log_loss(losses: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Losses that are mere rounding error tie."""
    return jnp.log(losses + jnp.finfo(losses.dtype).eps ** 2)


def _running_means(values: Float[Array, "time k"], seen: Bool[Array, " time"]) -> Float[Array, "time k rate"]:
    """Exponentially weighted means of the values so far, at each of `RATES`."""
    rates = jnp.array(RATES, values.dtype)

    def step(state: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (mean, mass), (value, is_seen) = state, inputs
        mass = jnp.where(is_seen, (1 - rates) * mass + 1, mass)
        mean = mean + divide(value[:, None] - mean, mass, is_seen)
        return (mean, mass), mean

    start = jnp.zeros((values.shape[1], len(rates)), values.dtype), jnp.zeros_like(rates)
    return loops.scan(step, start, (jnp.where(seen[:, None], values, 0), seen))[1]


def forecast(
    series: Float[Array, " time"],
    seen: Bool[Array, " time"],
    horizon: Int[Array, ""],
    is_alone: Bool[Array, ""],
    trend_odds: Array | float = 0,
) -> Forecast:
    """Each smoother is scored on the mean of the next `horizon` values, from every time of the history.

    A gap from controls seldom keeps its slope, so that is learnt as the history goes, and must prove itself
    against `trend_odds`, in logarithms.
    A series that `is_alone` often has a steady trend, which those poor first slopes would hide. It gets one
    slope from its whole history, and its scores count for more.
    """
    time = jnp.arange(len(series))
    clock = time.astype(series.dtype)
    # A mean lags behind a trend by as much as the same mean of the clock lags behind the time.
    both = jnp.stack([series, clock], axis=1)
    means = _running_means(both, seen)
    levels, centres = means[:, 0], means[:, 1]

    apart = centres[:, -2] - centres[:, -1]  # The two slowest means give nearly the least-squares slope.
    running = divide(levels[:, -2] - levels[:, -1], apart, apart > 1e-3)
    scored, actual, centre = _means_ahead(both, seen, horizon)
    leads = jnp.where(scored[:, None], centre[:, None] - centres, 0)
    squares = jnp.sum(leads**2, axis=0)
    steady = divide(jnp.sum(leads * (actual[:, None] - levels), axis=0), squares, squares > 0)
    slopes = jnp.stack([jnp.zeros_like(levels), jnp.where(is_alone, steady, running[:, None])], axis=1)

    def predict(when: Float[Array, " time"]) -> Float[Array, "time trend rate"]:
        return levels[:, None] + slopes * (when[:, None] - centres)[:, None]

    errors = actual[:, None, None] - predict(centre)
    losses = masked_mean(errors**2, scored[:, None, None], 0)
    # Akaike weights (Burnham and Anderson 2002), with an observation for each window that overlaps no other.
    parameters = jnp.array([[trend + (rate > 0) for rate in RATES] for trend in (0, 1)], series.dtype)
    parameters = parameters.at[1].add(jnp.where(is_alone, 0, -trend_odds))
    length = horizon.astype(series.dtype)
    windows = scored.sum(dtype=series.dtype) / jnp.where(is_alone, jnp.sqrt(length), length)
    weights = jax.nn.softmax(-windows / 2 * log_loss(losses) - parameters, axis=None)
    weights = jnp.where(scored.any(), weights, jnp.zeros_like(weights).at[0].set(1 / len(RATES)))
    ahead = jnp.sum(predict(clock + 1) * weights, axis=(1, 2))
    first = series[jnp.argmax(seen)]
    path = jnp.where(time > jnp.argmax(seen), jnp.roll(ahead, 1), first)
    return Forecast(path, weights, masked_mean(jnp.sum(errors * weights, axis=(1, 2)) ** 2, scored))


def memories(seen: Bool[Array, " time"], dtype: jnp.dtype) -> Float[Array, "time rate"]:
    """Each time's share in the level that each smoother ends with."""
    powers = jnp.asarray((1 - np.array(RATES)) ** np.arange(len(seen))[:, None], dtype)
    shares = seen[:, None] * powers[seen.sum() - jnp.cumsum(seen)]
    return divide(shares, shares.sum(axis=0), seen.any())


def _means_ahead(values: Float[Array, "time k"], seen: Array, horizon: Array) -> tuple[Array, ...]:
    """Whether a time is scored, and each column's mean over the next `horizon` times."""
    sums = running_sums(jnp.column_stack([seen, jnp.where(seen[:, None], values, 0)]))
    ahead = (sums[jnp.minimum(jnp.arange(len(seen)) + horizon, len(seen) - 1)] - sums).T
    return seen & (sums[:, 0] >= _WARM_UP) & (ahead[0] > 0), *divide(ahead[1:], ahead[0], ahead[0] > 0)
