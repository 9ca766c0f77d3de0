"""The bootstrap particle filter, and smoothing by backward sampling (Godsill, Doucet and West 2004)."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import special, stats
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxcausal_kernels import loops
from jaxcausal_kernels.derivatives import without_derivative
from jaxcausal_kernels.linalg import basics as linalg
from jaxcausal_kernels.statespace.nonlinear import NonlinearStateSpace, over_time

LogDensity = Callable[[Float[Array, " series"], Float[Array, " state"], Array], Float[Array, " series"]]


class Particles(eqx.Module):
    """The result of `particle_filter`: the filtering distribution at each time.

    Attributes:
        states, log_weights: The particles.
        mean: Their weighted mean.
        effective_size: A small one calls for more particles.
        log_likelihood: An estimate, unbiased before the logarithm.

    Example:
        >>> jc.kernels.particle_filter(curved, y, key, 200).states.shape
        (100, 200, 1)
    """

    states: Float[Array, "time particle state"]
    log_weights: Float[Array, "time particle"]
    mean: Float[Array, "time state"]
    effective_size: Float[Array, " time"]
    log_likelihood: Float[Array, ""]


def _pick(weights: Float[Array, " particle"], uniform: Array) -> Int[Array, "..."]:
    total = jnp.cumsum(weights)
    return jnp.minimum(jnp.searchsorted(total, uniform * total[-1], side="right"), len(weights) - 1)


@loops.on_any_mesh_with_closures
@linalg.precise
def particle_filter(
    model: NonlinearStateSpace,
    observations: ArrayLike,
    key: PRNGKeyArray,
    particles: int = 1000,
    *,
    log_density: LogDensity | None = None,
) -> Particles:
    """Filter, resampling systematically whenever the effective size falls below half.

    Args:
        model: The state-space model.
        observations: An array (time, series), in which NaN is missing.
        key: Fixes all random draws.
        particles: How many.
        log_density: `log_density(y, x, t)`, with an entry for each series, replaces the normal observation
            noise.

    Returns:
        The weighted particles at each time.

    Example:
        >>> jc.kernels.particle_filter(curved, y, key, 200).mean.shape
        (100, 1)
    """
    model, data = over_time(model, observations)
    dtype, index = data.dtype, jnp.arange(particles)

    def normal_density(values: Array, state: Array, t: Array) -> Array:
        return stats.norm.logpdf(values, model.observation(state, t), jnp.sqrt(model.observation_var[t]))

    def step(carry: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
        (means, cov, log_weights), (t, values, key) = carry, inputs
        noise_key, pick_key = jax.random.split(key)
        states = means + jax.random.normal(noise_key, means.shape, dtype) @ linalg.psd_root(cov).T
        terms = jax.vmap(log_density or normal_density, (None, 0, None))(jnp.nan_to_num(values), states, t)
        log_weights += jnp.where(jnp.isnan(values), 0, terms).sum(axis=1).astype(dtype)
        evidence = special.logsumexp(log_weights)
        log_weights -= evidence
        weights = jnp.exp(log_weights)
        effective = 1 / (weights @ weights)
        resample = effective < particles / 2
        comb = (index + jax.random.uniform(pick_key, dtype=dtype)) / particles
        parents = states[jnp.where(resample, _pick(weights, comb), index)]
        means = jax.vmap(model.transition, (0, None))(parents, t).astype(dtype)
        carry = (means, model.state_cov[t], jnp.where(resample, -math.log(particles), log_weights))
        return carry, (states, log_weights, weights @ states, effective, evidence)

    means = jnp.broadcast_to(model.initial_mean, (particles, len(model.initial_mean)))
    start = (means, model.initial_cov, jnp.full(particles, -math.log(particles), dtype))
    inputs = (jnp.arange(len(data)), data, jax.random.split(key, len(data)))
    found = loops.scan(step, start, inputs)[1]
    reason = "resampling jumps with the parameters, and a gradient would miss that. Use unscented_filter"
    states, log_weights, mean, effective, evidence = without_derivative(found, "particle_filter", reason)
    return Particles(states, log_weights, mean, effective, evidence.sum())


@loops.on_any_mesh_with_closures
@linalg.precise
def particle_smoother(
    model: NonlinearStateSpace,
    observations: ArrayLike,
    key: PRNGKeyArray,
    particles: int = 1000,
    draws: int = 200,
    *,
    log_density: LogDensity | None = None,
) -> Float[Array, "draw time state"]:
    """Draw whole state paths given the data, at a cost of `particles * draws` a time.

    Args:
        model: The state-space model.
        observations: An array (time, series), in which NaN is missing.
        key: Fixes all random draws.
        particles, log_density: As for `particle_filter`.
        draws: How many paths.

    Returns:
        The paths, (draw, time, state).

    Example:
        >>> jc.kernels.particle_smoother(curved, y, key, 200, 20).shape
        (20, 100, 1)
    """
    model, data = over_time(model, observations)
    filter_key, pick_key = jax.random.split(key)
    filtered = particle_filter(model, data, filter_key, particles, log_density=log_density)
    eps = float(jnp.finfo(data.dtype).eps)

    def step(later: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        t, states, log_weights, cov, uniform = inputs
        means = jax.vmap(model.transition, (0, None))(states, t).astype(data.dtype)
        lower, pivots = linalg.ldl(cov)
        # Where there is no noise only a particle's own parent can precede it, up to rounding.
        pivots = jnp.maximum(pivots, eps * means.var(axis=0) + (8 * eps) ** 2 * (means**2).mean(axis=0))
        whiten = linalg.divide(linalg.invert_unit_lower(lower).T, linalg.safe_sqrt(pivots), pivots > 0)
        # A loop over the states, as a caller's `jit` may keep the fusion that `platforms` avoids.
        distance = loops.inner_scan(
            lambda total, pair: (total + (pair[0][:, None] - pair[1]) ** 2, None),
            jnp.zeros((draws, particles), data.dtype),
            ((later @ whiten).T, (means @ whiten).T),
        )[0]
        scores = log_weights - jnp.where(t == len(data) - 1, 0, distance / 2)
        chosen = states[jax.vmap(_pick)(jnp.exp(scores - scores.max(axis=1, keepdims=True)), uniform)]
        return chosen, chosen

    uniform = jax.random.uniform(pick_key, (len(data), draws), data.dtype)
    inputs = (jnp.arange(len(data)), filtered.states, filtered.log_weights, model.state_cov, uniform)
    paths = loops.scan(step, jnp.zeros((draws, len(model.initial_mean)), data.dtype), inputs, reverse=True)[1]
    return paths.swapaxes(0, 1)
