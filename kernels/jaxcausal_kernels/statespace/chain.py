"""Gaussian Markov chains: a prior with independent noises, a posterior, and their moments and draws."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg import safe_sqrt
from jaxcausal_kernels.products import combine, matmul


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
    """`x[t] = transition[t] @ x[t - 1] + offset[t] + mixing[t] @ noise`, with independent noises."""

    transition: Float[Array, "time state state"]
    offset: Float[Array, "time state"]
    mixing: Float[Array, "time state state"]
    variance: Float[Array, "time state"]

    @property
    def noise_cov(self) -> Float[Array, "time state state"]:
        return jax.vmap(matmul)(self.mixing * self.variance[:, None], self.mixing.mT)


def chain_means(chain: Chain) -> Float[Array, "time state"]:
    def step(mean: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        mean = inputs[0] @ mean + inputs[1]
        return mean, mean

    return loops.scan(step, jnp.zeros_like(chain.offset[0]), (chain.transition, chain.offset))[1]


def chain_path(chain: Chain, normal: Float[Array, "time state"]) -> Float[Array, "time state"]:
    """The path that these standard normal draws give."""
    shocks = (chain.mixing * (safe_sqrt(chain.variance) * normal)[:, None]).sum(axis=-1)
    return chain_means(chain._replace(offset=chain.offset + shocks))


def chain_covs(chain: Chain) -> Float[Array, "time state state"]:
    def step(cov: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        transition, mixing, variance = inputs
        cov = matmul(matmul(transition, cov), transition.T) + matmul(mixing * variance, mixing.T)
        return cov, cov

    inputs = (chain.transition, chain.mixing, chain.variance)
    return loops.scan(step, jnp.zeros_like(chain.transition[0]), inputs)[1]


def noise_variances(
    chain: Chain, covs: Float[Array, "time state state"], dynamics: Dynamics
) -> Float[Array, "time state"]:
    """Of the noise in `dynamics`, given the data."""

    def step(before: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        transition, mixing, variance, cov, persistence = inputs
        pull = transition - jnp.diag(persistence) - (0 if dynamics.coupling is None else dynamics.coupling)
        return cov, (matmul(pull, before) * pull + mixing**2 * variance).sum(axis=1)

    inputs = (chain.transition, chain.mixing, chain.variance, covs, dynamics.persistence)
    return loops.scan(step, jnp.zeros_like(covs[0]), inputs)[1]


def running_moments(
    chain: Chain,
    means: Float[Array, "time state"],
    covs: Float[Array, "time state state"],
    loadings: Callable[[Array], Float[Array, "state sum"]],
) -> tuple[Float[Array, "time sum"], Float[Array, "time sum"], Float[Array, "time sum"]]:
    """The means and variances of `x[t] @ loadings(t)`, and the variances of its running sums over time."""

    def step(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple]:
        (with_past, total), (t, transition, mean, cov) = carry, inputs
        weights = loadings(t)
        with_past, with_now = matmul(transition, with_past), matmul(cov, weights)
        own = (weights * with_now).sum(axis=0)
        total = total + own + 2 * (weights * with_past).sum(axis=0)
        return (with_past + with_now, total), (combine(mean, weights), own, total)

    times = lax.iota(jnp.uint32, len(covs))
    zero = jnp.zeros(jax.eval_shape(loadings, times[0]).shape, covs.dtype)
    return loops.scan(step, (zero, zero[0]), (times, chain.transition, means, covs))[1]
