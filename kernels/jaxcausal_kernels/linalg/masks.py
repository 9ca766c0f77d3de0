"""Summaries of the entries that a mask selects."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def masked_mean(values: Array, mask: Array, axis: int | None = None) -> Array:
    """The mean where `mask` is set, and zero where nothing is."""
    count = jnp.maximum(mask.sum(axis, jnp.int32), 1)
    return jnp.where(mask, values, 0).sum(axis) / count.astype(values.dtype)


def shares_of(members: Bool[Array, "row column"], dtype: jnp.dtype) -> Float[Array, "row column"]:
    """The weights of a mean over each row's members."""
    return members.astype(dtype) / jnp.maximum(members.sum(1, jnp.int32, keepdims=True), 1).astype(dtype)


def fold(mask: Bool[Array, "..."], shape: tuple[int, ...]) -> Array:
    """How many set entries each entry of an array of `shape` is broadcast to."""
    return mask.sum([axis for axis, size in enumerate(shape) if size == 1], jnp.int32, keepdims=True)


def varies(values: Array, mask: Array, axis: int | None = None) -> Array:
    """Whether the selected entries differ. `values` may be broadcast against the mask."""
    mask = fold(mask, values.shape) > 0
    return jnp.where(mask, values, -jnp.inf).max(axis) > jnp.where(mask, values, jnp.inf).min(axis)
