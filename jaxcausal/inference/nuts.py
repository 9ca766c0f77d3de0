"""The No-U-Turn sampler, on NumPyro's functional interface, which is imported only when a sampler runs."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxcausal.core.method import check_count
from jaxcausal.inference.coordinates import coordinates
from jaxcausal.inference.diagnostics import MIN_DRAWS, Diagnostics, diagnose
from jaxcausal.inference.likelihoods import Likelihood
from jaxcausal.inference.parameters import Params
from jaxcausal.inference.structures import NOISE, Structural
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import precise
from jaxcausal_kernels.statespace.component import Component
from jaxcausal_kernels.statespace.families import FamilyLike, as_family
from jaxcausal_kernels.statespace.model import StateSpace

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# A dense mass matrix is estimated only when warm-up has this many draws for each of its rows.
_DRAWS_PER_DENSE_ROW = 20
_DRAWS_AT_ONCE = 256  # On an accelerator.


class Samples(NamedTuple):
    """The result of `sample_nuts`.

    Attributes:
        posterior: Named draws, each (chain, draw, ...).
        diagnostics: Whether the chains have mixed.

    Example:
        >>> posterior, diagnostics = jc.inference.Samples(sampled.fit.posterior, sampled.fit.diagnostics)
        >>> posterior["level_sd"].shape
        (1, 200)
    """

    posterior: Params
    diagnostics: Diagnostics


class StateSpaceSamples(eqx.Module):
    """The result of `fit_nuts`.

    Attributes:
        posterior: Draws of the parameters, each (chain, draw, ...).
        diagnostics: Whether the chains have mixed.
        states: A path for each draw, (chain, draw, time, state); None unless asked for.

    Example:
        >>> from numpyro.distributions import HalfNormal
        >>> def build(params):
        ...     return jc.kernels.components.level(params["sd"]).state_space(1.0, initial_sd=1.0)
        >>> run = jax.jit(lambda y: jc.inference.fit_nuts(build, {"sd": 1.0}, y, {"sd": HalfNormal()}, key))
        >>> run.eval_shape(y).states.shape
        (4, 1000, 100, 1)
    """

    posterior: Params
    diagnostics: Diagnostics
    states: Float[Array, "chain draw time state"] | None


def check_sizes(draws: int, warmup: int, chains: int) -> tuple[int, int, int]:
    """The lengths of a sampler's run, as plain integers."""
    return (
        check_count("draws", draws, MIN_DRAWS),
        check_count("warmup", warmup, 0),
        check_count("chains", chains, 1),
    )


@precise
def sample_nuts(
    log_likelihood: Callable[[Params], Array],
    start: Mapping[str, ArrayLike],
    priors: Mapping[str, "Distribution"],
    key: PRNGKeyArray,
    *,
    scale: Mapping[str, ArrayLike] | None = None,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    target_accept: ArrayLike = 0.8,
) -> Samples:
    """Sample named parameters from a likelihood times their priors, with the No-U-Turn sampler.

    Args:
        log_likelihood: A function of the parameters.
        start: Each parameter's shape, type and a plausible value, such as its maximum-likelihood estimate.
        priors: NumPyro distributions that broadcast to those shapes. Their supports are the constraints.
        key: Fixes all random draws.
        scale: Guesses at the posterior standard deviations. Chains start about one scale from `start`.
        draws, warmup, chains: Draws kept and discarded in each chain, and the number of chains.
        target_accept: The acceptance rate that the step size is tuned to.

    Returns:
        The draws and their diagnostics.

    Example:
        >>> from numpyro.distributions import Normal
        >>> start, priors = {"x": 0.0}, {"x": Normal()}
        >>> found = jc.inference.sample_nuts(lambda p: -((p["x"] - 4) ** 2) / 2, start, priors, key)
        >>> round(float(found.posterior["x"].mean()))
        2
    """
    from numpyro.infer.hmc import hmc

    draws, warmup, chains = check_sizes(draws, warmup, chains)
    size, locate = coordinates(priors, start, scale or {})

    def potential(position: Array) -> Array:
        params, log_prior = locate(position)
        return -(log_likelihood(params) + log_prior).astype(position.dtype)

    def run(key: PRNGKeyArray) -> tuple[Array, Array]:
        if loops.varying_axes(key):
            raise TypeError("NumPyro's NUTS fails JAX's type check. Give shard_map check_vma=False.")
        start_key, key = jax.random.split(key)
        begin, advance = hmc(jax.jit(potential), algo="NUTS")
        # NumPyro keeps its state in the default floating-point type; `locate` restores the model's.
        state = begin(
            jax.random.uniform(start_key, (size,), minval=-1, maxval=1),
            warmup,
            step_size=0.5,
            dense_mass=size * _DRAWS_PER_DENSE_ROW <= warmup,
            target_accept_prob=target_accept,
            rng_key=key,
        )

        def step(state: PyTree, _: None) -> tuple[PyTree, tuple[Array, Array]]:
            state = advance(state)
            return state, (jnp.where(jnp.isfinite(state.potential_energy), state.z, jnp.nan), state.diverging)

        positions, diverged = loops.inner_scan(step, state, length=warmup + draws)[1]
        return positions[warmup:], diverged[warmup:].sum()

    positions, divergences = loops.map_in_lanes(run, jax.random.split(key, chains))
    posterior = jax.vmap(jax.vmap(lambda position: locate(position)[0]))(positions)
    return Samples(posterior, diagnose(posterior, divergences.sum()))


