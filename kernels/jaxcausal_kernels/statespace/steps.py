"""A model and its data in the form that the recursions read: independent scalar observations.

Means are matrices. Column 0 follows the data. The next columns follow the effect of each diffuse initial
state (de Jong 1991), and any further ones follow simulated series. They all share one covariance recursion.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcausal_kernels.linalg import basics as linalg
from jaxcausal_kernels.statespace.model import StateSpace, split_by_time


class Steps(NamedTuple):
    transition: Float[Array, "*time state state"]
    state_cov: Float[Array, "*time state state"]
    state_offset: Float[Array, "time state"]
    design: Float[Array, "time series state"]
    variance: Float[Array, "time series"]
    seen: Bool[Array, "time series"]
    values: Float[Array, "time series column"]
    initial_mean: Float[Array, "state column"]
    initial_cov: Float[Array, "state state"]


def at(matrix: Float[Array, "*time a b"], time: Array) -> Float[Array, "a b"]:
    """A constant or time-varying matrix at one time."""
    return matrix if matrix.ndim == 2 else jax.lax.dynamic_index_in_dim(matrix, time, keepdims=False)


def check_observations(model: StateSpace, observations: ArrayLike) -> tuple[StateSpace, Array]:
    """Check the shape, and bring the model to the observations' floating-point type."""
    observations = jnp.asarray(observations)
    series = model.design.shape[-2]
    if observations.ndim != 2 or observations.shape[1] != series or not len(observations):
        raise ValueError(
            f"observations must have shape (time, {series}) to match the design, got {observations.shape}."
        )
    dtype = observations.dtype if jnp.issubdtype(observations.dtype, jnp.floating) else model.design.dtype
    return jax.tree.map(lambda leaf: leaf.astype(dtype), model), observations.astype(dtype)


def prepare(
    model: StateSpace,
    observations: Float[Array, "time series"],
    simulated: Float[Array, "time series draw"] | None = None,
) -> Steps:
    times, series = observations.shape
    states, dtype = len(model.diffuse), observations.dtype
    split_by_time(model, times)
    flat = [j for j, is_diffuse in enumerate(model.diffuse) if is_diffuse]
    if simulated is None:
        simulated = jnp.zeros((times, series, 0), dtype)
    seen = ~jnp.isnan(observations)
    data = jnp.where(seen, observations, 0) - model.observation_offset
    values = jnp.concatenate([data[..., None], jnp.zeros((times, series, len(flat)), dtype), simulated], -1)
    values = jnp.where(seen[..., None], values, 0)
    design = jnp.where(seen[..., None], model.design, 0)
    if model.observation_var is not None:
        variance = jnp.where(seen, model.observation_var, 0)
    else:
        cov = jnp.broadcast_to(jnp.asarray(model.observation_cov), (times, series, series))
        design, values, variance = jax.vmap(decorrelate)(cov, seen, design, values)

    loadings = jnp.eye(states, dtype=dtype)[:, jnp.array(flat, int)]
    unmoved = jnp.zeros((states, simulated.shape[-1]), dtype)
    initial_cov = model.initial_cov
    if flat:
        spread = jax.lax.stop_gradient(_natural_spread(model.state_cov, design, variance))
        initial_cov += jnp.diag(jnp.where(jnp.array(model.diffuse), spread, 0))
    return Steps(
        transition=model.transition,
        state_cov=model.state_cov,
        state_offset=jnp.broadcast_to(model.state_offset, (times, states)),
        design=design,
        variance=variance,
        seen=seen,
        values=values,
        initial_mean=jnp.concatenate([model.initial_mean[:, None], loadings, unmoved], axis=1),
        initial_cov=initial_cov,
    )


def decorrelate(cov: Array, seen: Array, design: Array, values: Array) -> tuple[Array, Array, Array]:
    """One time's design, values and variances, with each series net of the noise in those before it."""
    lower, variance = linalg.ldl(jnp.where(seen[:, None] & seen, cov, 0))
    inverse = linalg.invert_unit_lower(lower) * seen
    return inverse @ design, inverse @ values, variance


def _natural_spread(state_cov: Array, design: Array, variance: Array) -> Float[Array, " state"]:
    """A variance for each state on the scale of the model's noise.

    A flat prior plus any Gaussian is the same flat prior, so adding this changes no result. It keeps the
    first innovation variances positive when observations have no noise.
    """
    state_var = jnp.diagonal(state_cov, axis1=-2, axis2=-1).reshape(-1, design.shape[-1]).mean(axis=0)
    weight = jnp.mean(design**2, axis=(0, 1))
    noise = variance.mean() + weight @ state_var
    noise = jnp.where(noise > 0, noise, jnp.where(state_var.max() > 0, state_var.max(), 1))
    return noise / jnp.where(weight > 0, weight, jnp.where(weight.max() > 0, weight.max(), 1))


def recentre(steps: Steps, path: Float[Array, "time state"], diffuse: tuple[bool, ...]) -> Steps:
    """The same problem for the state's deviation from `path`."""
    moved = (steps.transition @ path[..., None])[..., 0]
    start = jnp.where(jnp.array(diffuse), 0, steps.initial_mean[:, 0] - path[0])
    return steps._replace(
        state_offset=(moved - jnp.concatenate([path[1:], moved[-1:]])) + steps.state_offset,
        values=steps.values.at[..., 0].add(-(steps.design @ path[..., None])[..., 0]),
        initial_mean=steps.initial_mean.at[:, 0].set(start),
    )
