"""Matrix completion with a nuclear-norm penalty and free effects for rows and columns.

It minimises `|seen entries of (matrix - effects - low)|^2 / 2 + threshold * |low|_*` by the soft-impute of
Mazumder, Hastie and Tibshirani (2010), with Nesterov's momentum and the restarts of O'Donoghue and Candès
(2015).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, precise
from jaxcausal_kernels.linalg.svt import decompose

_MAX_STEPS = 5000
_COOLING = 0.7


class Completion(NamedTuple):
    """`values` are the low-rank part's singular values, and `loadings` span its rows."""

    fitted: Float[Array, "row column"]
    values: Float[Array, " width"]
    loadings: Float[Array, "column width"]
    threshold: Float[Array, ""]
    converged: Bool[Array, ""]


@precise
def from_effects(
    matrix: Float[Array, "row column"], seen: Bool[Array, "row column"], effects: Array, width: int
) -> Completion:
    """The solution at the least threshold that leaves only the two-way `effects`. The rank will be at most
    `width`."""
    values, _, loadings = decompose(jnp.where(seen, matrix - effects, 0), width)
    return Completion(effects, jnp.zeros_like(values[:width]), loadings, values[0], jnp.asarray(True))


class _State(NamedTuple):
    now: Completion
    ahead: Float[Array, "row column"]
    run: Float[Array, ""]  # Steps since the last restart.
    steps: Array


def _shrink(
    filled: Array, seen: Array, threshold: Array, leading: Callable[[Array], tuple[Array, Array, Array]]
) -> tuple[Array, Array, Array]:
    """The best fit of a matrix with no gaps, with its singular values and loadings."""
    rows, columns = seen.any(axis=1, keepdims=True), seen.any(axis=0)
    row_count, column_count = (jnp.maximum(x.sum(dtype=filled.dtype), 1) for x in (rows, columns))
    row_means, column_means = filled.sum(axis=1, keepdims=True) / column_count, filled.sum(axis=0) / row_count
    effects = row_means + column_means - row_means.sum() / row_count
    values, scores, loadings = leading(jnp.where(rows & columns, filled - effects, 0))
    shrunk = jnp.maximum(values - threshold, 0)
    low_rank = (scores * divide(shrunk, values, values > 0)) @ loadings.T
    return jnp.where(rows & columns, effects + low_rank, 0), shrunk, loadings


@partial(jax.custom_jvp, nondiff_argnums=(4,))
@precise
def soft_impute(
    matrix: Float[Array, "row column"],
    seen: Bool[Array, "row column"],
    threshold: Float[Array, ""],
    start: Completion,
    tolerance: float,
) -> Completion:
    """Lower the threshold from that of `start`, and go on until a step is `tolerance` times it.

    Rows and columns with nothing seen take no part.
    """
    inside, width, dtype = seen.any(axis=1, keepdims=True) & seen.any(axis=0), len(start.values), matrix.dtype
    matrix = jnp.where(seen, matrix, 0)
    rounding = 64 * jnp.finfo(dtype).eps * jnp.sqrt(jnp.sum(matrix**2))

    def leading(guess: Array, centred: Array) -> tuple[Array, Array, Array]:
        if width == min(matrix.shape):
            return decompose(centred, width)
        # One step of subspace iteration follows the components as the filled entries move.
        basis = decompose((centred @ guess).T, width).loadings
        values, rotated, loadings = decompose(basis.T @ centred, width)
        return values, basis @ rotated, loadings

    def step(state: _State) -> _State:
        filled = jnp.where(seen, matrix, jnp.where(inside, state.ahead, 0))
        current = jnp.maximum(threshold, _COOLING * state.now.threshold)
        fitted, shrunk, loadings = _shrink(filled, seen, current, partial(leading, state.now.loadings))
        # Only the entries that are filled in carry over to the next step.
        moved, change = (
            jnp.where(seen | ~inside, 0, fitted - old) for old in (state.ahead, state.now.fitted)
        )
        drift = jnp.abs(shrunk - state.now.values).max() if width < min(matrix.shape) else 0
        size = jnp.maximum(jnp.sqrt(jnp.sum(moved**2)), drift)
        settled = (current == threshold) & ~(size > tolerance * threshold + rounding)
        run = jnp.where(jnp.sum(moved * change) < 0, 0, state.run + 1)
        now = Completion(fitted, shrunk, loadings, current, settled | jnp.isnan(size))
        return _State(now, fitted + run / (run + 3) * change, run, state.steps + 1)

    first = start._replace(converged=~(threshold < start.threshold))
    state = _State(first, start.fitted, jnp.zeros((), dtype), jnp.asarray(0))
    return loops.while_loop(lambda state: ~state.now.converged & (state.steps < _MAX_STEPS), step, state).now


@soft_impute.defjvp
@precise
def _soft_impute_jvp(tolerance: float, primals: tuple, tangents: tuple) -> tuple[Completion, Completion]:
    """The gaps go on holding what is fitted there. Shrinking is a proximal map, so this is symmetric."""
    (matrix, seen, threshold, start), found = primals, soft_impute(*primals, tolerance)
    gaps = ~seen & seen.any(axis=1, keepdims=True) & seen.any(axis=0)
    filled = jnp.where(seen, matrix, jnp.where(gaps, found.fitted, 0))

    def leading(centred: Array) -> tuple[Array, Array, Array]:
        values, scores, loadings = decompose(centred, len(start.values))
        return values[: len(start.values)], scores, loadings

    move = jax.linearize(lambda x, level: _shrink(x, seen, level, leading), filled, threshold)[1]

    def unexplained(change: Array) -> Array:
        return change - gaps * move(gaps * change, jnp.zeros_like(threshold))[0]

    given = jnp.where(seen, tangents[0], 0)
    right = gaps * move(given, tangents[2])[0]
    change = jax.lax.custom_linear_solve(unexplained, right, _conjugate_gradients, symmetric=True)
    fitted, values, loadings = move(given + gaps * change, tangents[2])
    return found, Completion(fitted, values, loadings, tangents[2], tangents[3].converged)


def _conjugate_gradients(operator: Callable[[Array], Array], right: Array) -> Array:
    """On its own, JAX's cannot be transposed."""
    return jax.scipy.sparse.linalg.cg(operator, right, tol=jnp.finfo(right.dtype).eps ** 0.6)[0]
