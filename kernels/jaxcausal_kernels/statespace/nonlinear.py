"""A state-space model with nonlinear means."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


class NonlinearStateSpace(eqx.Module):
    """A state-space model whose means are functions of the state and the time index.

        y[t]     = observation(x[t], t) + noise with variances observation_var[t]
        x[t + 1] = transition(x[t], t) + noise with covariance state_cov[t]
        x[0]     ~ Normal(initial_mean, initial_cov)

    Attributes:
        transition, observation: Functions of a state and a time index.
        state_cov, observation_var: Each is constant, or varies over time if it has one more, leading, axis.
        initial_mean, initial_cov: Of the first state.

    Example:
        >>> jc.kernels.NonlinearStateSpace(
        ...     lambda x, t: 0.9 * x, lambda x, t: jnp.exp(x), [[0.1]], [1.0], [0.0], [[1.0]]
        ... ).state_cov.shape
        (1, 1)
    """

    transition: Callable[[Array, Array], Float[Array, " state"]] = eqx.field(static=True)
    observation: Callable[[Array, Array], Float[Array, " series"]] = eqx.field(static=True)
    state_cov: Float[Array, "*time state state"] = eqx.field(converter=jnp.asarray)
    observation_var: Float[Array, "*time series"] = eqx.field(converter=jnp.asarray)
    initial_mean: Float[Array, " state"] = eqx.field(converter=jnp.asarray)
    initial_cov: Float[Array, "state state"] = eqx.field(converter=jnp.asarray)


def over_time(model: NonlinearStateSpace, observations: ArrayLike) -> tuple[NonlinearStateSpace, Array]:
    """Check shapes, give both noises a time axis, and bring all to the observations' type."""
    data = jnp.asarray(observations)
    data = data.astype(jnp.result_type(data, float))
    if data.ndim != 2 or model.initial_mean.ndim != 1:
        raise ValueError(
            "observations must have shape (time, series) and initial_mean (state,); "
            f"got {data.shape} and {model.initial_mean.shape}."
        )
    states = len(model.initial_mean)
    shapes = {
        "state_cov": (len(data), states, states),
        "observation_var": data.shape,
        "initial_mean": (states,),
        "initial_cov": (states, states),
    }
    arrays = {}
    for name, shape in shapes.items():
        value = getattr(model, name)
        if value.shape != shape and (name.startswith("initial") or value.shape != shape[1:]):
            raise ValueError(f"{name} has shape {value.shape}, which does not fit {shape}.")
        arrays[name] = jnp.broadcast_to(value, shape).astype(data.dtype)
    return NonlinearStateSpace(model.transition, model.observation, **arrays), data
