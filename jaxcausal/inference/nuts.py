"""The No-U-Turn sampler, on NumPyro's functional interface, which is imported only when a sampler runs."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcausal.inference.diagnostics import MIN_DRAWS, Diagnostics, diagnose
from jaxcausal.inference.parameters import Params
from jaxcausal.method import check_count
from jaxcausal_kernels.linalg import precise
from jaxcausal_kernels.statespace import filtering
from jaxcausal_kernels.statespace.model import StateSpace
from jaxcausal_kernels.statespace.sampling import simulation_smoother

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# A dense mass matrix is estimated only when warm-up has this many draws for each of its rows.
_DRAWS_PER_DENSE_ROW = 20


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
    return lax.map(function, items) if jax.default_backend() == "cpu" else jax.vmap(function)(items)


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
    size, locate = _coordinates(priors, start, scale or {})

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


def _coordinates(
    priors: Mapping[str, "Distribution"], start: Mapping[str, ArrayLike], scale: Mapping[str, ArrayLike]
) -> tuple[int, Callable[[Array], tuple[Params, Array]]]:
    """The map from a position, zero at the start and of unit spread, to parameters and their log prior."""
    if not start or set(priors) != set(start):
        raise ValueError(f"priors names {sorted(priors)} and start names {sorted(start)}; they must match.")
    if unknown := set(scale) - set(start):
        raise ValueError(f"scale names {sorted(unknown)}, but start has only {sorted(start)}.")
    dtype = jnp.result_type(float, *map(jnp.asarray, start.values()))
    maps, origins, steps = {}, {}, {}
    for name, prior in priors.items():
        value = jnp.asarray(start[name], dtype)
        _check_prior(name, prior, value.shape)
        maps[name], origins[name], steps[name] = _free_coordinate(prior, value, scale.get(name))
    (origin, unravel), (step, _) = (
        ravel_pytree(jax.tree.map(lambda x: x.astype(dtype), tree)) for tree in (origins, steps)
    )

    def locate(position: Array) -> tuple[Params, Array]:
        params, log_prior = {}, jnp.zeros((), dtype)
        for name, free in unravel(origin + step * position.astype(dtype)).items():
            value = maps[name](free)
            log_prior += (
                priors[name].log_prob(value).sum() + maps[name].log_abs_det_jacobian(free, value).sum()
            )
            params[name] = value.astype(dtype)
        return params, log_prior

    return len(origin), locate


def _check_prior(name: str, prior: Any, shape: tuple[int, ...]) -> None:
    from numpyro.distributions import Distribution

    if not isinstance(prior, Distribution) or prior.is_discrete:
        raise TypeError(f"The prior of {name!r} must be a continuous NumPyro distribution, got {prior!r}.")
    own = prior.shape()
    if len(own) > len(shape) or any(a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)):
        raise ValueError(f"The prior of {name!r} has shape {own}, but the parameter has shape {shape}.")


def _free_coordinate(
    prior: "Distribution", value: Array, scale: ArrayLike | None
) -> tuple[Any, Array, Array]:
    """A map from the real line to the prior's support, and the start and a natural step on that line."""
    from numpyro.distributions import constraints, transforms

    support, transform = prior.support, transforms.biject_to(prior.support)
    while isinstance(support, constraints.independent) and support is not constraints.real_vector:
        support = support.base_constraint
    low, high = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    spread = jnp.where(value == 0, 1, jnp.abs(value)) / 10 if scale is None else jnp.asarray(scale)
    spread = jnp.broadcast_to(spread, value.shape)
    if support is constraints.real or support is constraints.real_vector:
        return transform, value, spread
    if low is None and high is None:
        origin = transform.inv(value)
        return transform, origin, jnp.full_like(origin, 0.2)

    # An estimate may sit on the edge of the support, or outside it, where no chain could start.
    margin = spread / 2 if low is None or high is None else jnp.minimum(spread / 2, (high - low) / 20)
    value = jnp.clip(value, None if low is None else low + margin, None if high is None else high - margin)
    if high is None and scale is not None:
        # A logarithm would stretch a posterior that touches zero into a long tail; this bends it only there.
        stretch = transforms.AffineTransform(low, spread, domain=constraints.positive)
        transform = transforms.ComposeTransform([transforms.SoftplusTransform(), stretch])
    origin = transform.inv(value)
    slope = jax.grad(lambda free: transform(free).sum())(origin)
    return transform, origin, jnp.minimum(spread / jnp.abs(slope), 1)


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
    size = None if jax.default_backend() == "cpu" else min(count, 256)
    results = lax.map(lambda item: function(*item), (flat, jax.random.split(key, count)), batch_size=size)
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), results)
