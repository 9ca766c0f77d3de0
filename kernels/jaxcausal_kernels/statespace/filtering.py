"""Likelihood, filter and forecast."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import precise
from jaxcausal_kernels.statespace.diffuse import flat_posterior, widen
from jaxcausal_kernels.statespace.forward import forward
from jaxcausal_kernels.statespace.model import StateSpace, observation_noise, split_by_time
from jaxcausal_kernels.statespace.steps import check_observations


class Filtered(eqx.Module):
    """The result of a filter.

    Attributes:
        mean, cov: The state given the data up to each time.
        predicted_mean, predicted_cov: The state given the data before each time.
        log_likelihood: Of all the data.

    Example:
        >>> jc.kernels.kalman_filter(model, y).cov.shape
        (100, 1, 1)
    """

    mean: Float[Array, "time state"]
    cov: Float[Array, "time state state"]
    predicted_mean: Float[Array, "time state"]
    predicted_cov: Float[Array, "time state state"]
    log_likelihood: Float[Array, ""]


class Forecast(eqx.Module):
    """The result of `forecast`.

    Attributes:
        mean, cov: The future observations, noise included.
        state_mean, state_cov: The future states.

    Example:
        >>> jc.kernels.forecast(model, y, 5).cov.shape
        (5, 1, 1)
    """

    mean: Float[Array, "step series"]
    cov: Float[Array, "step series series"]
    state_mean: Float[Array, "step state"]
    state_cov: Float[Array, "step state state"]


@partial(loops.program, static_argnames="parallel")
@precise
def log_likelihood(model: StateSpace, observations: ArrayLike, *, parallel: bool = False) -> Float[Array, ""]:
    """The log density of the observations. With diffuse states it is that of Durbin and Koopman (2012).

    Args:
        model: The state-space model.
        observations: An array (time, series), in which NaN is missing.
        parallel: Use logarithmic depth, for one long series on an accelerator.

    Returns:
        A scalar. Data that a noiseless model rules out give minus infinity.

    Example:
        >>> bool(jc.kernels.log_likelihood(model, y) > jc.kernels.log_likelihood(model, 10 * y))
        True
    """
    return forward(*check_observations(model, observations), parallel).log_likelihood


@partial(loops.program, static_argnames="parallel")
@precise
def kalman_filter(model: StateSpace, observations: ArrayLike, *, parallel: bool = False) -> Filtered:
    """Filter the states. A diffuse state has infinite variance until the data determine it.

    Args:
        model: The state-space model.
        observations: An array (time, series), in which NaN is missing.
        parallel: Use logarithmic depth, for one long series on an accelerator.

    Returns:
        The states given the data so far, and the log-likelihood.

    Example:
        >>> jc.kernels.kalman_filter(model, y).mean.shape
        (100, 1)
    """
    run = forward(*check_observations(model, observations), parallel)
    innovation, flat = run.means.innovation, run.flat
    products = (innovation[..., flat] * run.gains.precision[..., None]).mT @ innovation
    # Entry t sums over the times before t, so one sequence serves the predicted and the filtered states.
    products = jnp.cumsum(jnp.concatenate([jnp.zeros_like(products[:1]), products]), axis=0)
    posteriors = jax.vmap(flat_posterior)(products[..., flat])
    flat_means = -posteriors.cov @ products[..., :1]

    def moments(columns: Array, cov: Array, times: slice) -> tuple[Array, Array]:
        mean = run.path + (columns[..., 0] + (columns[..., flat] @ flat_means[times])[..., 0])
        return mean, jax.vmap(widen)(cov, columns[..., flat], jax.tree.map(lambda x: x[times], posteriors))

    return Filtered(
        *moments(run.means.filtered, run.gains.filtered_cov, slice(1, None)),
        *moments(run.means.predicted, run.gains.predicted_cov, slice(None, -1)),
        run.log_likelihood,
    )


@partial(loops.program, static_argnames=("steps", "parallel"))
@precise
def forecast(model: StateSpace, observations: ArrayLike, steps: int, *, parallel: bool = False) -> Forecast:
    """Forecast past the data.

    Args:
        model: Its time-varying parts must cover the future times too.
        observations: An array (time, series), in which NaN is missing.
        steps: How many times ahead.
        parallel: Use logarithmic depth, for one long series on an accelerator.

    Returns:
        The future observations and states.

    Example:
        >>> jc.kernels.forecast(model, y, 5).mean.shape
        (5, 1)
    """
    if steps < 1:
        raise ValueError(f"steps must be at least 1, got {steps}.")
    model, data = check_observations(model, observations)
    run = forward(model, jnp.pad(data, ((0, steps), (0, 0)), constant_values=jnp.nan), parallel)
    constant, varying = split_by_time(model, len(data) + steps)

    def moments(own: dict[str, Array], columns: Array, cov: Array, path: Array) -> Forecast:
        fields = constant | own
        design, loadings = fields["design"], columns[:, run.flat]
        mean = path + run.resolve(columns)[:, 0]
        return Forecast(
            design @ mean + fields["observation_offset"],
            widen(design @ cov @ design.T + observation_noise(fields), design @ loadings, run.posterior),
            mean,
            widen(cov, loadings, run.posterior),
        )

    by_time = (varying, run.means.predicted, run.gains.predicted_cov, run.path)
    return jax.vmap(moments)(*jax.tree.map(lambda leaf: leaf[-steps:], by_time))
