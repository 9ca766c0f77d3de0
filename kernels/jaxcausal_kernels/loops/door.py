"""The choice between standard JAX operations and the compiler's tuned forms."""

import contextlib
import functools
import importlib
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jaxtyping import Array

from jaxcausal_kernels.loops import flow
from jaxcausal_kernels.platforms import Alternative, warn_of_plain

Result = TypeVar("Result")

# Traced and compiled code is kept apart for each value.
_plain = jax.make_user_context(os.environ.get("JAXCAUSAL_PLAIN", "").lower() not in ("", "0", "false", "no"))


def plain(enabled: bool = True) -> contextlib.AbstractContextManager[Any]:
    """Use nothing but standard JAX operations within a block. `JAXCAUSAL_PLAIN=1` does so for a process.

    Results agree with the tuned forms' up to rounding, and batches run more slowly. It lets `checkify` and
    other tools that read a jaxpr see inside every loop. It applies to what this thread traces in the block.

    Args:
        enabled: False brings the tuned forms back.

    Returns:
        A context manager.

    Example:
        >>> with jc.plain():
        ...     round(float(method.fit(panel, key).effect.overall.value))
        2
    """
    return _plain(bool(enabled))


def is_plain() -> bool:
    return _plain.value


@functools.cache
def compiler() -> Any:
    """The package that holds every use of JAX's internals, or None if this JAX does not suit it."""
    try:
        return importlib.import_module("jaxcausal_kernels.compiler")
    except Exception as error:  # What is missing, or has changed, can raise anything.
        return warn_of_plain("tuned loops", error)


def _tuned() -> Any:
    return None if is_plain() else compiler()


def whole(function: Callable[..., Result], alternative: Alternative | None = None) -> Callable[..., Result]:
    """Compile `function`, a map between pytrees of arrays, as a whole. The numbers are the plain call's.

    Under `vmap` the batch is on the last axis throughout. On a GPU its scans are unrolled. On a CPU it is one
    function, unless it holds a decomposition, a sort, a random draw, a matrix product or a large reduction.

    `alternative(target)` may return another way to the same results. That is traced only if it is compiled,
    so it must not close over a traced value. It is taken as written, with no unrolling.
    """

    def call(*arguments: Any) -> Result:
        if tuned := _tuned():
            return tuned.call(function, arguments, alternative)
        return jax.jit(lambda *values: function(*values), inline=True)(*arguments)

    return call


def on_devices(function: Callable[..., Any]) -> Alternative:
    """The alternative that every accelerator takes."""
    return lambda target: None if target.platform == "cpu" else whole(function)


def scan(
    step: flow.Step, start: Any, inputs: Any = None, *, length: int | None = None, reverse: bool = False
) -> tuple[Any, Any]:
    """`lax.scan`, compiled whole."""
    return whole(functools.partial(flow.inner_scan, step, length=length, reverse=reverse))(start, inputs)


# Each is one value for a whole batch, so that a branch or a loop on it stays one under `vmap`. A member's own
# value must lead to the same results, and is what plain JAX gets.


def any_lane(flag: Array) -> Array:
    return tuned.unvmap_any(flag) if (tuned := _tuned()) else flag


def all_lanes(flag: Array) -> Array:
    return tuned.unvmap_all(flag) if (tuned := _tuned()) else flag


def largest_of_lanes(count: Array) -> Array:
    return tuned.unvmap_max(count) if (tuned := _tuned()) else count
