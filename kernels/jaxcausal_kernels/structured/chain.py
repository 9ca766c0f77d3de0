"""Gaussian Markov chains: a prior with independent noises, a posterior, and their moments and draws."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import psd_root
from jaxcausal_kernels.linalg.products import combine, matmul
from jaxcausal_kernels.structured.affine import affine_scan

_STORED_LOADINGS = 256  # A time. Up to this many are made ahead, which leaves a step nothing to look up.


class Dynamics(NamedTuple):
    """`x[t] = persistence[t] * x[t - 1] + coupling @ x[t - 1] + offset[t] + noise`, from `x[-1] = 0`."""

    persistence: Float[Array, "time state"]
    coupling: Float[Array, "state state"] | None
    offset: Float[Array, "time state"]
    variance: Float[Array, "time state"]

    def expected(self, path: Float[Array, "time state"]) -> Float[Array, "time state"]:
        """Each state's mean given the path's previous one."""
        previous = jnp.pad(path[:-1], ((1, 0), (0, 0)))
        mean = self.persistence * previous + self.offset
        return mean if self.coupling is None else mean + previous @ self.coupling.T

    def around(self, path: Float[Array, "time state"]) -> "Dynamics":
        """The dynamics of the deviation from `path`. Small deviations keep a Gram matrix's digits."""
        return self._replace(offset=self.expected(path) - path)


class Chain(NamedTuple):
    """`x[t] = transition[t] @ x[t - 1] + offset[t] + noise`."""

    transition: Float[Array, "time state state"]
    offset: Float[Array, "time state"]
    noise_cov: Float[Array, "time state state"]


def _transition(inputs: tuple[Array, ...]) -> Array:
    return inputs[0]


def chain_means(chain: Chain) -> Float[Array, "time state"]:
    def step(mean: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        mean = inputs[0] @ mean + inputs[1]
        return mean, mean

    return affine_scan(step, jnp.zeros_like(chain.offset[0]), (chain.transition, chain.offset), _transition)


def chain_path(chain: Chain, normal: Float[Array, "time state"]) -> Float[Array, "time state"]:
    """The path that these standard normal draws give. At each time the last state is drawn first."""

    def shock(cov: Array, normal: Array) -> Array:
        return (psd_root(cov[::-1, ::-1]) * normal[::-1]).sum(axis=1)[::-1]

    shocks = jax.vmap(loops.whole(shock))(chain.noise_cov, normal)
    return chain_means(chain._replace(offset=chain.offset + shocks))


def chain_covs(chain: Chain) -> Float[Array, "time state state"]:
    def step(cov: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        transition, noise_cov = inputs
        cov = matmul(matmul(transition, cov), transition.T) + noise_cov
        return cov, cov

    inputs = (chain.transition, chain.noise_cov)
    return affine_scan(step, jnp.zeros_like(chain.transition[0]), inputs, _transition, both_sides=True)


def noise_variances(
    chain: Chain, covs: Float[Array, "time state state"], dynamics: Dynamics
) -> Float[Array, "time state"]:
    """Of the noise in `dynamics`, given the data."""

    def step(before: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        transition, noise_cov, cov, persistence = inputs
        own = jnp.eye(len(cov), dtype=cov.dtype)
        pull = transition - own * persistence - (0 if dynamics.coupling is None else dynamics.coupling)
        return cov, (matmul(pull, before) * pull + own * noise_cov).sum(axis=1)

    inputs = (chain.transition, chain.noise_cov, covs, dynamics.persistence)
    return affine_scan(step, jnp.zeros_like(covs[0]), inputs, lambda now: jnp.zeros_like(now[0]))


def running_moments(
    chain: Chain,
    means: Float[Array, "time state"],
    covs: Float[Array, "time state state"],
    loadings: Callable[[Array], Float[Array, "state sum"]],
) -> tuple[Float[Array, "time sum"], Float[Array, "time sum"], Float[Array, "time sum"]]:
    """The means and variances of `x[t] @ loadings(t)`, and what each adds to its running sum's variance."""

    def step(with_past: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple]:
        transition, t, mean, cov, weights = inputs
        weights = loadings(t) if weights is None else weights
        with_past, with_now = matmul(transition, with_past), matmul(cov, weights)
        own = (weights * with_now).sum(axis=0)
        added = own + 2 * (weights * with_past).sum(axis=0)
        return with_past + with_now, (combine(mean, weights), own, added)

    times = lax.iota(jnp.uint32, len(covs))
    zero = jnp.zeros(jax.eval_shape(loadings, times[0]).shape, covs.dtype)
    given = jax.vmap(loadings)(times) if zero.size <= _STORED_LOADINGS else None
    return affine_scan(
        step, zero, (chain.transition, times if given is None else None, means, covs, given), _transition
    )
