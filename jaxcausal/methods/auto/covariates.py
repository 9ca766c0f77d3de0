"""Covariates' coefficients from every untreated cell, which a cohort's own history then only amends."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from jaxcausal_kernels.linalg.basics import divide
from jaxcausal_kernels.linalg.masks import masked_mean

ROUNDING = 100  # In units of the last place.


class Pooled(NamedTuple):
    """`explained` is each cell's part. The rest is for a unit of the size asked for."""

    explained: Float[Array, "time unit"]
    coefficients: Float[Array, " covariate"]
    variances: Float[Array, " covariate"]  # Infinite where the units do not differ in a covariate's changes.


def _differs_by_unit(covariates: Array, pairs: Array) -> Bool[Array, " covariate"]:
    """A change that all units share is a time effect. Unequal sizes alone would give it a wild slope."""
    changes = jnp.diff(covariates, axis=0)
    spread = jnp.where(pairs, changes, -jnp.inf).max(axis=1) - jnp.where(pairs, changes, jnp.inf).min(axis=1)
    rounding = ROUNDING * jnp.finfo(changes.dtype).eps * jnp.abs(covariates).max(axis=(0, 1))
    return (spread > rounding).any(axis=0)


def pooled(
    table: Float[Array, "time unit"],
    seen: Bool[Array, "time unit"],
    covariates: Float[Array, "time unit covariate"],
    sizes: Float[Array, " unit"],
    size: Float[Array, ""],
) -> Pooled:
    """Weighted least squares on changes, with time effects, and errors clustered by unit.

    `table` is in shares of the `sizes`. A coefficient has a part that is the same for all units, as that of
    spend would be, and one in proportion to their size, as that of a price.
    """
    pairs = seen[1:] & seen[:-1]
    covariates = jnp.where(_differs_by_unit(covariates, pairs[..., None]), covariates, 0)
    both = jnp.concatenate([covariates / sizes[:, None], covariates / size], axis=-1)
    changes = jnp.where(pairs[..., None], jnp.diff(jnp.concatenate([table[..., None], both], -1), axis=0), 0)
    noise = masked_mean((changes[..., 0] - masked_mean(changes[..., 0], pairs, 1)[:, None]) ** 2, pairs, 0)
    noise += masked_mean(noise, pairs.any(axis=0))
    weights = (pairs / jnp.where(noise > 0, noise, 1))[..., None]
    mass = weights.sum(axis=1, keepdims=True)
    apart = changes - divide(jnp.sum(weights * changes, axis=1, keepdims=True), mass, mass > 0)
    target, design = apart[..., :1], apart[..., 1:]

    # The ridge settles what cannot be told apart, such as the two parts among equal units.
    raw = jnp.sum(weights * changes[..., 1:] ** 2, axis=(0, 1))
    gram = jnp.einsum("tuj,tuk->jk", weights * design, design) + jnp.diag(jnp.where(raw > 0, 1e-4 * raw, 1))
    inverse = cho_solve((jnp.linalg.cholesky(gram), True), jnp.eye(len(gram), dtype=gram.dtype))
    solution = inverse @ jnp.sum(weights * design * target, axis=(0, 1))
    errors = target - design @ solution[:, None]
    summing = jnp.tile(jnp.eye(covariates.shape[-1], dtype=gram.dtype), (2, 1))
    clustered = jnp.sum((jnp.sum(weights * design * errors, axis=0) @ inverse @ summing) ** 2, axis=0)
    spare = jnp.maximum(pairs.sum(dtype=gram.dtype) - pairs.any(axis=1).sum(dtype=gram.dtype) - len(gram), 1)
    classical = jnp.sum(weights * errors**2) / spare * jnp.sum(summing * (inverse @ summing), axis=0)
    is_known = (raw @ summing > 0) & (pairs.sum(axis=1) > 1).any()
    variances = jnp.where(is_known, jnp.maximum(clustered, classical), jnp.inf)
    return Pooled(both @ solution, solution @ summing, variances)
