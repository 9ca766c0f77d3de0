"""A derivative that would be wrong is refused."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax.custom_derivatives import SymbolicZero

Tree = TypeVar("Tree")


def without_derivative(values: Tree, subject: str, reason: str) -> Tree:
    """The same values. Differentiating through them raises an error that names `subject`."""
    message = f"{subject} cannot be differentiated: {reason}. To hold it constant, pass its inputs through "
    return _refusing(message + "jax.lax.stop_gradient.", values)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing(message: str, values: Any) -> Any:
    return values


@_refusing.defjvp
def _refuse(message: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(message)


def is_moving(tangents: Any) -> bool:
    """Whether any of a custom rule's tangents is not known to be zero."""
    return any(not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents))


def only_moving(
    function: Callable[..., Any], primals: Any, tangents: Any
) -> tuple[Callable[[dict[int, Any]], Any], dict[int, Any], dict[int, Any]]:
    """Within such a rule: `function` of the leaves that move, their values, and their tangents."""
    leaves, structure = jax.tree.flatten(primals)
    moves = {i: leaf for i, leaf in enumerate(jax.tree.leaves(tangents)) if is_moving(leaf)}

    def of_moving(moved: dict[int, Any]) -> Any:
        return function(*jax.tree.unflatten(structure, [moved.get(i, x) for i, x in enumerate(leaves)]))

    return of_moving, {i: leaves[i] for i in moves}, moves


def jvp_of_moving(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` likewise. What does not move stays a constant, and costs no derivative."""
    of_moving, values, moves = only_moving(function, primals, tangents)
    return jax.jvp(of_moving, (values,), (moves,))
