"""The log-likelihood and its analytic score (Koopman and Shephard 1992)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxcausal_kernels.derivatives import is_moving, jvp_of_moving
from jaxcausal_kernels.statespace.backward import SmoothedStretch, backward
from jaxcausal_kernels.statespace.collapsing import with_few_series
from jaxcausal_kernels.statespace.entry import entry
from jaxcausal_kernels.statespace.forward import forward, refined
from jaxcausal_kernels.statespace.model import StateSpace
from jaxcausal_kernels.statespace.seasons import as_regression
from jaxcausal_kernels.statespace.steps import Problem, check_observations, prepare
from jaxcausal_kernels.statespace.validity import if_valid

# Beyond this many entries of covariances, reverse mode computes a stretch again rather than store it.
_MOST_STORED = 2**20


@entry("parallel")
def log_likelihood(model: StateSpace, observations: ArrayLike, *, parallel: bool = False) -> Float[Array, ""]:
    """The log density of the observations. With diffuse states it is that of Durbin and Koopman (2012).

    Args:
        model: The state-space model.
        observations: An array (time, series), in which NaN is missing.
        parallel: Use logarithmic depth, for one long series on an accelerator.

    Returns:
        A scalar. It is minus infinity for data that a noiseless model rules out, and for a model with a
        negative or infinite variance or an indefinite covariance.

    Example:
        >>> bool(jc.kernels.log_likelihood(model, y) > jc.kernels.log_likelihood(model, 10 * y))
        True
    """
    model, data = check_observations(model, observations)
    return if_valid(model, data, jnp.add(*likelihood_parts(prepare(model, data), parallel)))


def likelihood_parts(problem: Problem, in_parallel: bool = False) -> tuple[Array, Array]:
    """As `Forward` gives them. The constant of collapsed series goes to the first."""

    def evaluate(problem: Problem, constant: Array) -> tuple[Array, Array]:
        if in_parallel:
            squares, volume = forward(refined(problem, True)[0], in_parallel=True).likelihood_parts()
        else:
            squares, volume = scored_parts(as_regression(problem))
        return constant + squares, volume

    return with_few_series(evaluate, problem)


def scored_parts(problem: Problem) -> tuple[Array, Array]:
    """Of the problem as it stands. The first part stays right if some variances are negative."""
    return _scored(refined(problem)[0])


@jax.custom_jvp
def _scored(problem: Problem) -> tuple[Array, Array]:
    return forward(problem).likelihood_parts()


def _score(primals: tuple[Problem], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
    """A variance's score is (r r' - N) / 2, or (u^2 - D) / 2 for an observation's.

    It is made of ordinary operations, which JAX differentiates again for higher derivatives.
    """
    (problem,), (change,) = primals, tangents
    if is_moving((change.steps.transition, change.steps.design)):
        # Their score needs the covariances. Reverse mode keeps the rows that the moving entries meet.
        is_large = problem.steps.seen.size * problem.start.cov.size > _MOST_STORED
        return jvp_of_moving(lambda x: forward(x, checkpoint=is_large).likelihood_parts(), primals, tangents)
    run, moves, shocks = forward(problem), change.steps, problem.steps.shocks

    def keep(stretch: SmoothedStretch) -> tuple[PyTree, ...]:
        return stretch.scores.state[..., 0], stretch.scores.error[..., 0], stretch.information

    is_constant = len(problem.steps.state_cov) == 1
    first, (r, u, (n, d, along_shocks)) = backward(run, keep, lean=is_constant)
    start = first.score[:, :1]
    in_squares = [
        (moves.state_cov, (r.T @ r if is_constant else r[:, :, None] * r[:, None]) / 2),
        (moves.variance, u**2 / 2),
        (change.start.cov, start * start.T / 2),
        (moves.state_offset, r),
        (moves.values, -u[..., None]),
        (change.start.mean, start),
    ]
    in_volume = [
        (moves.state_cov, first.summed_information if is_constant else n),
        (moves.variance, d),
        (change.start.cov, first.information),
    ]
    if shocks:
        in_squares.append((moves.shocks.variance, (shocks.direction * r[:, None]).sum(axis=-1) ** 2 / 2))
        in_volume.append((moves.shocks.variance, along_shocks))
    values = run.likelihood_parts()

    def total(scores: list[tuple[PyTree, Array]]) -> Array:
        return sum(
            ((move * score).sum() for move, score in scores if is_moving(move)), jnp.zeros_like(values[0])
        )

    return values, (total(in_squares), -total(in_volume) / 2)


_scored.defjvp(_score, symbolic_zeros=True)
