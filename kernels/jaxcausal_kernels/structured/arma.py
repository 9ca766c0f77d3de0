"""Kalman recursions for ARMA processes with unit innovation variance.

The state is Harvey's: `y[t] = x[t][0]` and `x[t + 1] = shift(x[t]) + ar * y[t] + ma * noise`. That structure
brings a step down from cubic in the state's size to quadratic, and to linear when nothing is missing. Reverse
mode stores vectors only, never a covariance matrix a step. Polynomials list their constant term first.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import precise
from jaxcausal_kernels.linalg.products import matmul
from jaxcausal_kernels.structured.affine import affine_scan


class Process(NamedTuple):
    """`y[t] = sum(ar[i] * y[t - 1 - i]) + sum(ma[i] * noise[t - i])`, with `ma[0] == 1`."""

    ar: Float[Array, " state"]
    ma: Float[Array, " state"]


class OneStepCovs(NamedTuple):
    """Given earlier observations, the variance of `y[t]` and its covariance with the next state."""

    variance: Float[Array, " time"]
    cov: Float[Array, "time state"]


def from_reflections(reflections: Float[Array, "lag *batch"]) -> Float[Array, "lag+1 *batch"]:
    """The polynomial that Levinson's recursion builds. Its roots lie outside the unit circle if these lie in
    (-1, 1). An autoregression's reflections are minus its partial autocorrelations.
    """

    def step(carry: tuple[Array, Array], reflection: Array) -> tuple[tuple[Array, Array], None]:
        polynomial, reverse = carry[0], _shift(carry[1], by=-1)
        return (polynomial + reflection * reverse, reverse + reflection * polynomial), None

    one = resize(jnp.ones_like(reflections[:1]), len(reflections) + 1)
    return loops.scan(step, (one, one), reflections)[0][0]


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


def _shift(values: Array, axes: int = 1, by: int = 1) -> Array:
    edges = [(-by, by, 0)] * axes + [(0, 0, 0)] * (values.ndim - axes)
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


class Chandrasekhar(NamedTuple):
    """The filter of a stationary process that is observed throughout.

    The state's covariance then falls by a matrix of rank one a step, the square of `change` over `variance`
    (Morf, Sidhu and Kailath 1974).
    """

    variance: Float[Array, "*time"]
    gain: Float[Array, "*time state"]
    change: Float[Array, "*time state"]

    @classmethod
    def first(cls, ar: Float[Array, " state"], column: Float[Array, " state"]) -> "Chandrasekhar":
        cov = _shift(column) + ar * column[0]
        return cls(column[0], cov / column[0], cov)

    def following(self, ar: Float[Array, " state"]) -> "Chandrasekhar":
        lead = self.change[0]
        ratio, change = lead / self.variance, _shift(self.change) + (ar - self.gain) * lead
        variance = self.variance - ratio * lead
        return Chandrasekhar(variance, self.gain - ratio / variance * change, change)


def stationary_gains(ar: Float[Array, " state"], column: Float[Array, " state"], times: int) -> OneStepCovs:
    """The gains of a process with this `stationary_column` when nothing is missing."""

    def step(now: Chandrasekhar, _: None) -> tuple[Chandrasekhar, OneStepCovs]:
        return now.following(ar), OneStepCovs(now.variance, now.gain * now.variance)

    return loops.scan(step, Chandrasekhar.first(ar, column), length=times)[1]


def gains(
    process: Process, initial_cov: Float[Array, "state state"], observed: Bool[Array, " time"]
) -> OneStepCovs:
    """The gains for any pattern of observations. The process need not be stationary."""
    ar, noise = process.ar, process.ma[:, None] * process.ma

    def step(cov: Array, unseen: Array) -> tuple[Array, OneStepCovs]:
        row = cov[0]
        variance, rest = row[0], _shift(row)
        ahead = rest + ar * variance
        known = _shift(cov, axes=2) - rest[:, None] * (rest / variance) + noise
        return known + ahead[:, None] * (ahead * (unseen / variance)), OneStepCovs(variance, ahead)

    return loops.scan(step, initial_cov, (~observed).astype(ar.dtype))[1]


def advance(state: Array, ar: Array, cov: Array, impulse: Array) -> Float[Array, "state column"]:
    """The next state of each column, moved by `cov` times its `impulse`."""
    return _shift(state) + ar[:, None] * state[0] + cov[:, None] * impulse


def predict(
    ar: Float[Array, " state"],
    gains: OneStepCovs,
    observed: Bool[Array, " time"],
    columns: Float[Array, "time column"],
    initial: Float[Array, "state column"],
) -> Float[Array, "time column"]:
    """Predict each column at each time from its earlier observed values and the mean of the first state."""
    return _predict(ar, gains.cov * jnp.where(observed, 1 / gains.variance, 0)[:, None], columns, initial)


def _predict_with(push: Callable[..., Array], ar: Array, initial: Array, *by_time: Array) -> Array:
    """`by_time` holds the gains, the columns, and what `push(state, ...)` needs to move the next state."""

    def step(state: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        gain, value, *more = inputs
        return push(advance(state, ar, gain, value - state[0]), *more), state[0]

    def transition(inputs: tuple[Array, ...]) -> Array:
        identity = jnp.eye(len(ar), dtype=ar.dtype)
        return advance(identity, ar, inputs[0], -identity[0])

    return affine_scan(step, initial, by_time, transition)


@jax.custom_jvp
def _predict(ar: Array, gains: Array, columns: Array, initial: Array) -> Array:
    return _predict_with(lambda state: state, ar, initial, gains, columns)


@_predict.defjvp
def _predict_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The change follows the same recursion, so it too can run on many stretches of time at once."""
    (ar, gains, columns, _), (d_ar, d_gains, d_columns, d_initial) = primals, tangents
    predicted = _predict(*primals)

    def push(state: Array, d_gain: Array, prediction: Array, error: Array) -> Array:
        return state + d_ar[:, None] * prediction + d_gain[:, None] * error

    return predicted, _predict_with(
        push, ar, d_initial, gains, d_columns, d_gains, predicted, columns - predicted
    )


