"""`lax.map`, with some of the items at a time as lanes of a batch where the platform has room for them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxcausal_kernels.loops import flow
from jaxcausal_kernels.loops.door import whole
from jaxcausal_kernels.platforms import Target

Result = TypeVar("Result")

# Lanes that keep an accelerator busy with small matrices. More would only take memory.
FULL_LANES = {"tpu": 256, "gpu": 8192}


def first_shapes(items: PyTree) -> PyTree:
    """The shapes of one item along the first axis."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], jax.typeof(leaf).dtype), items)


def room_for(target: Target) -> int:
    """How many lanes each member of the batch can add before the platform is full."""
    return max(FULL_LANES.get(target.platform, 1) // target.lanes, 1)


def map_in_lanes(
    function: Callable[[Any], Result],
    items: PyTree,
    *,
    most: float = math.inf,
    width: Callable[[Target], int] = room_for,
) -> Result:
    """`lax.map`, with up to `width(target)` and `most` items at a time as further lanes.

    By default a CPU takes them in turn, since in lockstep each would wait for the slowest.
    """
    return _mapped(map_in_groups, function, items, lambda target: min(width(target), most))


def map_keeping_last(function: Callable[[Any], tuple[Any, Result]], items: PyTree) -> tuple[Any, Result]:
    """`map_in_lanes` for a function with two results. Of the second, only the last item's is ever stored."""
    return _mapped(_keeping_last, function, items, room_for)


def _mapped(how: Callable[..., Any], function: Callable[..., Any], items: PyTree, width: Callable) -> Any:
    count = len(jax.tree.leaves(items)[0])
    closed, consts = flow.closure(function, jax.tree.map(lambda leaf: leaf[0], items))

    def with_size(size: int) -> Callable[..., Any]:
        return lambda consts, items: how(partial(closed, consts), items, size)

    def in_groups(target: Target) -> Callable[..., Any] | None:
        size = math.ceil(count / math.ceil(count / width(target)))
        return None if size == 1 else with_size(size)

    return whole(with_size(1), in_groups)(consts, items)


def _keeping_last(function: Callable[[Any], tuple[Any, Any]], items: PyTree, size: int) -> tuple[Any, Any]:
    def step(_: Any, group: PyTree) -> tuple[Any, Any]:
        stacked, last = map_in_groups(function, group, size) if size > 1 else function(group)
        return jax.tree.map(lambda leaf: leaf[-1], last) if size > 1 else last, stacked

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, first_shapes(items))[1])
    last, stacked = flow.inner_scan(step, blank, grouped(items, size) if size > 1 else items)
    return ungrouped(stacked, len(jax.tree.leaves(items)[0])) if size > 1 else stacked, last


def map_in_groups(function: Callable[[Any], Result], items: PyTree, size: int) -> Result:
    """`vmap` over `size` items at a time. The last group is padded: a remainder would be compiled apart."""
    count = len(jax.tree.leaves(items)[0])
    if size == 1:
        return lax.map(function, items)
    if size >= count:
        return jax.vmap(function)(items)
    return ungrouped(lax.map(jax.vmap(function), grouped(items, size)), count)


def grouped(items: PyTree, size: int) -> PyTree:
    """The first axis as (group, `size`). The last item fills the last group."""

    def group(leaf: Any) -> Any:
        padding = jnp.broadcast_to(leaf[-1:], (-len(leaf) % size, *leaf.shape[1:]))
        return jnp.concatenate([leaf, padding]).reshape(-(-len(leaf) // size), size, *leaf.shape[1:])

    return jax.tree.map(group, items)


def ungrouped(groups: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:count], groups)
