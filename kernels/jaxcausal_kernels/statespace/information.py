"""A dynamic regression in information form, for many noisy observations of few states.

One time's observations enter only through the Gram matrix of the rows `(design, -value) / noise sd`, so no
recursion depends on their number. The filter runs backwards: it inverts neither a transition nor a
covariance, and it leaves the posterior as a Markov chain that runs forwards, into forecasts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg import precise, symmetric
from jaxcausal_kernels.products import combine, matmul
from jaxcausal_kernels.statespace.chain import Chain, Dynamics

_LANES = 32  # A wider batch would leave the CPU's first cache.


def _pad(values: Array, fill: float, axis: int = -1) -> Array:
    return jnp.concatenate([values, jnp.full_like(lax.slice_in_dim(values, 0, 1, axis=axis), fill)], axis)


def _each_state(step: Callable, start: Array, inputs: tuple[Array, ...], reverse: bool = False) -> tuple:
    return lax.scan(step, start, inputs, reverse=reverse, unroll=len(inputs[0]) <= 8)


def _affine_map(persistence: Array, coupling: Array | None, offset: Array) -> Float[Array, "row row"]:
    """The transition of `(x, 1)`."""
    is_last = jnp.arange(len(offset) + 1) == len(offset)
    matrix = jnp.diag(_pad(persistence, 1)) + jnp.where(is_last, _pad(offset, 0)[:, None], 0)
    return matrix if coupling is None else matrix + jnp.pad(coupling, (0, 1))


class _Elimination(NamedTuple):
    squares: Float[Array, ""]
    rows: Float[Array, "time state row"]
    pivots: Float[Array, "time state"]
    integrated: Float[Array, "time row row"]  # The information in the data from each time on, noise removed.

    @property
    def log_evidence(self) -> Float[Array, ""]:
        pivots = self.pivots
        if pivots.dtype == jnp.float64 and pivots.shape[1] <= 12:
            # Logarithms are slow, and so few factors cannot overflow.
            pivots = pivots.prod(axis=1, keepdims=True)
        return -(self.squares + jnp.log(pivots).sum(axis=(0, 1))) / 2


def _scale_and_add(matrix: Array, scale: Array, left: Array, right: Array) -> Array:
    """What a diagonal transition with an offset makes of a symmetric matrix, on either side."""
    return matrix * (scale[:, None] * scale) + (left[:, None] * right + right[:, None] * left)


def _eliminate(gram: Array, dynamics: Dynamics, weight: Array) -> _Elimination:
    """Integrate out each noise in turn, latest first. Without coupling, a last axis may hold a batch.

    `gram` must be symmetric to the last bit, and each step keeps it so: nothing damps an asymmetry, and a
    persistence above one makes it grow.
    """
    size = gram.shape[1]
    index = lax.iota(jnp.uint32, size)
    place = index.reshape(size, *[1] * (gram.ndim - 3))

    def integrate(matrix: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        i, variance = inputs
        row = lax.dynamic_index_in_dim(matrix, i, keepdims=False)
        pivot = 1 + variance * lax.dynamic_index_in_dim(row, i, keepdims=False)
        matrix = matrix - variance / pivot * (row[:, None] * row)
        if matrix.dtype != jnp.float64:
            # The same values, without the subtraction that a large variance makes inexact.
            own, shrunk = place == i, row / pivot
            matrix = jnp.where(own[:, None], shrunk, jnp.where(own, shrunk[:, None], matrix))
        return matrix, (row, pivot)

    def step(later: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        now, persistence, offset, variance = inputs
        matrix, (rows, pivots) = _each_state(integrate, later + weight * now, (index[:-1], variance))
        if dynamics.coupling is None:
            pulled = combine(offset, matrix)
            earlier = _scale_and_add(
                matrix, persistence, last, pulled * persistence + last * (combine(pulled, offset) / 2)
            )
        else:
            transition = _affine_map(persistence[:-1], dynamics.coupling, offset[:-1])
            earlier = symmetric(matmul(matmul(transition.T, matrix), transition))
        return earlier, (rows, pivots, matrix)

    last = (place == size - 1).astype(gram.dtype)
    inputs = (gram, _pad(dynamics.persistence, 1, 1), _pad(dynamics.offset, 0, 1), dynamics.variance)
    first, by_time = loops.scan(step, jnp.zeros_like(weight * gram[0]), inputs, reverse=True)
    return _Elimination(first[-1, -1], *by_time)


def _evidence(gram: Array, dynamics: Dynamics, weight: Array) -> Array:
    return _eliminate(gram, dynamics, weight).log_evidence


_uncoupled_evidence = jax.custom_batching.custom_vmap(_evidence)


@_uncoupled_evidence.def_vmap
def _batch_last(size: int, batched: list, gram: Array, *rest: Any) -> tuple[Array, bool]:
    """`vmap` would put the batch first. Last, it fills the vector registers that a small matrix cannot."""
    rest = jax.tree.map(
        lambda x, own: x if own else jnp.broadcast_to(x, (size, *x.shape)), rest, tuple(batched[1:])
    )
    if size > _LANES and jax.default_backend() == "cpu":

        def one(item: tuple) -> Array:
            return _uncoupled_evidence(item[0] if batched[0] else gram, *item[1])

        return lax.map(one, (gram if batched[0] else None, rest), batch_size=_LANES), True
    # A shared Gram matrix, by far the largest input, is never copied for each member.
    moved = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), (gram if batched[0] else gram[None], *rest))
    return _evidence(*moved), True


@jax.custom_jvp
def log_evidence(
    gram: Float[Array, "time row row"], dynamics: Dynamics, weight: Float[Array, ""]
) -> Float[Array, ""]:
    """The log-likelihood of `weight * gram`, but for the observation noise's normalising constant."""
    return (_uncoupled_evidence if dynamics.coupling is None else _evidence)(gram, dynamics, weight)


