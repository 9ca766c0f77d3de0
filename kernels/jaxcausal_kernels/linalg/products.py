"""Small products. On a CPU their speed depends on how they are written, so each form suits one shape."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.platforms import LIBRARY_SIZE, Target

# Beyond these sizes a library product is faster.
_MAX_TERMS = 16
_MAX_WIDTH = 128


def matmul(left: Float[Array, "a b"], right: Float[Array, "b c"]) -> Float[Array, "a c"]:
    """A matrix product that, when small, stays inside a loop compiled whole."""
    if left.size * right.shape[1] < LIBRARY_SIZE:
        return (left[:, :, None] * right[None]).sum(axis=1)
    return jnp.matmul(left, right, precision="highest")


@functools.partial(jax.jit, inline=True)
def product(left: Float[Array, "a b"], right: Float[Array, "b c"]) -> Float[Array, "a c"]:
    """A matrix product. With few terms it is a sum of outer products, which vectorises along rows."""
    if len(right) > _MAX_TERMS or right.shape[1] > _MAX_WIDTH:
        return jnp.matmul(left, right, precision="highest")
    return functools.reduce(operator.add, (left[:, j, None] * right[j] for j in range(len(right))))


def product_by_rows(left: Float[Array, "a b"], right: Float[Array, "b c"]) -> Float[Array, "a c"]:
    """`matmul` of operands that a step has just computed.

    On a CPU it is a loop over rows, since XLA would compute each operand anew for every term.
    """

    def in_turn(left: Array, right: Array) -> Array:
        return jax.lax.map(lambda row: product(row[None], right)[0], left)

    def alternative(target: Target) -> Callable[..., Array] | None:
        return in_turn if target.platform == "cpu" and len(right) <= _MAX_TERMS else None

    return loops.whole(matmul, alternative)(left, right)


def combine(weights: Float[Array, "n *batch"], rows: Float[Array, "n ..."]) -> Array:
    """`weights @ rows`. Inside a loop, XLA vectorises this sum better than a small product."""
    return ((weights if rows.ndim == weights.ndim else weights[:, None]) * rows).sum(axis=0)


def weighted_sum(weights: Float[Array, " state"], values: Float[Array, "state *rest"]) -> Array:
    """A true product, which is computed once: XLA would copy a written-out sum into each of its uses."""
    if len(weights) <= 1:
        return weights[0] * values[0] if len(weights) else jnp.zeros(values.shape[1:], values.dtype)
    return jnp.matmul(weights, values.reshape(len(weights), -1), precision="highest").reshape(
        values.shape[1:]
    )


def transposed(matrix: Float[Array, "a b"]) -> Float[Array, "b a"]:
    """`matrix.T` written out in memory, which a CPU multiplies by twice as fast as a view."""
    return jax.lax.optimization_barrier(matrix.T)
