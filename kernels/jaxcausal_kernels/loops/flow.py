"""`lax`'s loops and branches, which here may also start from a constant within `shard_map`."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxcausal_kernels.loops.meshes import Vary, even_types, varying_axes

State = TypeVar("State")
Step = Callable[[Any, Any], tuple[Any, Any]]


def closure(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[..., Any], list[Any]]:
    """`function` with what it closes over as a first argument, and those values."""
    with even_types(lambda vary: function(*vary(arguments))) as vary:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*vary(arguments))
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)

    def closed(consts: list[Any], *given: Any) -> Any:
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(jaxpr, consts, *jax.tree.leaves(vary(given)))
        )

    return closed, list(traced.consts)


def _evenly(run: Callable[[Vary], State]) -> State:
    with even_types(run) as vary:
        return run(vary)


def inner_scan(step: Step, start: Any, inputs: Any = None, **options: Any) -> tuple[Any, Any]:
    return _evenly(lambda vary: lax.scan(lambda *now: vary(step(*now)), vary(start), inputs, **options))


def while_loop(going: Callable[[State], Any], step: Callable[[State], State], start: State) -> State:
    return _evenly(lambda vary: lax.while_loop(going, lambda now: vary(step(now)), vary(start)))


def fori_loop(first: Any, stop: Any, step: Callable[[Any, State], State], start: State) -> State:
    def run(vary: Vary) -> State:
        # Known bounds must stay known, for the loop to be a scan.
        is_known = not any(isinstance(x, jax.Array) for x in (first, stop))
        low, high = (first, stop) if is_known else vary((first, stop))
        return lax.fori_loop(low, high, lambda *now: vary(step(*now)), vary(start))

    return _evenly(run)


def cond(chosen: Any, if_true: Callable[..., State], if_false: Callable[..., State], *operands: Any) -> State:
    def run(vary: Vary) -> State:
        if not varying_axes(chosen):
            return lax.cond(chosen, lambda *x: vary(if_true(*x)), lambda *x: vary(if_false(*x)), *operands)
        # `vmap` would take both sides too, but it gives the wrong types to constants that they close over.
        sides = _guarded(if_true, chosen, operands), _guarded(if_false, jnp.logical_not(chosen), operands)
        return vary(jax.tree.map(partial(jnp.where, chosen), *sides))

    return _evenly(run)


def _guarded(branch: Callable[..., State], is_taken: Any, operands: tuple[Any, ...]) -> State:
    """A branch that is not taken sends back no gradient, which could be NaN."""

    def guard(x: Any) -> Any:
        keeps_type = varying_axes(x) == varying_axes((x, is_taken))
        return jnp.where(is_taken, x, lax.stop_gradient(x)) if keeps_type else x

    closed, consts = closure(branch, *operands)
    return closed(*jax.tree.map(guard, (consts, *operands)))
