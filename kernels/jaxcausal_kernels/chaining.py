"""One-step-ahead errors of nested ridge regressions, by square-root-free Givens updates (Gentleman 1973)."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg import divide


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
    size, count = design.shape[1], len(penalties)

    def run(table: Array, penalties: Array, used: Array, scored: Array, columns: Array) -> Array:
        def absorb(time: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            def rotate(j: Array, inner: tuple[Array, ...]) -> tuple[Array, ...]:
                factor, pivots, errors, row, weight = inner
                entry, pivot = row[j], pivots[j]
                grown = pivot + weight * entry**2
                gain = divide(weight * entry, grown, grown > 0)
                weight = jnp.where(grown > 0, weight * divide(pivot, grown, grown > 0), weight)
                row = row - entry * factor[j]
                return (
                    lax.dynamic_update_index_in_dim(factor, factor[j] + gain * row, j, 0),
                    lax.dynamic_update_index_in_dim(pivots, grown, j, 0),
                    lax.dynamic_update_index_in_dim(errors, errors[j] + scored[time] * row[-1] ** 2, j, 0),
                    row,
                    weight,
                )

            row = jnp.broadcast_to(table[time][:, None], (size + 1, count))
            return lax.fori_loop(0, columns * used[time], rotate, (*state, row, jnp.ones_like(penalties)))[:3]

        factor = jnp.broadcast_to(
            jnp.eye(size, size + 1, dtype=table.dtype)[..., None], (size, size + 1, count)
        )
        pivots = jnp.broadcast_to(penalties, (size, count))
        return lax.fori_loop(0, len(table), absorb, (factor, pivots, jnp.zeros_like(pivots)))[2]

    table, penalties = lax.stop_gradient((jnp.column_stack([design, target]), penalties))
    return loops.whole(run)(table, penalties, used, scored, jnp.minimum(columns, size))
