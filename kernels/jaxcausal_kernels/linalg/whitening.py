"""Cholesky solves for matrices so small that a library call would cost more than the work."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcausal_kernels.compiler import loops


@functools.partial(jax.jit, inline=True)
def whiten(
    matrix: Float[Array, "n n"], right: Float[Array, "n column"]
) -> tuple[Float[Array, "n n"], Float[Array, "n column"]]:
    """`lower.T` and `inv(lower) @ right`, where `lower @ lower.T == matrix`; NaN unless positive definite."""
    size = len(matrix)
    index = lax.iota(jnp.uint32, size)

    def eliminate(rows: Array, j: Array) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(rows, j, keepdims=False)
        row = row * lax.rsqrt(lax.dynamic_index_in_dim(row, j, keepdims=False))
        return rows - row[:size, None] * row, row

    rows = loops.scan(eliminate, jnp.concatenate([matrix, right], axis=1), index)[1]
    return jnp.triu(rows[:, :size]), rows[:, size:]


def whitener(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """The transposed Cholesky factor of `matrix`, and the factor's inverse."""
    return whiten(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


def restrict(matrix: Float[Array, "n n"], keep: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """The rows and columns in `keep`, with those of the identity elsewhere."""
    return jnp.where(keep[:, None] & keep, matrix, jnp.eye(len(keep), dtype=matrix.dtype))
