"""The No-U-Turn sampler, on NumPyro's functional interface, which is imported only when a sampler runs."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcausal.core.method import check_count
from jaxcausal.inference.coordinates import coordinates
from jaxcausal.inference.diagnostics import MIN_DRAWS, Diagnostics, diagnose
from jaxcausal.inference.parameters import Params
from jaxcausal_kernels.compiler import loops
from jaxcausal_kernels.linalg.basics import precise
from jaxcausal_kernels.statespace import filtering
from jaxcausal_kernels.statespace.model import StateSpace
from jaxcausal_kernels.statespace.sampling import simulation_smoother

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# A dense mass matrix is estimated only when warm-up has this many draws for each of its rows.
_DRAWS_PER_DENSE_ROW = 20
_DRAWS_AT_ONCE = 256  # On an accelerator.


class Samples(NamedTuple):
    """Named draws, each (chain, draw, ...), and their diagnostics."""

    posterior: Params
    diagnostics: Diagnostics


class StateSpaceSamples(eqx.Module):
    """Draws of a state-space model's parameters, each (chain, draw, ...), and of its states given them."""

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


def map_chains(function: Callable[[Any], Any], items: Any) -> Any:
    """One after another on a CPU, where lockstep would make each wait for the slowest; else all at once."""
    return loops.map_in_lanes(function, items)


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
    """Sample named parameters from `log_likelihood(params)` times their priors; `draws` is for each chain.

    `start` gives each parameter's shape, type and a plausible value, such as its maximum-likelihood estimate.
    A prior is a NumPyro distribution that broadcasts to that shape, and its support is the constraint.
    `scale` guesses posterior standard deviations. Chains start about one scale from `start`.
    """
    from numpyro.infer.hmc import hmc

    draws, warmup, chains = check_sizes(draws, warmup, chains)
    size, locate = coordinates(priors, start, scale or {})

    def potential(position: Array) -> Array:
        params, log_prior = locate(position)
        return -(log_likelihood(params) + log_prior).astype(position.dtype)

    def run(key: PRNGKeyArray) -> tuple[Array, Array]:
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

        def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
            state = advance(state)
            return state, (jnp.where(jnp.isfinite(state.potential_energy), state.z, jnp.nan), state.diverging)

        positions, diverged = lax.scan(step, state, length=warmup + draws)[1]
        return positions[warmup:], diverged[warmup:].sum()

    positions, divergences = map_chains(run, jax.random.split(key, chains))
    posterior = jax.vmap(jax.vmap(lambda position: locate(position)[0]))(positions)
    return Samples(posterior, diagnose(posterior, divergences.sum()))


def fit_nuts(
    build: Callable[[Params], StateSpace],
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
) -> StateSpaceSamples:
    """Sample the model `build(params)` on its Kalman likelihood, then draw one path of states a draw.

    The options are those of `sample_nuts`. `states=False` leaves the paths out.
    """
    data = jnp.asarray(observations)
    nuts_key, state_key = jax.random.split(key)
    posterior, diagnostics = sample_nuts(
        lambda params: filtering.log_likelihood(build(params), data),
        {name: jnp.asarray(value, jnp.result_type(data, float)) for name, value in start.items()},
        priors,
        nuts_key,
        scale=scale,
        draws=draws,
        warmup=warmup,
        chains=chains,
        target_accept=target_accept,
    )

    def draw_path(params: Params, key: PRNGKeyArray) -> Array:
        return simulation_smoother(build(params), data, key)[0]

    return StateSpaceSamples(
        posterior, diagnostics, map_draws(draw_path, posterior, state_key) if states else None
    )


def map_draws(function: Callable[[Params, PRNGKeyArray], Any], posterior: Params, key: PRNGKeyArray) -> Any:
    """`function(params, key)` for each draw, with the results on (chain, draw) axes."""
    shape = next(iter(posterior.values())).shape[:2]
    count = shape[0] * shape[1]
    flat = {name: x.reshape(count, *x.shape[2:]) for name, x in posterior.items()}
    items = flat, jax.random.split(key, count)
    results = loops.map_in_lanes(lambda item: function(*item), items, most=_DRAWS_AT_ONCE)
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), results)
