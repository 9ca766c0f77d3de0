"""The exact diffuse start: generalised least squares for the flat initial states (de Jong 1991)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcausal_kernels.linalg import basics as linalg


class FlatPosterior(NamedTuple):
    """What the data say about the flat initial states."""

    cov: Float[Array, "flat flat"]  # A generalised inverse of the information.
    unknown: Float[Array, "flat flat"]  # Columns span the directions that the data do not reach.
    log_determinant: Float[Array, ""]  # Of the information, over the other directions.


def flat_posterior(information: Float[Array, "flat flat"]) -> FlatPosterior:
    if not information.size:
        return FlatPosterior(information, information, jnp.zeros((), information.dtype))
    lower, pivots = linalg.ldl(information)
    known = pivots != 0
    inverse = linalg.invert_unit_lower(lower).T
    # With directions left out, the product of the other eigenvalues also needs the factor's volume.
    kept = jnp.where(known.all(), jnp.eye(len(known), dtype=lower.dtype), lower * known)
    volume = linalg.ldl(kept.T @ kept + jnp.diag(~known))[1]
    return FlatPosterior(
        linalg.divide(inverse, pivots, known) @ inverse.T,
        inverse * ~known,
        jnp.log(jnp.where(known, pivots, 1) * jnp.where(volume > 0, volume, 1)).sum(),
    )


def widen(
    cov: Float[Array, "n n"], loadings: Float[Array, "n flat"], posterior: FlatPosterior
) -> Float[Array, "n n"]:
    """Add the flat states' uncertainty. A quantity that the data leave open has infinite variance."""
    rounding = float(jnp.finfo(cov.dtype).eps) ** 0.5 * (jnp.abs(loadings) @ jnp.abs(posterior.unknown))
    is_open = jnp.any(jnp.abs(loadings @ posterior.unknown) > rounding, axis=1)
    return jnp.where(jnp.diag(is_open), jnp.inf, cov + loadings @ posterior.cov @ loadings.T)
