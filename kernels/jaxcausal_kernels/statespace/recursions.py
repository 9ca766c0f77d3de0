"""The Kalman recursions, one scalar observation at a time (Durbin and Koopman 2012, section 6.4).

Covariances do not depend on the data, so they have passes of their own that any number of means can share.
Each pass returns what it carries out of its last step, and a record for each time. A `lean` record leaves the
states' moments empty, but for r of column 0. That is all that a likelihood and its score need.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, symmetric
from jaxcausal_kernels.linalg.products import combine
from jaxcausal_kernels.statespace.steps import Steps, scan_times
from jaxcausal_kernels.statespace.transitions import Transition


class Gains(NamedTuple):
    predicted_cov: Float[Array, "*time state state"]
    filtered_cov: Float[Array, "*time state state"]
    gain: Float[Array, "*time series state"]
    precision: Float[Array, "*time series"]  # Of each innovation; zero where it tells nothing new.


class Means(NamedTuple):
    predicted: Float[Array, "*time state column"]
    filtered: Float[Array, "*time state column"]
    innovation: Float[Array, "*time series column"]


class Scores(NamedTuple):
    state: Float[Array, "*time state column"]  # r: the score of the later data in the next predicted state.
    error: Float[Array, "*time series column"]  # u: the smoothed observation noise over its variance.
    coupling: Float[Array, "*time series state"] | None  # What diffuse states add to `n_recursion`.


class Information(NamedTuple):
    state: Float[Array, "*time state state"]  # N, the variance of r.
    error: Float[Array, "*time series"]  # D, the variance of u.
    shocks: Float[Array, "*time shock"] | None  # N along each of `Steps.shocks`.


def update_cov(
    predicted: Array, design: Array, variance: Array, seen: Array, is_noisy: bool = False
) -> Gains:
    """Condition the covariance on one time's observations. If all have noise, none can pin a state down."""
    floor = float(jnp.finfo(predicted.dtype).eps) ** 0.75 * jnp.diagonal(predicted)

    def observe(cov: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, PyTree]:
        row, noise, counts = inputs
        cross = row @ cov
        total = combine(row, cross) + noise
        if not is_noisy:
            counts &= ~((noise == 0) & (total <= combine(row**2, floor)))
        precision = divide(jnp.ones_like(total), total, counts)
        gain = cross * precision
        cov = cov - gain[:, None] * cross
        if cov.dtype != jnp.float64:
            # Joseph's form: the correction is zero but for the rounding that it removes.
            cov = symmetric(cov - (cov @ row - noise * gain)[:, None] * gain)
        return cov, (gain, precision)

    cov, (gain, precision) = loops.inner_scan(observe, predicted, (design, variance, seen))
    if not is_noisy:
        # Rounding must not leave a trace of variance in a state that noiseless data have pinned down.
        pinned = jnp.any(seen & (variance == 0)) & (jnp.diagonal(cov) <= floor)
        cov = cov - lax.stop_gradient(jnp.where(pinned[:, None] | pinned, cov, 0))
    return Gains(predicted, cov, gain, precision)


