"""Draws from the model, and from the states given the data."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import precise, psd_root, safe_sqrt
from jaxcausal_kernels.linalg.products import matmul
from jaxcausal_kernels.statespace.forward import forward
from jaxcausal_kernels.statespace.model import StateSpace, split_by_time
from jaxcausal_kernels.statespace.smoothing import smoothed_columns
from jaxcausal_kernels.statespace.steps import at, check_observations


def _simulate(
    model: StateSpace, key: PRNGKeyArray, times: int, draws: int, *, centred: bool
) -> tuple[Float[Array, "time state draw"], Float[Array, "time series draw"]]:
    split_by_time(model, times)
    series, states = model.design.shape[-2:]
    normal = jax.random.normal(key, (times, states + series, draws), model.design.dtype)
    root = jnp.vectorize(psd_root, signature="(n,n)->(n,n)")
    start = psd_root(model.initial_cov) @ normal[-1, :states]  # The last step's shock is never used.
    shocks = root(model.state_cov) @ normal[:, :states]
    if model.observation_var is not None:
        noise = safe_sqrt(model.observation_var)[..., None] * normal[:, states:]
    else:
        noise = root(model.observation_cov) @ normal[:, states:]
    if not centred:
        start += model.initial_mean[:, None]
        shocks += model.state_offset[..., None]
        noise += model.observation_offset[..., None]

    def step(state: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        t, shock = inputs
        return matmul(at(model.transition, t), state) + shock, state

    path = loops.scan(step, start, (jnp.arange(times), shocks))[1]
    return path, model.design @ path + noise


@partial(loops.program, static_argnames="times")
@precise
def simulate(
    model: StateSpace, key: PRNGKeyArray, times: int
) -> tuple[Float[Array, "time state"], Float[Array, "time series"]]:
    """Draw states and observations. Diffuse states start from `initial_mean` and `initial_cov`.

    Args:
        model: The state-space model.
        key: Fixes all random draws.
        times: How many steps.

    Returns:
        The states (time, state) and the observations (time, series).

    Example:
        >>> [x.shape for x in jc.kernels.simulate(model, key, 100)]
        [(100, 1), (100, 1)]
    """
    states, observations = _simulate(model, key, times, 1, centred=False)
    return states[..., 0], observations[..., 0]


@partial(loops.program, static_argnames=("draws", "parallel"))
@precise
def simulation_smoother(
    model: StateSpace, observations: ArrayLike, key: PRNGKeyArray, draws: int = 1, *, parallel: bool = False
) -> Float[Array, "draw time state"]:
    """Draw whole state paths given the data (Durbin and Koopman 2002), with one covariance pass for all.

    Args:
        model: The state-space model.
        observations: An array (time, series), in which NaN is missing.
        key: Fixes all random draws.
        draws: How many paths.
        parallel: Use logarithmic depth, for one long series on an accelerator.

    Returns:
        The paths, (draw, time, state).

    Example:
        >>> jc.kernels.simulation_smoother(model, y, key, 20).shape
        (20, 100, 1)
    """
    if draws < 1:
        raise ValueError(f"draws must be at least 1, got {draws}.")
    model, data = check_observations(model, observations)
    states, simulated = _simulate(model, key, len(data), draws, centred=True)
    run = forward(model, data, parallel, simulated)
    smoothed = run.resolve(smoothed_columns(run, parallel))
    deviations = smoothed[..., :1] + (states - smoothed[..., -draws:])
    return run.path + jnp.moveaxis(deviations, -1, 0)
