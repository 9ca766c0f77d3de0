"""Kalman recursions for ARMA processes with unit innovation variance.

The state is Harvey's: `y[t] = x[t][0]` and `x[t + 1] = shift(x[t]) + ar * y[t] + ma * noise`. That structure
brings a step down from cubic in the state's size to quadratic, and to linear when nothing is missing. Reverse
mode stores vectors only, never a covariance matrix a step. Polynomials list their constant term first.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg import matmul, precise


class Process(NamedTuple):
    """`y[t] = sum(ar[i] * y[t - 1 - i]) + sum(ma[i] * noise[t - i])`, with `ma[0] == 1`."""

    ar: Float[Array, " state"]
    ma: Float[Array, " state"]


class Gains(NamedTuple):
    """Given earlier observations, the variance of `y[t]` and its covariance with the next state."""

    variance: Float[Array, " time"]
    cov: Float[Array, "time state"]


def from_partial(partial: Float[Array, " lag"]) -> Float[Array, " lag"]:
    """The autoregression with these partial autocorrelations. It is stationary if they lie in (-1, 1)."""
    coefficients = partial[:1]
    for k in range(1, len(partial)):
        coefficients = jnp.append(coefficients - partial[k] * coefficients[::-1], partial[k])
    return coefficients


def multiply(left: Float[Array, " a"], right: Float[Array, " b"], stride: int = 1) -> Float[Array, " c"]:
    """The polynomial `left(B) * right(B ** stride)`, for a short `right`."""
    last = len(right) - 1
    terms = [right[k] * jnp.pad(left, (k * stride, (last - k) * stride)) for k in range(last + 1)]
    return sum(terms[1:], terms[0])


def resize(values: Float[Array, "old *rest"], size: int) -> Float[Array, "new *rest"]:
    """Cut the first axis, or pad it with zeros."""
    edges = [(0, size - len(values), 0)] + [(0, 0, 0)] * (values.ndim - 1)
    return lax.pad(values, jnp.zeros((), values.dtype), edges)


def hankel(values: Float[Array, " n"]) -> Float[Array, "n n"]:
    """`values[i + j]`, zero past the end. Built by reshaping, whose transpose needs no scatter."""
    size = len(values)
    repeated = jnp.tile(resize(values, 2 * size), size + 1)
    return repeated[: size * (2 * size + 1)].reshape(size, 2 * size + 1)[:, :size]


def convolution_matrix(values: Float[Array, " n"]) -> Float[Array, "n n"]:
    """`values[i - j]`, zero above the diagonal: multiplication by a polynomial."""
    return hankel(values[::-1])[::-1]


def _shift(values: Array, axes: int = 1) -> Array:
    edges = [(-1, 1, 0)] * axes + [(0, 0, 0)] * (values.ndim - axes)
    return lax.pad(values, jnp.zeros((), values.dtype), edges)


@precise
def stationary_column(process: Process) -> Float[Array, " state"]:
    """The stationary covariance of the state with `y`. The Lyapunov equation closes on this column."""
    ar, ma = process
    lags, size = hankel(ar), len(ar)
    own = (lags * ar).sum(axis=1, keepdims=True)
    later = jnp.triu(convolution_matrix(jnp.roll(ar, 1)).T, 1)
    system = jnp.eye(size, dtype=ar.dtype) - jnp.concatenate([own, lags[:, :-1]], axis=1) - later
    return jnp.linalg.solve(system, (hankel(ma) * ma).sum(axis=1))


def stationary_cov(process: Process, column: Float[Array, " state"]) -> Float[Array, "state state"]:
    """The whole covariance of the state, from its `stationary_column`."""
    lags, noise = hankel(process.ar), hankel(process.ma)
    cross = matmul(lags, hankel(_shift(column) + column[0] / 2 * process.ar))
    return cross + cross.T + matmul(noise, noise)


def stationary_gains(process: Process, column: Float[Array, " state"], times: int) -> Gains:
    """The gains when a stationary process is observed throughout, by Chandrasekhar's recursions.

    The state's covariance then changes by a matrix of rank one a step (Morf, Sidhu and Kailath 1974).
    """

    def step(carry: tuple[Gains, Array], _: None) -> tuple[tuple[Gains, Array], Gains]:
        now, change = carry
        moved = _shift(change) + process.ar * change[0]
        ratio = change[0] / now.variance
        following = Gains(now.variance - ratio * change[0], now.cov - ratio * moved)
        return (following, moved - ratio * now.cov), now

    first = Gains(column[0], _shift(column) + process.ar * column[0])
    return loops.scan(step, (first, first.cov), length=times)[1]


def gains(
    process: Process, initial_cov: Float[Array, "state state"], observed: Bool[Array, " time"]
) -> Gains:
    """The gains for any pattern of observations. The process need not be stationary."""
    ar, noise = process.ar, process.ma[:, None] * process.ma

    def step(cov: Array, unseen: Array) -> tuple[Array, Gains]:
        row = cov[0]
        variance, rest = row[0], _shift(row)
        ahead = rest + ar * variance
        known = _shift(cov, axes=2) - rest[:, None] * (rest / variance) + noise
        return known + ahead[:, None] * (ahead * (unseen / variance)), Gains(variance, ahead)

    return loops.scan(step, initial_cov, (~observed).astype(ar.dtype))[1]


def predict(
    ar: Float[Array, " state"],
    gains: Gains,
    observed: Bool[Array, " time"],
    columns: Float[Array, "time column"],
    initial: Float[Array, "state column"],
) -> Float[Array, "time column"]:
    """Predict each column at each time from its earlier observed values and the mean of the first state."""

    def step(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        gain, value = inputs
        return _shift(state) + ar[:, None] * state[0] + gain[:, None] * (value - state[0]), state[0]

    weighted = gains.cov * jnp.where(observed, 1 / gains.variance, 0)[:, None]
    return loops.scan(step, initial, (weighted, columns))[1]


def _respond(ar: Array, gains: Gains, impulses: Float[Array, "time column"]) -> Float[Array, "time column"]:
    def step(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        cov, impulse = inputs
        return _shift(state) + ar[:, None] * state[0] + cov[:, None] * impulse, state[0]

    return loops.scan(step, jnp.zeros((len(ar), impulses.shape[1]), ar.dtype), (gains.cov, impulses))[1]


def running_variance(
    ar: Float[Array, " state"], gains: Gains, weights: Float[Array, "time column"]
) -> Float[Array, "time column"]:
    """The variance of each running weighted sum of forecast errors. Weights follow the last observation."""
    with_earlier = _respond(ar, gains, weights)
    return jnp.cumsum(weights * (2 * with_earlier + weights * gains.variance[:, None]), axis=0)


def forecast_errors(
    ar: Float[Array, " state"], gains: Gains, future: Bool[Array, " time"], shocks: Float[Array, "time draw"]
) -> Float[Array, "time draw"]:
    """Turn standardised shocks into errors: joint over the `future`, and one step ahead before it.

    The gains must count the future as observed, which makes them a Cholesky factor of its covariance.
    """
    sd = jnp.sqrt(gains.variance)[:, None]
    return sd * shocks + _respond(ar, gains, jnp.where(future[:, None], shocks / sd, 0))
