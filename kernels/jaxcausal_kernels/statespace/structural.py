"""The Kalman filter of a structural model, for many parameter values at once.

Parameter values lie along the last axis, the lanes, so every operation is a vector one. Seasons are written
as a regression on known loadings whose coefficients drift. Only the trend is then moved by a transition
matrix, and a step costs the square of the number of states and not its cube.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcausal_kernels import loops

# Up to this many columns, summing their products in the loop is faster than one matrix product afterwards.
_SUMMED_COLUMNS = 12


class Lanes(NamedTuple):
    """Models of one series whose first states are independent standard normals.

    `trend` is the transition of the leading states; the others, and all if it is None, stay as they are.
    Each state has independent noise, and there may be one more noise along the direction `shock`.
    """

    loadings: Float[Array, "time state"]
    shock: Float[Array, "time state"] | None
    trend: Float[Array, "trend trend lane"] | None
    state_var: Float[Array, "state lane"]
    shock_var: Float[Array, " lane"] | None
    observation_var: Float[Array, " lane"]


def dummy_season_frame(seasons: int, duration: int, times: int) -> tuple[Int[Array, "time state"], Array]:
    """The loadings and shock under which motionless states give the series of `dummy_seasons`."""
    season, state = jnp.arange(times)[:, None] // duration, jnp.arange(seasons - 1)

    def effect_of(later: int) -> Array:
        return (-(season + later) % seasons == state).astype(int)

    ends = jnp.arange(times)[:, None] % duration == duration - 1
    return jnp.where(season % seasons == 1, -1, effect_of(0)), jnp.where(ends, effect_of(1) - effect_of(2), 0)


def trigonometric_frame(period: float, harmonics: int, times: int) -> Float[Array, "time state"]:
    """The loadings under which motionless states give the series of `trigonometric_seasons`."""
    turns = (jnp.arange(times)[:, None] * jnp.arange(1, harmonics + 1)) % period / period
    waves = jnp.stack([jnp.cos(2 * math.pi * turns), jnp.sin(2 * math.pi * turns)], axis=-1)
    return waves.reshape(times, -1)[:, : 2 * harmonics - (2 * harmonics == period)]


def whitened_products(
    model: Lanes, columns: Float[Array, "time column"], seen: Bool[Array, " time"]
) -> tuple[Float[Array, " lane"], Float[Array, "column column lane"]]:
    """With S the series' covariance at the times seen: log det S, and `columns.T @ inv(S) @ columns`."""
    (times, count), (states, lanes), dtype = columns.shape, model.state_var.shape, columns.dtype
    columns, summed = jnp.where(seen[:, None], columns, 0), count <= _SUMMED_COLUMNS

    def step(t: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        cov, mean, variances, record = carry
        cross, variance = _forecast_var(model, t, cov)
        precision = jnp.where(seen[t], 1 / variance, 0)
        innovation = columns[t][:, None] - weighted_sum(model.loadings[t], mean)
        weighted = innovation * precision
        if summed:
            record += innovation[:, None] * weighted
        else:
            record = lax.dynamic_update_index_in_dim(record, (innovation * jnp.sqrt(precision)).T, t, 1)
        variances = lax.dynamic_update_index_in_dim(variances, jnp.where(seen[t], variance, 1), t, 0)
        mean = _move(model, mean + cross[:, None] * weighted)
        return _next_cov(model, t, cov, cross, precision), mean, variances, record

    group = 8 if dtype == jnp.float64 else 1  # Its logarithm is slow, and its range allows products first.
    start = (
        _first_cov(model),
        jnp.zeros((states, count, lanes), dtype),
        jnp.ones((-(-times // group) * group, lanes), dtype),
        jnp.zeros((count, count, lanes) if summed else (lanes, times, count), dtype),
    )
    stop = jnp.max(jnp.where(seen, jnp.arange(times) + 1, 0)).astype(jnp.uint32)
    variances, record = loops.whole(lambda: lax.fori_loop(jnp.uint32(0), stop, step, start)[2:])()
    logs = jnp.log(math.prod(jnp.split(variances, group)))
    log_determinant = weighted_sum(jnp.ones(len(logs), dtype), logs)
    return log_determinant, record if summed else jnp.einsum(
        "lta,ltb->abl", record, record, precision="highest"
    )


def predictive_draws(
    model: Lanes,
    series: Float[Array, " time"],
    offset: Callable[[Array], Float[Array, " lane"]],
    start: Int[Array, ""],
    noise: Callable[[Array], Float[Array, " lane"]],
) -> Float[Array, "time lane"]:
    """Draw the model plus `offset(t)`: one step ahead of `series` before `start`, and jointly from there on.

    The filter goes on past `start` by observing its own draws, so each time needs only `noise(t)`, which is
    standard normal. The earlier draws do not form a path, so they share one such vector.
    """
    shared = noise(jnp.uint32(len(series))).astype(series.dtype)

    def step(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        (cov, mean), (t, value) = carry, inputs
        cross, variance = _forecast_var(model, t, cov)
        forecast = offset(t) + weighted_sum(model.loadings[t], mean)
        ahead = t >= start
        root = lax.rsqrt(variance)
        draw = forecast + variance * root * lax.cond(
            ahead, lambda: noise(t).astype(shared.dtype), lambda: shared
        )
        precision = jnp.where(ahead | ~jnp.isnan(value), root * root, 0)
        innovation = jnp.where(ahead | jnp.isnan(value), draw, value) - forecast
        mean = _move(model, mean + cross * (innovation * precision))
        return (_next_cov(model, t, cov, cross, precision), mean), draw

    inputs = jnp.arange(len(series), dtype=jnp.uint32), series
    start = start.astype(jnp.uint32)
    return loops.scan(step, (_first_cov(model), jnp.zeros_like(model.state_var)), inputs)[1]


def weighted_sum(weights: Float[Array, " state"], values: Float[Array, "state *rest"]) -> Array:
    """A true product, which is computed once: XLA would copy a written-out sum into each of its uses."""
    if len(weights) <= 1:
        return weights[0] * values[0] if len(weights) else jnp.zeros(values.shape[1:], values.dtype)
    return jnp.matmul(weights, values.reshape(len(weights), -1), precision="highest").reshape(
        values.shape[1:]
    )


def _first_cov(model: Lanes) -> Float[Array, "state state lane"]:
    return jnp.eye(len(model.state_var), dtype=model.state_var.dtype)[..., None] + jnp.zeros_like(
        model.state_var
    )


def _forecast_var(model: Lanes, t: Array, cov: Array) -> tuple[Array, Array]:
    """The covariance of the states with the next observation, and that observation's variance."""
    cross = weighted_sum(model.loadings[t], cov)
    return cross, jnp.maximum(weighted_sum(model.loadings[t], cross), 0) + model.observation_var


def _move(model: Lanes, values: Float[Array, "state *rest lane"]) -> Array:
    if model.trend is None:
        return values
    size = len(model.trend)
    moved = [sum(model.trend[i, j] * values[j] for j in range(size)) for i in range(size)]
    return jnp.concatenate([jnp.stack(moved), values[size:]])


def _next_cov(model: Lanes, t: Array, cov: Array, cross: Array, precision: Array) -> Array:
    cov = cov - cross[:, None] * cross * precision
    if model.trend is not None:
        cov = _move(model, _move(model, cov).swapaxes(0, 1))
    cov += jnp.eye(len(cov), dtype=cov.dtype)[..., None] * model.state_var
    if model.shock is not None and model.shock_var is not None:
        cov += jnp.outer(model.shock[t], model.shock[t])[..., None] * model.shock_var
    return cov
