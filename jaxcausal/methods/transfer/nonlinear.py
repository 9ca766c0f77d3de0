"""State paths under a link or heavy-tailed noise.

Both filters start from the Gaussian working regression: a vague prior would scatter sigma points and
particles far from the data.
"""

import jax
import jax.numpy as jnp
from jax.scipy import stats
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcausal.inference.parameters import Params
from jaxcausal.methods.transfer.design import Design, Working, at_time
from jaxcausal.methods.transfer.likelihood import Likelihood
from jaxcausal.methods.transfer.settings import Model
from jaxcausal_kernels.statespace.nonlinear import NonlinearStateSpace
from jaxcausal_kernels.statespace.particle import particle_smoother
from jaxcausal_kernels.statespace.sampling import simulation_smoother
from jaxcausal_kernels.statespace.unscented import unscented_model
from jaxcausal_kernels.structured.chain import chain_covs, chain_means

# The unscented filter's first states have this many times the working posterior's variance.
_WIDENING = 25.0


def _fitted(likelihood: Likelihood, design: Design, deviation: Array, t: Array) -> Float[Array, " unit"]:
    return (likelihood.paths[0][t] + deviation) @ likelihood.blocks[0].rows(at_time(design.columns, t))


def _next(values: Array) -> Array:
    """Entry t is what leads from time t to the next."""
    return jnp.roll(values, -1, axis=0)


def unscented_paths(
    model: Model,
    design: Design,
    weights: Array,
    likelihood: Likelihood,
    params: Params,
    key: PRNGKeyArray,
    draws: int,
) -> Float[Array, "draw time state"]:
    ((_, dynamics, _),), (chain,) = likelihood.problems(params), likelihood.chains(params)
    (baseline, _), (effect, _) = likelihood.sides.values()
    ages = (jnp.arange(len(weights)), baseline.size), (likelihood.effect_age, effect.size)
    first = jnp.hstack([jnp.broadcast_to(age[:, None] == 0, (len(weights), size)) for age, size in ages])
    offset = jnp.where(first, chain_means(chain), dynamics.offset)
    cov = jax.vmap(jnp.diag)(jnp.where(first, 0, dynamics.variance))
    cov += jnp.where(first[:, :, None] & first[:, None], _WIDENING * chain_covs(chain), 0)
    persistence, shift, noise = _next(dynamics.persistence), _next(offset), likelihood.noise_sd(params)

    def transition(state: Array, t: Array) -> Array:
        moved = persistence[t] * state + shift[t]
        return moved if dynamics.coupling is None else moved + dynamics.coupling @ state

    def observation(state: Array, t: Array) -> Array:
        return model.mean(design.centre + design.spread * _fitted(likelihood, design, state, t)) / noise

    counted = design.used & (weights > 0)
    variance = 1 / jnp.where(counted, design.weights * weights, 1)
    data = jnp.where(counted, design.outcome / noise, jnp.nan)
    nonlinear = NonlinearStateSpace(transition, observation, _next(cov), variance, offset[0], cov[0])
    return likelihood.paths[0] + simulation_smoother(unscented_model(nonlinear, data), data, key, draws)


def particle_paths(
    model: Model,
    design: Design,
    working: Working,
    likelihood: Likelihood,
    params: Params,
    noise_df: Array | None,
    key: PRNGKeyArray,
    particles: int,
    draws: int,
) -> Float[Array, "draw time state"]:
    """Particles follow the working posterior and are weighted by the true over the working density."""
    (chain,) = likelihood.chains(params)
    noise, cov = likelihood.noise_sd(params), chain.noise_cov
    transition, shift = _next(chain.transition), _next(chain.offset)

    def fitted(state: Array, t: Array) -> Array:
        return _fitted(likelihood, design, state, t)

    def log_ratio(outcome: Array, state: Array, t: Array) -> Array:
        error = outcome - model.mean(design.centre + design.spread * fitted(state, t))
        error *= jnp.sqrt(design.weights[t]) / noise
        true = -(error**2) / 2 if noise_df is None else stats.t.logpdf(error, noise_df)
        return (
            true
            + working.precision[t] * ((working.values[t] - fitted(state, t)) * design.spread / noise) ** 2 / 2
        )

    moments = _next(cov), design.weights, chain.offset[0], cov[0]
    guide = NonlinearStateSpace(lambda state, t: transition[t] @ state + shift[t], fitted, *moments)
    data = jnp.where(design.used, design.outcome, jnp.nan)
    return likelihood.paths[0] + particle_smoother(guide, data, key, particles, draws, log_density=log_ratio)
