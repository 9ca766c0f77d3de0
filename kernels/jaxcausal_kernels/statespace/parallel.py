"""The four passes of `recursions` in logarithmic depth, after Särkkä and García-Fernández (2021).

An associative scan gives the state that enters each time; the sequential code's own update then runs on all
times at once, so missing values and diffuse states need nothing new.
No record is lean.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxcausal_kernels.linalg.basics import symmetric
from jaxcausal_kernels.statespace import recursions
from jaxcausal_kernels.statespace.recursions import Gains, Information, Means, Scores
from jaxcausal_kernels.statespace.steps import Steps, map_times


def filter_covs(steps: Steps, start: Float[Array, "state state"], lean: bool = False) -> tuple[Array, Gains]:
    identity = jnp.eye(len(start), dtype=start.dtype)
    transition = map_times(lambda now: now.transition.move(identity), steps)
    state_cov = jnp.broadcast_to(steps.state_cov, transition.shape)

    def update(covs: Array) -> Gains:
        return map_times(recursions.update_cov, covs, steps.design, steps.variance, steps.seen)

    # Each time is first filtered as if the previous state were known.
    incoming = jnp.concatenate([jnp.zeros_like(transition[:1]), transition[:-1]])
    alone = update(jnp.concatenate([start[None], state_cov[:-1]]))
    response = map_times(
        recursions.update_mean, incoming, steps.design, alone.gain, jnp.zeros_like(steps.design)
    )
    information = response.innovation.mT @ (response.innovation * alone.precision[..., None])

    def join(earlier: tuple[Array, ...], later: tuple[Array, ...]) -> tuple[Array, ...]:
        (map_1, cov_1, information_1), (map_2, cov_2, information_2) = earlier, later
        solved = jnp.linalg.solve(identity + cov_1 @ information_2, jnp.concatenate([map_1, cov_1], axis=-1))
        shrunk_map, shrunk_cov = jnp.split(solved, 2, axis=-1)
        return (
            map_2 @ shrunk_map,
            symmetric(map_2 @ shrunk_cov @ map_2.mT + cov_2),
            symmetric(map_1.mT @ information_2 @ shrunk_map + information_1),
        )

    filtered = lax.associative_scan(join, (response.filtered, alone.filtered_cov, information))[1]
    predicted = jnp.concatenate([start[None], symmetric(transition @ filtered @ transition.mT + state_cov)])
    gains = update(predicted[:-1])
    # An observation that the previous state fixes exactly has infinite information, which no element holds.
    lost = jnp.any((alone.precision == 0) & (gains.precision != 0))
    return jax.tree.map(lambda leaf: jnp.where(lost, jnp.nan, leaf), (predicted[-1], gains))


def filter_means(
    steps: Steps, gain: Array, start: Float[Array, "state column"], lean: bool = False
) -> tuple[Array, Means]:
    def from_zero(now: Steps, gain: Array) -> Array:
        filtered = recursions.update_mean(jnp.zeros_like(start), now.design, gain, now.values).filtered
        return recursions.predict_mean(filtered, now.transition, now.state_offset)

    predicted = _affine_recursion(_closed_loop(steps, gain), map_times(from_zero, steps, gain), start)
    return predicted[-1], map_times(recursions.update_mean, predicted[:-1], steps.design, gain, steps.values)


def later_scores(
    steps: Steps,
    gain: Array,
    weighted: Array,
    mix: Array | None,
    end: Float[Array, "state column"],
    lean: bool = False,
) -> tuple[Array, Scores]:
    own = map_times(recursions.r_recursion, jnp.zeros_like(end)[None], steps, gain, weighted, None)[0]
    scores = _affine_recursion(_closed_loop(steps, gain).mT[::-1], own[::-1], end)[::-1]
    return scores[0], map_times(recursions.r_recursion, scores[1:], steps, gain, weighted, mix)[1]


def later_information(
    steps: Steps,
    gain: Array,
    precision: Array,
    coupling: Array | None,
    end: Float[Array, "state state"],
    lean: bool = False,
) -> tuple[tuple[Array, Array], Information]:
    def step_back(later: Array) -> PyTree:
        return map_times(recursions.n_recursion, later, steps, gain, precision, coupling)

    def join(later: tuple[Array, Array], earlier: tuple[Array, Array]) -> tuple[Array, Array]:
        return later[0] @ earlier[0], earlier[0].mT @ later[1] @ earlier[0] + earlier[1]

    zero = jnp.zeros_like(end)[None]
    elements = (
        jnp.concatenate([_closed_loop(steps, gain), zero]),
        jnp.concatenate([step_back(zero)[0], end[None]]),
    )
    information = lax.associative_scan(join, elements, reverse=True)[1]
    return (information[0], information[1:].sum(axis=0)), step_back(information[1:])[1]


def _closed_loop(steps: Steps, gain: Array) -> Float[Array, "time state state"]:
    """How each predicted mean depends on the one before."""

    def one(now: Steps, gain: Array) -> Array:
        identity = jnp.eye(gain.shape[1], dtype=gain.dtype)
        return now.transition.move(recursions.update_mean(identity, now.design, gain, 0 * gain).filtered)

    return map_times(one, steps, gain)


def _affine_recursion(maps: Array, shifts: Array, start: Array) -> Array:
    """`x[0] = start` and `x[t + 1] = maps[t] @ x[t] + shifts[t]`."""

    def join(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return later[0] @ earlier[0], later[0] @ earlier[1] + later[1]

    maps = jnp.concatenate([jnp.zeros_like(maps[:1]), maps])
    return lax.associative_scan(join, (maps, jnp.concatenate([start[None], shifts])))[1]
