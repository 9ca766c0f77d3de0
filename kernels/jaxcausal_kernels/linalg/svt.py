"""Singular value thresholding, with derivatives that stay finite at repeated and zero singular values."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, precise
from jaxcausal_kernels.linalg.eigen import eigenpairs, leading_eigenpairs
from jaxcausal_kernels.linalg.jacobi import right_singular_pairs, triangular_factor
from jaxcausal_kernels.linalg.products import transposed
from jaxcausal_kernels.platforms import Target

_BLOCK_ENTRIES = 50_000
_CUSOLVER_BATCHED = 32  # Above this many rows or columns, its SVD goes matrix by matrix.
_ITERATED_SHARE = 0.2  # Of the components. For more of them, iterating is no quicker than finding all.


class Decomposition(NamedTuple):
    """`scores @ loadings.T` is the best approximation of its width, and `scores` is `matrix @ loadings`.

    `values` holds every singular value, largest first. One that is lost in rounding is exactly zero, and so
    are its score and loading. The other loadings are orthonormal.
    """

    values: Float[Array, " short"]
    scores: Float[Array, "row width"]
    loadings: Float[Array, "column width"]


def _resolution(matrix: Array) -> float:
    """The share of the largest singular value below which another cannot be told from zero."""
    error = 4 * float(jnp.finfo(matrix.dtype).eps) * max(matrix.shape) ** 0.5
    return error**0.5 if matrix.dtype == jnp.float64 else error


def _gram(tall: Float[Array, "row column"]) -> Float[Array, "column column"]:
    """`tall.T @ tall`, by blocks of rows that stay in a CPU's cache."""
    rows, columns = tall.shape
    count = -(-rows // max(_BLOCK_ENTRIES // columns, 4 * columns))
    size = -(-rows // count)

    def product(block: Array) -> Array:
        flat = transposed(block)
        return flat @ flat.T

    def add(index: Array, total: Array) -> Array:
        start = jnp.minimum(index * size, rows - size)
        block = jax.lax.dynamic_slice_in_dim(tall, start, size)
        repeated = start + jnp.arange(size)[:, None] < index * size
        return total + product(jnp.where(repeated, 0, block) if rows % size else block)

    if count == 1:
        return product(tall)
    return loops.fori_loop(0, count, add, jnp.zeros((columns, columns), tall.dtype))


def _by_library(tall: Array) -> tuple[Array, Array]:
    """Singular values and right vectors."""
    square = jnp.linalg.qr(tall, mode="r") if len(tall) > 2 * tall.shape[1] else tall
    _, values, right = jnp.linalg.svd(square, full_matrices=False)
    return values, right.T


def _by_device(target: Target) -> Callable[[Array], tuple[Array, Array]] | None:
    def decompose_triangle(tall: Array) -> tuple[Array, Array]:
        triangle = triangular_factor(tall)
        is_batched = target.platform == "gpu" and len(triangle) <= _CUSOLVER_BATCHED
        return (_by_library if is_batched else right_singular_pairs)(triangle)

    return None if target.platform == "cpu" else decompose_triangle


def _tall(matrix: Array) -> Array:
    return matrix.T if matrix.shape[0] < matrix.shape[1] else matrix


def _assemble(matrix: Array, values: Array, leading: Array, basis: Array) -> Decomposition:
    """From all singular values, the leading ones, and their vectors on the matrix's shorter side."""
    values, leading = (jnp.where(x <= _resolution(matrix) * x[0], 0, x) for x in (values, leading))
    basis = jnp.where(leading == 0, 0, basis)
    if len(basis) != matrix.shape[1]:
        return Decomposition(values, basis * leading, divide(matrix.T @ basis, leading, leading != 0))
    return Decomposition(values, matrix @ basis, basis)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
@precise
def decompose(matrix: Float[Array, "row column"], width: int) -> Decomposition:
    """The leading `width` principal components, uncentred.

    Derivatives ignore rotations among components of equal singular value, so they are exact for every
    function that those rotations leave alone.
    """
    tall = _tall(matrix)
    if matrix.dtype == jnp.float64:
        # Ten times faster than the SVD, but it halves the digits, which only float64 can spare.
        squares, basis = eigenpairs(_gram(tall))
        values = jnp.sqrt(jnp.maximum(squares, 0))
    else:
        values, basis = loops.whole(_by_library, _by_device)(tall)
    return _assemble(matrix, values, values[:width], basis[:, :width])


@decompose.defjvp
@precise
def _decompose_jvp(
    width: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Decomposition, Decomposition]:
    (matrix,), (change,) = primals, tangents
    values, scores, loadings = decompose(matrix, min(matrix.shape))
    pulled = change.T @ scores
    coupling = loadings.T @ pulled
    squares = values**2
    gaps = squares[:width] - squares[:, None]
    precision = values[0] if matrix.dtype == jnp.float64 else values[:width] + values[:, None]
    distinct = jnp.abs(gaps) > 16 * jnp.finfo(matrix.dtype).eps * values[0] * precision
    within = loadings @ divide((coupling + coupling.T)[:, :width], gaps, distinct)
    outside = divide(pulled[:, :width] - loadings @ coupling[:, :width], squares[:width], values[:width] != 0)
    turn = jnp.where(values[:width] == 0, 0, within + outside)
    growth = divide(jnp.diagonal(coupling), values, values != 0)
    return (
        Decomposition(values, scores[:, :width], loadings[:, :width]),
        Decomposition(growth, change @ loadings[:, :width] + matrix @ turn, turn),
    )


def _decompose_and_mask(matrix: Array, kept: Array) -> Decomposition:
    values, scores, loadings = decompose(matrix, len(kept))
    return Decomposition(values, scores * kept, loadings * kept)


@jax.custom_jvp
@precise
def decompose_to_rank(matrix: Float[Array, "row column"], kept: Bool[Array, " width"]) -> Decomposition:
    """`decompose`, with zeros for the components not kept. Quicker in a program that ignores `values`."""
    if matrix.dtype != jnp.float64 or len(kept) > _ITERATED_SHARE * min(matrix.shape):
        return _decompose_and_mask(matrix, kept)
    squares, leading_squares, basis = leading_eigenpairs(_gram(_tall(matrix)), kept)
    values, leading = (jnp.sqrt(jnp.maximum(x, 0)) for x in (squares, leading_squares))
    return _assemble(matrix, values, leading, basis)


@decompose_to_rank.defjvp
def _decompose_to_rank_jvp(primals: tuple, tangents: tuple) -> tuple[Decomposition, Decomposition]:
    return jax.jvp(partial(_decompose_and_mask, kept=primals[1]), primals[:1], tangents[:1])


@precise
def threshold_singular_values(
    matrix: Float[Array, "*batch row column"],
    *,
    rank: ArrayLike | None = None,
    threshold: ArrayLike | None = None,
) -> Float[Array, "*batch row column"]:
    """Keep a matrix's largest singular values, and zero the rest.

    Args:
        matrix: Of shape (..., row, column).
        rank, threshold: How many to keep, or else the smallest to keep. Either may be traced, and broadcasts
            against the batch axes.

    Returns:
        The matrix of lower rank.

    Example:
        >>> round(float(jc.kernels.threshold_singular_values(np.diag([3.0, 1.0]), rank=1).trace()))
        3
    """
    if (rank is None) == (threshold is None):
        raise ValueError("Give exactly one of rank and threshold.")
    matrix = jnp.asarray(matrix, jnp.result_type(matrix, float))
    if matrix.ndim < 2:
        raise ValueError(f"matrix must have shape (..., row, column), got {matrix.shape}.")

    def truncate(one: Array, limit: Array) -> Array:
        values, scores, loadings = decompose(one, min(one.shape))
        keep = values >= limit if rank is None else jnp.arange(len(values)) < limit
        return (scores * keep) @ loadings.T

    return jnp.vectorize(truncate, signature="(m,n),()->(m,n)")(matrix, threshold if rank is None else rank)


@jax.custom_jvp
@precise
def ridge_inverse(design: Float[Array, "row n"], penalty: Float[Array, ""]) -> Float[Array, "n n"]:
    """The inverse of `design.T @ design + penalty * I` on the design's row space, and zero off it.

    With no penalty that is the pseudo-inverse, which gives the least-squares solution of minimum norm.
    """
    values, _, loadings = decompose(design, min(design.shape))
    return divide(loadings, values**2 + penalty, values != 0) @ loadings.T


@ridge_inverse.defjvp
@precise
def _ridge_inverse_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (design, penalty), (design_change, penalty_change) = primals, tangents
    inverse = ridge_inverse(design, penalty)
    half = (design @ inverse).T @ (design_change @ inverse)
    return inverse, -half - half.T - penalty_change * (inverse @ inverse)
