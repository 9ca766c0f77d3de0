"""One Gibbs sweep of spike-and-slab regression, on fixed shapes.

The coefficients are integrated out while columns are selected (George and McCulloch 1997). The sweep operator
(Goodnight 1979) keeps the posterior and prior precisions pivoted on the included columns, so the odds of
adding or dropping any column can be read off. A CPU forms only their diagonals and the rows pivoted on, so
that for a sparse model its cost is linear in the number of columns. An accelerator sweeps the whole matrices.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Float32, PyTree, UInt32

from jaxcausal_kernels import loops
from jaxcausal_kernels.draws.order_statistics import largest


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


class _Search(NamedTuple):
    swept: tuple[_Table, UInt32[Array, ""], Pivots]  # With the number of pivots so far.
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
    row_of, consts = loops.closure(precisions.row, jnp.uint32(0))

    def sweep(search: Callable[..., tuple], consts: list[Array], table: _Table, *given: Array) -> tuple:
        return search(partial(row_of, consts), table, *given)

    # First redraw which column fills one place in the model. Flips alone pass slowly between near copies.
    count = len(included)
    old = choose((included & (log_prior_odds < jnp.inf)).astype(jnp.float32), uniforms[count])
    included &= lax.iota(jnp.uint32, count) != old
    table = _Table(precisions.diagonal, precisions.score, jnp.zeros_like(precisions.score))
    run = loops.whole(partial(sweep, _sweep_sparsely), loops.on_devices(partial(sweep, _sweep_densely)))
    included, table, room = run(consts, table, room, included, old < count, log_prior_odds, uniforms, normals)
    return included, jnp.where(included, table.draw, 0), room


def _refill(gain: Array, factor: Array, included: Array, uniforms: Array) -> UInt32[Array, ""]:
    return choose(relative_weights(jnp.where(included, -jnp.inf, gain)) * factor, uniforms[-1])


def _flips(gain: Array, factor: Array, included: Array, uniforms: Array) -> Bool[Array, " column"]:
    """Which columns would take the other state, if offered it now."""
    odds = jnp.exp(jnp.where(included, -gain, gain).astype(jnp.float32)) * factor
    return odds * (1 - uniforms[:-2]) > uniforms[:-2]


def _sweep_sparsely(
    row_of: Callable[[Array], Array],
    table: _Table,
    room: Pivots,
    included: Array,
    vacancy: Array,
    log_prior_odds: Array,
    uniforms: Array,
    normals: Array,
) -> tuple[Array, _Table, Pivots]:
    """Skip ahead to each column that changes, and bring only its row up to date."""
    count = len(included)
    index = lax.iota(jnp.uint32, count)

    def pivot(j: Array, swept: tuple[_Table, Array, Pivots]) -> tuple[_Table, Array, Pivots]:
        table, steps, pivots = swept

        def catch_up(step: Array, row: Array) -> Array:
            column, earlier, inverse = (x[step] for x in pivots)
            share = lax.dynamic_index_in_dim(earlier, j, axis=1) * inverse
            return jnp.where((index == column) | (j == column), 0, row) - share * earlier

        table, row, inverse = _pivot(table, j, loops.for_range(0, steps, catch_up, row_of(j)), normals[j])
        return table, steps + 1, loops.store(pivots, Pivots(j, row, inverse), steps)

    def step(state: _Search) -> _Search:
        swept = loops.for_each(state.pending, pivot, state.swept)
        j = loops.cond(
            state.vacancy,
            _refill,
            lambda *given: loops.first_set((index >= state.offered) & _flips(*given)),
            *_odds(swept[0], log_prior_odds),
            state.included,
            uniforms,
        )
        offered = jnp.where(state.vacancy, 0, j + 1)
        return _Search(swept, state.included ^ (index == j), index == j, jnp.bool_(False), offered)

    start = _Search((table, jnp.uint32(0), room), included, included, vacancy, jnp.uint32(0))
    (table, _, room), included, *_ = loops.while_loop(lambda state: state.offered <= count, step, start)
    return included, table, room


def _sweep_densely(
    row_of: Callable[[Array], Array],
    table: _Table,
    room: Pivots,
    included: Array,
    vacancy: Array,
    log_prior_odds: Array,
    uniforms: Array,
    normals: Array,
) -> tuple[Array, _Table, Pivots]:
    """The same draws in a fixed number of passes, each a masked pivot of the whole matrices."""
    count = len(included)
    index = lax.iota(jnp.uint32, count)

    def pivot_if(wanted: Array, j: Array, swept: tuple[_Table, Array]) -> tuple[_Table, Array]:
        table, row, inverse = _pivot(swept[0], j, swept[1][j], normals[j])
        rows = jnp.where((index[:, None, None] == j) | (index == j), 0, swept[1])
        return loops.where(wanted, (table, rows - (row * inverse).T[:, :, None] * row), swept)

    def offer(j: Array, state: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        swept, included = state
        flip = _flips(*_odds(swept[0], log_prior_odds), included, uniforms)[j]
        return pivot_if(flip, j, swept), included ^ (flip & (index == j))

    swept = loops.for_range(
        0, count, lambda j, old: pivot_if(included[j], j, old), (table, jax.vmap(row_of)(index))
    )
    new = jnp.where(vacancy, _refill(*_odds(swept[0], log_prior_odds), included, uniforms), count)
    swept, included = loops.for_range(
        0, count, offer, (pivot_if(new < count, new, swept), included | (index == new))
    )
    return included, swept[0], room


def relative_weights(log_weights: Float[Array, " option"]) -> Float32[Array, " option"]:
    """Weights of which the largest is one. NaN has none."""
    weights = jnp.exp((log_weights - largest(log_weights)).astype(jnp.float32))
    return jnp.where(weights > 0, weights, 0)


def choose(weights: Float32[Array, " option"], uniform: Float32[Array, ""]) -> UInt32[Array, ""]:
    """A categorical draw, or the number of options if none has any weight."""

    def add(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total = carry[0] + weights[i]
        return total, loops.store(carry[1], total, i)

    def in_turn(weights: Array) -> Array:  # On a CPU, `cumsum` cannot be part of a loop compiled whole.
        return loops.for_range(0, len(weights), add, (jnp.float32(0), jnp.zeros_like(weights)))[1]

    running = loops.whole(in_turn, loops.on_devices(jnp.cumsum))(weights)
    return loops.first_set((running >= uniform * running[-1]) & (weights > 0))


def _odds(table: _Table, log_prior_odds: Array) -> tuple[Array, Array]:
    """An excluded column's odds of entering are `exp(gain) * factor`; of leaving, `exp(-gain) * factor`."""
    posterior, prior = table.diagonal
    gain = log_prior_odds + table.score**2 / (2 * jnp.abs(posterior))
    return gain, jnp.sqrt(jnp.abs(prior / posterior).astype(jnp.float32))


def _pivot(
    table: _Table, j: Array, row: Float[Array, "2 column"], normal: Array
) -> tuple[_Table, Array, Array]:
    """Sweep column `j` in or, if it is in, out. Also returns its `row` as the others take it in, and
    the inverse of its pivot.

    An entering coefficient is drawn, and moves the others. One that leaves conditions them on its being zero.
    """
    pivot = lax.dynamic_index_in_dim(table.diagonal, j, axis=1)
    is_j = lax.iota(jnp.uint32, row.shape[-1]) == j
    row, inverse = jnp.where(is_j, -jnp.sign(pivot), row), 1 / pivot
    drawn = jnp.where(pivot[0] > 0, table.score[j] + normal * jnp.sqrt(jnp.abs(pivot[0])), table.draw[j])
    swept = _Table(
        jnp.where(is_j, 0, table.diagonal) - row * row * inverse,
        jnp.where(is_j, 0, table.score) - row[0] * (table.score[j] * inverse[0]),
        jnp.where(is_j, 0, table.draw) - row[0] * (drawn * inverse[0]),
    )
    return swept, row, inverse
