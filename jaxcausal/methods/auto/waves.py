"""Cohorts that start at about the same time share one regression, whose cost so does not grow with them."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcausal.methods.auto.smoothing import RATES
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide

# A roll-out has more, since a wave's members cannot be each other's controls.
_MOST_WAVES, _MOST_IN_ROLLOUT = 3, 8


def wave_starts(
    starts: Int[Array, " unit"], estimated: Bool[Array, " unit"], times: int, is_rollout: Bool[Array, ""]
) -> Int[Array, " unit"]:
    """The first start in each unit's wave, or `times` if it has none. The waves share the cohorts evenly."""
    time = jnp.arange(times)
    cohorts = jnp.zeros(times, bool).at[starts].max(estimated)
    most, count = jnp.where(is_rollout, _MOST_IN_ROLLOUT, _MOST_WAVES), jnp.maximum(cohorts.sum(), 1)
    rank = jnp.cumsum(cohorts) - 1
    opens = cohorts & (rank * most // count > (rank - 1) * most // count)
    first = jnp.where(opens & (time <= starts[:, None]), time, 0).max(axis=1)
    return jnp.where(estimated, first, times)


def later_levels(
    gaps: Float[Array, "time unit"], history: Bool[Array, "time unit"], rates: Float[Array, "rate unit"]
) -> Float[Array, "time unit"]:
    """What a unit's level has moved by between its wave's start and its own, as its smoothers forecast.

    `gaps` are zero before the wave's start, and `rates` holds the smoothers' weights.
    """
    memory = 1 - jnp.array(RATES, gaps.dtype)[:, None]

    def step(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (level, mass), (gap, is_seen) = state, row
        mass = jnp.where(is_seen, memory * mass + 1, mass)
        return (level + divide(gap - level, mass, is_seen), mass), jnp.sum(rates * level, axis=0)

    return loops.scan(step, (jnp.zeros_like(rates),) * 2, (jnp.where(history, gaps, 0), history))[1]
