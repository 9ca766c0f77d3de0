"""One Gibbs sweep of spike-and-slab regression, on fixed shapes.

The coefficients are integrated out while columns are selected (George and McCulloch 1997). The sweep operator
(Goodnight 1979) keeps the posterior and prior precisions pivoted on the included columns, so the odds of
adding or dropping any column can be read off. Only their diagonals and the rows pivoted on are ever formed:
for a sparse model the cost is linear in the number of columns.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Float32, UInt32

from jaxcausal_kernels.indexing import first_set, for_each, for_range, store
from jaxcausal_kernels.order_statistics import largest


class Precisions(NamedTuple):
    """The coefficients' posterior and prior precisions, stacked, and X'y for data whitened to unit noise."""

    row: Callable[[Array], Float[Array, "2 column"]]
    diagonal: Float[Array, "2 column"]
    score: Float[Array, " column"]


class Pivots(NamedTuple):
    """Room for the pivots of one sweep. The next reuses it, as clearing it would cost more than the sweep."""

    columns: UInt32[Array, " step"]
    rows: Float[Array, "step 2 column"]
    inverses: Float[Array, "step 2 1"]

    @classmethod
    def room(cls, count: int, dtype: jnp.dtype) -> "Pivots":
        steps = 2 * count
        return cls(
            jnp.zeros(steps, jnp.uint32), jnp.zeros((steps, 2, count), dtype), jnp.zeros((steps, 2, 1), dtype)
        )


class _Table(NamedTuple):
    """The swept precisions. An included column has a negative diagonal."""

    diagonal: Float[Array, "2 column"]
    score: Float[Array, " column"]  # For an included column, its coefficient's mean.
    draw: Float[Array, " column"]  # For an included column, a draw of its coefficient.
    steps: UInt32[Array, ""]
    pivots: Pivots


class _Search(NamedTuple):
    table: _Table
    included: Bool[Array, " column"]
    pending: Bool[Array, " column"]  # Changes that the table has yet to take in.
    vacancy: Bool[Array, ""]
    offered: UInt32[Array, ""]  # How many columns have been offered a flip; one more once none is left.


def gibbs_sweep(
    included: Bool[Array, " column"],
    precisions: Precisions,
    log_prior_odds: Float[Array, " column"],
    uniforms: Float32[Array, " column+2"],
    normals: Float32[Array, " column"],
    room: Pivots,
) -> tuple[Bool[Array, " column"], Float[Array, " column"], Pivots]:
    """Update which columns are included, and draw their coefficients.

    Included coefficients are normal about zero, with their block of the prior precision. Infinite odds force
    a column in or out.
    """
    count = len(included)
    index = lax.iota(jnp.uint32, count)

    def pivot(j: Array, table: _Table) -> _Table:
        return _pivot(table, j, precisions.row(j), normals[j])

    def refill(gain: Array, factor: Array, state: _Search) -> Array:
        weights = relative_weights(jnp.where(state.included, -jnp.inf, gain)) * factor
        return choose(weights, uniforms[count + 1])

    def next_flip(gain: Array, factor: Array, state: _Search) -> Array:
        """Offer each column in turn the other state, skipping ahead to the next that takes it."""
        odds = jnp.exp(jnp.where(state.included, -gain, gain).astype(jnp.float32)) * factor
        return first_set((index >= state.offered) & (odds * (1 - uniforms[:count]) > uniforms[:count]))

    def step(state: _Search) -> _Search:
        table = for_each(state.pending, pivot, state.table)
        j = lax.cond(state.vacancy, refill, next_flip, *_odds(table, log_prior_odds), state)
        offered = jnp.where(state.vacancy, 0, j + 1)
        return _Search(table, state.included ^ (index == j), index == j, jnp.bool_(False), offered)

    # First redraw which column fills one place in the model. Flips alone pass slowly between near copies.
    old = choose((included & (log_prior_odds < jnp.inf)).astype(jnp.float32), uniforms[count])
    included, zero = included & (index != old), jnp.uint32(0)
    table = _Table(precisions.diagonal, precisions.score, jnp.zeros_like(precisions.score), zero, room)
    start = _Search(table, included, included, old < count, zero)
    table, included, *_ = lax.while_loop(lambda state: state.offered <= count, step, start)
    return included, jnp.where(included, table.draw, 0), table.pivots


def relative_weights(log_weights: Float[Array, " option"]) -> Float32[Array, " option"]:
    """Weights of which the largest is one. NaN has none."""
    weights = jnp.exp((log_weights - largest(log_weights)).astype(jnp.float32))
    return jnp.where(weights > 0, weights, 0)


def choose(weights: Float32[Array, " option"], uniform: Float32[Array, ""]) -> UInt32[Array, ""]:
    """A categorical draw, or the number of options if none has any weight."""

    def add(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total = carry[0] + weights[i]
        return total, store(carry[1], total, i)

    if jax.default_backend() == "cpu":  # `cumsum` cannot be part of a loop compiled whole.
        start = jnp.float32(0), jnp.zeros_like(weights)
        running = for_range(0, len(weights), add, start)[1]
    else:
        running = jnp.cumsum(weights)
    return first_set((running >= uniform * running[-1]) & (weights > 0))


def _odds(table: _Table, log_prior_odds: Array) -> tuple[Array, Array]:
    """An excluded column's odds of entering are `exp(gain) * factor`; of leaving, `exp(-gain) * factor`."""
    posterior, prior = table.diagonal
    gain = log_prior_odds + table.score**2 / (2 * jnp.abs(posterior))
    return gain, jnp.sqrt(jnp.abs(prior / posterior).astype(jnp.float32))


def _pivot(table: _Table, j: Array, row: Float[Array, "2 column"], normal: Array) -> _Table:
    """Sweep column `j` in or, if it is in, out. `row` is its row before any sweep.

    An entering coefficient is drawn, and moves the others. One that leaves conditions them on its being zero.
    """
    index = lax.iota(jnp.uint32, row.shape[-1])

    def catch_up(step: Array, row: Array) -> Array:
        column, earlier, inverse = (x[step] for x in table.pivots)
        share = lax.dynamic_index_in_dim(earlier, j, axis=1) * inverse
        return jnp.where((index == column) | (j == column), 0, row) - share * earlier

    pivot, is_j = lax.dynamic_index_in_dim(table.diagonal, j, axis=1), index == j
    row = jnp.where(is_j, -jnp.sign(pivot), for_range(0, table.steps, catch_up, row))
    inverse = 1 / pivot
    drawn = jnp.where(pivot[0] > 0, table.score[j] + normal * jnp.sqrt(jnp.abs(pivot[0])), table.draw[j])
    return _Table(
        jnp.where(is_j, 0, table.diagonal) - row * row * inverse,
        jnp.where(is_j, 0, table.score) - row[0] * (table.score[j] * inverse[0]),
        jnp.where(is_j, 0, table.draw) - row[0] * (drawn * inverse[0]),
        table.steps + 1,
        store(table.pivots, Pivots(j, row, inverse), table.steps),
    )
