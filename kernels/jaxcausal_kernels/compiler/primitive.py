"""The primitive behind `loops`: a call that takes its form at lowering, once platform and batch are known."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jax.interpreters.ad import Zero, is_undefined_primal, primitive_jvps, primitive_transposes
from jax.interpreters.batching import primitive_batchers
from jax.interpreters.mlir import lower_fun, register_lowering
from jax.interpreters.partial_eval import dce_jaxpr, dce_rules
from jaxtyping import Array

from jaxcausal_kernels import platforms
from jaxcausal_kernels.compiler import jaxprs, small_calls, tpu_kernels, unrolling
from jaxcausal_kernels.compiler.dependence import Flags, result_flags
from jaxcausal_kernels.compiler.lanes import Lanes
from jaxcausal_kernels.platforms import Alternative, Target, assumed_platform


class _Batch(NamedTuple):
    """One `vmap` around the call: its size, and the operands whose last axis it is."""

    size: int
    flags: Flags


def call(
    function: Callable[..., Any], arguments: Sequence[Any], alternative: Alternative | None = None
) -> Any:
    jaxpr, consts, shapes = jaxprs.trace(function, *arguments)
    leaves, structure = jax.tree.flatten(tuple(arguments))
    # The rules below do not say how a result is split over a mesh's explicit axes.
    if jaxpr.effects or any(jax.typeof(x).sharding.mesh.explicit_axes for x in (*consts, *leaves)):
        return function(*arguments)
    skipped = len(consts)

    def on_leaves(target: Target) -> Callable[..., list[Array]] | None:
        other = alternative and alternative(target)
        return other and (
            lambda *values: jax.tree.leaves(other(*jax.tree.unflatten(structure, values[skipped:])))
        )

    outputs = _call_p.bind(*consts, *leaves, jaxpr=jaxpr, batches=(), alternative=alternative and on_leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _shapes(variables: Sequence[Any], batches: Sequence[_Batch]) -> list[Any]:
    return [
        variable.aval.update(shape=(*variable.aval.shape, *(size for size, flags in batches if flags[i])))
        for i, variable in enumerate(variables)
    ]


def _result_shapes(*_: Any, jaxpr: Jaxpr, batches: Sequence[_Batch], **__: Any) -> list[Any]:
    return _shapes(jaxpr.outvars, [_Batch(size, result_flags(jaxpr, flags)) for size, flags in batches])


@lru_cache(maxsize=512)
def _expand(platform: str, purpose: str, jaxpr: Jaxpr, batches: tuple[_Batch, ...], alternative: Any) -> Any:
    """The whole batch's jaxpr. `purpose` is to "differentiate", "transpose", "compile" or "emulate" it.

    To "partition" it is to compile it for XLA to split among devices, which it cannot do to a Pallas kernel.
    """
    target = Target(platform, math.prod(size for size, _ in batches), purpose == "differentiate")
    other, final = alternative and alternative(target), purpose in ("compile", "partition", "emulate")
    expanded: Any = jaxpr
    shapes = _shapes(jaxpr.invars, ())
    with jax.default_matmul_precision("highest"):
        if other:
            with assumed_platform(None if platform == "cpu" else platform):
                expanded = jax.make_jaxpr(other)(*shapes)
        elif final and platform == "gpu":
            expanded = jax.make_jaxpr(partial(unrolling.evaluate, jaxpr))(*shapes)
        elif final and platform == "tpu" and batches and purpose != "partition":
            expanded = jax.make_jaxpr(partial(tpu_kernels.evaluate, jaxpr, interpret=purpose == "emulate"))(
                *shapes
            )
        for count, (size, flags) in enumerate(batches, 1):
            lanes = Lanes(
                size, "cpu" if purpose == "emulate" else platform, outermost=final and count == len(batches)
            )
            in_lanes = partial(lanes.evaluate, expanded, flags=flags, wanted=result_flags(jaxpr, flags))
            expanded = jax.make_jaxpr(in_lanes)(_shapes(jaxpr.invars, batches[:count]))
    return expanded


def _evaluate(platform: str | None, purpose: str, *arguments: Array, **params: Any) -> list[Array]:
    """With no platform given, as when differentiating, the default one is the best guess."""
    platform = platform or assumed_platform.value or platforms.default_platform()
    return jaxprs.run(_expand(platform, purpose, **params), *arguments)


def _lower(platform: str, context: Any, *arguments: Any, **params: Any) -> Any:
    if platform == "cpu" and assumed_platform.value not in (None, "cpu"):
        function = partial(_evaluate, None, "emulate", **params)
    else:
        is_split = platform == "tpu" and _is_partitioned(context.module_context.axis_context)
        function = partial(_evaluate, platform, "partition" if is_split else "compile", **params)
        if platform == "cpu" and small_calls.is_wanted() and _is_small(**params):
            return small_calls.lower(function, context, *arguments)
    return lower_fun(function, multiple_results=True)(context, *arguments)


def _is_partitioned(axes: Any) -> bool:
    """Within `shard_map` over all of a mesh's axes, each device has a program of its own."""
    if hasattr(axes, "manual_axes") and axes.manual_axes:
        return set(axes.manual_axes) != set(axes.mesh.axis_names)
    return getattr(axes, "num_devices", 1) > 1