@loops.on_any_mesh_with_closures
def fit_nuts(
    build: Callable[[Params], StateSpace] | Component,
    start: Mapping[str, ArrayLike],
    observations: ArrayLike,
    priors: Mapping[str, "Distribution"],
    key: PRNGKeyArray,
    *,
    scale: Mapping[str, ArrayLike] | None = None,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    target_accept: ArrayLike = 0.8,
    states: bool = True,
    family: FamilyLike | None = None,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
) -> StateSpaceSamples:
    """Sample a state-space model's parameters on its Kalman likelihood, then a path of states for each draw.

    Args:
        build: Makes the model from named parameters. Components will do, with the names of `fit_structural`.
        observations: An array (time, series) or (time,), in which NaN is missing.
        start, priors, key, scale, draws, warmup, chains, target_accept: As for `sample_nuts`.
        states: Whether to draw the paths.
        family, exposure, trials: As for `fit_structural`. Parameters such as "observation_dispersion" take
            the place of the family's own.

    Returns:
        The draws and their diagnostics.

    Example:
        >>> from numpyro.distributions import HalfNormal
        >>> def build(params):
        ...     return jc.kernels.components.level(params["sd"]).state_space(1.0, initial_sd=1.0)
        >>> priors = {"sd": HalfNormal()}
        >>> found = jc.inference.fit_nuts(build, {"sd": 1.0}, y, priors, key, draws=50, warmup=50)
        >>> found.posterior["sd"].shape
        (4, 50)
    """
    if isinstance(build, Component):
        if family is None and NOISE not in start:
            raise ValueError(f"With components, start and priors must include {NOISE!r}.")
        model = Structural.of(build, family=None if family is None else as_family(family))
        build = partial(model.state_space, times=jnp.shape(observations)[0])
    likelihood = Likelihood.of(build, observations, family, exposure, trials)
    nuts_key, state_key = jax.random.split(key)
    posterior, diagnostics = sample_nuts(
        likelihood.log_likelihood,
        {name: jnp.asarray(value, jnp.result_type(likelihood.data, float)) for name, value in start.items()},
        priors,
        nuts_key,
        scale=scale,
        draws=draws,
        warmup=warmup,
        chains=chains,
        target_accept=target_accept,
    )
    return StateSpaceSamples(
        posterior, diagnostics, map_draws(likelihood.draw_path, posterior, state_key) if states else None
    )


def map_draws(
    function: Callable[[Params, PRNGKeyArray], PyTree], posterior: Params, key: PRNGKeyArray
) -> PyTree:
    """`function(params, key)` for each draw, with the results on (chain, draw) axes."""
    shape = next(iter(posterior.values())).shape[:2]
    count = shape[0] * shape[1]
    flat = {name: x.reshape(count, *x.shape[2:]) for name, x in posterior.items()}
    items = flat, jax.random.split(key, count)
    results = loops.map_in_lanes(lambda item: function(*item), items, most=_DRAWS_AT_ONCE)
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), results)
