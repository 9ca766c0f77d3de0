"""One compiled program for a chunk of items, as wide as the route and this machine's memory allow."""

import threading
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from jaxcausal.core.memory import memory_budget
from jaxcausal.core.method import check_choice
from jaxcausal.core.workers import core_count, thread_count
from jaxcausal_kernels import loops
from jaxcausal_kernels.platforms import default_platform

Route = Literal["auto", "loop", "vmap"]
Function = Callable[[PyTree, PyTree], PyTree]

# On a CPU, fewer lanes are not vectorised and more leave the cache.
CPU_LANES = 32
# Several times what fills an accelerator. A wider chunk would only be more to lose.
_MOST_LANES = 2**16


def resolve_route(route: Route) -> Route:
    if check_choice("route", route, ("auto", "loop", "vmap")) != "auto":
        return route
    return "loop" if default_platform() == "cpu" else "vmap"


def most_lanes() -> int:
    return CPU_LANES if default_platform() == "cpu" else _MOST_LANES


def _is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or any(
        x in str(error) for x in ("RESOURCE_EXHAUSTED", "Out of memory")
    )


def map_chunk(function: Function, route: Route, shared: PyTree, chunk: PyTree, length: Array) -> PyTree:
    """`function` on the first `length` items of a chunk; what follows them in the result is padding."""
    if route == "vmap":
        return jax.vmap(partial(function, shared))(chunk)

    def one(i: Array) -> PyTree:
        # Without the barrier XLA cuts the item out of the chunk again for each kind of use.
        return function(shared, lax.optimization_barrier(_take(chunk, i)))

    size = len(jax.tree.leaves(chunk)[0])
    blank = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), jax.eval_shape(one, length))

    return loops.fori_loop(0, length, lambda i, results: loops.store(results, one(i), i), blank)


def compile_chunk(function: Function, route: Route, devices: Sequence[jax.Device] = ()) -> loops.Program:
    """`map_chunk` as a program of `(shared, chunk, length)`. Several `devices` each take an equal part."""
    function = jax.jit(function)  # Traced once, though needed for shapes too.

    def run_chunk(shared: PyTree, chunk: PyTree, length: Array) -> PyTree:
        return map_chunk(function, route, shared, chunk, length)

    def on_shard(shared: PyTree, chunk: PyTree, length: Array) -> PyTree:
        size = len(jax.tree.leaves(chunk)[0])
        return run_chunk(shared, chunk, jnp.clip(length - lax.axis_index("items") * size, 0, size))

    if len(devices) <= 1:
        return loops.program(run_chunk)
    split, whole, mesh = PartitionSpec("items"), PartitionSpec(), Mesh(np.array(devices), ("items",))
    return loops.program(
        jax.shard_map(on_shard, mesh=mesh, in_specs=(whole, split, whole), out_specs=split, check_vma=False)
    )


class Mapper:
    """Runs a chunk's program over any number of items. `width` is how many each device takes at once."""

    def __init__(self, program: loops.Program, shared: PyTree, item: PyTree, width: int, devices: int = 1):
        self.program, self.shared, self.item, self.width, self.devices = program, shared, item, width, devices
        self._halving = threading.Lock()

    def _traced(self) -> Any:
        size = self.width * self.devices
        chunk = jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype), self.item)
        return self.program.trace(self.shared, chunk, size)

    @cached_property
    def threads(self) -> int:
        on_cores = default_platform() == "cpu" and self.devices == 1
        return thread_count(self._traced) if on_cores else 1

    def narrow_to(self, memory: float | None) -> None:
        """Narrow the chunk until, by the compiler's count, as many as run at once fit in `memory` bytes."""
        at_once = max(core_count(), self.devices) if default_platform() == "cpu" else 1
        budget = (memory or memory_budget()) / at_once
        while self.width > 1:
            try:
                usage = self._traced().lower().compile().memory_analysis()
            except Exception as error:  # A TPU's compiler refuses what will not fit.
                self._halve(self.width, error)
                continue
            needed = sum(
                getattr(usage, f"{part}_size_in_bytes", 0) for part in ("argument", "output", "temp")
            )
            if needed <= budget:
                return
            # Free memory varies from call to call, and each new width would be compiled.
            self.width = 1 << max(int(self.width * budget / needed), 1).bit_length() - 1

    def _halve(self, width: int, error: Exception) -> None:
        if width == 1 or not _is_out_of_memory(error):
            raise error
        with self._halving:
            self.width = min(self.width, width // 2)

    def fill(
        self, results: list[np.ndarray] | None, items: PyTree, start: int, stop: int
    ) -> list[np.ndarray]:
        """Write the leaves of these items' results into their rows of `results`, by default new arrays."""
        while start < stop:
            width = self.width
            size = width * self.devices
            length = min(size, stop - start)
            try:
                output = self.program(self.shared, cut(items, start, size), length)
                parts = [np.asarray(leaf)[:length] for leaf in jax.tree.leaves(output)]
            except Exception as error:
                self._halve(width, error)
                continue
            results = results or [np.empty((stop, *part.shape[1:]), part.dtype) for part in parts]
            for everything, part in zip(results, parts, strict=True):
                everything[start : start + length] = part
            start += length
        return results or []


def cut(items: PyTree, start: int, size: int) -> PyTree:
    """`size` items from `start` on; the last one pads."""

    def cut_leaf(leaf: Array) -> Array:
        index = np.minimum(start + np.arange(size), len(leaf) - 1)
        if not isinstance(leaf, np.ndarray):
            return _take(leaf, index)
        return leaf[start : start + size] if start + size <= len(leaf) else leaf[index]

    return jax.tree.map(cut_leaf, items)


@jax.jit
def _take(items: PyTree, index: Array) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], items)
