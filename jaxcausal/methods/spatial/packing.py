"""Many arrays carried as one.

XLA compiles a few kernels for every array that a loop stacks, a branch returns or a scatter moves. A fit has
about a hundred arrays, so moving them one by one would take longer to compile than the sampler does.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxcausal_kernels import loops


class Packed(eqx.Module):
    """A pytree's arrays side by side on the last axis. The other axes may be stacked, moved or reduced."""

    columns: Float[Array, "*batch column"]
    structure: Any = eqx.field(static=True)
    parts: tuple[tuple[tuple[int, ...], jnp.dtype], ...] = eqx.field(static=True)

    def unpack(self) -> PyTree:
        """The pytree again. NaN becomes -1 in whole numbers and false in flags."""
        return jax.tree.unflatten(self.structure, loops.whole(self._split)(self.columns))

    def _split(self, columns: Array) -> list[Array]:
        leaves = []
        blocks = jax.lax.split(columns, [math.prod(shape) for shape, _ in self.parts], columns.ndim - 1)
        for block, (shape, dtype) in zip(blocks, self.parts, strict=True):
            leaf = block.reshape(*columns.shape[:-1], *shape)
            if dtype.kind == "i":
                leaf = jnp.where(jnp.isnan(leaf), -1, leaf)
            leaves.append(leaf == 1 if dtype.kind == "b" else leaf.astype(dtype))
        return leaves


def pack(tree: PyTree, batch_axes: int = 0) -> Packed:
    """Join arrays whose first `batch_axes` axes agree. Some must be floats, whose type the others take."""
    leaves, structure = jax.tree.flatten(tree)
    dtype = jnp.result_type(*leaves)
    blocks = [leaf.reshape(*leaf.shape[:batch_axes], -1).astype(dtype) for leaf in leaves]
    parts = tuple((leaf.shape[batch_axes:], leaf.dtype) for leaf in leaves)
    return Packed(jax.lax.concatenate(blocks, batch_axes), structure, parts)
