"""Many series collapsed onto few states (Jungbacker and Koopman 2015).

At each time the least-squares estimate of the state says all that the series do about it. The residuals
only add a constant to the log-likelihood.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, invert_unit_lower, ldl
from jaxcausal_kernels.statespace.steps import Problem, Steps

Result = TypeVar("Result")

_SERIES_A_STATE = 6  # With fewer, collapsing costs more than it saves.


def with_few_series(function: Callable[[Problem, Array], Result], problem: Problem) -> Result:
    """`function` of an equivalent problem, and of the constant that its log-likelihood lacks."""
    steps, nothing = problem.steps, jnp.zeros((), problem.flat.dtype)
    if steps.seen.shape[1] < _SERIES_A_STATE * len(problem.flat):
        return function(problem, nothing)
    few, constant, is_exact = _collapse(steps)
    return loops.cond(
        loops.all_lanes(is_exact),
        lambda: function(problem._replace(steps=few), constant),
        lambda: function(problem, nothing),
    )


def _collapse(steps: Steps) -> tuple[Steps, Float[Array, ""], Bool[Array, ""]]:
    """It is exact, with its derivatives, if every series has noise and each time's design has full rank."""
    design, values, states = steps.design, steps.values, steps.design.shape[-1]
    is_noisy = steps.seen & (steps.variance > 0)
    weight = divide(jnp.ones_like(steps.variance), steps.variance, is_noisy)
    rows, design = ("s", design[0]) if len(design) == 1 else ("ts", design)
    information = jnp.einsum(f"ts,{rows}a,{rows}b->tab", weight, design, design)
    tolerance = float(jnp.finfo(weight.dtype).eps) ** 0.4
    lower, pivots = jax.vmap(lambda matrix: ldl(matrix, tolerance))(information)
    inverse, seen = jax.vmap(invert_unit_lower)(lower), pivots > 0
    variance = divide(jnp.ones_like(pivots), pivots, seen)
    scores = jnp.einsum(f"{rows}a,tsc->tac", design, weight[..., None] * values)
    estimates = variance[..., None] * (inverse[..., None] * scores[:, None]).sum(axis=2)
    fitted = jnp.einsum(f"{rows}a,ta->ts", design, (inverse * estimates[..., :1]).sum(axis=1))

    def log_volume(variance: Array, seen: Array) -> Array:
        return jnp.log(jnp.where(seen, 2 * math.pi * variance, 1)).sum()

    squares = (weight * (values[..., 0] - fitted) ** 2).sum()
    constant = (log_volume(variance, seen) - log_volume(steps.variance, is_noisy) - squares) / 2
    is_exact = (is_noisy == steps.seen).all() & (
        seen.sum(axis=1) == jnp.minimum(is_noisy.sum(axis=1), states)
    ).all()
    return steps._replace(design=lower.mT, variance=variance, seen=seen, values=estimates), constant, is_exact
