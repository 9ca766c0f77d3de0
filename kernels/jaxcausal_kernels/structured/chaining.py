"""One-step-ahead errors of nested ridge regressions, by square-root-free Givens updates (Gentleman 1973)."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide
from jaxcausal_kernels.structured.arma import resize


def one_step_errors(
    design: Float[Array, "row n"],
    target: Float[Array, " row"],
    penalties: Float[Array, " penalty"],
    *,
    used: Bool[Array, " row"],
    scored: Bool[Array, " row"],
    columns: Int[Array, ""],
) -> Float[Array, "n penalty"]:
    """Sum, over `scored` rows, the squared error of predicting each from the `used` rows before it.

    Entry `[k, p]` regresses on the first `k + 1` columns with penalty `p`; only the first `columns` entries
    are computed. Rotating a row into a triangular factor leaves, after each column, just that error, so all
    the nested models together cost as much as the largest. There is no derivative.
    """
    table, penalties = lax.stop_gradient((jnp.column_stack([design, target]), penalties))
    run = loops.whole(_row_by_row, loops.on_devices(_in_waves))
    return run(table, penalties, used, scored, jnp.minimum(columns, design.shape[1]))


def _rotate(j: Array, factor: Array, pivot: Array, row: Array, weight: Array) -> tuple[Array, ...]:
    """Rotate a weighted row into row `j` of the factor. All have the penalties on their last axis."""
    entry = row[j]
    grown = pivot + weight * entry**2
    gain = divide(weight * entry, grown, grown > 0)
    weight = jnp.where(grown > 0, weight * divide(pivot, grown, grown > 0), weight)
    row = row - entry * factor
    return factor + gain * row, grown, row, weight


def _blank(table: Array, penalties: Array) -> tuple[Array, Array, Array]:
    """The factor, its pivots and the errors before any row."""
    size, count = table.shape[1] - 1, len(penalties)
    factor = jnp.broadcast_to(jnp.eye(size, size + 1, dtype=table.dtype)[..., None], (size, size + 1, count))
    pivots = jnp.broadcast_to(penalties, (size, count))
    return factor, pivots, jnp.zeros_like(pivots)


def _row_by_row(table: Array, penalties: Array, used: Array, scored: Array, columns: Array) -> Array:
    def absorb(time: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        def rotate(j: Array, inner: tuple[PyTree, Array, Array]) -> tuple[PyTree, Array, Array]:
            (factor, pivots, errors), *moving = inner
            own, pivot, row, weight = _rotate(j, factor[j], pivots[j], *moving)
            error = errors[j] + scored[time] * row[-1] ** 2
            return loops.store(inner[0], (own, pivot, error), j), row, weight

        row = jnp.broadcast_to(table[time][:, None], state[0].shape[1:])
        return loops.fori_loop(0, columns * used[time], rotate, (state, row, jnp.ones_like(penalties)))[0]

    return loops.fori_loop(0, len(table), absorb, _blank(table, penalties))[2]


def _in_waves(table: Array, penalties: Array, used: Array, scored: Array, columns: Array) -> Array:
    """A systolic array (Gentleman and Kung 1982): at each step, column `j` takes the row of `j` times ago."""
    factor, pivots, errors = _blank(table, penalties)
    index = jnp.arange(len(factor))

    def step(carry: tuple[PyTree, ...], entering: tuple[Array, ...]) -> tuple[tuple[PyTree, ...], None]:
        factor, pivots, errors, moving = carry
        rows, weights, counted = (
            jnp.concatenate([jnp.broadcast_to(new, old[:1].shape), old[:-1]])
            for new, old in zip(entering, moving, strict=True)
        )
        factor, pivots, rows, weights = jax.vmap(_rotate)(index, factor, pivots, rows, weights)
        return (factor, pivots, errors + counted * rows[:, -1] ** 2, (rows, weights, counted)), None

    entering = jnp.where(used[:, None], table, 0)[..., None], used, used & scored
    entering = jax.tree.map(lambda x: resize(x.astype(table.dtype), len(table) + len(index) - 1), entering)
    idle = jnp.zeros_like(factor), jnp.zeros_like(pivots), jnp.zeros_like(pivots[:, :1])
    errors = loops.inner_scan(step, (factor, pivots, errors, idle), entering)[0][2]
    return jnp.where(index[:, None] < columns, errors, 0)
