"""Loops that XLA compiles into one CPU function.

On JAX 0.10 the CPU runtime dispatches each operation of a loop body on its own, which costs more than the
arithmetic of a small filter step. An experimental attribute has XLA emit a call as a single function, but
that emitter rejects library calls. Whether a call holds any is known only at lowering, after `vmap` and
`grad` have reshaped it, so the call is a primitive. Newer JAX compiles small loops whole unasked.
"""

import contextvars
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jaxtyping import Array

Result = TypeVar("Result")

_NEEDED = jax.__version_info__[:2] == (0, 10)
# XLA hands reductions of this many elements to a library.
LIBRARY_SIZE = 4096
_INLINE = frozenset(
    """abs add add_any and atan2 bitcast_convert_type broadcast_in_dim clamp closed_call concatenate cond
    convert_element_type copy copy_p cos custom_jvp_call div dynamic_slice dynamic_update_slice eq erf
    erf_inv erfc exp expm1 floor gather ge gt integer_pow iota is_finite jit le log log1p logistic lt lt_to
    max min mul ne neg not optimization_barrier or pad platform_index pow rem reshape rev rsqrt scan select_n
    shift_left shift_right_arithmetic shift_right_logical sign sin slice split sqrt square squeeze stack
    stop_gradient sub tanh tile transpose unstack whole_loop while xor""".split()  # noqa: SIM905
)
_REDUCTIONS = frozenset(
    [
        "reduce",
        "reduce_sum",
        "reduce_prod",
        "reduce_max",
        "reduce_min",
        "reduce_and",
        "reduce_or",
        "argmax",
        "argmin",
    ]
)


