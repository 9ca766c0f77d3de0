"""Small dense linear algebra that is safe on singular matrices and needs no library call."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.products import matmul

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def precise(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Ask for full precision in every matrix product: GPUs default to TF32 and TPUs to bfloat16."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return call


def symmetric(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    return (matrix + matrix.mT) / 2


def divide(numerator: Array, denominator: Array, where: Bool[Array, "..."]) -> Array:
    """The quotient where asked and zero elsewhere, with finite gradients."""
    return jnp.where(where, numerator / jnp.where(where, denominator, 1), 0)


def safe_sqrt(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root that is zero, with zero gradient, at and below zero. NaN stays NaN."""
    return jnp.where(value <= 0, 0, jnp.sqrt(jnp.where(value <= 0, 1, value)))


def ldl(
    matrix: Float[Array, "n n"], tolerance: float | None = None
) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """Factor a positive semi-definite matrix as `lower @ diag(pivots) @ lower.T`, `lower` unit triangular.

    A column that the earlier ones explain, up to `tolerance` times its own diagonal entry, has pivot zero.
    """
    size = matrix.shape[0]
    index = jnp.arange(size)
    if tolerance is None:
        tolerance = 8 * size * float(jnp.finfo(matrix.dtype).eps)

    def eliminate(rest: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        j, floor = inputs
        row = rest[j]
        pivot = row[j]
        column = divide(row, pivot, (index > j) & (pivot > floor))
        # A dropped pivot keeps its derivative: a variance at zero can still grow.
        pivot = jnp.where(pivot <= floor, pivot - jax.lax.stop_gradient(pivot), pivot)
        return rest - column[:, None] * row, (column + (index == j), pivot)

    columns, pivots = loops.scan(eliminate, matrix, (index, tolerance * jnp.diagonal(matrix)))[1]
    return columns.T, pivots


def invert_unit_lower(lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
    index = jnp.arange(lower.shape[0])

    def substitute(inverse: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        j, column = inputs
        return inverse - jnp.where(index > j, column, 0)[:, None] * inverse[j], None

    return loops.scan(substitute, jnp.eye(len(index), dtype=lower.dtype), (index, lower.T))[0]


def psd_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A lower triangular `root` with `root @ root.T == matrix`, also when the matrix is singular."""
    lower, pivots = ldl(matrix)
    return lower * safe_sqrt(pivots)


def psd_inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse, or a generalised inverse that ignores columns explained by earlier ones."""
    lower, pivots = ldl(matrix)
    inverse = invert_unit_lower(lower)
    return matmul(divide(inverse.T, pivots, pivots != 0), inverse)
