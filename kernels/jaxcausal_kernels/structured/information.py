"""A dynamic regression in information form, for many noisy observations of few states.

One time's observations enter only through the Gram matrix of the rows `(design, -value) / noise sd`, so no
recursion depends on their number. The filter runs backwards: it inverts neither a transition nor a
covariance, and it leaves the posterior as a Markov chain that runs forwards, into forecasts.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import precise, symmetric
from jaxcausal_kernels.linalg.products import combine, matmul, product_by_rows
from jaxcausal_kernels.structured.affine import affine_scan
from jaxcausal_kernels.structured.chain import Chain, Dynamics


def _pad(values: Array, fill: float) -> Array:
    return lax.pad(values, jnp.asarray(fill, values.dtype), [(0, 0, 0)] * (values.ndim - 1) + [(0, 1, 0)])


def _diagonal(size: int) -> Bool[Array, "row row"]:
    """Made inside a step, it is a constant to the compiler."""
    index = lax.iota(jnp.uint32, size)
    return index[:, None] == index


def _identity(like: Float[Array, "row row"]) -> Float[Array, "row row"]:
    """As stored numbers, which a CPU multiplies by sooner than it compares indices."""
    return jnp.array([[i == j for j in range(len(like))] for i in range(len(like))], like.dtype)


def _on_diagonal(matrix: Float[Array, "row row"]) -> Float[Array, " row"]:
    return matrix.ravel()[:: len(matrix) + 1]


def _off_diagonal(matrix: Float[Array, "row row"]) -> Float[Array, "row row"]:
    return matrix * (1 - _identity(matrix))


def _rank_one_in_place(matrix: Array, row: Array, i: Array, variance: Array, shrink: Array) -> Array:
    """One noise integrated out. Its own row and column are only scaled, as a large variance would make the
    subtraction inexact. A CPU writes them in place.
    """
    matrix = matrix - variance * shrink * (row[:, None] * row)
    for axis in (0, 1):
        matrix = lax.dynamic_update_index_in_dim(matrix, row * shrink, i, axis)
    return matrix


def _rank_one_masked(matrix: Array, row: Array, i: Array, variance: Array, shrink: Array) -> Array:
    """The same as one elementwise operation, which an accelerator fuses with its neighbours."""
    own = lax.iota(jnp.uint32, len(row)) == i
    scale, others = jnp.where(own[:, None] | own, shrink, 1), jnp.where(own, 0, row)
    return matrix * scale - variance * shrink * (others[:, None] * others)


def _affine_map(persistence: Array, coupling: Array | None, offset: Array) -> Float[Array, "row row"]:
    """The transition of `(x, 1)`, from the persistence and offset of all its rows."""
    row = lax.iota(jnp.uint32, len(offset))
    matrix = jnp.where(_diagonal(len(row)), persistence, jnp.where(row == len(row) - 1, offset[:, None], 0))
    return matrix if coupling is None else matrix + jnp.pad(coupling, (0, 1))


def _by_row(dynamics: Dynamics) -> tuple[Array, Array, Array]:
    """The persistence, offset and variance of `(x, 1)`."""
    return _pad(dynamics.persistence, 1), _pad(dynamics.offset, 0), _pad(dynamics.variance, 0)


class _Elimination(NamedTuple):
    """With S the information in the data from a time on and Q that time's noise, `integrated` is
    `inv(inv(S) + Q)`, and `kept` is the diagonal of `inv(I + Q S) = I - Q @ integrated`.
    """

    squares: Float[Array, ""]
    pivots: Float[Array, "time state"]
    integrated: Float[Array, "time row row"]
    kept: Float[Array, "time row"]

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
    """Integrate out each noise in turn, latest first.

    `gram` must be symmetric to the last bit, and each step keeps it so: nothing damps an asymmetry, and a
    persistence above one makes it grow.
    """
    size = gram.shape[1]

    def integrate_all(
        update: Callable[..., Array], information: Array, variances: Array
    ) -> tuple[Array, Array]:
        def integrate(matrix: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            i, variance = inputs
            row = lax.dynamic_index_in_dim(matrix, i, keepdims=False)
            pivot = 1 + variance * lax.dynamic_index_in_dim(row, i, keepdims=False)
            return update(matrix, row, i, variance, 1 / pivot), pivot

        inputs = lax.iota(jnp.uint32, size - 1), variances[:-1]
        return loops.inner_scan(integrate, information, inputs, unroll=size <= 9)

    integrated = loops.whole(
        partial(integrate_all, _rank_one_in_place), loops.on_devices(partial(integrate_all, _rank_one_masked))
    )

    def step(later: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        now, persistence, offset, variance = inputs
        information, last = later + weight * now, (lax.iota(jnp.uint32, size) == size - 1).astype(now.dtype)
        matrix, pivots = integrated(information, variance)
        shared = combine(variance, _off_diagonal(information * matrix))
        kept = (1 + variance * shared) / (1 + variance * _on_diagonal(information))
        if dynamics.coupling is None:
            pulled = combine(offset, matrix)
            earlier = _scale_and_add(
                matrix, persistence, last, pulled * persistence + last * (combine(pulled, offset) / 2)
            )
        else:
            transition = _affine_map(persistence, dynamics.coupling, offset)
            earlier = symmetric(matmul(matmul(transition.T, matrix), transition))
        return earlier, (pivots, matrix, kept)

    start = jnp.zeros_like(weight * gram[0])
    first, by_time = loops.scan(step, start, (gram, *_by_row(dynamics)), reverse=True)
    return _Elimination(first[-1, -1], *by_time)


def _response(integrated: Array, kept: Array, variance: Array) -> Float[Array, "*time row row"]:
    """How the posterior mean of `(x, 1)` responds to its prediction. Times Q, it is the covariance."""
    return jnp.where(_diagonal(kept.shape[-1]), kept[..., None], -variance[..., None] * integrated)


@jax.custom_jvp
def log_evidence(
    gram: Float[Array, "time row row"], dynamics: Dynamics, weight: Float[Array, ""]
) -> Float[Array, ""]:
    """The log-likelihood of `weight * gram`, but for the observation noise's normalising constant."""
    return _eliminate(gram, dynamics, weight).log_evidence


