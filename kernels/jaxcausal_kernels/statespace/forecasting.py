"""Forecasts of the observations and of their running sums."""

from collections.abc import Callable
from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcausal_kernels.statespace import recursions
from jaxcausal_kernels.statespace.diffuse import Moments, beyond_rounding
from jaxcausal_kernels.statespace.entry import entry
from jaxcausal_kernels.statespace.forward import filter_times, forward, refined
from jaxcausal_kernels.statespace.model import StateSpace, at_times, fields_by_time
from jaxcausal_kernels.statespace.steps import State, check_observations, prepare


class Forecast(eqx.Module):
    """The result of `forecast`.

    Attributes:
        mean, cov: The future observations, noise included.
        state_mean, state_cov: The future states.
        cumulative_cov: Of the sums of the future observations up to each step.

    Example:
        >>> jc.kernels.forecast(model, y, 5).cov.shape
        (5, 1, 1)
    """

    mean: Float[Array, "step series"]
    cov: Float[Array, "step series series"]
    state_mean: Float[Array, "step state"]
    state_cov: Float[Array, "step state state"]
    cumulative_cov: Float[Array, "step series series"] | None = None


@entry("steps", "parallel")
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
    fields_by_time(model, len(data) + steps)
    problem, path = refined(prepare(at_times(model, slice(len(data))), data), parallel)
    run = forward(problem, in_parallel=parallel, to_the_end=True)
    end = run.end()
    return project(
        at_times(model, slice(len(data), None)), end._replace(mean=path[-1] + end.mean), steps, run.passes
    )


def state_at(model: StateSpace, data: Float[Array, "time series"], time: Array) -> tuple[Moments, Array]:
    """The state at a traced time, from which on all data are missing; and their log-likelihood."""
    problem, path = refined(prepare(model, data))
    run = forward(problem._replace(steps=problem.steps._replace(moves=jnp.arange(len(data)) < time)))
    end = run.end()
    return end._replace(mean=path[time] + end.mean), run.log_likelihood()


def project(
    model: StateSpace,
    first: Moments,
    count: int,
    passes: ModuleType = recursions,
    weights: Callable[[Array], Float[Array, "time series"]] = jnp.ones_like,
) -> Forecast:
    """The law of `count` times of a model with no data, whose first state has the law `first`.

    The running sums have the `weights` that the means give.
    """
    fields, series, dtype = fields_by_time(model, count), model.design.shape[-2], first.mean.dtype
    steps = prepare(model, jnp.full((count, series), jnp.nan, dtype)).steps
    _, gains, means = filter_times(
        steps, State(jnp.column_stack([first.mean, first.unknown]), first.cov), passes
    )
    states = Moments(means.predicted[..., 0], gains.predicted_cov, means.predicted[..., 1:])

    design, identity = fields["design"], jnp.eye(series, dtype=dtype)
    noise = (
        fields["observation_cov"]
        if "observation_cov" in fields
        else fields["observation_var"][..., None] * identity
    )
    cross = design @ states.cov
    mean = (design @ states.mean[..., None])[..., 0] + fields["observation_offset"]
    each = Moments(mean, cross @ design.mT + noise, beyond_rounding(design, states.unknown))

    # The state's covariance with the sum so far moves as a mean does that gains `cross` at each step.
    impulses = steps._replace(state_offset=0 * steps.state_offset, values=identity[None])
    weight = weights(mean)[..., None]
    with_sum = passes.filter_means(impulses, weight * cross, jnp.zeros_like(cross[0].T))[1].predicted
    with_sum, own = weight * design @ with_sum, weight * each.cov * weight.mT
    unknown = jnp.cumsum(weight * each.unknown, axis=0)
    rounding = float(jnp.finfo(dtype).eps) ** 0.5 * jnp.cumsum(jnp.abs(weight * each.unknown), axis=0)
    sums = Moments(mean, jnp.cumsum(own + with_sum + with_sum.mT, axis=0), jnp.abs(unknown) > rounding)
    return Forecast(mean, each.wide_cov(), states.mean, states.wide_cov(), sums.wide_cov())