def update_mean(predicted: Array, design: Array, gain: Array, values: Array) -> Means:
    """Condition each column's mean on one time's observations."""

    def observe(mean: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        row, row_gain, value = inputs
        innovation = value - combine(row, mean)
        return mean + row_gain[:, None] * innovation, innovation

    return Means(predicted, *loops.inner_scan(observe, predicted, (design, gain, values)))


def predict_cov(cov: Array, transition: Transition, state_cov: Array) -> Array:
    cov = transition.move_cov(cov)
    # Only a dense block can be explosive, and so amplify the rounding that breaks the symmetry.
    return (symmetric(cov) if any(block.kind == "dense" for block in transition.blocks) else cov) + state_cov


def predict_mean(mean: Array, transition: Transition, offset: Array) -> Array:
    is_data = jnp.arange(mean.shape[1]) == 0
    return transition.move(mean) + jnp.where(is_data, offset[:, None], 0)


def filter_covs(steps: Steps, start: Float[Array, "state state"], lean: bool = False) -> tuple[Array, Gains]:
    def step(is_noisy: bool, cov: Array, now: Steps) -> tuple[Array, Gains]:
        gains = update_cov(cov, now.design, now.variance, now.seen, is_noisy)
        moved = predict_cov(gains.filtered_cov, now.transition, now.state_cov)
        for direction, variance in zip(*now.shocks or (), strict=True):
            moved += direction[:, None] * (direction * variance)
        return _unless_padding(now, moved, cov), _without(
            gains, "predicted_cov", "filtered_cov"
        ) if lean else gains

    def run(is_noisy: bool) -> tuple[Array, Gains]:
        return scan_times(partial(step, is_noisy), start, steps)

    if steps.seen.shape[1] > 1:
        return run(False)
    # For one series, watching for noiseless data would take much of the time.
    is_noisy = loops.all_lanes(~(steps.seen & (steps.variance == 0)).any())
    return loops.cond(is_noisy, partial(run, True), partial(run, False))


def filter_means(
    steps: Steps, gain: Array, start: Float[Array, "state column"], lean: bool = False
) -> tuple[Array, Means]:
    def step(mean: Array, now: Steps, gain: Array) -> tuple[Array, Means]:
        means = update_mean(mean, now.design, gain, now.values)
        moved = predict_mean(means.filtered, now.transition, now.state_offset)
        return _unless_padding(now, moved, mean), _without(means, "predicted", "filtered") if lean else means

    return scan_times(step, start, steps, gain)


def _without(record: PyTree, *names: str) -> PyTree:
    return record._replace(**{name: getattr(record, name)[:0] for name in names})


def _unless_padding(now: Steps, moved: Array, old: Array) -> Array:
    return moved if now.moves is None else jnp.where(now.moves, moved, old)


def r_recursion(
    later: Array, now: Steps, gain: Array, weighted: Array, mix: Array | None
) -> tuple[Array, Scores]:
    """r <- T' r, then u = v / F - K' r and r <- r + Z' u back through one time's observations.

    `weighted` is v / F. The coupling is r's columns times `mix` (see `backward`).
    """

    def observe(score: Array, inputs: tuple[PyTree, ...]) -> tuple[Array, tuple[Array, Array | None]]:
        row, row_gain, own, weights = inputs
        error = own - combine(row_gain, score)
        return score + row[:, None] * error, (
            error,
            None if weights is None else (score * weights).sum(axis=1),
        )

    moved, inputs = now.transition.move(later, transposed=True), (now.design, gain, weighted, mix)
    score, found = loops.inner_scan(observe, moved, inputs, reverse=True)
    return score, Scores(later, *found)


def n_recursion(
    later: Array, now: Steps, gain: Array, precision: Array, coupling: Array | None
) -> tuple[Array, Information]:
    """N <- T' N T, then D = 1 / F + K' N K and N <- Z' Z / F + L' N L, with L = I - K Z, likewise."""

    def observe(matrix: Array, inputs: tuple[PyTree, ...]) -> tuple[Array, Array]:
        row, row_gain, own, coupled = inputs
        # N K and K' N differ by rounding. With both, that difference dies out as an error in N does.
        left, right = matrix @ row_gain, row_gain @ matrix
        if coupled is not None:
            left, right, own = left + coupled, right + coupled, own + combine(row_gain, coupled)
        error = own + combine(row_gain, right)
        return matrix - left[:, None] * row - row[:, None] * (right - error * row), error

    moved, inputs = now.transition.move_cov(later, transposed=True), (now.design, gain, precision, coupling)
    information, errors = loops.inner_scan(observe, moved, inputs, reverse=True)
    along = now.shocks and jnp.stack([combine(x, x @ later) for x in now.shocks.direction])
    return information, Information(later, errors, along)


def later_scores(
    steps: Steps,
    gain: Array,
    weighted: Array,
    mix: Array | None,
    end: Float[Array, "state column"],
    lean: bool = False,
) -> tuple[Array, Scores]:
    def step(*inputs: PyTree) -> tuple[Array, Scores]:
        score, found = r_recursion(*inputs)
        return score, found._replace(state=found.state[:, :1]) if lean else found

    return scan_times(step, end, steps, gain, weighted, mix, reverse=True)


def later_information(
    steps: Steps,
    gain: Array,
    precision: Array,
    coupling: Array | None,
    end: Float[Array, "state state"],
    lean: bool = False,
) -> tuple[tuple[Array, Array], Information]:
    """It also carries the sum of N over time, which is all that a constant variance's score needs."""

    def step(carry: tuple[Array, Array], *inputs: PyTree) -> tuple[tuple[Array, Array], Information]:
        information, found = n_recursion(carry[0], *inputs)
        return (information, carry[1] + found.state), _without(found, "state") if lean else found

    return scan_times(step, (end, jnp.zeros_like(end)), steps, gain, precision, coupling, reverse=True)
