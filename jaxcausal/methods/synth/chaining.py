"""Forward chaining (section 3.4.3): predict each time before treatment from the times before it."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcausal.methods.synth.donors import DonorPool
from jaxcausal.methods.synth.regression import blocks_of, lasso_weights
from jaxcausal_kernels import loops
from jaxcausal_kernels.structured.chaining import one_step_errors

_LASSO_ORIGINS = 5
_FEW_PREDICTIONS = 9
_WIDEST_MARGIN = 1.5  # Two standard errors of the logarithm of a mean of nine squares.


class Grid(NamedTuple):
    scores: Float[Array, "time k"]
    loadings: Float[Array, "unit k"]
    ranks: Int[Array, " rank"]
    penalties: Float[Array, " penalty"]
    highest: Int[Array, ""]  # Ranks above this are not tried.


def highest_rank(values: Array, donors: Array, length: Array) -> Array:
    """Validating a rank takes twice as many times. Beyond five, denoising takes thrice as many donors."""
    limit = jnp.minimum((length + 1) // 2, jnp.maximum(donors.sum() // 3, 5))
    return jnp.clip(jnp.sum(values > 0), 1, limit)


def error_surface(grid: Grid, pool: DonorPool, *, sparse: bool, block: int) -> Float[Array, "rank penalty"]:
    """The mean squared error over the later half of each treated unit's history, averaged over the units.

    The earlier half only trains: predictions from a handful of times would drown the others.
    """
    visit = partial(_unit_surface, sparse=sparse, block=block)
    total, _ = loops.for_selected(visit, lax.stop_gradient((grid, pool)), pool.treated)
    return jnp.where(grid.ranks[:, None] <= grid.highest, total / pool.treated.sum(), jnp.nan)


def choose(error: Float[Array, "rank penalty"], penalties: Array, predictions: Array) -> tuple[Array, Array]:
    """The largest penalty whose error is within chance of the least, and the best rank for it.

    On a short history the least error itself is mostly luck, and its weights extrapolate badly. So up to
    2.5 times the least is close enough after a few predictions, and the margin vanishes with many.
    """
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    tolerance = _WIDEST_MARGIN * (_FEW_PREDICTIONS / jnp.maximum(predictions, _FEW_PREDICTIONS)) ** 2
    close = error.min(axis=0) <= error.min() * (1 + tolerance)
    column = jnp.argmax(jnp.where(close, penalties, -1))
    return jnp.argmin(error[:, column]), column


def _unit_surface(
    shared: tuple[Grid, DonorPool], unit: Array, *, sparse: bool, block: int
) -> tuple[Array, None]:
    grid, pool = shared
    target = pool.target(unit)
    blocks = blocks_of(target, block)
    design, response = blocks.means(grid.scores), blocks.means(target.outcome[:, None])[:, 0]
    earlier, count = jnp.cumsum(blocks.used) - 1, blocks.used.sum()
    first = jnp.maximum((count + 1) // 2, grid.highest)
    if sparse:
        origins = first + jnp.arange(_LASSO_ORIGINS + 1) * (count - first) // _LASSO_ORIGINS
        squares = _lasso_errors(grid, design, response, earlier, origins)
    else:
        squares = one_step_errors(
            design, response, grid.penalties, used=blocks.used, scored=earlier >= first, columns=grid.highest
        )[jnp.clip(grid.ranks - 1, 0, design.shape[1] - 1)]
    return squares / jnp.maximum(count - first, 1), None


def _lasso_errors(grid: Grid, design: Array, response: Array, earlier: Array, origins: Array) -> Array:
    """The lasso has no cheap update, so it is refitted at a few origins and predicts up to the next."""

    def fold(rank: Array, origin: Array, end: Array) -> Array:
        kept = design * (jnp.arange(design.shape[1]) < rank)
        past = earlier < origin
        weights = lasso_weights(kept * past[:, None], response * past, grid.loadings, grid.penalties).weights
        return (response - weights @ grid.loadings @ kept.T) ** 2 @ (~past & (earlier < end)).astype(
            kept.dtype
        )

    def of_rank(rank: Array) -> Array:
        return loops.map_in_lanes(lambda span: fold(rank, *span), (origins[:-1], origins[1:])).sum(axis=0)

    return loops.map_in_lanes(of_rank, grid.ranks)
