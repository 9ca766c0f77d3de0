"""A dynamic regression in information form, for many noisy observations of few states.

One time's observations enter only through the Gram matrix of the rows `(design, -value) / noise sd`, so no
recursion depends on their number. The filter runs backwards: it inverts neither a transition nor a
covariance, and it leaves the posterior as a Markov chain that runs forwards, into forecasts.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg import matmul, safe_sqrt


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


def _pad(values: Array, fill: float) -> Array:
    return jnp.concatenate([values, jnp.full_like(values[..., :1], fill)], axis=-1)


def _affine_map(persistence: Array, coupling: Array | None, offset: Array) -> Float[Array, "row row"]:
    """The transition of `(x, 1)`."""
    is_last = jnp.arange(len(offset) + 1) == len(offset)
    matrix = jnp.diag(_pad(persistence, 1)) + jnp.where(is_last, _pad(offset, 0)[:, None], 0)
    return matrix if coupling is None else matrix + jnp.pad(coupling, (0, 1))


def _eliminate(gram: Array, dynamics: Dynamics) -> tuple[Array, Array, Array]:
    """Integrate out each noise in turn, latest first. Returns the sum of squares, pivot rows and pivots."""
    size = gram.shape[-1]
    index = lax.iota(jnp.uint32, size)

    def integrate(matrix: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        i, variance = inputs
        row = lax.dynamic_index_in_dim(matrix, i, keepdims=False)
        pivot = 1 + variance * lax.dynamic_index_in_dim(row, i, keepdims=False)
        matrix = matrix - (variance / pivot * row)[:, None] * row
        if matrix.dtype != jnp.float64:
            # The same values, without the subtraction that a large variance makes inexact.
            own, shrunk = index == i, row / pivot
            matrix = jnp.where(own[:, None], shrunk, jnp.where(own, shrunk[:, None], matrix))
        return matrix, (row, pivot)

    def step(later: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        now, persistence, offset, variance = inputs
        matrix, pivots = lax.scan(integrate, later + now, (index[:-1], variance))
        if dynamics.coupling is not None:
            transition = _affine_map(persistence[:-1], dynamics.coupling, offset[:-1])
            return matmul(matmul(transition.T, matrix), transition), pivots
        is_last = index == size - 1
        pulled = matrix @ offset
        edge = pulled * persistence + jnp.where(is_last, pulled @ offset / 2, 0)
        edges = jnp.where(is_last[:, None], edge, 0) + jnp.where(is_last, edge[:, None], 0)
        return matrix * persistence[:, None] * persistence + edges, pivots

    inputs = (gram, _pad(dynamics.persistence, 1), _pad(dynamics.offset, 0), dynamics.variance)
    first, (rows, pivots) = loops.scan(step, jnp.zeros_like(gram[0]), inputs, reverse=True)
    return first[-1, -1], rows, pivots


def log_evidence(gram: Float[Array, "time row row"], dynamics: Dynamics) -> Float[Array, ""]:
    """The log-likelihood, but for the observation noise's normalising constant."""
    squares, _, pivots = _eliminate(gram, dynamics)
    if pivots.dtype == jnp.float64 and pivots.shape[1] <= 12:
        pivots = pivots.prod(axis=1)  # Logarithms are slow, and so few factors cannot overflow.
    return -(squares + jnp.log(pivots).sum()) / 2


def posterior_chain(gram: Float[Array, "time row row"], dynamics: Dynamics) -> Chain:
    """The states given all the data."""
    _, rows, pivots = _eliminate(gram, dynamics)
    variance = dynamics.variance / pivots
    size = variance.shape[1]
    index = lax.iota(jnp.uint32, size)

    def redraw(response: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        i, gain = inputs
        own_noise = lax.iota(jnp.uint32, 2 * size + 1) == size + 1 + i
        row = lax.dynamic_index_in_dim(response, i, keepdims=False) - gain @ response + own_noise
        return lax.dynamic_update_index_in_dim(response, row, i, 0), None

    def step(_: None, inputs: tuple[Array, ...]) -> tuple[None, Array]:
        persistence, offset, gains = inputs
        # How (x[t], 1) responds to (x[t - 1], 1) and to the noises, as each is drawn given the data.
        response = jnp.pad(_affine_map(persistence, dynamics.coupling, offset), ((0, 0), (0, size)))
        return None, lax.scan(redraw, response, (index, gains), reverse=True)[0][:-1]

    response = loops.scan(step, None, (dynamics.persistence, dynamics.offset, rows * variance[..., None]))[1]
    return Chain(response[..., :size], response[..., size], response[..., size + 1 :], variance)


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


def running_variances(
    chain: Chain,
    covs: Float[Array, "time state state"],
    loadings: Callable[[Array], Float[Array, "state sum"]],
) -> tuple[Float[Array, "time sum"], Float[Array, "time sum"]]:
    """The variances of `x[t] @ loadings(t)` and of its running sums over time."""

    def step(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple]:
        (with_past, total), (t, transition, cov) = carry, inputs
        weights = loadings(t)
        with_past, with_now = matmul(transition, with_past), matmul(cov, weights)
        own = (weights * with_now).sum(axis=0)
        total = total + own + 2 * (weights * with_past).sum(axis=0)
        return (with_past + with_now, total), (own, total)

    times = lax.iota(jnp.uint32, len(covs))
    zero = jnp.zeros(jax.eval_shape(loadings, times[0]).shape, covs.dtype)
    return loops.scan(step, (zero, zero[0]), (times, chain.transition, covs))[1]
