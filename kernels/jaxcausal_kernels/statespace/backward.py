"""The backward pass: r and N (Durbin and Koopman 2012, section 4.4), given all the data.

Before the fold, the forward pass holds the diffuse states d fixed, and its innovations are v + V d. Let M
be the covariance of d given all the data, and W that of r with d. W follows r's own recursion on the
columns V M, from -N times `Forward.cross` at the fold. N is then the variance of r less what d explains: each
observation gives up V M V' / F^2 of its precision, and is coupled to the state by W V' / F.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxcausal_kernels import loops
from jaxcausal_kernels.statespace.forward import Forward, Innovations, with_columns
from jaxcausal_kernels.statespace.recursions import Information, Scores
from jaxcausal_kernels.statespace.steps import Steps, scan_times


class SmoothedStretch(NamedTuple):
    """After the fold, the axis `flat` is empty."""

    steps: Steps
    scores: Scores  # The columns of the data, then those of W.
    information: Information
    flat_mean: Float[Array, "flat column"]
    flat_cov: Float[Array, "flat flat"]


class Backward(NamedTuple):
    score: Float[Array, "state column+flat"]  # In the first state.
    information: Float[Array, "state state"]
    summed_information: Float[Array, "state state"]  # Of N over time.
    flat_mean: Float[Array, "flat column"]
    flat_cov: Float[Array, "flat flat"]


def backward(
    run: Forward, keep: Callable[..., PyTree], *inputs: PyTree, lean: bool = False
) -> tuple[Backward, PyTree]:
    """Smooth, and keep `keep(stretch, *inputs)`. The inputs and what is kept have a time axis."""
    (states, flat), columns, passes = run.cross.shape, run.posterior.mean.shape[1], run.passes

    def finish(
        carry: Backward, steps: Steps, gain: Array, precision: Array, found: PyTree, known: int
    ) -> PyTree:
        score, scores = found
        (first, total), information = passes.later_information(
            steps, gain, precision, scores.coupling, carry.information, lean
        )
        stretch = SmoothedStretch(
            steps, scores, information, carry.flat_mean[:known], carry.flat_cov[:known, :known]
        )
        score, total = with_columns(score, columns + flat), carry.summed_information + total
        return carry._replace(score=score, information=first, summed_information=total), stretch

    def ordinary(carry: Backward, _: Array, steps: Steps, found: Innovations, *inputs: PyTree) -> PyTree:
        weighted = found.value * found.precision[..., None]
        scores = passes.later_scores(steps, found.gain, weighted, None, carry.score[:, :columns], lean)
        carry, stretch = finish(carry, steps, found.gain, found.precision, scores, 0)
        return carry, keep(stretch, *inputs)

    def augmented(carry: Backward, folds: Array, steps: Steps, found: Innovations, *inputs: PyTree) -> PyTree:
        carry = _unfold(carry, jnp.where(folds, run.cross, 0)) if run.stretches.number > 1 else carry
        loadings = found.loadings * found.precision[..., None]
        resolved, spread = (
            found.value * found.precision[..., None] + loadings @ carry.flat_mean,
            loadings @ carry.flat_cov,
        )
        mix = jnp.concatenate([jnp.zeros_like(resolved), loadings], axis=-1)
        scores = passes.later_scores(
            steps, found.gain, jnp.concatenate([resolved, spread], -1), mix, carry.score, lean
        )
        precision = found.precision - (loadings * spread).sum(axis=-1)
        carry, stretch = finish(carry, steps, found.gain, precision, scores, flat)
        return carry, keep(stretch, *inputs)

    def step(carry: Backward, before: Array, after: Array, *rest: PyTree) -> PyTree:
        if flat and run.stretches.number > 1:
            return loops.cond(loops.all_lanes(before), ordinary, augmented, carry, after & ~before, *rest)
        return (augmented if flat else ordinary)(carry, after, *rest)

    zero = jnp.zeros((states, states), run.cross.dtype)
    end = Backward(
        with_columns(zero[:, :0], columns + flat), zero, zero, run.posterior.mean, run.posterior.cov
    )
    by_time = run.problem.steps, run.innovations, *inputs
    if run.stretches.number == 1:
        return step(end, *run.is_folded, *by_time)
    folds = run.is_folded[:-1], run.is_folded[1:]
    first, kept = scan_times(step, end, *folds, *run.stretches.split(by_time), reverse=True)
    return first, run.stretches.join(kept)


def _unfold(carry: Backward, cross: Float[Array, "state flat"]) -> Backward:
    """Pass on to the diffuse states what the data after the fold say."""
    columns, informed = carry.flat_mean.shape[1], carry.information @ cross
    return carry._replace(
        score=jnp.hstack([carry.score[:, :columns], carry.score[:, columns:] - informed]),
        flat_mean=carry.flat_mean + cross.T @ carry.score[:, :columns],
        flat_cov=carry.flat_cov - cross.T @ informed,
    )
