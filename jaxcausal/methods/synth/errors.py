"""How far one unit's counterfactual may be off: at a time, summed over time, and on average.

Two things speak to that. The unit's own residuals give an AR(1) noise, which is carried through the weights.
Donors, fitted as if treated, show what a short history cannot: drift, and the bias of weights learnt from
noisy donors. The larger variance is used.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcausal.methods.synth.pool import Target
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg import divide

_MAX_AUTOCORRELATION = 0.98


class Variances(NamedTuple):
    point: Float[Array, " time"]
    cumulative: Float[Array, " time"]  # Of the running sum of the unit's share of the mean effect.
    total: Float[Array, ""]  # Of the sum over the unit's treated times.


class Linearised(NamedTuple):
    """Noise `e` moves the counterfactual by `features @ influence.T @ e`.

    `prior` is the coefficients' covariance beyond that, over the noise variance: the doubt a penalty adds.
    """

    features: Float[Array, "time k"]
    influence: Float[Array, "time k"]
    prior: Float[Array, "k k"]


def _running(values: Array, decay: Array | float = 1.0) -> Array:
    """A decaying sum down the first axis; far faster on a CPU than `cumsum`."""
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
    filtered = _running(jnp.concatenate([influence, shares], axis=1), correlation)
    memory, overlap = filtered[:, :-2], shares * (2 * filtered[:, -2:] - shares)
    cross = influence.T @ memory
    sampling = cross + cross.T - influence.T @ influence

    def variance(noise: Array, reach: Array, shared: Array) -> Array:
        return noise + jnp.sum(reach * (reach @ (sampling + prior) - 2 * shared), axis=-1)

    width = features.shape[1]
    sums = _running(
        jnp.concatenate([shares[:, :1] * features, shares[:, :1] * memory, overlap[:, :1]], axis=1)
    )
    variances = Variances(
        variance(jnp.ones((), features.dtype), features, memory * target.later[:, None]),
        variance(sums[:, -1], sums[:, :width], sums[:, width:-1]),
        variance(overlap[:, 1].sum(), shares[:, 1] @ features, shares[:, 1] @ memory),
    )
    fitted = features * target.training[:, None]
    return variances, jnp.sum(fitted * (fitted @ sampling))


def placebo_variances(
    errors: Float[Array, "time placebo"], weights: Float[Array, " placebo"], target: Target
) -> Variances:
    """Weighted sums of squares of the placebos' errors, summed over time as the unit's own are."""
    running = _running(errors * (target.share * target.counted)[:, None])
    total = target.counted.astype(errors.dtype) @ errors
    return Variances(errors**2 @ weights * target.later, running**2 @ weights, total**2 @ weights)
