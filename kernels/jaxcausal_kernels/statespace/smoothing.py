"""The smoother. It inverts no state covariance, so singular noise needs no jitter."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcausal_kernels.statespace.backward import SmoothedStretch, backward
from jaxcausal_kernels.statespace.collapsing import with_few_series
from jaxcausal_kernels.statespace.diffuse import Moments
from jaxcausal_kernels.statespace.entry import entry
from jaxcausal_kernels.statespace.forward import FilteredStretch, forward, refined, with_columns
from jaxcausal_kernels.statespace.model import StateSpace
from jaxcausal_kernels.statespace.steps import Problem, Steps, check_observations, map_times, prepare
from jaxcausal_kernels.statespace.validity import if_valid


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


class Signals(NamedTuple):
    """Some combinations of the filtered states: all that smoothing them needs of the forward pass."""

    mean: Float[Array, "time signal column"]
    loadings: Float[Array, "time signal flat"]
    cov: Float[Array, "time signal signal"]
    cross: Float[Array, "time state signal"]  # Their covariance with the next state.


def filtered_signals(
    stretch: FilteredStretch, weights: Float[Array, "#time signal state"] | None = None, *, flat: int
) -> Signals:
    """With no weights, they are the states."""
    mean, cov, cross = stretch.means.filtered, stretch.gains.filtered_cov, stretch.gains.filtered_cov
    if weights is not None:
        rows, weights = (
            ("s", weights[0]) if len(weights) == 1 else ("ts", weights)
        )  # One product, if it can be.
        cross = jnp.einsum(f"tab,{rows}b->tas", cov, weights)
        mean, cov = (jnp.einsum(f"{rows}a,tac->tsc", weights, x) for x in (mean, cross))
    mean, loadings = jnp.split(mean, [stretch.steps.values.shape[-1]], axis=-1)
    return Signals(mean, with_columns(loadings, flat), cov, _moved(stretch.steps, cross))


def smoothed_mean(stretch: SmoothedStretch, signals: Signals) -> Float[Array, "time signal column"]:
    flat, columns = stretch.flat_mean.shape
    later = signals.cross.mT @ stretch.scores.state[..., :columns]
    return signals.mean + signals.loadings[..., :flat] @ stretch.flat_mean + later


def smoothed_cov(
    stretch: SmoothedStretch, signals: Signals
) -> tuple[Array, Float[Array, "time state signal"]]:
    """The signals' covariance, and that of r with them."""
    flat, columns = stretch.flat_mean.shape
    loadings = signals.loadings[..., :flat]
    through_flat = stretch.scores.state[..., columns:] @ loadings.mT
    with_score = through_flat - stretch.information.state @ signals.cross
    cov = signals.cov + loadings @ stretch.flat_cov @ loadings.mT
    return cov + signals.cross.mT @ with_score + through_flat.mT @ signals.cross, with_score


def _moved(steps: Steps, columns: Float[Array, "time state column"]) -> Array:
    return map_times(lambda transition, states: transition.move(states), steps.transition, columns)


@entry("parallel")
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
    model, data = check_observations(model, observations)
    flat = sum(model.diffuse)

    def moments(stretch: SmoothedStretch, signals: Signals) -> tuple[Array, Array, Array]:
        cov, with_score = smoothed_cov(stretch, signals)
        lag_cov = _moved(stretch.steps, cov) + stretch.steps.state_cov @ with_score
        return smoothed_mean(stretch, signals)[..., 0], cov, lag_cov

    def smooth(problem: Problem, constant: Array) -> Smoothed:
        problem, path = refined(problem, parallel)
        run = forward(problem, lambda stretch: filtered_signals(stretch, flat=flat), in_parallel=parallel)
        mean, cov, lag_cov = backward(run, moments, run.kept)[1]
        cov = Moments(mean, cov, run.unknown_path()[:-1]).wide_cov()
        return Smoothed(
            path[:-1] + mean, cov, lag_cov[:-1], if_valid(model, data, constant + run.log_likelihood())
        )

    return with_few_series(smooth, prepare(model, data))
