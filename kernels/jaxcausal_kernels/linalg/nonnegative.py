"""Exact non-negative least squares, and the lasso, which reduces to it.

The algorithm is the active-set method of Lawson and Hanson (1974). It keeps the pseudo-inverse of the active
columns up to date by rank-one changes, so a step needs no factorisation and the loop compiles whole.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, precise, safe_sqrt


class Solution(NamedTuple):
    weights: Float[Array, " column"]
    converged: Bool[Array, ""]


class _State(NamedTuple):
    """No more columns can be active than there are rows, so each is kept in one of so many slots."""

    members: Int[Array, " slot"]  # Each slot's column, or -1. An empty one's entries below are zero.
    weights: Float[Array, " slot"]
    basis: Float[Array, "slot row"]
    inverse: Float[Array, "slot row"]
    active: Bool[Array, " column"]
    residual: Float[Array, " row"]  # Of the least-squares fit on the active columns, once settled.
    settled: Bool[Array, ""]  # The weights are the least-squares fit on the active columns.
    done: Bool[Array, ""]
    steps: Array

    def by_column(self, values: Float[Array, " slot"]) -> Float[Array, " column"]:
        return jnp.zeros(len(self.active), values.dtype).at[self.members].add(values)


def _solve(columns: Float[Array, "column row"], target: Float[Array, " row"]) -> _State:
    """For columns of length one or zero."""
    index, slots = (jnp.arange(x, dtype=jnp.int32) for x in (len(columns), min(columns.shape)))
    eps = float(jnp.finfo(columns.dtype).eps)
    size = jnp.sqrt(jnp.sum(target**2))

    def project(state: _State, vector: Array) -> tuple[Array, Array]:
        """Coefficients and residual on the active columns. The second pass undoes accumulated rounding."""
        coefficients = state.inverse @ vector
        residual = vector - coefficients @ state.basis
        correction = state.inverse @ residual
        return coefficients + correction, residual - correction @ state.basis

    def add(state: _State) -> _State:
        residual = state.residual
        gains = jnp.where(state.active, 0, columns @ residual)
        best, slot = jnp.argmax(gains).astype(jnp.int32), jnp.argmin(state.members)
        coefficients, novel = project(state, columns[best])
        length = jnp.sum(novel**2)
        useful = (gains[best] > 0) & (length > (64 * eps) ** 2) & (state.members[slot] < 0)
        useful &= jnp.sum(novel * residual) > 4 * eps * (size * jnp.sqrt(length) + jnp.abs(residual).max())
        taken = useful & (slots == slot)
        return state._replace(
            members=jnp.where(taken, best, state.members),
            basis=jnp.where(taken[:, None], columns[best], state.basis),
            inverse=state.inverse + (taken - coefficients)[:, None] * divide(novel, length, useful),
            active=state.active | (useful & (index == best)),
            done=~useful,
        )

    def drop(state: _State, slot: Array) -> _State:
        kept, row = slots != slot, state.inverse[slot]
        inverse = state.inverse - (state.inverse @ row)[:, None] * divide(row, jnp.sum(row**2), row.any())
        return state._replace(
            members=jnp.where(kept, state.members, -1),
            weights=state.weights * kept,
            basis=jnp.where(kept[:, None], state.basis, 0),
            inverse=jnp.where(kept[:, None], inverse, 0),
            active=state.active & (index != state.members[slot]),
        )

    def step(state: _State) -> _State:
        state = loops.cond(state.settled, add, lambda same: same, state)
        trial, residual = project(state, target)
        blocked = trial < 0
        step_length = jnp.where(blocked, divide(state.weights, state.weights - trial, blocked), 1)
        first = jnp.argmin(jnp.where(blocked, step_length, 2))
        weights = jnp.maximum(state.weights + step_length[first] * (trial - state.weights), 0)
        state = state._replace(
            weights=weights, residual=residual, settled=~blocked.any(), steps=state.steps + 1
        )
        return loops.cond(state.settled, lambda same, _: same, drop, state, first)

    blank, flags = jnp.zeros_like(columns[: len(slots)]), map(jnp.asarray, (True, False, 0))
    start = _State(jnp.full_like(slots, -1), blank[:, 0], blank, blank, index < 0, target, *flags)
    return loops.while_loop(lambda state: ~state.done & (state.steps < 50 + 10 * len(slots)), step, start)


@precise
def nonnegative_least_squares(design: Float[Array, "row column"], target: Float[Array, " row"]) -> Solution:
    """Minimise `|target - design @ w|` over `w >= 0`. A column of zeros gets no weight."""
    lengths = lax.stop_gradient(jnp.sqrt(jnp.sum(design**2, axis=0)))
    columns = divide(design, lengths, lengths > 0).T
    state = loops.whole(_solve)(*lax.stop_gradient((columns, target)))
    weights = _with_derivatives(columns, target, state)
    return Solution(divide(weights, lengths, lengths > 0), state.done)


@jax.custom_jvp
def _with_derivatives(columns: Array, target: Array, solved: _State) -> Float[Array, " column"]:
    return solved.by_column(solved.weights)


@_with_derivatives.defjvp
@precise
def _weights_jvp(primals: tuple[Array, Array, _State], tangents: tuple) -> tuple[Array, Array]:
    """The normal equations of the active columns go on holding. This rule can be differentiated in turn."""
    columns, target, solved = primals
    weights, active = _with_derivatives(*primals), jnp.where(solved.active[:, None], columns, 0)
    imbalance = jax.jvp(lambda x, y: x @ (y - weights @ x), (columns, target), tangents[:2])[1]
    return weights, lax.custom_linear_solve(
        lambda move: active @ (move @ active),
        jnp.where(solved.active, imbalance, 0),
        lambda _, right: solved.by_column(solved.inverse @ (right[solved.members] @ solved.inverse)),
        symmetric=True,
    )


def last_axis_vector(like: Array) -> Array:
    """One entry longer than `like`: zeros, then a one."""
    return jnp.zeros(len(like) + 1, like.dtype).at[-1].set(1)


@precise
def lasso(
    design: Float[Array, "row column"], target: Float[Array, " row"], penalty: Float[Array, ""]
) -> Solution:
    """Minimise `|target - design @ w|^2 + penalty * sum(|w|)`.

    The dual asks for the nearest point of a polyhedron, which is a non-negative least-squares problem.
    """
    size = lax.stop_gradient(safe_sqrt(jnp.sum(target**2)))
    signed = jnp.concatenate([design, -design], axis=1)
    bounds = divide(target @ signed - penalty / 2, size, size > 0)
    dual, converged = nonnegative_least_squares(
        jnp.concatenate([signed, bounds[None]]), last_axis_vector(target)
    )
    positive, negative = jnp.split(dual * size / (1 - bounds @ dual), 2)
    return Solution(positive - negative, converged)
