"""Exact least squares over weights that are non-negative and sum to one.

With each column less the target, the objective is homogeneous. Penalising the sum's distance from one, by any
amount, then changes the solution only by a factor, which leaves a non-negative least-squares problem.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, precise
from jaxcausal_kernels.linalg.nonnegative import Solution, last_axis_vector, nonnegative_least_squares

_MAX_NEWTON_STEPS = 100
_TIE_BREAK = 1e-6  # A ridge, as a share of the nearest column's squared distance.
_STEP_LENGTHS = 16  # 1, 1/2, 1/4 and so on, tried at once.


@precise
def simplex_least_squares(
    design: Float[Array, "row column"],
    target: Float[Array, " row"],
    allowed: Bool[Array, " column"],
    ridge: Float[Array, ""] | None = None,
) -> Solution:
    """Minimise `|target - design @ w|^2 + ridge * |w|^2` over the simplex of the `allowed` columns.

    With no ridge few weights are positive, and an active set adds them one by one. With one many are, and
    Newton's method finds them together. A ridge that rounding would hide is raised until it does not.
    """
    gaps = jnp.where(allowed, design - target[:, None], 0)
    squares = jnp.sum(lax.stop_gradient(gaps) ** 2, axis=0)
    if ridge is None:
        scale, solve = jnp.min(jnp.where(squares > 0, squares, jnp.inf)), nonnegative_least_squares
    else:
        scale, solve = jnp.maximum(ridge, 4 * jnp.finfo(gaps.dtype).eps * squares.sum()), _with_unit_ridge
    stacked = jnp.concatenate(
        [gaps / jnp.sqrt(jnp.where(scale > 0, scale, 1)), allowed[None].astype(gaps.dtype)]
    )
    weights, converged = solve(stacked, last_axis_vector(target))
    return Solution(divide(weights, weights.sum(), weights.sum() > 0), converged)


@precise
def evenest_simplex_fit(
    design: Float[Array, "row column"], target: Float[Array, " row"], allowed: Bool[Array, " column"]
) -> Solution:
    """`simplex_least_squares` with no ridge and, where many weights fit perfectly, those of least norm.

    The active set would end on a few arbitrary columns, which average away far less noise.
    """
    sparse = simplex_least_squares(design, target, allowed)
    squares = jnp.sum((design - target[:, None]) ** 2, axis=0)
    nearest = jnp.min(jnp.where(allowed & (squares > 0), squares, jnp.inf))
    ridge = lax.stop_gradient(_TIE_BREAK * jnp.where(nearest < jnp.inf, nearest, 1))
    is_tied = jnp.sum((design @ sparse.weights - target) ** 2) <= ridge
    return loops.update_if(_break_tie, is_tied, (design, target, allowed, ridge), sparse)


def _break_tie(problem: tuple, sparse: Solution) -> Solution:
    weights, converged = simplex_least_squares(*problem)
    return sparse._replace(weights=jnp.where(converged & (weights.sum() > 0), weights, sparse.weights))


def _ridge_on_subsets(design: Array, target: Array) -> Callable[[Array], tuple[Array, Array]]:
    """From chosen columns to the weights and residual of their ridge regression, by the smaller system."""
    rows, columns = design.shape
    gram = design.T @ design if columns <= rows else None

    def solve(chosen: Array) -> tuple[Array, Array]:
        kept = jnp.where(chosen, design, 0)
        system = kept @ kept.T if gram is None else jnp.where(chosen & chosen[:, None], gram, 0)
        factor = jnp.linalg.cholesky(
            system + jnp.eye(len(system), dtype=system.dtype), symmetrize_input=False
        )
        if gram is None:
            residual = cho_solve((factor, True), target)
            return residual @ kept, residual
        weights = cho_solve((factor, True), target @ kept)
        return weights, target - kept @ weights

    return solve


class _Dual(NamedTuple):
    residual: Float[Array, " row"]
    chosen: Bool[Array, " column"]
    objective: Float[Array, ""]
    done: Bool[Array, ""]
    steps: Array


def _positive_set(design: Array, target: Array) -> _Dual:
    """The finite Newton method of Mangasarian (2002), on the dual.

    The residual r minimises `|r|^2 / 2 - r @ target + |max(r @ design, 0)|^2 / 2`, and the weights are
    `max(r @ design, 0)`. The Newton point is a ridge regression on the columns that are positive now.
    """
    solve, lengths = _ridge_on_subsets(design, target), 0.5 ** jnp.arange(_STEP_LENGTHS, dtype=design.dtype)

    def step(state: _Dual) -> _Dual:
        ends = jnp.stack([state.residual, solve(state.chosen)[1]])
        blends = jnp.stack([1 - lengths, lengths], axis=1)
        residuals, weights = blends @ ends, jnp.maximum(blends @ (ends @ design), 0)
        objectives = (jnp.sum(residuals**2, axis=1) + jnp.sum(weights**2, axis=1)) / 2 - residuals @ target
        best = jnp.where(state.steps == 0, 0, jnp.argmin(objectives))
        done = ((weights[0] > 0) == state.chosen).all() | ~(objectives[best] < state.objective)
        chosen = jnp.where(done, state.chosen, weights[best] > 0)
        return _Dual(residuals[best], chosen, objectives[best], done, state.steps + 1)

    start = _Dual(
        target, design.any(axis=0), jnp.full((), jnp.inf, design.dtype), *map(jnp.asarray, (False, 0))
    )
    return loops.while_loop(lambda state: ~state.done & (state.steps < _MAX_NEWTON_STEPS), step, start)


def _with_unit_ridge(design: Float[Array, "row column"], target: Float[Array, " row"]) -> Solution:
    """Minimise `|target - design @ w|^2 + |w|^2` over `w >= 0`. The last solve carries the derivative."""
    found = _positive_set(*lax.stop_gradient((design, target)))
    return Solution(jnp.maximum(_ridge_on_subsets(design, target)(found.chosen)[0], 0), found.done)
