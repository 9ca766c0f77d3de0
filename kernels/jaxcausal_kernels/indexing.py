"""Finding, visiting and writing rows, in forms that a loop compiled whole can hold."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, UInt32

Tree = TypeVar("Tree")


def first_set(flags: Bool[Array, " n"]) -> UInt32[Array, ""]:
    """The index of the first flag that is set, or the length."""
    return jnp.where(flags, lax.iota(jnp.uint32, len(flags)), len(flags)).min()


def for_each(flags: Bool[Array, " n"], body: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
    """A loop over the flags that are set, whose cost grows with their number alone."""
    index = lax.iota(jnp.uint32, len(flags))

    def step(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return first_set(flags & (index > state[0])), body(*state)

    return lax.while_loop(lambda state: state[0] < len(flags), step, (first_set(flags), start))[1]


def for_range(first: ArrayLike, stop: ArrayLike, body: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
    """`lax.fori_loop` with an unsigned index, which needs no test for being negative where it is used."""
    if isinstance(first, int) and isinstance(stop, int):  # As a scan it can be differentiated in reverse.
        counted = jnp.uint32(first), start
        return lax.scan(lambda x, _: ((x[0] + 1, body(*x)), None), counted, length=stop - first)[0][1]
    return lax.fori_loop(jnp.uint32(first), jnp.uint32(stop), body, start)


def store(rows: Tree, row: Tree, index: Array) -> Tree:
    """Write each leaf of `row` at this place on the first axis."""
    return jax.tree.map(lambda old, new: lax.dynamic_update_index_in_dim(old, new, index, 0), rows, row)


def join_blocks(blocks: Tree) -> Tree:
    """Concatenate along each leaf's last axis the blocks that are stacked on its first."""
    return jax.tree.map(lambda x: lax.collapse(jnp.moveaxis(x, 0, -2), -2), blocks)
