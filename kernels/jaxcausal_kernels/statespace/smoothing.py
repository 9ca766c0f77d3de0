"""The smoother. It inverts no state covariance, so singular noise needs no jitter."""

from functools import partial

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import precise, symmetric
from jaxcausal_kernels.statespace.diffuse import widen
from jaxcausal_kernels.statespace.forward import Forward, forward, passes
from jaxcausal_kernels.statespace.model import StateSpace
from jaxcausal_kernels.statespace.steps import check_observations


class Smoothed(eqx.Module):
    """The result of a smoother.

    Attributes:
        mean, cov: The states given all the data.
        lag_cov: Entry `t` is the covariance of `x[t + 1]` (rows) with `x[t]`.
        log_likelihood: Of all the data.

    Example:
        >>> jc.kernels.kalman_smoother(model, y).lag_cov.shape
        (99, 1, 1)
    """

    mean: Float[Array, "time state"]
    cov: Float[Array, "time state state"]
    lag_cov: Float[Array, "time-1 state state"]
    log_likelihood: Float[Array, ""]


def smoothed_columns(run: Forward, parallel: bool) -> Float[Array, "time state column"]:
    scores = passes(parallel).later_scores(run.steps, run.gains, run.means)
    return run.means.filtered + run.gains.filtered_cov @ (run.steps.transition.mT @ scores)


@partial(loops.program, static_argnames="parallel")
@precise
def kalman_smoother(model: StateSpace, observations: ArrayLike, *, parallel: bool = False) -> Smoothed:
    """Smooth the states. A diffuse state that the data never determine has infinite variance.

    Args:
        model: The state-space model.
        observations: An array (time, series), in which NaN is missing.
        parallel: Use logarithmic depth, for one long series on an accelerator.

    Returns:
        The states given all the data, and the log-likelihood.

    Example:
        >>> jc.kernels.kalman_smoother(model, y).mean.shape
        (100, 1)
    """
    run = forward(*check_observations(model, observations), parallel)
    columns = smoothed_columns(run, parallel)
    loadings = columns[..., run.flat]
    cross = run.steps.transition @ run.gains.filtered_cov
    informed = passes(parallel).later_information(run.steps, run.gains) @ cross
    cov = symmetric(run.gains.filtered_cov - cross.mT @ informed)
    lag_cov = cross[:-1] - run.gains.predicted_cov[1:] @ informed[:-1]
    return Smoothed(
        run.path + run.resolve(columns)[..., 0],
        jax.vmap(widen, (0, 0, None))(cov, loadings, run.posterior),
        lag_cov + loadings[1:] @ run.posterior.cov @ loadings[:-1].mT,
        run.log_likelihood,
    )
