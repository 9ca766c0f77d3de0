"""Transition matrices that know their blocks, so that moving a covariance costs the square of the states."""

import dataclasses
import itertools
import weakref
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcausal_kernels.linalg.products import matmul, product


class Block(NamedTuple):
    """A square block on the diagonal.

    A "companion" has any first row and shifts the other states down. A "pausing" one is a companion that at
    some times leaves them in place. "pairs" is itself block diagonal, in twos.
    """

    kind: Literal["identity", "diagonal", "pairs", "companion", "pausing", "dense"]
    size: int
    has_parameters: bool = False
    period: float = 0  # Of dummy seasons, or of waves with one variance, which `seasons` can bring to rest.


def spans(blocks: tuple[Block, ...]) -> list[tuple[Block, slice]]:
    """Each block with its states."""
    ends = itertools.accumulate(block.size for block in blocks)
    return [(block, slice(end - block.size, end)) for block, end in zip(blocks, ends, strict=True)]


@dataclasses.dataclass(frozen=True)
class Layout:
    """A model's blocks, and the very arrays that are known to have them.

    A model is a pytree, whose arrays anybody can replace. `entry` checks any others at run time.
    """

    blocks: tuple[Block, ...]
    is_certain: bool = False
    sources: tuple[weakref.ref, ...] = dataclasses.field(default=(), compare=False, repr=False)

    def describes(self, arrays: Sequence[Array]) -> bool:
        return bool(self.sources) and all(ref() is x for ref, x in zip(self.sources, arrays, strict=True))

    def of(self, arrays: Sequence[Array], is_known: bool = True) -> "Layout":
        return Layout(self.blocks, sources=tuple(map(weakref.ref, arrays)) if is_known else ())

    def without_periods(self) -> "Layout":
        return Layout(tuple(block._replace(period=0) for block in self.blocks))

    def __reduce__(self) -> tuple[Any, ...]:
        return Layout, (self.blocks,)


class Transition(eqx.Module):
    """The entries that each block leaves open. They keep any leading axes of the matrix."""

    entries: tuple[Any, ...]
    blocks: tuple[Block, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, matrix: Float[Array, "*time state state"], layout: Layout | None = None) -> "Transition":
        blocks = layout.blocks if layout else (Block("dense", matrix.shape[-1], has_parameters=True),)
        constant = lax.stop_gradient(matrix)
        squares = [(matrix if block.has_parameters else constant)[..., x, x] for block, x in spans(blocks)]
        return cls(tuple(map(_read, blocks, squares)), blocks)

    def with_seasons_at_rest(self) -> "Transition":
        entries = tuple(
            None if block.period else x for block, x in zip(self.blocks, self.entries, strict=True)
        )
        return Transition(entries, tuple(Block("identity", x.size) if x.period else x for x in self.blocks))

    def move(self, states: Float[Array, "state column"], *, transposed: bool = False) -> Array:
        """The matrix of one time, or its transpose, times `states`."""
        if len(self.blocks) == 1 and self.blocks[0].kind == "dense":
            return matmul(self.entries[0].T if transposed else self.entries[0], states)
        if all(block.kind == "identity" for block in self.blocks):
            return states
        parts = zip(spans(self.blocks), self.entries, strict=True)
        pieces = (_multiply(block, entries, states[span], transposed) for (block, span), entries in parts)
        return jnp.concatenate([rows for piece in pieces for rows in piece])

    def move_cov(self, cov: Float[Array, "state state"], *, transposed: bool = False) -> Array:
        """T P T', or T' P T, for a symmetric P."""
        if 2 * sum(block.size for block in self.blocks if block.kind != "identity") > len(cov):
            return self.move(self.move(cov, transposed=transposed).T, transposed=transposed)
        # Most states stay as they are, so the others' rows and columns are written in place.
        moved = cov
        for (block, span), entries in zip(spans(self.blocks), self.entries, strict=True):
            if block.kind != "identity":
                rows = jnp.concatenate(_multiply(block, entries, cov[span], transposed))
                columns = self.move(rows.T, transposed=transposed)
                moved = lax.dynamic_update_slice_in_dim(moved, columns.T, span.start, axis=0)
                moved = lax.dynamic_update_slice_in_dim(moved, columns, span.start, axis=1)
        return moved


def _read(block: Block, matrix: Float[Array, "*time n n"]) -> Any:
    match block.kind:
        case "identity":
            return None
        case "diagonal":
            return jnp.diagonal(matrix, axis1=-2, axis2=-1)
        case "pairs":
            pairs = matrix.reshape(*matrix.shape[:-2], block.size // 2, 2, block.size // 2, 2)
            return jnp.moveaxis(jnp.diagonal(pairs, axis1=-4, axis2=-2), -1, -3)
        case "companion":
            return matrix[..., 0, :]
        case "pausing":
            return matrix[..., 0, :], matrix[..., 1, 0] != 0
    return matrix


def _multiply(block: Block, entries: Any, states: Float[Array, "n column"], transposed: bool) -> list[Array]:
    """The product's rows, in pieces."""
    match block.kind:
        case "identity":
            return [states]
        case "diagonal":
            return [entries[:, None] * states]
        case "pairs":
            pairs, weights = states.reshape(len(entries), 2, -1), entries.mT if transposed else entries
            return [(weights[..., :1] * pairs[:, :1] + weights[..., 1:] * pairs[:, 1:]).reshape(states.shape)]
        case "companion" if transposed:
            return [entries[:-1, None] * states[0] + states[1:], entries[-1] * states[:1]]
        case "companion":
            return [(entries[:, None] * states).sum(axis=0, keepdims=True), states[:-1]]
        case "pausing":
            moved = _multiply(Block("companion", block.size), entries[0], states, transposed)
            return [jnp.where(entries[1], jnp.concatenate(moved), states)]
    return [product(entries.T if transposed else entries, states)]


def has_layout(matrix: Float[Array, "state state"], layout: Layout) -> Bool[Array, ""]:
    return (Transition.of(matrix, layout).move(jnp.eye(len(matrix), dtype=matrix.dtype)) == matrix).all()