@log_evidence.defjvp
@precise
def _log_evidence_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """The score is a posterior expectation (Fisher's identity), which is cheaper than reverse mode."""
    gram, dynamics, weight = primals
    done = _eliminate(gram, dynamics, weight)
    size = gram.shape[-1]
    index = lax.iota(jnp.uint32, size)

    def redraw(moments: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        i, row, pivot, variance = inputs
        own, shrink = index == i, 1 / pivot
        pulled = combine(row, moments) * shrink
        surprise = combine(pulled, row) * shrink
        if moments.dtype == jnp.float64:
            cross = lax.dynamic_index_in_dim(moments, i, keepdims=False) - variance * pulled
            square = cross[i] - variance * (pulled[i] - variance * surprise)
        else:
            response = jnp.where(own, shrink, -variance * shrink * row)
            cross = combine(response, moments)
            square = combine(cross, response)
        cross = jnp.where(own, square + variance * shrink, cross)
        moments = lax.dynamic_update_index_in_dim(moments, cross, i, 0)
        return lax.dynamic_update_index_in_dim(moments, cross, i, 1), (surprise - row[i] * shrink) / 2

    def step(before: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array, Dynamics]]:
        # `before` is the second moment of (x[t - 1], 1).
        now, persistence, offset, variance, rows, pivots, integrated = inputs
        if dynamics.coupling is None:
            mean = persistence * before[-1]
            moments = _scale_and_add(before, persistence, offset, mean + offset / 2)
            on_offset = -combine(mean + offset, integrated)
            on_persistence = -combine(persistence, integrated * before) - before[-1] * combine(
                offset, integrated
            )
            on_coupling = None
        else:
            transition = _affine_map(persistence[:-1], dynamics.coupling, offset[:-1])
            moved = matmul(transition, before)
            moments, on_map = matmul(moved, transition.T), -matmul(integrated, moved)
            on_offset, on_persistence, on_coupling = on_map[:, -1], jnp.diagonal(on_map), on_map[:-1, :-1]
        moments, on_variance = _each_state(
            redraw, moments, (index[:-1], rows, pivots, variance), reverse=True
        )
        score = Dynamics(on_persistence[:-1], on_coupling, on_offset[:-1], on_variance)
        return moments, (moments, (moments * now).sum(axis=0), score)

    inputs = (gram, _pad(dynamics.persistence, 1), _pad(dynamics.offset, 0), dynamics.variance, *done[1:])
    moments, squares, score = loops.scan(step, jnp.zeros_like(gram[0]).at[-1, -1].set(1), inputs)[1]
    changes = jax.tree.map(lambda slope, move: (slope * move).sum(), score, tangents[1])
    on_gram = weight * (moments * tangents[0]).sum() + tangents[2] * squares.sum()
    return done.log_evidence, sum(jax.tree.leaves(changes), -on_gram / 2)


def posterior_chain(
    gram: Float[Array, "time row row"], dynamics: Dynamics, weight: Float[Array, ""]
) -> Chain:
    """The states given all the data."""
    _, rows, pivots, _ = _eliminate(gram, dynamics, weight)
    variance = dynamics.variance / pivots
    size = variance.shape[1]
    index = lax.iota(jnp.uint32, size)

    def redraw(response: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        i, gain = inputs
        own_noise = lax.iota(jnp.uint32, 2 * size + 1) == size + 1 + i
        row = lax.dynamic_index_in_dim(response, i, keepdims=False) - combine(gain, response) + own_noise
        return lax.dynamic_update_index_in_dim(response, row, i, 0), None

    def step(_: None, inputs: tuple[Array, ...]) -> tuple[None, Array]:
        persistence, offset, gains = inputs
        # How (x[t], 1) responds to (x[t - 1], 1) and to the noises, as each is drawn given the data.
        response = jnp.pad(_affine_map(persistence, dynamics.coupling, offset), ((0, 0), (0, size)))
        return None, _each_state(redraw, response, (index, gains), reverse=True)[0][:-1]

    response = loops.scan(step, None, (dynamics.persistence, dynamics.offset, rows * variance[..., None]))[1]
    return Chain(response[..., :size], response[..., size], response[..., size + 1 :], variance)
