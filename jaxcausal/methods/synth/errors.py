"""How far one unit's counterfactual may be off: at a time, summed over time, and on average.

Two things speak to that. The unit's own residuals give an AR(1) noise, which is carried through the weights.
Donors, fitted as if treated, show what a short history cannot: drift, and the bias of weights learnt from
noisy donors. The larger variance is used.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcausal.methods.synth.donors import Target
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide

_MAX_AUTOCORRELATION = 0.98


class Variances(NamedTuple):
    point: Float[Array, " time"]
    cumulative: Float[Array, " time"]  # Of the running sum of the unit's share of the mean effect.
    total: Float[Array, ""]  # Of the sum over the unit's treated times.


class Linearised(NamedTuple):
    """Noise `e` moves the counterfactual by `features @ influence.T @ e`.

    `prior` is what the ridge prior's covariance adds to the coefficients', over the noise variance.
    """

    features: Float[Array, "time k"]
    influence: Float[Array, "time k"]
    prior: Float[Array, "k k"]


def _running(values: Float[Array, "time k"], decay: Array | float = 1.0) -> Float[Array, "time k"]:
    """A decaying sum over time; far faster on a CPU than `cumsum`."""
    return loops.scan(lambda total, row: (decay * total + row,) * 2, jnp.zeros_like(values[0]), values)[1]


def autocorrelation(residual: Array, training: Bool[Array, " time"], absorbed: Array | float = 0.0) -> Array:
    """The lag-one coefficient, raised by its small-sample bias. Each `absorbed` slow term adds to that."""
    count = training.sum().astype(residual.dtype)
    pairs = jnp.sum(training[1:] & training[:-1]).astype(residual.dtype)
    squares = jnp.sum(residual**2) * (pairs + 1) / jnp.maximum(count, 1)
    raw = divide(jnp.sum(residual[1:] * residual[:-1]), squares, squares > 0)
    return jnp.clip(raw + (absorbed * (1 + raw) + 2 * raw) / (pairs + 1), 0, _MAX_AUTOCORRELATION)


def absorbed_terms(model: Linearised, target: Target) -> Array:
    return jnp.sum((model.features * target.training[:, None])[:-1] * model.influence[1:])


def own_variances(model: Linearised, target: Target, correlation: Array) -> tuple[Variances, Array]:
    """Variances under AR(1) noise of variance one, and how much of that noise the fit absorbs."""
    features, influence, prior = model
    shares = jnp.stack([target.share * target.counted, target.counted.astype(features.dtype)], axis=1)
    memory = _running(influence, correlation)
    overlap = shares * (2 * _running(shares, correlation) - shares)
    cross = influence.T @ (2 * memory - influence)
    sampling = (cross + cross.T) / 2

    def variance(reach: Array, shared: Array) -> Array:
        return jnp.einsum("...k,...k->...", reach, reach @ (sampling + prior) - 2 * shared)

    share, counted = shares[:, :1], shares[:, 1]
    variances = Variances(
        1 + variance(features, memory * target.later[:, None]),
        _running(overlap)[:, 0] + variance(_running(share * features), _running(share * memory)),
        overlap[:, 1].sum() + variance(counted @ features, counted @ memory),
    )
    return variances, target.training.astype(features.dtype) @ jnp.einsum(
        "tk,tk->t", features, features @ sampling
    )


def placebo_variances(
    error_at: Callable[..., Float[Array, " placebo"]],
    series: tuple[Array, ...],
    weights: Float[Array, " placebo"],
    target: Target,
) -> Variances:
    """Weighted sums of squares of the placebos' errors, summed over time as the unit's own are.

    `error_at` takes one time's row of each of the `series`. It is called only from the unit's start on.
    """

    def add(sums: tuple[Array, Array], rows: tuple[Array, ...], share: Array, counted: Array) -> tuple:
        error = error_at(*rows)
        running, total = sums[0] + share * error, sums[1] + counted * error
        return (running, total), (error**2 @ weights, running**2 @ weights)

    def step(sums: tuple[Array, Array], inputs: tuple) -> tuple:
        later, *now = inputs
        return loops.cond(later, add, lambda sums, *_: (sums, (zero, zero)), sums, *now)

    zero, counted = jnp.zeros((), weights.dtype), target.counted.astype(weights.dtype)
    inputs = target.later, series, target.share * counted, counted
    (_, total), (point, cumulative) = loops.scan(step, (jnp.zeros_like(weights),) * 2, inputs)
    return Variances(point, cumulative, total**2 @ weights)