def _is_small(**params: Any) -> bool:
    return small_calls.accepts(
        _expand("cpu", "compile", **params), lambda equation: _is_small(**equation.params)
    )


def _call_with(
    purpose: str, params: Any, arguments: Sequence[Any], replaced: dict[int, Array]
) -> list[Array]:
    return _evaluate(None, purpose, *(replaced.get(i, value) for i, value in enumerate(arguments)), **params)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, Zero)}

    def linearize(values: Sequence[Array]) -> Any:
        def inexact_outputs(replaced: dict[int, Array]) -> Any:
            outputs = _call_with("differentiate", params, values, replaced)
            return {i: x for i, x in enumerate(outputs) if jnp.issubdtype(x.dtype, jnp.inexact)}, outputs

        return jax.linearize(inexact_outputs, {i: values[i] for i in moving}, has_aux=True)[1:]

    # Two calls, so that reverse mode can keep the first and transpose the second.
    linear, outputs = call(linearize, [primals])
    moved = call(lambda function, values: function(values), [linear, moving])
    return outputs, [moved.get(i, Zero(jax.typeof(x).to_tangent_aval())) for i, x in enumerate(outputs)]


def _transpose(cotangents: Sequence[Any], *arguments: Any, **params: Any) -> list[Any]:
    linear = {i: x.aval for i, x in enumerate(arguments) if is_undefined_primal(x)}
    given = {i: x for i, x in enumerate(cotangents) if not isinstance(x, Zero)}

    def used_outputs(replaced: dict[int, Array]) -> dict[int, Array]:
        outputs = _call_with("transpose", params, arguments, replaced)
        return {i: outputs[i] for i in given}

    (pulled,) = call(lambda values: jax.linear_transpose(used_outputs, linear)(values), [given])
    return [pulled.get(i) for i in range(len(arguments))]


def _batch(arguments: Sequence[Array], axes: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    flags = tuple(axis is not None for axis in axes)
    moved = [
        x if axis is None else jnp.moveaxis(x, axis, -1) for x, axis in zip(arguments, axes, strict=True)
    ]
    batch = _Batch(moved[flags.index(True)].shape[-1], flags)
    outputs = _call_p.bind(*moved, **params | {"batches": (*params["batches"], batch)})
    # Outputs that ignore the batch stay unbatched, so later work on them is shared too.
    found = result_flags(params["jaxpr"], flags)
    return outputs, [x.ndim - 1 if flag else None for x, flag in zip(outputs, found, strict=True)]


def _drop_unused(used_outputs: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    equation = next(x for x in rest if isinstance(x, JaxprEqn))  # Its place depends on JAX's release.
    if not any(used_outputs):
        return [False] * len(equation.invars), None
    params, kept = equation.params, list(itertools.compress(equation.outvars, used_outputs))
    alternative = params["alternative"]
    # An alternative may read what the call's own form does not.
    jaxpr, used_inputs = dce_jaxpr(params["jaxpr"], used_outputs, instantiate=alternative is not None)
    batches = tuple(
        _Batch(size, tuple(itertools.compress(flags, used_inputs))) for size, flags in params["batches"]
    )
    if [x.shape for x in _shapes(kept, ())] != [
        x.shape for x in _result_shapes(jaxpr=jaxpr, batches=batches)
    ]:
        return [True] * len(equation.invars), equation  # What was dropped gave a result its lanes.
    if alternative and not all(used_outputs):
        alternative = partial(_with_fewer_results, alternative, tuple(used_outputs))
    return used_inputs, equation.replace(
        invars=list(itertools.compress(equation.invars, used_inputs)),
        outvars=kept,
        params={"jaxpr": jaxpr, "batches": batches, "alternative": alternative},
    )


def _with_fewer_results(alternative: Alternative, used: Flags, target: Target) -> Any:
    other = alternative(target)
    return other and (lambda *values: list(itertools.compress(other(*values), used)))


def _run_at_once(*arguments: Array, **params: Any) -> list[Array]:
    options = platforms.compiler_options(platforms.platform_of(arguments)) or None
    with jax.disable_jit(False):
        return jax.jit(partial(_call_p.bind, **params), compiler_options=options)(*arguments)


_call_p = Primitive(jaxprs.WHOLE)
_call_p.multiple_results = True
_call_p.def_impl(_run_at_once)
_call_p.def_abstract_eval(_result_shapes)
register_lowering(_call_p, partial(_lower, "other"))
for _platform in ("cpu", "gpu", "tpu"):
    register_lowering(_call_p, partial(_lower, _platform), platform=_platform)
primitive_jvps[_call_p] = _jvp
primitive_transposes[_call_p] = _transpose
primitive_batchers[_call_p] = _batch
dce_rules[_call_p] = _drop_unused
