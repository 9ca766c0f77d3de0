"""Sets of proposed parameters, among which a Gibbs step chooses (Neal 2011; Tjelmeland 2004).

A set is a Latin hypercube from each part of a mixture, drawn given that it holds the chain's current value.
Choosing a member in proportion to posterior over mixture then leaves the posterior exactly invariant, however
poor the mixture. Each part climbs to a mode of its own: a firm prior on the level often leaves two, one where
the series wanders and one where all is noise, and a sampler with local moves would stay in the nearer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxcausal_kernels import loops
from jaxcausal_kernels.draws import noise
from jaxcausal_kernels.draws.selection import choose, relative_weights
from jaxcausal_kernels.linalg.basics import invert_unit_lower, ldl
from jaxcausal_kernels.linalg.products import matmul

# Each part mixes logistic variables, stretched by a sinh into tails like Student's t with this many degrees
# of freedom, and scaled to be half as wide again as standard normals.
_TAIL = 2.5
_SCALE = 0.7
_GOOD_SETS = 3  # In a row, for the mixture to have settled.


class Mixture(NamedTuple):
    """The proposal: parts of equal weight, each with about this mean and covariance."""

    mean: Float[Array, "part parameter"]
    cov: Float[Array, "part parameter parameter"]
    averaged: Int[Array, " part"]  # How many sets each part's moments rest on.
    good_sets: Int[Array, ""]

    @classmethod
    def around(
        cls, means: Float[Array, "part parameter"], spreads: Float[Array, "part parameter"]
    ) -> "Mixture":
        cov = spreads[..., None] ** 2 * jnp.eye(means.shape[1], dtype=means.dtype)
        return cls(means, cov, jnp.zeros(len(means), jnp.int32), jnp.int32(0))

    @property
    def settled(self) -> Bool[Array, ""]:
        return self.good_sets >= _GOOD_SETS


class Proposals(NamedTuple):
    members: Float[Array, "parameter member"]  # Those of each part in turn.
    log_densities: Float[Array, "part member"]
    current: UInt32[Array, ""]

    @property
    def log_density(self) -> Float[Array, " member"]:
        return jax.nn.logsumexp(self.log_densities, axis=0)


def draw_proposals(
    mixture: Mixture, current: Float[Array, " parameter"], seed: UInt32[Array, " 2"], stream: Array
) -> Proposals:
    parts, dimension = mixture.mean.shape
    size = max(16 * (dimension - 1), 24)
    uniforms = noise.uniforms(seed, stream, 2 * parts * dimension * size + 1)
    order, jitter = uniforms[1:].reshape(2, parts, dimension, size)
    lower, pivots = jax.vmap(ldl)(mixture.cov)
    scales, inverse = _SCALE * _TAIL * jnp.sqrt(pivots)[..., None], jax.vmap(invert_unit_lower)(lower)

    def to_logistic(points: Float[Array, "parameter point"]) -> tuple[Array, Float[Array, "part point"]]:
        sinh = jax.vmap(matmul)(inverse, points - mixture.mean[..., None]) / scales
        cosh = jnp.sqrt(1 + sinh**2)
        distance = _TAIL * jnp.log(jnp.abs(sinh) + cosh)
        log_density = -distance - jnp.log(jnp.square(1 + jnp.exp(-distance)) * cosh * scales)
        return jnp.sign(sinh) * distance, log_density.sum(axis=1)

    own, log_densities = to_logistic(current[:, None])
    home = choose(relative_weights(log_densities[:, 0]), uniforms[0])
    # The first member's stratum is the current value's or, in the other parts, any. The rest are shuffled.
    first = jnp.where((jnp.arange(parts) == home)[:, None, None], jax.nn.sigmoid(own), order[..., :1])
    order = jnp.where(jnp.arange(size) == 0, 0, order)
    ranks = jax.lax.map(
        lambda row: (row > row[:, None]).sum(axis=0, dtype=row.dtype), order.reshape(-1, size)
    )
    strata = (jnp.minimum(jnp.floor(size * first), size - 1) + ranks.reshape(order.shape)) % size
    grown = ((strata + jitter) / (size - 1 - strata + (1 - jitter))) ** (1 / _TAIL)
    members = mixture.mean[..., None] + jax.vmap(matmul)(lower, scales * (grown - 1 / grown) / 2)
    members = members.swapaxes(0, 1).reshape(dimension, -1)
    members = jnp.where(jnp.arange(parts * size) == home * size, current[:, None], members)
    return Proposals(members, to_logistic(members)[1], home * size)


@loops.whole
def adapt(mixture: Mixture, proposals: Proposals, log_weights: Float[Array, " member"]) -> Mixture:
    """Fit each part to its own members. `log_weights` are posterior over mixture."""
    parts, dimension = mixture.mean.shape
    members = proposals.members.reshape(dimension, parts, -1).swapaxes(0, 1)
    own_density = jnp.stack([proposals.log_densities[i].reshape(parts, -1)[i] for i in range(parts)])
    own_weights = (log_weights + proposals.log_density).reshape(parts, -1) - own_density
    mean, cov, averaged = jax.lax.map(lambda part: _adapt_part(*part), (*mixture[:3], members, own_weights))
    good = _is_good(log_weights, *members.shape[1:])
    return Mixture(mean, cov, averaged, jnp.where(good, mixture.good_sets + 1, 0))


def _is_good(log_weights: Array, dimension: int, size: int) -> Bool[Array, ""]:
    """Whether the weights are about as even as those of one part that matches the posterior."""
    weights = jnp.exp(log_weights - log_weights.max())
    return weights.sum() ** 2 / jnp.square(weights).sum() > 0.55 * 0.85**dimension * size


def _adapt_part(
    old_mean: Array,
    old_cov: Array,
    averaged: Array,
    members: Float[Array, "parameter member"],
    log_weights: Array,
) -> tuple[Array, Array, Array]:
    """Move to the weighted moments or, while the sets are good, average them in.

    Far from the posterior one member has all the weight, so the best quarter are levelled (Koblents and
    Miguez 2015). The step of the mean widens the covariance, which keeps a travelling search from stalling.
    """
    averaged = jnp.where(_is_good(log_weights, *members.shape), averaged + 1, averaged // 2)
    rate = 1 / jnp.maximum(averaged, 1).astype(members.dtype)
    rank = (log_weights > log_weights[:, None]).sum(axis=1)
    ceiling = jnp.where(rank < len(rank) // 4, log_weights, jnp.inf).min()
    weights = jnp.where(log_weights >= ceiling, 1, jnp.exp(log_weights - ceiling))
    weights /= weights.sum()
    mean = (members * weights).sum(axis=1)
    centred, step = members - mean[:, None], mean - old_mean
    cov = matmul(centred * weights, centred.T) + 0.3 * jnp.outer(step, step)
    # A trace of the old covariance always remains, so the new one is positive definite.
    return old_mean + rate * step, old_cov + 0.9 * rate * (cov - old_cov), averaged
