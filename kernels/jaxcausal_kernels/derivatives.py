"""A derivative that would be wrong is refused."""

from functools import partial
from typing import Any, TypeVar

import jax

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
