"""Cholesky solves for matrices so small that a library call would cost more than the work."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.products import product
from jaxcausal_kernels.platforms import Target

_MOST_WRITTEN_OUT = 6


@functools.partial(jax.jit, inline=True)
def whiten(
    matrix: Float[Array, "n n"], right: Float[Array, "n column"]
) -> tuple[Float[Array, "n n"], Float[Array, "n column"]]:
    """`lower.T` and `inv(lower) @ right`, where `lower @ lower.T == matrix`; NaN unless positive definite."""

    def alternative(target: Target) -> Callable[..., tuple[Array, Array]] | None:
        return _by_entries if target.platform == "gpu" and len(matrix) <= _MOST_WRITTEN_OUT else None

    return loops.whole(_by_rows, alternative)(matrix, right)


def _by_entries(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Cholesky-Banachiewicz on scalars, which a GPU fuses. `_by_rows` takes a kernel a row."""
    size, zero = len(matrix), jnp.zeros((), matrix.dtype)
    lower, inverse = ([[zero] * size for _ in range(size)] for _ in range(2))
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[j, i] - sum(lower[i][k] * lower[j][k] for k in range(j))
            if i == j:
                inverse[i][i] = lax.rsqrt(rest)
            lower[i][j] = rest * inverse[j][j]
        for j in range(i):
            inverse[i][j] = -inverse[i][i] * sum(lower[i][k] * inverse[k][j] for k in range(j, i))
    factors = jnp.stack([x for rows in (lower, inverse) for row in rows for x in row]).reshape(2, size, size)
    return factors[0].T, product(factors[1], right)


def _by_rows(matrix: Array, right: Array) -> tuple[Array, Array]:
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
