"""The deviance of a regression with stationary ARMA errors, and its gradient by a written-out reverse pass.

It does less than automatic differentiation could: the gains' recursion stops once it has settled, the filter
stops at the last row, and only the residual is pulled back, since the regression is at its minimum. The
loops' lengths depend on the data, so use the recursions of `arma` on an accelerator or for further
derivatives. Under `vmap` all members make as many passes as the longest, so that they share one index of
time.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import precise
from jaxcausal_kernels.linalg.products import transposed
from jaxcausal_kernels.structured import arma

_row = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_rows = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
_write = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)


class _Forward(NamedTuple):
    """Row `settled` of `history` holds for every later time."""

    history: arma.Chandrasekhar
    settled: Int[Array, ""]
    log_det: Float[Array, ""]
    errors: Float[Array, "time column"]


def residual_weights(gram: Float[Array, "column column"]) -> Float[Array, " column"]:
    """Minus the coefficients of the last column's regression, then 1. A column of zeros gets no weight."""
    last = jnp.arange(len(gram)) == len(gram) - 1
    padded = gram + jnp.diag((last | (jnp.diagonal(gram) == 0)).astype(gram.dtype))
    root = jnp.linalg.cholesky(padded, symmetrize_input=False)
    solved = jax.scipy.linalg.cho_solve((root, True), last.astype(gram.dtype))
    return solved / solved[-1]


@precise
def deviance_and_gradient(
    ar: Float[Array, " state"],
    column: Float[Array, " state"],
    columns: Float[Array, "time column"],
    count: Int[Array, ""],
) -> tuple[Float[Array, ""], tuple[Float[Array, " state"], Float[Array, " state"]]]:
    """`count * log(squares / count) + log_det`, and its gradients in `ar` and in the stationary `column`.

    `squares` is what generalised least squares on the other columns leaves of the last, in the first `count`
    rows, and `log_det` is that of those rows' covariance.
    """
    forward = _filter(ar, column, columns, count)
    time, size = jnp.arange(len(columns)), count.astype(ar.dtype)
    variance = forward.history.variance
    variance = jnp.where(time < forward.settled, variance[:-1], _row(variance, forward.settled))
    errors = forward.errors
    gram = transposed(errors / variance[:, None]) @ errors
    weights = residual_weights(gram)
    noise = gram[-1] @ weights / size
    gradients = _pull_back(ar, column, count, forward, errors @ weights, columns @ weights, noise)
    return size * jnp.log(noise) + forward.log_det, gradients


@loops.whole
def _filter(ar: Array, column: Array, columns: Array, count: Array) -> _Forward:
    (times, width), size = columns.shape, len(ar)
    negligible = float(jnp.finfo(ar.dtype).eps) / 100

    def moving(carry: tuple[PyTree, ...]) -> Array:
        time, now, *_ = carry
        return loops.any_lane((time < count) & (jnp.square(now.change).sum() > negligible))

    def advance(carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        time, now, history, log_det = carry
        following = now.following(ar)
        history = jax.tree.map(lambda rows, row: _write(rows, row, time + 1), history, following)
        return time + 1, following, history, log_det + jnp.where(time < count, jnp.log(now.variance), 0)

    first = arma.Chandrasekhar.first(ar, column)
    history = jax.tree.map(lambda row: jnp.broadcast_to(row, (times + 1, *row.shape)), first)
    longest = loops.largest_of_lanes(count)
    start = jnp.zeros_like(longest), first, history, jnp.zeros((), ar.dtype)
    settled, last, history, log_det = loops.while_loop(moving, advance, start)

    def predict(time: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        state, errors = carry
        gain, error = _row(history.gain, jnp.minimum(time, settled)), _row(columns, time) - state[0]
        return arma.advance(state, ar, gain, error), _write(errors, jnp.where(time < count, error, 0), time)

    blank = jnp.zeros((size, width), ar.dtype), jnp.zeros_like(columns)
    errors = loops.fori_loop(jnp.zeros_like(longest), longest, predict, blank)[1]
    steady = jnp.maximum(count - settled, 0).astype(ar.dtype)
    return _Forward(history, settled, log_det + steady * jnp.log(last.variance), errors)


@loops.whole
def _pull_back(
    ar: Array, column: Array, count: Array, forward: _Forward, errors: Array, values: Array, noise: Array
) -> tuple[Array, Array]:
    """A name that starts with `by_` is the deviance's derivative with respect to that thing."""
    history, settled, size = forward.history, forward.settled, len(ar)
    longest = loops.largest_of_lanes(count)

    def by_variance_at(time: Array, error: Array, variance: Array) -> Array:
        return ((time < count) - error**2 / (noise * variance)) / variance

    def undo_prediction(step: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        coming, by_predictions, by_ar, by_variance, by_gain = carry
        time = longest - 1 - step
        variance, gain = (_row(rows, jnp.minimum(time, settled)) for rows in history[:2])
        error = _row(errors, time)
        own = (coming * (ar - gain)).sum() - 2 * error / (noise * variance)
        return (
            jnp.append(own, coming[:-1]),
            _write(by_predictions, own, time),
            by_ar + coming * (_row(values, time) - error),
            by_variance + jnp.where(time >= settled, by_variance_at(time, error, variance), 0),
            by_gain + coming * jnp.where(time >= settled, error, 0),
        )

    def undo_advance(step: Array, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        by_following, by_ar = carry
        time = settled - 1 - step
        now, error = jax.tree.map(lambda rows: _row(rows, time), history), _row(errors, time)
        by_now, more = jax.vjp(arma.Chandrasekhar.following, now, ar)[1](by_following)
        by_now = by_now._replace(
            variance=by_now.variance + by_variance_at(time, error, now.variance),
            gain=by_now.gain + _rows(by_predictions, time + 1, size) * error,
        )
        return by_now, by_ar + more

    zeros, origin = jnp.zeros_like(ar), jnp.zeros_like(longest)
    start: tuple[Array, ...] = zeros, jnp.zeros(len(errors) + size, ar.dtype), zeros, zeros[0], zeros
    _, by_predictions, by_ar, by_variance, by_gain = loops.fori_loop(origin, longest, undo_prediction, start)
    by_settled = arma.Chandrasekhar(by_variance, by_gain, zeros)
    by_first, by_ar = loops.fori_loop(origin, settled, undo_advance, (by_settled, by_ar))
    more, by_column = jax.vjp(arma.Chandrasekhar.first, ar, column)[1](by_first)
    return by_ar + more, by_column
