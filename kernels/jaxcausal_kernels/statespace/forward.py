"""The forward pass that the likelihood, filter, smoother and sampler have in common."""

import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.statespace import parallel, recursions
from jaxcausal_kernels.statespace.diffuse import FlatPosterior, flat_posterior
from jaxcausal_kernels.statespace.model import StateSpace
from jaxcausal_kernels.statespace.recursions import Gains, Means
from jaxcausal_kernels.statespace.steps import Steps, prepare, recentre


class Forward(NamedTuple):
    steps: Steps
    gains: Gains
    means: Means
    flat: slice  # The columns of the flat initial states.
    posterior: FlatPosterior
    flat_mean: Float[Array, "flat column"]
    path: Float[Array, "time state"]  # Column 0 holds deviations from this.
    log_likelihood: Float[Array, ""]

    def resolve(self, columns: Float[Array, "*shape column"]) -> Float[Array, "*shape column"]:
        """Each column with the flat initial states at their posterior mean."""
        return columns + columns[..., self.flat] @ self.flat_mean


def passes(in_parallel: bool) -> ModuleType:
    return parallel if in_parallel else recursions


def forward(
    model: StateSpace,
    observations: Float[Array, "time series"],
    in_parallel: bool,
    simulated: Float[Array, "time series draw"] | None = None,
) -> Forward:
    steps = prepare(model, observations, simulated)
    flat = slice(1, 1 + sum(model.diffuse))
    gains = passes(in_parallel).filter_covs(steps)
    means = passes(in_parallel).filter_means(steps, gains)
    loadings = means.innovation[..., flat]
    weighted = loadings * gains.precision[..., None]
    posterior = flat_posterior(jnp.einsum("tsa,tsb->ab", weighted, loadings))

    def solve_flat(innovation: Array) -> Array:
        return -posterior.cov @ jnp.einsum("tsa,tsc->ac", weighted, innovation)

    size = jnp.abs(steps.values[..., 0]).max()
    path = jnp.zeros_like(steps.state_offset)
    if observations.dtype != jnp.float64 or in_parallel:
        # One round of iterative refinement: deviations from a first answer keep their digits at any mean.
        first = means.predicted[..., 0] + means.predicted[..., flat] @ solve_flat(means.innovation)[:, 0]
        # Computed again for each use, it could round differently in each. A CPU's compiler drops a barrier
        # before it fuses, but not a loop.
        first = jax.lax.optimization_barrier(jax.lax.stop_gradient(first))
        is_found = jnp.isfinite(first).any()
        path = loops.update_if(lambda first, _: first, is_found, first, path) if in_parallel else first
        steps = recentre(steps, path, model.diffuse)
        means = passes(in_parallel).filter_means(steps, gains)
    flat_mean = solve_flat(means.innovation)

    residual = means.innovation[..., 0] + loadings @ flat_mean[:, 0]
    counted = gains.precision != 0
    log_precision = jnp.log(jnp.where(counted, gains.precision, 1))
    terms = math.log(2 * math.pi) - log_precision + gains.precision * residual**2
    total = -(jnp.where(counted, terms, 0).sum() + posterior.log_determinant) / 2
    contradicted = (
        steps.seen & ~counted & (jnp.abs(residual) > float(jnp.finfo(size.dtype).eps) ** 0.5 * size)
    )
    total = jnp.where(contradicted.any(), -jnp.inf, total)
    return Forward(steps, gains, means, flat, posterior, flat_mean, path, total)
