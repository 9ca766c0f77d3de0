"""Pools of candidate parameters, among which a Gibbs step chooses (Neal 2011; Tjelmeland 2004).

A pool is a Latin hypercube from a proposal distribution, drawn given that it holds the chain's current value.
Its members are exchangeable, so choosing one in proportion to posterior over proposal leaves the posterior
exactly invariant, however poor the proposal. The whole pool is filtered in one vectorised pass.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Float32

from jaxcausal_kernels.linalg import invert_unit_lower, ldl, matmul

# The scale of a logistic distribution a little wider than a standard normal.
_LOGISTIC_SCALE = 0.62
_MOMENTUM = 0.3
_FORGETTING = 0.9  # A trace of the old covariance keeps the new one positive definite.


class Proposal(NamedTuple):
    """Independent logistic variables, mixed to about this mean and covariance."""

    mean: Float[Array, " parameter"]
    cov: Float[Array, "parameter parameter"]


def draw_pool(
    proposal: Proposal, current: Float[Array, " parameter"], uniforms: Float32[Array, "2 parameter member"]
) -> tuple[Float[Array, "parameter member"], Float[Array, " member"]]:
    """A pool whose first member is `current`, and the proposal's log density at each member."""
    lower, pivots = ldl(proposal.cov)
    scales = _LOGISTIC_SCALE * jnp.sqrt(pivots)[:, None]
    own = matmul(invert_unit_lower(lower), (current - proposal.mean)[:, None]) / scales
    size = uniforms.shape[-1]
    is_current = jnp.arange(size) == 0
    order = jnp.where(is_current, 0, uniforms[0])
    ranks = (order[:, :, None] > order[:, None]).sum(axis=-1, dtype=jnp.float32)
    strata = (jnp.minimum(jnp.floor(size * jax.nn.sigmoid(own)), size - 1) + ranks) % size
    standard = jnp.where(
        is_current, own, jnp.log((strata + uniforms[1]) / (size - 1 - strata + (1 - uniforms[1])))
    )
    members = jnp.where(
        is_current, current[:, None], proposal.mean[:, None] + matmul(lower, scales * standard)
    )
    return members, (standard - 2 * jax.nn.softplus(standard)).sum(axis=0)


def adapt(
    proposal: Proposal,
    members: Float[Array, "parameter member"],
    log_weights: Float[Array, " member"],
    rate: Array,
) -> Proposal:
    """Move towards the pool's weighted moments.

    Far from the posterior one member has all the weight, so the best quarter are levelled (Koblents and
    Miguez 2015). The step of the mean widens the covariance, which keeps a travelling search from stalling.
    """
    rank = (log_weights > log_weights[:, None]).sum(axis=1)
    ceiling = jnp.where(rank < len(rank) // 4, log_weights, jnp.inf).min()
    weights = jnp.where(log_weights >= ceiling, 1, jnp.exp(log_weights - ceiling))
    weights /= weights.sum()
    mean = (members * weights).sum(axis=1)
    centred, step = members - mean[:, None], mean - proposal.mean
    cov = matmul(centred * weights, centred.T) + _MOMENTUM * jnp.outer(step, step)
    return Proposal(proposal.mean + rate * step, proposal.cov + _FORGETTING * rate * (cov - proposal.cov))