def running_variance(
    ar: Float[Array, " state"],
    gains: OneStepCovs,
    weights: Float[Array, "time sum"],
    loadings: Float[Array, "time sum normal"],
) -> Float[Array, "time sum"]:
    """The variance of each running sum of weighted forecast errors and of `loadings` times further normals.

    The weights follow the last observation.
    """

    def step(carry: tuple[Array, ...], inputs: tuple[PyTree, ...]) -> tuple[tuple[Array, ...], Array]:
        (with_earlier, total, loaded), (gains, weight, loading) = carry, inputs
        total, loaded = total + weight * (2 * with_earlier[0] + weight * gains.variance), loaded + loading
        with_earlier = advance(with_earlier, ar, gains.cov, weight)
        return (with_earlier, total, loaded), total + jnp.square(loaded).sum(axis=1)

    shapes = (len(ar), weights.shape[1]), weights.shape[1:], loadings.shape[1:]
    return loops.scan(
        step, tuple(jnp.zeros(shape, ar.dtype) for shape in shapes), (gains, weights, loadings)
    )[1]


def forecast_errors(
    ar: Float[Array, " state"],
    gains: OneStepCovs,
    future: Bool[Array, " time"],
    shocks: Float[Array, "time draw"],
) -> Float[Array, "time draw"]:
    """Turn standardised shocks into errors: joint over the `future`, and one step ahead before it.

    The gains must count the future as observed, which makes them a Cholesky factor of its covariance.
    """

    def step(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return advance(state, ar, *inputs), state[0]

    sd, start = jnp.sqrt(gains.variance)[:, None], jnp.zeros((len(ar), shocks.shape[1]), ar.dtype)
    return sd * shocks + loops.scan(step, start, (gains.cov, jnp.where(future[:, None], shocks / sd, 0)))[1]
