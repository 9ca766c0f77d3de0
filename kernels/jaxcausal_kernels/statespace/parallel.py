"""The four passes of `recursions` in logarithmic depth, after Särkkä and García-Fernández (2021).

An associative scan gives the state that enters each time; the sequential code's own update then runs on all
times at once, so missing values and diffuse states need nothing new.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcausal_kernels.linalg.basics import symmetric
from jaxcausal_kernels.statespace import recursions
from jaxcausal_kernels.statespace.recursions import Gains, Means
from jaxcausal_kernels.statespace.steps import Steps


def filter_covs(steps: Steps) -> Gains:
    transition, state_cov = _over_time(steps, steps.transition), _over_time(steps, steps.state_cov)
    identity = jnp.eye(len(steps.initial_cov), dtype=transition.dtype)
    # Each time is first filtered as if the previous state were known.
    incoming = jnp.concatenate([jnp.zeros_like(transition[:1]), transition[:-1]])
    noise = jnp.concatenate([steps.initial_cov[None], state_cov[:-1]])
    update = jax.vmap(recursions.update_cov)
    alone = update(noise, steps.design, steps.variance, steps.seen)
    no_data = jnp.zeros_like(steps.design)
    response = jax.vmap(recursions.update_mean)(incoming, steps.design, alone.gain, no_data)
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
    previous = jnp.concatenate([jnp.zeros_like(filtered[:1]), filtered[:-1]])
    gains = update(
        symmetric(incoming @ previous @ incoming.mT + noise), steps.design, steps.variance, steps.seen
    )
    # An observation that the previous state fixes exactly has infinite information, which no element holds.
    lost = jnp.any((alone.precision == 0) & (gains.precision != 0))
    return jax.tree.map(lambda leaf: jnp.where(lost, jnp.nan, leaf), gains)


def filter_means(steps: Steps, gains: Gains) -> Means:
    transition = _over_time(steps, steps.transition)
    update = jax.vmap(recursions.update_mean)
    zero = jnp.zeros((len(transition), *steps.initial_mean.shape), transition.dtype)
    from_data = update(zero, steps.design, gains.gain, steps.values).filtered
    shifts = jax.vmap(recursions.predict_mean)(from_data, transition, steps.state_offset)
    predicted = _affine_recursion(_closed_loop(steps, gains), shifts, steps.initial_mean)
    return update(predicted, steps.design, gains.gain, steps.values)


def later_scores(steps: Steps, gains: Gains, means: Means) -> Float[Array, "time state column"]:
    zero = jnp.zeros_like(means.filtered)
    weighted = means.innovation * gains.precision[..., None]
    own = jax.vmap(recursions.r_recursion)(zero, steps.design, gains.gain, weighted)
    return _affine_recursion(_closed_loop(steps, gains).mT[::-1], own[::-1], zero[0])[::-1]


def later_information(steps: Steps, gains: Gains) -> Float[Array, "time state state"]:
    zero = jnp.zeros_like(gains.filtered_cov)
    own = jax.vmap(recursions.n_recursion)(zero, steps.design, gains.gain, gains.precision)

    def join(later: tuple[Array, Array], earlier: tuple[Array, Array]) -> tuple[Array, Array]:
        return later[0] @ earlier[0], earlier[0].mT @ later[1] @ earlier[0] + earlier[1]

    information = lax.associative_scan(join, (_closed_loop(steps, gains), own), reverse=True)[1]
    return jnp.concatenate([information[1:], zero[:1]])


def _over_time(steps: Steps, matrix: Array) -> Float[Array, "time state state"]:
    return jnp.broadcast_to(matrix, (len(steps.seen), *matrix.shape[-2:]))


def _closed_loop(steps: Steps, gains: Gains) -> Float[Array, "time state state"]:
    """How each predicted mean depends on the one before."""
    identity = _over_time(steps, jnp.eye(len(steps.initial_cov), dtype=steps.design.dtype))
    update = jax.vmap(recursions.update_mean)
    return (
        steps.transition @ update(identity, steps.design, gains.gain, jnp.zeros_like(steps.design)).filtered
    )


def _affine_recursion(maps: Array, shifts: Array, start: Array) -> Array:
    """`x[0] = start` and `x[t + 1] = maps[t] @ x[t] + shifts[t]`, without the last."""

    def join(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return later[0] @ earlier[0], later[0] @ earlier[1] + later[1]

    maps = jnp.concatenate([jnp.zeros_like(maps[:1]), maps[:-1]])
    return lax.associative_scan(join, (maps, jnp.concatenate([start[None], shifts[:-1]])))[1]
