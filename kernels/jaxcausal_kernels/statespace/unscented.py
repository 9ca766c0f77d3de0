"""The unscented filter and smoother (Julier and Uhlmann 2004).

The unscented transform is a linear regression on sigma points. One pass records those regressions, and the
Kalman engine then filters, smooths or samples the linear model that they make.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg import basics as linalg
from jaxcausal_kernels.statespace import recursions
from jaxcausal_kernels.statespace.filtering import Filtered, kalman_filter
from jaxcausal_kernels.statespace.model import StateSpace
from jaxcausal_kernels.statespace.nonlinear import NonlinearStateSpace, over_time
from jaxcausal_kernels.statespace.smoothing import Smoothed, kalman_smoother
from jaxcausal_kernels.statespace.steps import decorrelate
from jaxcausal_kernels.statespace.transitions import Transition


def _regress(function: Callable[[Array], Array], mean: Array, cov: Array) -> tuple[Array, Array, Array]:
    """Slope, intercept and residual covariance of `function` over the sigma points."""
    size = len(mean)
    scaling = max(size, 3)  # Matches the normal's fourth moment where no weight must turn negative for it.
    lower, pivots = linalg.ldl(cov)
    steps = linalg.safe_sqrt(scaling * pivots)
    moves = (lower * steps).T
    values = jax.vmap(function)(mean + jnp.concatenate([moves, -moves, 0 * moves[:1]]))
    up, down, centre = jnp.split(values.astype(mean.dtype), [size, 2 * size])
    slope = linalg.divide((up - down).T, 2 * steps, steps > 0) @ linalg.invert_unit_lower(lower)
    middles = jnp.concatenate([(up + down) / 2, centre])
    weights = jnp.array([1 / scaling] * size + [1 - size / scaling], mean.dtype)
    average = weights @ middles
    return slope, average - slope @ mean, (middles - average).T * weights @ (middles - average)


@linalg.precise
def unscented_model(model: NonlinearStateSpace, observations: ArrayLike) -> StateSpace:
    """The time-varying linear model on which the Kalman filter is the unscented filter."""
    model, data = over_time(model, observations)

    def step(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple[Array, Array], dict]:
        (mean, cov), (t, values, variance, state_cov) = carry, inputs
        design, offset, misfit = _regress(lambda state: model.observation(state, t), mean, cov)
        seen, noise = ~jnp.isnan(values), misfit + jnp.diag(variance)
        rows, targets, variance = decorrelate(noise, seen, design, (jnp.nan_to_num(values) - offset)[:, None])
        gains = recursions.update_cov(cov, rows, variance, seen)
        mean = recursions.update_mean(mean[:, None], rows, gains.gain, targets).filtered[:, 0]
        transition, drift, misfit = _regress(
            lambda state: model.transition(state, t), mean, gains.filtered_cov
        )
        linear = {
            "design": design,
            "observation_offset": offset,
            "observation_cov": noise,
            "transition": transition,
            "state_offset": drift,
            "state_cov": state_cov + misfit,
        }
        cov = recursions.predict_cov(gains.filtered_cov, Transition.of(transition), linear["state_cov"])
        return (transition @ mean + drift, cov), linear

    inputs = (jnp.arange(len(data)), data, model.observation_var, model.state_cov)
    linear = loops.scan(step, (model.initial_mean, model.initial_cov), inputs)[1]
    return StateSpace(**linear, initial_mean=model.initial_mean, initial_cov=model.initial_cov)


@loops.on_any_mesh_with_closures
def unscented_filter(model: NonlinearStateSpace, observations: ArrayLike) -> Filtered:
    """The unscented Kalman filter.

    Args:
        model: The state-space model.
        observations: An array (time, series), in which NaN is missing.

    Returns:
        The states given the data so far, and the log-likelihood, both approximate.

    Example:
        >>> jc.kernels.unscented_filter(curved, y).mean.shape
        (100, 1)
    """
    return kalman_filter(unscented_model(model, observations), observations)


@loops.on_any_mesh_with_closures
def unscented_smoother(model: NonlinearStateSpace, observations: ArrayLike) -> Smoothed:
    """The unscented Rauch-Tung-Striebel smoother.

    Args:
        model: The state-space model.
        observations: An array (time, series), in which NaN is missing.

    Returns:
        The states given all the data, and the log-likelihood, both approximate.

    Example:
        >>> jc.kernels.unscented_smoother(curved, y).mean.shape
        (100, 1)
    """
    return kalman_smoother(unscented_model(model, observations), observations)
