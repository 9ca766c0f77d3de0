"""The Kalman filter of a structural model, for many parameter values at once.

Parameter values lie along the last axis, the lanes, so every operation is a vector one. Seasons are written
as a regression on known loadings whose coefficients drift. Only the trend is then moved by a transition
matrix, and a step costs the square of the number of states and not its cube.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcausal_kernels import loops
from jaxcausal_kernels.draws.order_statistics import mean_and_squares
from jaxcausal_kernels.linalg.basics import psd_root
from jaxcausal_kernels.linalg.products import weighted_sum


class States(NamedTuple):
    """The states' law at one time, given the series before it."""

    mean: Float[Array, "state *column lane"]
    cov: Float[Array, "state state lane"]


class ModelBatch(NamedTuple):
    """Models of one series whose first states are independent standard normals.

    `trend` is the transition of the leading states at the times `moving`; other states, and all if it is
    None, stay as they are. The leading `noisy` states have independent noises, and there may be one more
    noise along the direction `shock`.
    """

    loadings: Float[Array, "time state"]
    shock: Float[Array, "time state"] | None
    moving: Bool[Array, " time"]
    trend: Float[Array, "trend trend lane"] | None
    state_var: Float[Array, "noisy lane"]
    shock_var: Float[Array, " lane"] | None
    observation_var: Float[Array, " lane"]

    def first_states(self, *columns: int) -> States:
        size, lanes, dtype = self.loadings.shape[1], len(self.observation_var), self.observation_var.dtype
        cov = jnp.broadcast_to(jnp.eye(size, dtype=dtype)[..., None], (size, size, lanes))
        return States(jnp.zeros((size, *columns, lanes), dtype), cov)

    def forecast_var(self, t: Array, cov: Array) -> tuple[Float[Array, "state lane"], Float[Array, " lane"]]:
        """The covariance of the states with the observation at `t`, and that observation's variance."""
        cross = weighted_sum(self.loadings[t], cov)
        return cross, jnp.abs(weighted_sum(self.loadings[t], cross)) + self.observation_var

    def move(self, t: Array, values: Float[Array, "state *rest lane"]) -> Array:
        if self.trend is None:
            return values
        size = len(self.trend)
        trend = jnp.where(self.moving[t], self.trend, jnp.eye(size, dtype=values.dtype)[..., None])
        moved = [sum(trend[i, j] * values[j] for j in range(size)) for i in range(size)]
        return jnp.concatenate([jnp.stack(moved), values[size:]])

    def next_cov(self, t: Array, cov: Array, cross: Array, precision: Array) -> Array:
        cov = cov - cross[:, None] * cross * precision
        if self.trend is not None:
            cov = self.move(t, self.move(t, cov).swapaxes(0, 1))
        cov += jnp.eye(len(cov), dtype=cov.dtype)[..., None] * _padded(self.state_var, len(cov))
        if self.shock is not None and self.shock_var is not None:
            cov += jnp.outer(self.shock[t], self.shock[t])[..., None] * self.shock_var
        return cov


def one_step_forecasts(
    model: ModelBatch,
    series: Float[Array, " time"],
    offset: Callable[[Array], Float[Array, " lane"]],
    stop: Array,
) -> tuple[Float[Array, " time"], Float[Array, " time"], States]:
    """Filter a series that is the model plus `offset(t)`, up to `stop`.

    Returns the means and variances one step ahead of an equal mixture of the lanes, and each lane's states.
    """

    def step(t: Array, carry: tuple) -> tuple:
        (mean, cov), moments = carry
        cross, variance = model.forecast_var(t, cov)
        forecast, seen = offset(t) + weighted_sum(model.loadings[t], mean), ~jnp.isnan(series[t])
        precision = jnp.where(seen, 1 / variance, 0)
        mean = model.move(t, mean + cross * precision * jnp.where(seen, series[t] - forecast, 0))
        centre, squares = mean_and_squares(forecast)
        moments = loops.store(moments, (centre, squares / len(variance) + mean_and_squares(variance)[0]), t)
        return States(mean, model.next_cov(t, cov, cross, precision)), moments

    @loops.whole
    def run() -> tuple:
        start = model.first_states(), (jnp.zeros_like(series),) * 2
        return loops.for_range(0, stop, step, start, len(series))

    states, (means, variances) = run()
    return means, variances, states


def draw_states(
    mean: Float[Array, "state draw"],
    cov: Float[Array, "state state lane"],
    lanes: Int[Array, " draw"],
    normals: Float[Array, "state draw"],
) -> Float[Array, "state draw"]:
    """Normal draws, each with the covariance of one of the lanes."""

    def add_column(values: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        return values + inputs[0][:, lanes] * inputs[1], None

    roots = jax.vmap(psd_root, -1, -1)(cov)
    return loops.scan(add_column, mean, (roots.swapaxes(0, 1), normals))[0]


def simulator(
    model: ModelBatch, normals: Callable[[Array, int], Array]
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """A step from the states at a time to the next states and that time's observation.

    `normals(t, n)` gives n standard normals a lane.
    """
    shock_var = [] if model.shock_var is None else [model.shock_var]
    sds = jnp.sqrt(jnp.vstack([model.state_var, model.observation_var, *shock_var]))
    noisy = len(model.state_var)

    def step(states: Float[Array, "state lane"], t: Array) -> tuple[Array, Float[Array, " lane"]]:
        noise = sds * normals(t, len(sds)).astype(sds.dtype)
        following = model.move(t, states) + _padded(noise[:noisy], len(states))
        if model.shock is not None:
            following += model.shock[t][:, None] * noise[-1]
        return following, weighted_sum(model.loadings[t], states) + noise[noisy]

    return step


def _padded(values: Float[Array, "noisy lane"], size: int) -> Float[Array, "state lane"]:
    return jnp.pad(values, ((0, size - len(values)), (0, 0)))
