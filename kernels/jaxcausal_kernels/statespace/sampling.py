"""Draws from the model, and from the states given the data."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcausal_kernels.linalg.basics import psd_root, safe_sqrt
from jaxcausal_kernels.statespace.backward import backward
from jaxcausal_kernels.statespace.entry import entry
from jaxcausal_kernels.statespace.forward import forward, refined
from jaxcausal_kernels.statespace.model import StateSpace, fields_by_time
from jaxcausal_kernels.statespace.smoothing import filtered_signals, smoothed_mean
from jaxcausal_kernels.statespace.steps import check_observations, prepare, scan_times
from jaxcausal_kernels.statespace.transitions import Transition


def draw_paths(
    model: StateSpace, key: PRNGKeyArray, times: int, draws: int, *, centred: bool
) -> tuple[Float[Array, "time state draw"], Float[Array, "time series draw"]]:
    transition = Transition.of(fields_by_time(model, times)["transition"], model._layout)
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

    path = scan_times(lambda state, now, shock: (now.move(state) + shock, state), start, transition, shocks)[
        1
    ]
    return path, model.design @ path + noise


@entry("times")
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
    states, observations = draw_paths(model, key, times, 1, centred=False)
    return states[..., 0], observations[..., 0]


@entry("draws", "parallel")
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
    return jnp.add(*smoothed_draws(*check_observations(model, observations), key, draws, parallel))


def smoothed_draws(
    model: StateSpace,
    data: Float[Array, "time series"],
    key: PRNGKeyArray,
    draws: int,
    parallel: bool = False,
) -> tuple[Float[Array, "time state"], Float[Array, "draw time state"]]:
    """The smoothed mean, and draws of the deviation from it."""
    states, simulated = draw_paths(model, key, len(data), draws, centred=True)
    problem, path = refined(prepare(model, data, simulated), parallel)
    flat = sum(model.diffuse)
    run = forward(problem, lambda stretch: filtered_signals(stretch, flat=flat), in_parallel=parallel)
    smoothed = backward(run, smoothed_mean, run.kept)[1]
    return path[:-1] + smoothed[..., 0], jnp.moveaxis(states - smoothed[..., 1:], -1, 0)
