"""Whether a model's variances are variances. The recursions would go through with many that are not."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import ldl, symmetric
from jaxcausal_kernels.statespace.model import StateSpace


def if_valid(model: StateSpace, observations: Float[Array, "time series"], log_likelihood: Array) -> Array:
    """Minus infinity, unless they all are. The noise of a missing observation does not count."""
    model, seen = jax.lax.stop_gradient(model), ~jnp.isnan(observations)
    is_invalid = _is_indefinite(model.state_cov) | _is_indefinite(model.initial_cov)
    if model.observation_var is not None:
        is_invalid |= (seen & ((model.observation_var < 0) | jnp.isinf(model.observation_var))).any()
    elif model.observation_cov is not None:
        seen = seen if model.observation_cov.ndim == 3 else seen.any(axis=0)
        is_invalid |= _is_indefinite(
            jnp.where(seen[..., None] & seen[..., None, :], model.observation_cov, 0)
        )
    return jnp.where(is_invalid, -jnp.inf, log_likelihood)


def _is_indefinite(covs: Float[Array, "*time n n"]) -> Bool[Array, ""]:
    """By more than rounding, which may have been in single precision."""
    variances, eps = jnp.diagonal(covs, axis1=-2, axis2=-1), float(jnp.finfo(covs.dtype).eps)
    rounding = (
        8 * eps * jnp.abs(variances).max(axis=-1, keepdims=True) + float(jnp.finfo(covs.dtype).tiny) ** 0.5
    )
    is_off_diagonal = ~jnp.eye(covs.shape[-1], dtype=bool)

    def has_negative_direction() -> Array:
        margin = jnp.where(is_off_diagonal, 0, (max(eps**0.5, 1e-6) * variances + rounding)[..., None])
        factor = jnp.vectorize(lambda cov: ldl(cov, 0)[1], signature="(n,n)->(n)")
        return (factor(symmetric(covs) + margin) == 0).any()

    is_correlated = loops.any_lane((is_off_diagonal & (covs != 0)).any())
    is_bad = jnp.isinf(covs).any() | (variances < jnp.where(is_correlated, -rounding, 0)).any()
    return is_bad | loops.cond(is_correlated, has_negative_direction, lambda: jnp.array(False))
