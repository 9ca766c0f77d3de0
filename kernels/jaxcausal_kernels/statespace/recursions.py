"""The Kalman recursions, one scalar observation at a time (Durbin and Koopman 2012, section 6.4).

Covariances do not depend on the data, so they have passes of their own that any number of means can share.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, symmetric
from jaxcausal_kernels.linalg.products import matmul
from jaxcausal_kernels.statespace.steps import Steps, at


class Gains(NamedTuple):
    predicted_cov: Float[Array, "*time state state"]
    filtered_cov: Float[Array, "*time state state"]
    gain: Float[Array, "*time series state"]
    precision: Float[Array, "*time series"]  # Of each innovation; zero where it tells nothing new.


class Means(NamedTuple):
    predicted: Float[Array, "*time state column"]
    filtered: Float[Array, "*time state column"]
    innovation: Float[Array, "*time series column"]


def update_cov(predicted: Array, design: Array, variance: Array, seen: Array) -> Gains:
    """Condition the covariance on one time's observations."""
    tolerance = float(jnp.finfo(predicted.dtype).eps) ** 0.75
    prior_var = jnp.diagonal(predicted)

    def observe(cov: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Any]:
        row, noise, is_seen = inputs
        cross = cov @ row
        total = row @ cross + noise
        already_known = (noise == 0) & (total <= tolerance * (row**2 @ prior_var))
        precision = divide(jnp.ones_like(total), total, is_seen & ~already_known)
        gain = cross * precision
        cov = cov - gain[:, None] * cross
        if cov.dtype != jnp.float64:
            # Joseph's form: the correction is zero but for the rounding that it removes.
            cov = symmetric(cov - (cov @ row - noise * gain)[:, None] * gain)
        return cov, (gain, precision)

    cov, (gain, precision) = loops.inner_scan(observe, predicted, (design, variance, seen))
    # Rounding must not leave a trace of variance in a state that noiseless data have pinned down.
    pinned = jnp.any(seen & (variance == 0)) & (jnp.diagonal(cov) <= tolerance * prior_var)
    cov = cov - lax.stop_gradient(jnp.where(pinned[:, None] | pinned, cov, 0))
    return Gains(predicted, cov, gain, precision)


def update_mean(predicted: Array, design: Array, gain: Array, values: Array) -> Means:
    """Condition each column's mean on one time's observations."""

    def observe(mean: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        row, row_gain, value = inputs
        innovation = value - row @ mean
        return mean + row_gain[:, None] * innovation, innovation

    return Means(predicted, *loops.inner_scan(observe, predicted, (design, gain, values)))


def predict_cov(cov: Array, transition: Array, state_cov: Array) -> Array:
    return symmetric(matmul(matmul(transition, cov), transition.T) + state_cov)


def predict_mean(mean: Array, transition: Array, offset: Array) -> Array:
    is_data = jnp.arange(mean.shape[1]) == 0
    return matmul(transition, mean) + jnp.where(is_data, offset[:, None], 0)


def filter_covs(steps: Steps) -> Gains:
    def step(cov: Array, inputs: tuple[Array, ...]) -> tuple[Array, Gains]:
        t, *observed = inputs
        gains = update_cov(cov, *observed)
        return predict_cov(gains.filtered_cov, at(steps.transition, t), at(steps.state_cov, t)), gains

    return loops.scan(step, steps.initial_cov, (_times(steps), steps.design, steps.variance, steps.seen))[1]


def filter_means(steps: Steps, gains: Gains) -> Means:
    def step(mean: Array, inputs: tuple[Array, ...]) -> tuple[Array, Means]:
        t, offset, *observed = inputs
        means = update_mean(mean, *observed)
        return predict_mean(means.filtered, at(steps.transition, t), offset), means

    inputs = (_times(steps), steps.state_offset, steps.design, gains.gain, steps.values)
    return loops.scan(step, steps.initial_mean, inputs)[1]


def r_recursion(score: Array, design: Array, gain: Array, weighted_innovation: Array) -> Array:
    """r <- Z' v / F + L' r, with L = I - K Z, back through one time's observations (their section 6.4.2)."""

    def observe(score: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, None]:
        row, row_gain, weighted = inputs
        return score + row[:, None] * (weighted - row_gain @ score), None

    return loops.inner_scan(observe, score, (design, gain, weighted_innovation), reverse=True)[0]


def n_recursion(information: Array, design: Array, gain: Array, precision: Array) -> Array:
    """N <- Z' Z / F + L' N L, the variance of r, back through one time's observations."""

    def observe(matrix: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, None]:
        row, row_gain, weight = inputs
        half = matrix - (matrix @ row_gain)[:, None] * row
        return half - row[:, None] * (row_gain @ half - weight * row), None

    return loops.inner_scan(observe, information, (design, gain, precision), reverse=True)[0]


def later_scores(steps: Steps, gains: Gains, means: Means) -> Float[Array, "time state column"]:
    """Durbin and Koopman's r: the score of the data after each time, in the next predicted state."""

    def step(score: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        t, *observed = inputs
        return r_recursion(matmul(at(steps.transition, t).T, score), *observed), score

    inputs = (_times(steps), steps.design, gains.gain, means.innovation * gains.precision[..., None])
    return loops.scan(step, jnp.zeros_like(steps.initial_mean), inputs, reverse=True)[1]


def later_information(steps: Steps, gains: Gains) -> Float[Array, "time state state"]:
    """Their N, the variance of `later_scores`."""

    def step(information: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        t, *observed = inputs
        transition = at(steps.transition, t)
        moved = symmetric(matmul(matmul(transition.T, information), transition))
        return n_recursion(moved, *observed), information

    inputs = (_times(steps), steps.design, gains.gain, gains.precision)
    return loops.scan(step, jnp.zeros_like(steps.initial_cov), inputs, reverse=True)[1]


def _times(steps: Steps) -> Array:
    return jax.lax.iota(jnp.uint32, len(steps.seen))
