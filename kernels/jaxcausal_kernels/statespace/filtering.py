"""The filter."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxcausal_kernels.statespace.diffuse import Moments, beyond_rounding, flat_posterior, resolve
from jaxcausal_kernels.statespace.entry import entry
from jaxcausal_kernels.statespace.forward import FilteredStretch, forward, refined, with_columns
from jaxcausal_kernels.statespace.model import StateSpace, fields_by_time
from jaxcausal_kernels.statespace.steps import State, check_observations, prepare
from jaxcausal_kernels.statespace.validity import if_valid


class Filtered(eqx.Module):
    """The result of a filter.

    Attributes:
        mean, cov: The state given the data up to each time.
        predicted_mean, predicted_cov: The state given the data before each time.
        log_likelihood: Of all the data.
        innovation: Each observation less its forecast from earlier times; NaN where it is missing.
        innovation_var: The variance of that. It is infinite where the forecast rests on a diffuse state that
            is not yet determined.

    Example:
        >>> jc.kernels.kalman_filter(model, y).cov.shape
        (100, 1, 1)
    """

    mean: Float[Array, "time state"]
    cov: Float[Array, "time state state"]
    predicted_mean: Float[Array, "time state"]
    predicted_cov: Float[Array, "time state state"]
    log_likelihood: Float[Array, ""]
    innovation: Float[Array, "time series"] | None = None
    innovation_var: Float[Array, "time series"] | None = None


@entry("parallel")
def kalman_filter(model: StateSpace, observations: ArrayLike, *, parallel: bool = False) -> Filtered:
    """Filter the states. A diffuse state has infinite variance until the data determine it.

    Args:
        model: The state-space model.
        observations: An array (time, series), in which NaN is missing.
        parallel: Use logarithmic depth, for one long series on an accelerator.

    Returns:
        The states given the data so far, the innovations, and the log-likelihood.

    Example:
        >>> jc.kernels.kalman_filter(model, y).mean.shape
        (100, 1)
    """
    model, data = check_observations(model, observations)
    problem, path = refined(prepare(model, data), parallel)
    run = forward(problem, lambda stretch: _moments(stretch, len(problem.spread)), in_parallel=parallel)
    filtered, predicted = run.kept

    fields = fields_by_time(model, len(data))
    design, seen = fields["design"], ~jnp.isnan(data)
    noise = fields.get("observation_var")
    noise = jnp.diagonal(fields["observation_cov"], axis1=1, axis2=2) if noise is None else noise
    innovation = jnp.where(seen, data, 0) - fields["observation_offset"]
    for part in (path[:-1], predicted.mean):  # In turn, so that a large mean cancels first.
        innovation -= (design * part[:, None]).sum(axis=-1)
    is_open = beyond_rounding(design, predicted.unknown).any(axis=-1)
    return Filtered(
        path[:-1] + filtered.mean,
        filtered.wide_cov(),
        path[:-1] + predicted.mean,
        predicted.wide_cov(),
        if_valid(model, data, run.log_likelihood()),
        jnp.where(seen, innovation, jnp.nan),
        jnp.where(is_open, jnp.inf, ((design @ predicted.cov) * design).sum(axis=-1) + noise),
    )


def _moments(stretch: FilteredStretch, flat: int) -> tuple[Moments, Moments]:
    """The filtered and the predicted states."""
    _, gains, means, earlier = stretch
    products = (means.innovation[..., 1:] * gains.precision[..., None]).mT @ means.innovation
    # Entry t sums over the times before t, so one sequence serves both.
    posteriors = jax.vmap(flat_posterior)(jnp.cumsum(jnp.concatenate([earlier[None], products]), axis=0))

    def moments(states: State, times: slice) -> Moments:
        found = jax.vmap(resolve)(states, jax.tree.map(lambda leaf: leaf[times], posteriors))
        return found._replace(unknown=with_columns(found.unknown, flat))

    return (
        moments(State(means.filtered, gains.filtered_cov), slice(1, None)),
        moments(State(means.predicted, gains.predicted_cov), slice(None, -1)),
    )
