"""Finding, visiting and writing rows, in forms that a loop compiled whole can hold."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, UInt32

from jaxcausal_kernels.loops import flow
from jaxcausal_kernels.loops.door import on_devices, whole

Tree = TypeVar("Tree")


def first_set(flags: Bool[Array, " n"]) -> UInt32[Array, ""]:
    """The index of the first flag that is set, or the length."""
    return jnp.where(flags, lax.iota(jnp.uint32, len(flags)), len(flags)).min()


def for_each(flags: Bool[Array, " n"], body: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
    """A loop over the flags that are set, whose cost grows with their number alone."""
    index = lax.iota(jnp.uint32, len(flags))

    def step(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return first_set(flags & (index > state[0])), body(*state)

    return flow.while_loop(lambda state: state[0] < len(flags), step, (first_set(flags), start))[1]


def sum_selected(flags: Bool[Array, " n"], term: Callable[[Array], Array], start: Array) -> Array:
    """`start` plus `term(j)` for each flag that is set. An accelerator takes all terms at once, masked."""
    term_of, consts = flow.closure(term, jnp.uint32(0))

    def in_turn(consts: list[Array], flags: Array, start: Array) -> Array:
        return for_each(flags, lambda j, total: total + term_of(consts, j), start)

    def at_once(consts: list[Array], flags: Array, start: Array) -> Array:
        terms = jax.vmap(lambda j, flag: jnp.where(flag, term_of(consts, j), 0))
        return start + terms(lax.iota(jnp.uint32, len(flags)), flags).sum(axis=0)

    return whole(in_turn, lambda target: None if target.platform == "cpu" else at_once)(consts, flags, start)


def for_range(
    first: ArrayLike,
    stop: ArrayLike,
    body: Callable[[Array, Tree], Tree],
    start: Tree,
    most: int | None = None,
) -> Tree:
    """`lax.fori_loop` with an unsigned index, which needs no test for being negative where it is used.

    Given the `most` that `stop` can be, an accelerator makes that many passes and masks the idle ones: a loop
    of unknown length has a GPU wait for the host after each.
    """
    if isinstance(first, int) and isinstance(stop, int):  # As a scan it can be differentiated in reverse.
        counted = jnp.uint32(first), start
        return flow.inner_scan(lambda x, _: ((x[0] + 1, body(*x)), None), counted, length=stop - first)[0][1]
    if most is None:
        return flow.fori_loop(jnp.uint32(first), jnp.uint32(stop), body, start)
    body_of, consts = flow.closure(body, jnp.uint32(0), start)

    def exactly(consts: list[Array], first: Array, stop: Array, start: Tree) -> Tree:
        return flow.fori_loop(first, stop, partial(body_of, consts), start)

    def masked(consts: list[Array], first: Array, stop: Array, start: Tree) -> Tree:
        return for_range(
            0, most, lambda i, old: where((first <= i) & (i < stop), body_of(consts, i, old), old), start
        )

    return whole(exactly, on_devices(masked))(consts, jnp.uint32(first), jnp.uint32(stop), start)


def where(chosen: Bool[Array, ""], new: Tree, old: Tree) -> Tree:
    return jax.tree.map(partial(jnp.where, chosen), new, old)


def store(rows: Tree, row: Tree, index: Array) -> Tree:
    """Write each leaf of `row` at this place on the first axis."""
    return jax.tree.map(lambda old, new: lax.dynamic_update_index_in_dim(old, new, index, 0), rows, row)


def join_blocks(blocks: Tree) -> Tree:
    """Concatenate along each leaf's last axis the blocks that are stacked on its first."""
    return jax.tree.map(lambda x: lax.collapse(jnp.moveaxis(x, 0, -2), -2), blocks)
