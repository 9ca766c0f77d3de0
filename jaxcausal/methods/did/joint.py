"""Statements about several estimates at once, from their influence functions."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcausal.core import estimate
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.padding import size_class
from jaxcausal_kernels.linalg.basics import divide, invert_unit_lower, ldl, psd_root

_FEW_CLUSTERS = 256
_MOST_AT_ONCE = 2**21  # Draws times estimates.


def _correlations(influence: Float[Array, "cluster estimate"]) -> tuple[Array, Array]:
    """And the standard deviations."""
    cov = influence.T @ influence
    sd = jnp.sqrt(jnp.diagonal(cov))
    return divide(cov, sd[:, None] * sd, sd[:, None] * sd > 0), sd


def simultaneous(
    pointwise: Estimate,
    influence: Float[Array, "cluster event"],
    key: PRNGKeyArray,
    draws: int,
    level: ArrayLike,
) -> Estimate:
    """Bands that cover all at once: Algorithm 1 of Callaway and Sant'Anna (2021) with normal multipliers.

    Those make the draws normal with the estimates' own covariance, whose root then serves for many clusters.
    """
    influence = lax.stop_gradient(influence)
    spread = jnp.sqrt(jnp.sum(influence**2, axis=0))
    (clusters, events), times = influence.shape, len(spread) // 2 + 1
    if size_class(clusters) > max(_FEW_CLUSTERS, 2 * size_class(times)):
        root, labels = psd_root(_correlations(influence)[0]).T, jnp.arange(events) - times
    else:
        root, labels = divide(influence, spread, spread > 0), jnp.arange(clusters)
    # Each row has a stream of its own, so that padding changes no draw.
    normals = jax.vmap(lambda label: jax.random.normal(jax.random.fold_in(key, label), (draws,), jnp.float32))
    batch = max(_MOST_AT_ONCE // events, 1)
    multipliers = normals(labels).astype(root.dtype).T
    largest = jnp.sort(
        lax.map(lambda row: jnp.abs(row @ root).max(), multipliers, batch_size=min(batch, draws))
    )
    value, sd = pointwise.value, pointwise.sd
    statistic = jnp.abs(divide(value, sd, sd != 0))
    possible = (1 + jnp.arange(draws + 1, dtype=root.dtype)) / (draws + 1)
    depth = jnp.sum(possible < 1 - jnp.asarray(level))
    critical = jnp.where(depth > 0, largest[draws - jnp.maximum(depth, 1)], jnp.inf)
    margin = jnp.where(
        sd > 0, jnp.maximum(critical, estimate.critical_value(level).astype(sd.dtype)) * sd, sd
    )
    p_value = jnp.where(sd > 0, possible[draws - jnp.searchsorted(largest, statistic, method="sort")], 0)
    return Estimate(value, sd, value - margin, value + margin, jnp.maximum(p_value, pointwise.p_value))


def wald_test(values: Float[Array, " cell"], influence: Float[Array, "cluster cell"]) -> dict[str, Array]:
    """That all are zero. A cell that earlier ones determine is left out; with none, the p-value is NaN."""
    correlations, sd = _correlations(influence)
    lower, pivots = ldl(correlations, float(jnp.finfo(sd.dtype).eps) ** 0.5)
    innovations = invert_unit_lower(lower) @ divide(values, sd, sd > 0)
    statistic, df = divide(innovations**2, pivots, pivots != 0).sum(), jnp.sum(pivots != 0, dtype=sd.dtype)
    p_value = jnp.where(df > 0, special.gammaincc(jnp.maximum(df, 1) / 2, statistic / 2), jnp.nan)
    return {"statistic": statistic, "df": df, "p_value": p_value}