def whole(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile `function`, a map between pytrees of arrays, as one CPU function where XLA can.

    The numbers are those of the plain call, which is what runs on other platforms and whenever the function
    holds a decomposition, a sort, a random draw, a matrix-matrix product or a large reduction.
    """
    if not _NEEDED:
        return function

    def call(*arguments: Any) -> Result:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        if closed.effects:
            return function(*arguments)
        jaxpr = closed.jaxpr.replace(constvars=[], invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars])
        outputs = _whole_p.bind(*closed.consts, *jax.tree.leaves(arguments), jaxpr=jaxpr)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    start: Any,
    inputs: Any = None,
    *,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """`lax.scan`, compiled whole."""
    return whole(partial(lax.scan, step, length=length, reverse=reverse))(start, inputs)


def is_traced(*values: Any) -> bool:
    """Whether this code runs inside `jit`, or any of the values is under a transformation."""
    return any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((values, lax.iota(jnp.int32, 1)))
    )


def program(function: Callable[..., Result], **options: Any) -> Callable[..., Result]:
    """`jax.jit` for a whole fit. On JAX 0.10 the older CPU emitters compile it a quarter sooner."""
    nested = jax.jit(function, **options)
    if not _NEEDED:
        return nested
    tuning = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}
    outermost = jax.jit(function, compiler_options=tuning, **options)

    def call(*arguments: Any, **keywords: Any) -> Result:
        # Only the outermost `jit` may set compiler options.
        return (nested if is_traced(arguments, keywords) else outermost)(*arguments, **keywords)

    return call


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


def _all_inline(jaxpr: core.Jaxpr) -> bool:
    return all(
        _is_inline(equation) and all(map(_all_inline, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _evaluate(*arguments: Array, jaxpr: core.Jaxpr) -> list[Array]:
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, ()))(*arguments)


_inside_tagged_call = contextvars.ContextVar("inside_tagged_call", default=False)


def _lower_on_cpu(context: Any, *arguments: Any, jaxpr: core.Jaxpr) -> Any:
    if _inside_tagged_call.get() or not _all_inline(jaxpr):
        return _lower_plain(context, *arguments, jaxpr=jaxpr)
    from jax.experimental.xla_metadata import set_xla_metadata

    def tagged(*inputs: Array) -> list[Array]:
        # The emitter aborts on a parameter that optimisation leaves unused. So each is also returned, and
        # a barrier keeps constants from being folded into the call.
        inputs = lax.optimization_barrier(inputs)
        outputs, _ = jax.jit(lambda *values: (_evaluate(*values, jaxpr=jaxpr), values))(*inputs)
        return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")

    token = _inside_tagged_call.set(True)
    try:
        return mlir.lower_fun(tagged, multiple_results=True)(context, *arguments)
    finally:
        _inside_tagged_call.reset(token)


def _call_with(jaxpr: core.Jaxpr, arguments: Sequence[Any], replaced: dict[int, Array]) -> list[Array]:
    return _evaluate(*(replaced.get(i, value) for i, value in enumerate(arguments)), jaxpr=jaxpr)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, jaxpr: core.Jaxpr) -> tuple[Any, Any]:
    moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)}

    def linearize(values: Sequence[Array]) -> Any:
        def inexact_outputs(replaced: dict[int, Array]) -> Any:
            outputs = _call_with(jaxpr, values, replaced)
            return {i: x for i, x in enumerate(outputs) if jnp.issubdtype(x.dtype, jnp.inexact)}, outputs

        return jax.linearize(inexact_outputs, {i: values[i] for i in moving}, has_aux=True)[1:]

    # Two calls, so that reverse mode can keep the first and transpose the second.
    linear, outputs = whole(linearize)(primals)
    moved = whole(lambda function, values: function(values))(linear, moving)
    return outputs, [moved.get(i, ad.Zero(jax.typeof(x).to_tangent_aval())) for i, x in enumerate(outputs)]


def _transpose(cotangents: Sequence[Any], *arguments: Any, jaxpr: core.Jaxpr) -> list[Any]:
    linear = {i: x.aval for i, x in enumerate(arguments) if ad.is_undefined_primal(x)}
    given = {i: x for i, x in enumerate(cotangents) if not isinstance(x, ad.Zero)}

    def used_outputs(replaced: dict[int, Array]) -> dict[int, Array]:
        outputs = _call_with(jaxpr, arguments, replaced)
        return {i: outputs[i] for i in given}

    (pulled,) = whole(lambda values: jax.linear_transpose(used_outputs, linear)(values))(given)
    return [pulled.get(i) for i in range(len(arguments))]


def _batch(arguments: Sequence[Array], axes: Sequence[Any], *, jaxpr: core.Jaxpr) -> tuple[Any, Any]:
    shared: list[bool] = []

    def note_shared(*values: Array) -> list[Array]:
        outputs = _evaluate(*values, jaxpr=jaxpr)
        batch_trace = next(x._trace for x, axis in zip(values, axes, strict=True) if axis is not None)  # type: ignore[attr-defined]
        shared.extend(getattr(x, "_trace", None) is not batch_trace or x.batch_dim is None for x in outputs)  # type: ignore[attr-defined]
        return outputs

    def batched(*values: Array) -> list[Array]:
        outputs = jax.vmap(note_shared, in_axes=tuple(axes))(*values)
        return [x[0] if same else x for x, same in zip(outputs, shared, strict=True)]

    # Outputs that ignore the batch stay unbatched, so later work on them is shared too.
    outputs = whole(batched)(*arguments)
    return outputs, [None if same else 0 for same in shared]


def _drop_unused(used_outputs: list[bool], equation: Any) -> tuple[list[bool], Any]:
    if not any(used_outputs):
        return [False] * len(equation.invars), None
    jaxpr, used_inputs = pe.dce_jaxpr(equation.params["jaxpr"], used_outputs)
    return used_inputs, equation.replace(
        invars=list(itertools.compress(equation.invars, used_inputs)),
        outvars=list(itertools.compress(equation.outvars, used_outputs)),
        params={"jaxpr": jaxpr},
    )


if _NEEDED:
    _lower_plain = mlir.lower_fun(_evaluate, multiple_results=True)
    _whole_p = core.Primitive("whole_loop")
    _whole_p.multiple_results = True
    _whole_p.def_impl(_evaluate)
    _whole_p.def_abstract_eval(lambda *_, jaxpr: [variable.aval for variable in jaxpr.outvars])
    mlir.register_lowering(_whole_p, _lower_plain)
    mlir.register_lowering(_whole_p, _lower_on_cpu, platform="cpu", cacheable=False)
    ad.primitive_jvps[_whole_p] = _jvp
    ad.primitive_transposes[_whole_p] = _transpose
    batching.primitive_batchers[_whole_p] = _batch
    pe.dce_rules[_whole_p] = _drop_unused
