"""Code that is written for one device, inside a program that is spread over a mesh of them.

On a mesh JAX puts sharding in types. With explicit axes a type says how an array is split, and within
`shard_map` along which axes a value varies. A loop's state must have the same type on every pass.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec, get_abstract_mesh

Arguments = ParamSpec("Arguments")
Tree = TypeVar("Tree")
Axes = tuple[Any, ...]
Vary = Callable[[Any], Any]

# The manual axes of an enclosing loop or program, and those along which its inputs vary.
_enclosing = jax.make_user_context(((), ()))


def varying_axes(values: Any) -> Axes:
    """The manual axes along which any of these differs from device to device."""
    arrays = [x for x in jax.tree.leaves(values) if isinstance(x, jax.Array)]
    return tuple(
        axis
        for axis in get_abstract_mesh().manual_axes
        if any(axis in jax.typeof(x).manual_axis_type.varying for x in arrays)
    )


def _vary(axes: Axes, values: Tree) -> Tree:
    def cast(leaf: Any) -> Any:
        leaf = jnp.zeros_like(leaf) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf
        lacking = tuple(axis for axis in axes if axis not in varying_axes(leaf))
        return lax.pcast(leaf, lacking, to="varying") if lacking else leaf

    return jax.tree.map(cast, values) if axes else values


@contextlib.contextmanager
def _varying_along(axes: Axes) -> Iterator[Vary]:
    with _enclosing((get_abstract_mesh().manual_axes, axes)):
        yield functools.partial(_vary, axes)


def even_types(work: Callable[[Vary], Any]) -> contextlib.AbstractContextManager[Vary]:
    """Gives `vary`, which marks values as varying along each axis that anything in `work(vary)` does."""
    manual = get_abstract_mesh().manual_axes
    if not manual:
        return contextlib.nullcontext(lambda values: values)
    if _enclosing.value[0] == manual:
        return _varying_along(_enclosing.value[1])
    # Only tracing shows what `work` closes over. Inner loops take the answer from here, and are spared that.
    with _varying_along(manual) as vary:
        read = jax.make_jaxpr(lambda: work(vary))().consts
    return _varying_along(varying_axes(read))


def on_any_mesh(function: Callable[Arguments, Tree], *, may_close: bool = False) -> Callable[Arguments, Tree]:
    """Explicit axes are left to the compiler within `function`.

    JAX cannot do that around a closure over traced values, so one that `may_close` is first traced to see.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Tree:
        leaves, structure = jax.tree.flatten((arguments, keywords))
        arrays = {i: x for i, x in enumerate(leaves) if isinstance(x, jax.core.Tracer)}

        def with_arrays(arrays: dict[int, Any]) -> Tree:
            given, named = jax.tree.unflatten(structure, [arrays.get(i, x) for i, x in enumerate(leaves)])
            return function(*given, **named)

        meshes = [get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays.values())]
        mesh = next((x for x in meshes if x.explicit_axes), None)
        if mesh and not (may_close and has_tracer(jax.make_jaxpr(with_arrays)(arrays).consts)):
            inner = on_any_mesh(with_arrays, may_close=may_close)
            replicated = NamedSharding(mesh, PartitionSpec())
            return jax.sharding.auto_axes(inner, axes=mesh.explicit_axes, out_sharding=replicated)(arrays)
        if may_close or not meshes[0].manual_axes:
            return function(*arguments, **keywords)
        with _varying_along(varying_axes(arrays)) as vary:
            return with_arrays(vary(arrays))

    return call


def on_any_mesh_with_closures(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """For a function that takes a user's."""
    return on_any_mesh(function, may_close=True)


def has_tracer(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
