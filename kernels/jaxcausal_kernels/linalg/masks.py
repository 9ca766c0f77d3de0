"""Summaries of the entries that a mask selects."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, safe_sqrt


def masked_mean(values: Array, mask: Array, axis: int | None = None) -> Array:
    """The mean where `mask` is set, and zero where nothing is."""
    count = jnp.maximum(mask.sum(axis, jnp.int32), 1)
    return jnp.where(mask, values, 0).sum(axis) / count.astype(values.dtype)


def shares_of(members: Array, dtype: jnp.dtype) -> Float[Array, "row column"]:
    """The weights of a mean over each row's members, which are flags or weights of at least one."""
    members = members.astype(dtype)
    return members / jnp.maximum(members.sum(1, keepdims=True), 1)


def weighted_mean(values: Array, weights: Array, axis: int | None = None) -> Array:
    """Zero where there is no weight. A value with none may be NaN."""
    total = weights.sum(axis)
    return jnp.sum(weights * jnp.where(weights > 0, values, 0), axis) / jnp.where(total > 0, total, 1)


def fold(mask: Bool[Array, "..."], shape: tuple[int, ...]) -> Array:
    """How many set entries each entry of an array of `shape` is broadcast to."""
    return mask.sum([axis for axis, size in enumerate(shape) if size == 1], jnp.int32, keepdims=True)


def varies(values: Array, mask: Array, axis: int | None = None) -> Array:
    """Whether the selected entries differ. `values` may be broadcast against the mask."""
    mask = fold(mask, values.shape) > 0
    return jnp.where(mask, values, -jnp.inf).max(axis) > jnp.where(mask, values, jnp.inf).min(axis)


def running_sums(values: Float[Array, "row *column"]) -> Float[Array, "row *column"]:
    """`cumsum` down the rows. On a CPU the loop both compiles and runs several times sooner."""

    def in_turn(values: Array) -> Array:
        return loops.inner_scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(values[0]), values)[1]

    return loops.whole(in_turn, loops.on_devices(lambda values: jnp.cumsum(values, axis=0)))(values)


def standardised(
    values: Float[Array, "row column"], used: Bool[Array, " column"]
) -> Float[Array, "row column"]:
    """Each row over the columns that are `used`. One that varies only by rounding becomes zero."""
    values = jnp.where(used & ~jnp.isnan(values), values, 0)
    centred = jnp.where(used, values - masked_mean(values, used[None], axis=1)[:, None], 0)
    spread = safe_sqrt(masked_mean(centred**2, used[None], axis=1))
    moves = spread > 64 * jnp.finfo(spread.dtype).eps * jnp.abs(values).max(axis=1)
    return divide(centred, spread[:, None], moves[:, None])
