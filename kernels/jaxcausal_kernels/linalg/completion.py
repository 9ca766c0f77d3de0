"""Matrix completion by iterated, shrunken low-rank approximation (after Josse and Husson 2012)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, precise, safe_sqrt
from jaxcausal_kernels.linalg.svt import decompose

_WIDTH = 10
_STEPS = 40
_COOLING = 0.7


def _from_neighbours(residuals: Array, seen: Array) -> Array:
    """Each residual's expectation given those above and below it, if each column is an AR(1) series."""
    earlier, later = (jnp.where(seen[1:] & seen[:-1], part, 0) for part in (residuals[:-1], residuals[1:]))
    squares = jnp.sum(earlier**2 + later**2)
    correlation = jnp.clip(divide(2 * jnp.sum(earlier * later), squares, squares > 0), 0, 0.9)
    padded = jnp.pad(residuals, ((1, 1), (0, 0)))
    return correlation / (1 + correlation**2) * (padded[2:] + padded[:-2])


@precise
def complete(
    matrix: Float[Array, "row column"], seen: Bool[Array, "row column"]
) -> Float[Array, "row column"]:
    """Fill the entries not `seen` from up to ten components of the standardised columns.

    Components are shrunk by the noise that the observed entries show, so no rank need be given. The
    shrinkage starts high and falls: otherwise a poor first guess becomes a component and confirms itself.
    Rows are in order, and a gap also takes what its neighbours' residuals say.
    Rows and columns with nothing seen take no part, and come back as zeros.
    """
    dtype = matrix.dtype
    inside = seen.any(axis=1, keepdims=True) & seen.any(axis=0)
    rows, columns, counts = (x.sum(axis=0).astype(dtype) for x in (seen.any(axis=1), seen.any(axis=0), seen))

    def column_means(values: Array, count: Array) -> Array:
        return values.sum(axis=0) / jnp.maximum(count, 1)

    mean = column_means(jnp.where(seen, matrix, 0), counts)
    centred = jnp.where(seen, matrix - mean, 0)
    spread = safe_sqrt(column_means(centred**2, counts))
    data = divide(centred, spread, spread > 0)

    width = min(_WIDTH, *matrix.shape)
    ranks = jnp.arange(1, width + 1, dtype=dtype)
    free = counts.sum() - columns - ranks * (rows - 1 + columns - ranks)
    allowed = (ranks == 1) | ((free > counts.sum() / 3) & (ranks < jnp.minimum(rows, columns)))
    first = decompose(data, width)

    @jax.checkpoint
    def refine(state: tuple[Array, Array], floor: Array) -> tuple[tuple[Array, Array], None]:
        filled, loadings = state
        offset = column_means(filled, rows)
        current = jnp.where(inside, filled - offset, 0)
        # One step of subspace iteration follows the components as the filled entries move.
        basis = decompose((current @ loadings).T, width).loadings
        values, scaled, rotation = decompose(current.T @ basis, width)
        squares = values**2
        unexplained = jnp.sum(current**2) - jnp.sum(squares * allowed)
        noise = unexplained / jnp.maximum(free[allowed.sum() - 1], 1) * jnp.maximum(rows, columns)
        kept = allowed * divide(jnp.maximum(squares - jnp.maximum(noise, floor), 0), squares, values > 0)
        guess = offset + (basis @ rotation * kept) @ scaled.T
        guess += _from_neighbours(jnp.where(inside, filled - guess, 0), seen)
        return (jnp.where(seen | ~inside, data, guess), divide(scaled, values, values > 0)), None

    floors = first.values[0] ** 2 * _COOLING ** jnp.arange(3, _STEPS + 3, dtype=dtype)
    (filled, _), _ = loops.inner_scan(refine, (data, first.loadings), floors)
    return jnp.where(seen, matrix, jnp.where(inside, mean + spread * filled, 0))