@log_evidence.defjvp
@precise
def _log_evidence_jvp(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[Array, Array]:
    """The score is a posterior expectation (Fisher's identity), which is cheaper than reverse mode."""
    gram, dynamics, weight = primals
    done = _eliminate(gram, dynamics, weight)

    def transition(inputs: tuple[Array, ...]) -> Array:
        _, persistence, offset, variance, integrated, kept = inputs
        prediction = _affine_map(persistence, dynamics.coupling, offset)
        return matmul(_response(integrated, kept, variance), prediction)

    def step(before: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array, Dynamics]]:
        # `before` is the second moment of (x[t - 1], 1).
        now, persistence, offset, variance, integrated, kept = inputs
        if dynamics.coupling is None:
            mean = persistence * before[-1]
            predicted = _scale_and_add(before, persistence, offset, mean + offset / 2)
            on_offset = -combine(mean + offset, integrated)
            on_persistence = -combine(persistence, integrated * before) - before[-1] * combine(
                offset, integrated
            )
            on_coupling = None
        else:
            prediction = _affine_map(persistence, dynamics.coupling, offset)
            moved = matmul(prediction, before)
            predicted, on_map = matmul(moved, prediction.T), -matmul(integrated, moved)
            on_offset, on_persistence, on_coupling = on_map[:, -1], jnp.diagonal(on_map), on_map[:-1, :-1]
        # The response is `kept` on the diagonal and `-variance * links` off it.
        links, own = _off_diagonal(integrated), _on_diagonal(integrated)
        pulled = product_by_rows(predicted, links)
        half = predicted * kept - pulled * variance + _identity(integrated) * variance
        moments = kept[:, None] * half - variance[:, None] * product_by_rows(links, half)
        on_variance = (((pulled + predicted * own) * integrated).sum(axis=0) - own) / 2
        score = Dynamics(on_persistence[:-1], on_coupling, on_offset[:-1], on_variance[:-1])
        return moments, (moments, (moments * now).sum(axis=0), score)

    inputs = (gram, *_by_row(dynamics), done.integrated, done.kept)
    start = jnp.zeros_like(gram[0]).at[-1, -1].set(1)
    moments, squares, score = affine_scan(step, start, inputs, transition, both_sides=True)
    changes = jax.tree.map(lambda slope, move: (slope * move).sum(), score, tangents[1])
    on_gram = weight * (moments * tangents[0]).sum() + tangents[2] * squares.sum()
    return done.log_evidence, sum(jax.tree.leaves(changes), -on_gram / 2)


def posterior_chain(
    gram: Float[Array, "time row row"], dynamics: Dynamics, weight: Float[Array, ""]
) -> Chain:
    """The states given all the data."""
    done = _eliminate(gram, dynamics, weight)
    response = _response(done.integrated, done.kept, _pad(dynamics.variance, 0))[:, :-1]
    to_states, constant = response[..., :-1], response[..., -1]
    transition = to_states * dynamics.persistence[:, None]
    if dynamics.coupling is not None:
        transition += jnp.matmul(to_states, dynamics.coupling, precision="highest")
    offset = constant + (to_states * dynamics.offset[:, None]).sum(axis=-1)
    return Chain(transition, offset, to_states * dynamics.variance[:, None])
