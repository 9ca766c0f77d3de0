"""Loops that are written for one fit, and compile well for one or many on any platform.

Platform and batch are known only at lowering, after `vmap` and `grad`, so these loops take their form then.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from functools import partial, update_wrapper
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxcausal_kernels.compiler import jaxprs
from jaxcausal_kernels.compiler.call import Alternative, Target, call
from jaxcausal_kernels.compiler.options import CPU_OPTIONS, cpu_options

Result = TypeVar("Result")
Step = Callable[[Any, Any], tuple[Any, Any]]

# Lanes that keep an accelerator busy with small matrices. More would only take memory.
FULL_LANES = {"tpu": 256, "gpu": 8192}


def whole(function: Callable[..., Result], alternative: Alternative | None = None) -> Callable[..., Result]:
    """Compile `function`, a map between pytrees of arrays, as a whole. The numbers are the plain call's.

    Under `vmap` the batch is on the last axis throughout. On a GPU its scans are unrolled. On a CPU it is one
    function, unless it holds a decomposition, a sort, a random draw, a matrix product or a large reduction.

    `alternative(target)` may return another way to the same results. That is traced only if it is compiled,
    so it must not close over a traced value. It is taken as written, with no unrolling.
    """
    return lambda *arguments: call(function, arguments, alternative)


def on_devices(function: Callable[..., Any]) -> Alternative:
    """The alternative that every accelerator takes."""
    return lambda target: None if target.platform == "cpu" else whole(function)


def scan(
    step: Step, start: Any, inputs: Any = None, *, length: int | None = None, reverse: bool = False
) -> tuple[Any, Any]:
    """`lax.scan`, compiled whole."""
    return whole(partial(lax.scan, step, length=length, reverse=reverse))(start, inputs)


def closure(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[..., Any], list[Any]]:
    """`function` with what it closes over as a first argument, and those values."""
    jaxpr, consts, shapes = jaxprs.trace(function, *arguments)
    structure = jax.tree.structure(shapes)
    return lambda *given: jax.tree.unflatten(structure, jaxprs.run(jaxpr, *jax.tree.leaves(given))), consts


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
    closed, consts = closure(function, first_shapes(items))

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
    last, stacked = lax.scan(step, blank, grouped(items, size) if size > 1 else items)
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


def is_traced(*values: Any) -> bool:
    """Whether this code runs inside `jit`, or any of the values is under a transformation."""
    return any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((values, lax.iota(jnp.int32, 1)))
    )


def _unbatched(value: Any) -> Any:
    """A `vmap` with no `jit` around it runs a program at once, as the outermost."""
    return _unbatched(value.val) if type(value).__name__ == "BatchTracer" else value


Runner = Callable[["Program", tuple[Any, ...]], Any]
_runner: contextvars.ContextVar[Runner | None] = contextvars.ContextVar("runner", default=None)


@contextlib.contextmanager
def run_by(runner: Runner | None) -> Iterator[None]:
    """Within this block `runner(program, arguments)` makes the outermost calls of programs."""
    token = _runner.set(runner)
    try:
        yield
    finally:
        _runner.reset(token)


class Program:
    """`jax.jit` with the options that this release's compiler needs. Only an outermost `jit` may set any."""

    __wrapped__: Callable[..., Any]

    def __init__(self, function: Callable[..., Any], hasty: bool, **options: Any):
        self._nested = jax.jit(function, **options)
        self._outermost = jax.jit(function, compiler_options=CPU_OPTIONS or None, **options)
        self._hasty = jax.jit(function, compiler_options=cpu_options(1), **options) if hasty else None
        self.is_hasty, static = hasty, options.pop("static_argnums", ())
        self.static = (static,) if isinstance(static, int) else static
        self._is_positional = not options
        update_wrapper(self, function)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        leaves = jax.tree.leaves((arguments, keywords))
        runner = _runner.get() if self._is_positional and not keywords else None
        if runner and not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            with run_by(None):
                return runner(self, arguments)
        if is_traced(*map(_unbatched, leaves)):
            return self._nested(*arguments, **keywords)
        hasty = self._hasty if jax.default_backend() == "cpu" else None
        return (hasty or self._outermost)(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        """`trace`, `lower` and the rest of a jitted function."""
        return getattr(self._outermost, name)

    def __reduce__(self) -> str:
        return self.__qualname__


def program(function: Callable[..., Any], *, hasty: bool = False, **options: Any) -> Any:
    """Use this in place of `jax.jit` for whatever a user's call can reach with no `jit` around it.

    A `hasty` one is optimised less on a CPU.
    """
    return Program(function, hasty, **options)
