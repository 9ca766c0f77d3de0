"""The engine's entry points, which use a model's blocks only while its arrays have them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxcausal_kernels import loops
from jaxcausal_kernels.derivatives import is_moving, jvp_of_moving
from jaxcausal_kernels.linalg.basics import precise
from jaxcausal_kernels.statespace.model import StateSpace, structured_arrays, with_layout
from jaxcausal_kernels.statespace.seasons import has_plain_seasons
from jaxcausal_kernels.statespace.transitions import Layout, has_layout


def entry(*static: str) -> Callable[[Callable[..., Any]], Any]:
    """`loops.program` for a function whose first argument is a model, with these arguments static."""
    return lambda function: _Entry(precise(_checking(function)), False, static_argnames=static)


class _Entry(loops.Program):
    def __call__(self, model: StateSpace, *arguments: Any, **keywords: Any) -> Any:
        # Past `jit`, no array is the one that the components built.
        if model._layout and model._layout.describes(structured_arrays(model)):
            model = with_layout(model, dataclasses.replace(model._layout, is_certain=True))
        return super().__call__(model, *arguments, **keywords)


def _checking(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    @functools.wraps(function)
    def call(model: StateSpace, *arguments: Any, **keywords: Any) -> Any:
        layout = model._layout
        if layout and sum(block.size for block in layout.blocks) != len(model.initial_mean):
            return function(with_layout(model, None), *arguments, **keywords)
        if layout is None or layout.is_certain:
            return function(model, *arguments, **keywords)
        arrays, static = eqx.partition((arguments, keywords), eqx.is_array)

        def structured(model: StateSpace, arrays: PyTree) -> PyTree:
            given, named = eqx.combine(arrays, static)
            return function(model, *given, **named)

        def dense(model: StateSpace, arrays: PyTree) -> PyTree:
            return structured(with_layout(model, None), arrays)

        def either(model: StateSpace, arrays: PyTree, layout: Layout = layout) -> PyTree:
            fits = jnp.vectorize(lambda matrix: has_layout(matrix, layout), signature="(n,n)->()")
            holds = loops.all_lanes(fits(model.transition).all() & has_plain_seasons(model, layout.blocks))
            return loops.cond(holds, structured, dense, with_layout(model, layout), arrays)

        def derivative(primals: PyTree, tangents: PyTree) -> PyTree:
            """An array may move in any entry, not only in those that the blocks leave open."""
            if is_moving(tangents[0].transition):
                return jvp_of_moving(dense, primals, tangents)
            kept = layout.without_periods() if is_moving(structured_arrays(tangents[0])) else layout
            return jvp_of_moving(functools.partial(either, layout=kept), primals, tangents)

        checked = jax.custom_jvp(lambda model, arrays: either(model, arrays))
        checked.defjvp(derivative, symbolic_zeros=True)
        return checked(model, arrays)

    return call
