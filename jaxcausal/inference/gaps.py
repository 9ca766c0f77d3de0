"""Values for the gaps in a table of times by units."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcausal_kernels import loops


def interpolated(values: Float[Array, "time unit"]) -> Float[Array, "time unit"]:
    """Join known values by straight lines, and hold the first and last."""

    def nearest(state: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        state = jnp.where(jnp.isnan(row), state[0], row), jnp.where(jnp.isnan(row), state[1] + 1, 0)
        return state, state

    none = jnp.full_like(values[0], jnp.nan), jnp.zeros_like(values[0])
    (before, since), (after, until) = (loops.scan(nearest, none, values, reverse=x)[1] for x in (False, True))
    between = before + (after - before) * since / jnp.maximum(since + until, 1)
    return lax.select(jnp.isnan(between), jnp.fmax(before, after), between)
