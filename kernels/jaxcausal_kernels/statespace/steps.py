"""A model and its data in the form that the recursions read: independent scalar observations.

Means are matrices. Column 0 follows the data, and the next ones any further series with the same gaps. The
last follow the effect of each diffuse initial state (de Jong 1991). They all share one covariance recursion.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg import basics as linalg
from jaxcausal_kernels.statespace.model import StateSpace, fields_by_time
from jaxcausal_kernels.statespace.transitions import Transition, spans


class Shocks(NamedTuple):
    """Further state noise, along directions that change with time."""

    direction: Float[Array, "time shock state"]
    variance: Float[Array, "#time shock"]


class Steps(NamedTuple):
    """Every array has a time axis. One of length 1 holds at all times."""

    transition: Transition
    state_cov: Float[Array, "#time state state"]
    state_offset: Float[Array, "#time state"]
    design: Float[Array, "#time series state"]
    variance: Float[Array, "time series"]
    seen: Bool[Array, "time series"]
    values: Float[Array, "time series column"]
    shocks: Shocks | None = None
    moves: Bool[Array, " time"] | None = None  # False at padding, through which the state stays as it is.


class State(NamedTuple):
    mean: Float[Array, "state column"]
    cov: Float[Array, "state state"]


class Problem(NamedTuple):
    steps: Steps
    start: State  # Without the flat columns.
    flat: Float[Array, "state flat"]  # Picks the diffuse states.
    spread: Float[Array, " flat"]  # The variance that `start` gives each. Infinite for one that is idle.
    size: Float[Array, ""]  # Of the largest value, which sets how far rounding can go.


def _by_time(inputs: PyTree) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """The leaves that vary, and a function that adds the others to one time's slice of those."""
    times = max(map(len, jax.tree.leaves(inputs)))
    varying, constant = eqx.partition(inputs, lambda leaf: len(leaf) == times)
    constant = jax.tree.map(lambda leaf: leaf[0], constant)
    return varying, lambda now: eqx.combine(now, constant)


def scan_times(step: Callable[..., PyTree], start: PyTree, *inputs: PyTree, reverse: bool = False) -> PyTree:
    """`loops.scan` of `step(carry, *inputs)`, where an input of length 1 holds at all times."""
    varying, complete = _by_time(inputs)
    return loops.scan(lambda carry, now: step(carry, *complete(now)), start, varying, reverse=reverse)


def map_times(function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """`jax.vmap` likewise."""
    varying, complete = _by_time(inputs)
    return jax.vmap(lambda now: function(*complete(now)))(varying)


def check_observations(model: StateSpace, observations: ArrayLike) -> tuple[StateSpace, Array]:
    """Check the shape, and bring the model to the observations' floating-point type."""
    observations = jnp.asarray(observations)
    series = model.design.shape[-2]
    if observations.ndim != 2 or observations.shape[1] != series or not len(observations):
        raise ValueError(
            f"observations must have shape (time, {series}) to match the design, got {observations.shape}."
        )
    dtype = observations.dtype if jnp.issubdtype(observations.dtype, jnp.floating) else model.design.dtype
    return jax.tree.map(lambda leaf: leaf.astype(dtype), model), observations.astype(dtype)


def prepare(
    model: StateSpace,
    observations: Float[Array, "time series"],
    further: Float[Array, "time series column"] | None = None,
) -> Problem:
    """`further` series follow the model without its offsets and initial mean."""
    fields, dtype = fields_by_time(model, len(observations)), observations.dtype
    seen = ~jnp.isnan(observations)
    values = (jnp.where(seen, observations, 0) - fields["observation_offset"])[..., None]
    values = values if further is None else jnp.concatenate([values, further], axis=-1)
    values = jnp.where(seen[..., None], values, 0)
    is_read = seen if len(fields["design"]) > 1 else seen.any(axis=0, keepdims=True)
    design = jnp.where(is_read[..., None], fields["design"], 0)
    if "observation_var" in fields:
        variance = jnp.where(seen, fields["observation_var"], 0)
    else:
        design, values, variance = map_times(decorrelate, fields["observation_cov"], seen, design, values)
    transition, state_cov = Transition.of(fields["transition"], model._layout), fields["state_cov"]
    steps = Steps(
        transition, linalg.symmetric(state_cov), fields["state_offset"], design, variance, seen, values
    )

    diffuse = jnp.array([j for j, is_diffuse in enumerate(model.diffuse) if is_diffuse], int)
    flat = jnp.eye(len(model.diffuse), dtype=dtype)[:, diffuse]
    spread = _natural_spread(*jax.lax.stop_gradient((state_cov, design, variance)))
    mean = jnp.pad(model.initial_mean[:, None], ((0, 0), (0, values.shape[-1] - 1)))
    cov = linalg.symmetric(model.initial_cov)
    if len(diffuse):
        cov += jnp.diag(jnp.where(jnp.array(model.diffuse), spread, 0))
    if at_rest := [
        x for block, x in spans(transition.blocks) if block.kind == "identity" and len(design) > 1
    ]:
        # The coefficient of a regressor that is zero wherever there are data.
        is_at_rest = jnp.array([any(x.start <= j < x.stop for x in at_rest) for j in range(len(flat))])
        spread = jnp.where(is_at_rest & ~design.any(axis=(0, 1)), jnp.inf, spread)
    return Problem(steps, State(mean, cov), flat, spread[diffuse], jnp.abs(values[..., 0]).max())


def decorrelate(cov: Array, seen: Array, design: Array, values: Array) -> tuple[Array, Array, Array]:
    """One time's design, values and variances, with each series net of the noise in those before it."""
    lower, variance = linalg.ldl(jnp.where(seen[:, None] & seen, cov, 0))
    inverse = linalg.invert_unit_lower(lower) * seen
    return inverse @ design, inverse @ values, variance


def _natural_spread(state_cov: Array, design: Array, variance: Array) -> Float[Array, " state"]:
    """A variance for each state on the scale of the model's noise.

    A flat prior plus any Gaussian is the same flat prior, so adding this changes no result. It keeps the
    first innovation variances positive when observations have no noise.
    """
    state_var = jnp.diagonal(state_cov, axis1=-2, axis2=-1).mean(axis=0)
    weight = jnp.mean(design**2, axis=(0, 1))
    noise = variance.mean() + weight @ state_var
    noise = jnp.where(noise > 0, noise, jnp.where(state_var.max() > 0, state_var.max(), 1))
    # A state that is not observed itself, such as a slope or an earlier season, goes by the one before it.
    latest = jax.lax.cummax(jnp.where(weight > 0, jnp.arange(len(weight)), jnp.argmax(weight > 0)))
    return noise / jnp.where(weight[latest] > 0, weight[latest], 1)


def recentre(problem: Problem, path: Float[Array, "time+1 state"]) -> Problem:
    """The same problem for the state's deviation from `path`."""
    steps, start = problem.steps, problem.start
    moved = map_times(lambda transition, state: transition.move(state), steps.transition, path[:-1, :, None])
    first = jnp.where(problem.flat.any(axis=1), 0, start.mean[:, 0] - path[0])
    steps = steps._replace(
        state_offset=(moved[..., 0] - path[1:]) + steps.state_offset,
        values=steps.values.at[..., 0].add(-(steps.design * path[:-1, None]).sum(axis=-1)),
    )
    return problem._replace(steps=steps, start=start._replace(mean=start.mean.at[:, 0].set(first)))
