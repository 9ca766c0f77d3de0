"""The regression of each unit on its controls, with the states integrated out. Both stages use it."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxcausal_kernels.structured.vector_trend import VectorTrend, WhitenedGains, innovations

_VAGUE = 100.0


def initial_variances(units: int, seasons: int | None, stationary: bool, dtype: jnp.dtype) -> Array:
    """Vague for detrended, standardised series. The first slope's prior involves no other parameter."""
    blocks = [_VAGUE, 1.0 if stationary else _VAGUE] + [_VAGUE] * ((seasons or 1) - 1)
    return jnp.asarray(np.repeat(blocks, units), dtype)


def cross_products(
    model: VectorTrend,
    gains: WhitenedGains,
    values: Float[Array, "time unit"],
    design: Float[Array, "time unit slot"],
) -> Float[Array, "1+unit*slot 1+unit*slot"]:
    """The Gram matrix of the whitened values and controls. `values` must be free of the model's drift."""
    times, units = values.shape
    blocks = jnp.where(jnp.eye(units, dtype=bool)[:, :, None], design[:, :, None], 0).reshape(
        times, units, -1
    )
    white = innovations(model, gains, jnp.concatenate([values[..., None], blocks], axis=-1))[0]
    white = white.reshape(times * units, -1)
    return white.T @ white


def factorise(
    products: Array, prior_precision: Float[Array, " slots"], included: Bool[Array, " slots"]
) -> tuple[Float[Array, "slots slots"], Float[Array, " slots"]]:
    """The Cholesky factor of the coefficients' precision, and the right-hand side solved by it."""
    identity = jnp.eye(len(included), dtype=products.dtype)
    precision = jnp.where(
        included[:, None] & included, products[1:, 1:] + identity * prior_precision, identity
    )
    root = lax.linalg.cholesky(precision.T, symmetrize_input=False)
    return root, solve_triangular(root, jnp.where(included, products[0, 1:], 0), lower=True)


def solve(root: Float[Array, "slots slots"], half_solved: Float[Array, " slots"]) -> Float[Array, " slots"]:
    return solve_triangular(root, half_solved, lower=True, trans=1)


def fitted(design: Float[Array, "time unit slot"], coefficients: Array) -> Float[Array, "time unit"]:
    return (design * coefficients.reshape(design.shape[1:])).sum(axis=-1)
