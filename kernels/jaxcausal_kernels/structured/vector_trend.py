"""Recursions for several correlated series, each a level with a slope, seasons and noise.

    y[t]          = level[t] + season[t] + noise
    level[t + 1]  = level[t] + slope[t] + shock
    slope[t + 1]  = persistence @ slope[t] + drift + shock
    season[t + 1] = -(the latest seasons - 1 values) + shock

The state stacks blocks of one entry a series: levels, slopes, then seasons from the latest back. The
transition only adds and shifts blocks, so a step costs series x state^2 where a dense one costs state^3.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import symmetric
from jaxcausal_kernels.linalg.products import product
from jaxcausal_kernels.linalg.whitening import restrict, whiten, whitener


class VectorTrend(NamedTuple):
    """`covs` are those of the noise and of the level, slope and, if any, season shocks.

    The first state has mean zero and independent entries; its length gives the number of seasons.
    """

    persistence: Float[Array, "series series"]
    drift: Float[Array, " series"]
    covs: Float[Array, "source series series"]
    initial_var: Float[Array, " state"]


class WhitenedGains(NamedTuple):
    """`whitener` standardises the innovations, and `gain` is their covariance with the state after that."""

    whitener: Float[Array, "*time series series"]
    gain: Float[Array, "*time series state"]
    trend_cov: Float[Array, "*time 2*series state"]  # The rows of levels and slopes, before the update.


class Path(NamedTuple):
    level: Float[Array, "time series"]
    slope: Float[Array, "time series"]
    signal: Float[Array, "time series"]
    disturbances: Float[Array, "time source series"]  # The noise at a time, then the shocks that follow it.


def observe(states: Float[Array, "state *column"], series: int) -> Float[Array, "series *column"]:
    """The design matrix times `states`."""
    return states[:series] + states[2 * series : 3 * series] if len(states) > 2 * series else states[:series]


def spread(values: Float[Array, "series *column"], states: int) -> Float[Array, "state *column"]:
    """The transposed design matrix times `values`."""
    return _pad(jnp.concatenate([values, jnp.zeros_like(values), values])[:states], states)


def advance(persistence: Array, states: Float[Array, "state column"]) -> Float[Array, "state column"]:
    """The transition matrix times `states`."""
    series = len(persistence)
    return jnp.concatenate([_renewed(persistence, states), states[2 * series : -series]])


def advance_transposed(
    persistence: Array, scores: Float[Array, "state column"]
) -> Float[Array, "state column"]:
    """The transposed transition matrix times `scores`."""
    level, slope, *seasons = jnp.split(scores, len(scores) // len(persistence))
    shifted = [later - seasons[0] for later in seasons[1:]] + [-latest for latest in seasons[:1]]
    return jnp.concatenate([level, level + product(persistence.T, slope), *shifted])


def _renewed(persistence: Array, states: Array) -> Array:
    """The blocks of the next state that are not copies."""
    level, slope, *seasons = jnp.split(states, len(states) // len(persistence))
    season = [-sum(seasons[1:], seasons[0])] if seasons else []
    return jnp.concatenate([level + slope, product(persistence, slope), *season])


def _pad(blocks: Array, states: int) -> Array:
    return jnp.pad(blocks, [(0, states - len(blocks))] + [(0, 0)] * (blocks.ndim - 1))


@jax.jit
def filter_gains(model: VectorTrend, seen: Bool[Array, "time series"]) -> WhitenedGains:
    """The covariance recursion, which any number of data sets with these gaps can share."""
    series = seen.shape[1]
    shock_cov = jax.scipy.linalg.block_diag(*model.covs[1:])
    copied = slice(2 * series, -series)

    def step(cov: Array, present: Array) -> tuple[Array, WhitenedGains]:
        cross = observe(cov, series)
        innovation_cov = restrict(observe(cross.T, series) + model.covs[0], present)
        right = jnp.concatenate([jnp.eye(series, dtype=cov.dtype), cross], axis=1)
        solved = whiten(innovation_cov, jnp.where(present[:, None], right, 0))[1]
        gain = solved[:, series:]
        updated = cov - product(gain.T, gain)
        # Built from one triangle: rounding that breaks the symmetry would grow with the unit roots.
        rows = _renewed(model.persistence, updated)
        corner = symmetric(_renewed(model.persistence, rows.T)) + shock_cov
        predicted = loops.whole(_write_blocks, loops.on_devices(_join_blocks))(
            cov, corner, rows[:, copied], updated[copied, copied]
        )
        return predicted, WhitenedGains(solved[:, :series], gain, cov[: 2 * series])

    return loops.scan(step, jnp.diag(model.initial_var), seen)[1]


def _write_blocks(old: Array, corner: Array, side: Array, rest: Array) -> Array:
    """On a CPU, writing the blocks in place is faster than joining them."""
    new = len(corner)
    for position, block in {(new, new): rest, (0, new): side, (new, 0): side.T, (0, 0): corner}.items():
        old = jax.lax.dynamic_update_slice(old, block, position)
    return old


def _join_blocks(_: Array, corner: Array, side: Array, rest: Array) -> Array:
    return jnp.block([[corner, side], [side.T, rest]])


def innovations(
    model: VectorTrend,
    gains: WhitenedGains,
    columns: Float[Array, "time series column"],
    start: Float[Array, "state column"] | None = None,
    pushes: Float[Array, "time shock column"] | None = None,
) -> tuple[Float[Array, "time series column"], Float[Array, "time 2*series column"]]:
    """Each column's standardised innovations, and its predicted levels and slopes.

    Unseen values must be finite. The drift counts only if it is among the `pushes`, which add to the state.
    """
    series, states = gains.gain.shape[1:]

    def step(mean: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        standardise, gain, values, push = inputs
        innovation = product(standardise, values - observe(mean, series))
        moved = advance(model.persistence, mean + product(gain.T, innovation))
        return moved if push is None else moved + _pad(push, states), (innovation, mean[: 2 * series])

    start = jnp.zeros((states, columns.shape[-1]), columns.dtype) if start is None else start
    return loops.scan(step, start, (gains.whitener, gains.gain, columns, pushes))[1]


def scores(
    model: VectorTrend, gains: WhitenedGains, innovation: Float[Array, "time series"]
) -> tuple[Float[Array, "time state"], Float[Array, "time source series"]]:
    """The scores of each predicted state and of each disturbance, whose covariance turns them into means."""
    sources, series = model.covs.shape[:2]
    states = len(model.initial_var)

    def step(later: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        standardise, gain, surprise = inputs
        moved = advance_transposed(model.persistence, later[:, None])[:, 0]
        noise = ((surprise - (gain * moved).sum(axis=1))[:, None] * standardise).sum(axis=0)
        score = moved + spread(noise, states)
        return score, (score, noise)

    inputs = (gains.whitener, gains.gain, innovation)
    score, noise = loops.scan(step, jnp.zeros_like(model.initial_var), inputs, reverse=True)[1]
    shocks = jnp.pad(score[1:, : (sources - 1) * series], ((0, 1), (0, 0))).reshape(len(noise), -1, series)
    return score, jnp.concatenate([noise[:, None], shocks], axis=1)


def drift_pushes(model: VectorTrend, shocks: Float[Array, "time shock series"]) -> Array:
    """Shocks and the drift, as one column to add to the state."""
    return shocks.at[:, 1].add(model.drift).reshape(len(shocks), -1, 1)


def run_forward(
    model: VectorTrend, start: Float[Array, " state"], disturbances: Float[Array, "time source series"]
) -> Path:
    """The path that a first state and disturbances imply."""
    series = len(model.drift)

    def step(state: Array, push: Array) -> tuple[Array, Array]:
        return advance(model.persistence, state) + _pad(push, len(state)), state[: 3 * series, 0]

    states = loops.scan(step, start[:, None], drift_pushes(model, disturbances[:, 1:]))[1]
    return Path(states[:, :series], states[:, series : 2 * series], observe(states.T, series).T, disturbances)


def draw_path(
    model: VectorTrend,
    gains: WhitenedGains,
    values: Float[Array, "time series"],
    start_normal: Float[Array, " state"],
    normal: Float[Array, "time source series"],
) -> Path:
    """Turn standard normals into a draw of the path given `values` (Durbin and Koopman 2002).

    The simulated path and the filter of the data less that path follow one recursion, so they run as a sum.
    """
    roots = loops.map_in_lanes(lambda cov: whitener(cov)[0], model.covs)
    simulated = _each_source(roots, normal)
    start = jnp.sqrt(model.initial_var) * start_normal
    pushes = drift_pushes(model, simulated[:, 1:])
    innovation = innovations(model, gains, (values - simulated[:, 0])[..., None], start[:, None], pushes)[0]
    state_scores, disturbance_scores = scores(model, gains, innovation[..., 0])
    disturbances = simulated + _each_source(model.covs, disturbance_scores)
    return run_forward(model, start + model.initial_var * state_scores[0], disturbances)


def _each_source(matrices: Float[Array, "source n n"], rows: Float[Array, "time source n"]) -> Array:
    return jax.vmap(product, (1, 0), 1)(rows, matrices)
