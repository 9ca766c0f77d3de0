"""Posterior moments of the vector trend model: the sums that EM needs, and running sums of the level."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import precise, symmetric
from jaxcausal_kernels.linalg.products import product
from jaxcausal_kernels.platforms import LIBRARY_SIZE
from jaxcausal_kernels.structured import vector_trend
from jaxcausal_kernels.structured.vector_trend import (
    VectorTrend,
    WhitenedGains,
    advance,
    advance_transposed,
    observe,
)


class Moments(NamedTuple):
    """Expected sums of outer products, over the times that `informed_times` counts."""

    disturbances: Float[Array, "source series series"]
    slopes: Float[Array, "series series"]
    shock_by_slope: Float[Array, "series series"]  # The slope's shock (rows) with the slope before it.


def informed_times(seen: Bool[Array, "time series"], sources: int) -> Bool[Array, "time source"]:
    """Where the data bear on each disturbance. Elsewhere it can be left out of the likelihood."""
    any_seen = seen.any(axis=1)
    times = jnp.arange(len(seen))
    seen_later = times < jnp.where(any_seen, times, 0).max()
    return jnp.stack([any_seen] + [seen_later] * (sources - 1), axis=1)


@precise
def expected_moments(
    model: VectorTrend,
    gains: WhitenedGains,
    innovation: Float[Array, "time series"],
    predicted_slope: Float[Array, "time series"],
    informed: Bool[Array, "time source"],
) -> Moments:
    """The disturbance smoother (Durbin and Koopman 2012, section 4.5), with the slope's moments."""
    sources, series = model.covs.shape[:2]
    states, slopes = len(model.initial_var), slice(series, 2 * series)
    blocks = [slice(j * series, (j + 1) * series) for j in range(sources - 1)]

    def step(later: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        standardise, gain, slope_rows = inputs
        updated_rows = slope_rows - product(gain[:, slopes].T, gain)
        with_next = advance(model.persistence, updated_rows.T).T
        informed_rows = _rows_times(with_next, later)
        slope_cov = updated_rows[:, slopes] - _rows_times(with_next, informed_rows.T)
        moved = advance_transposed(model.persistence, advance_transposed(model.persistence, later).T)
        weighted = _rows_times(gain, moved)
        inner = jnp.eye(series, dtype=later.dtype) + _rows_times(gain, weighted.T)
        noise = product(standardise.T, product(inner, standardise))
        half = vector_trend.spread(noise, states).T - 2 * product(standardise.T, weighted)
        change = vector_trend.spread(half, states)
        information = jnp.stack([noise, *(later[block, block] for block in blocks)])
        return symmetric(moved + change), (information, slope_cov, informed_rows[:, slopes])

    slope_rows = gains.trend_cov[:, slopes]
    inputs = (gains.whitener, gains.gain, slope_rows)
    information, slope_cov, coupling = loops.scan(
        step, jnp.zeros((states, states), innovation.dtype), inputs, reverse=True
    )[1]
    state_scores, score = vector_trend.scores(model, gains, innovation)
    excess = jnp.einsum("tsi,tsj->sij", score, score) - information.sum(axis=0)
    counts = informed.sum(axis=0).astype(excess.dtype)[:, None, None]
    moving = informed[:, 2, None]
    slope = jnp.where(moving, predicted_slope + (slope_rows * state_scores[:, None]).sum(axis=-1), 0)
    return Moments(
        symmetric(counts * model.covs + model.covs @ excess @ model.covs),
        slope.T @ slope + jnp.where(moving[..., None], slope_cov, 0).sum(axis=0),
        model.covs[2] @ (score[:, 2].T @ slope - coupling.sum(axis=0).T),
    )


def _rows_times(rows: Float[Array, "few state"], matrix: Float[Array, "state column"]) -> Array:
    """A product taken a row at a time, which on a CPU keeps the loop around it whole."""
    if matrix.size > 4 * LIBRARY_SIZE or len(rows) == 1:
        return product(rows, matrix)
    by_row = loops.whole(
        lambda rows, matrix: lax.map(lambda row: row @ matrix, rows), loops.on_devices(jnp.matmul)
    )
    return by_row(rows, matrix)


class LevelSums(NamedTuple):
    """The filter's view of each series' level summed over chosen times, for several columns of data."""

    state_mean: Float[Array, "state column"]  # Predicted for the next time.
    mean: Float[Array, "series column"]
    var: Float[Array, " series"]
    state_cov: Float[Array, "series state"]  # Of the sums with the next state.


def add_to_level_sums(
    model: VectorTrend,
    gains: WhitenedGains,
    sums: LevelSums,
    time: Int[Array, ""],
    values: Float[Array, "series column"],
    counted: Bool[Array, " series"],
) -> LevelSums:
    """Add the level at `time` to the `counted` sums, and condition on its values. No drift is added."""
    series = len(counted)
    standardise, gain, level_rows = gains.whitener[time], gains.gain[time], gains.trend_cov[time, :series]
    added = jnp.where(counted[:, None], level_rows, 0)
    mean = sums.mean + jnp.where(counted[:, None], sums.state_mean[:series], 0)
    var = sums.var + jnp.where(counted, jnp.diagonal(2 * sums.state_cov + level_rows), 0)
    state_cov = sums.state_cov + added
    sum_gain = product(standardise, observe(state_cov.T, series))
    innovation = product(standardise, values - observe(sums.state_mean, series))
    return LevelSums(
        advance(model.persistence, sums.state_mean + product(gain.T, innovation)),
        mean + product(sum_gain.T, innovation),
        var - jnp.square(sum_gain).sum(axis=0),
        advance(model.persistence, (state_cov - product(sum_gain.T, gain)).T).T,
    )
