"""Loops as one CPU function on JAX 0.10. Newer JAX compiles small loops whole unasked.

There the runtime dispatches each operation of a loop's body on its own, which costs more than the arithmetic
of a small filter step. An experimental attribute has XLA emit a call as a single function, but that emitter
rejects library calls.
"""

import contextvars
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import jaxprs_in_params
from jax.interpreters.mlir import lower_fun
from jaxtyping import Array

from jaxcausal_kernels.compiler import jaxprs
from jaxcausal_kernels.platforms import LIBRARY_SIZE

NEEDED = jax.__version_info__[:2] == (0, 10)
if NEEDED:
    from jax.experimental.xla_metadata import set_xla_metadata

_INLINE = jaxprs.ELEMENTWISE | frozenset(
    """broadcast_in_dim closed_call concatenate cond custom_jvp_call dynamic_slice dynamic_update_slice gather
    iota jit lt_to optimization_barrier pad platform_index pvary reshape rev scan slice split squeeze stack
    tile transpose unstack unvmap_all unvmap_any unvmap_max while""".split()  # noqa: SIM905
)
_REDUCTIONS = frozenset([*jaxprs.REDUCTIONS, "reduce", "argmax", "argmin"])

_inside_tagged_call = contextvars.ContextVar("inside_tagged_call", default=False)


def is_wanted() -> bool:
    return NEEDED and not _inside_tagged_call.get()


def accepts(jaxpr: Any, accepts_call: Callable[[Any], bool]) -> bool:
    """Whether the emitter can take every equation. `accepts_call` answers for a nested `loops.whole`."""

    def is_accepted(equation: Any) -> bool:
        if equation.primitive.name == jaxprs.WHOLE:
            return accepts_call(equation)
        inner = jaxprs_in_params(equation.params)
        return _is_inline(equation) and all(accepts(x, accepts_call) for x in inner)

    return all(map(is_accepted, jaxpr.eqns))


def _is_inline(equation: Any) -> bool:
    name = equation.primitive.name
    shapes = [variable.aval.shape for variable in equation.invars]
    if name in _REDUCTIONS:
        return math.prod(shapes[0]) < LIBRARY_SIZE
    if name == "dot_general":
        (summed, _), (batch, _) = equation.params["dimension_numbers"]
        ranks = sorted(len(shape) for shape in shapes)
        size = max(math.prod(shape) for shape in shapes)
        matrix_vector = ranks == [1, 2] and len(summed) == 1 and not batch and min(map(min, shapes)) > 1
        return size <= 4 * LIBRARY_SIZE if matrix_vector else ranks[0] <= 1 and size < LIBRARY_SIZE
    if name in ("scatter", "scatter-add"):
        return len(shapes[1]) == 1  # A single index becomes a plain update.
    return name in _INLINE


def lower(function: Callable[..., list[Array]], context: Any, *arguments: Any) -> Any:
    def tagged(*inputs: Array) -> list[Array]:
        # The emitter aborts on a parameter that optimisation leaves unused. So each is also returned, and
        # a barrier keeps constants from being folded into the call.
        # Within `shard_map`, one barrier would give them all one type.
        groups = [(x,) for x in inputs] if jax.sharding.get_abstract_mesh().manual_axes else [inputs]
        inputs = sum(map(lax.optimization_barrier, groups), ())
        outputs, _ = jax.jit(lambda *values: (function(*values), values))(*inputs)
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")

    token = _inside_tagged_call.set(True)
    try:
        return lower_fun(tagged, multiple_results=True)(context, *arguments)
    finally:
        _inside_tagged_call.reset(token)
