"""Shocks for simulated paths: Gaussian or resampled from residuals, and correlated across series."""

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcausal_kernels.linalg.basics import divide, safe_sqrt


def resample(residuals: Float[Array, " time"], normals: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Draw centred residuals with replacement, passing over NaN.

    Each standard normal picks the residual of the same rank, so correlated normals give correlated draws.
    """
    count = jnp.sum(~jnp.isnan(residuals))
    rank = (special.ndtr(normals) * count.astype(normals.dtype)).astype(jnp.int32)
    return jnp.sort(residuals)[jnp.minimum(rank, count - 1)] - jnp.nanmean(residuals)


def shared_correlation(residuals: Float[Array, "time series"]) -> Float[Array, ""]:
    """The mean correlation between the standardised residuals of two series, or 0 if that is negative."""
    seen = ~jnp.isnan(residuals)
    values, count = jnp.where(seen, residuals, 0), seen.sum(axis=1).astype(residuals.dtype)
    products = (jnp.square(values.sum(axis=1)) - jnp.square(values).sum(axis=1)).sum()
    pairs = (count * (count - 1)).sum()
    return jnp.clip(divide(products, pairs, pairs > 0), 0, 1)


def correlated_normals(
    key: PRNGKeyArray, shared: Float[Array, "*shape"], correlation: Float[Array, ""]
) -> Float[Array, "*shape"]:
    """Standard normals that have this correlation with others made from the same `shared` normals."""
    own = jax.random.normal(key, shared.shape, shared.dtype)
    return safe_sqrt(correlation) * shared + safe_sqrt(1 - correlation) * own
