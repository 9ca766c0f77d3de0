"""The singular value decomposition by one-sided Jacobi rotations (Hestenes 1958), for accelerators.

It is elementwise in a batch, which cuSOLVER's is only up to 32 columns, and compiles far sooner than a TPU's.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide

# A triangular factor's rows need about log2(n) sweeps, after which each sweep squares the error.
_SPARE_SWEEPS = 5


def triangular_factor(tall: Float[Array, "row n"]) -> Float[Array, "n n"]:
    """The `R` of a QR factorisation by modified Gram-Schmidt, whose `R` is as exact as Householder's."""
    index, largest = jnp.arange(tall.shape[1]), jnp.abs(tall).max()

    def remove(columns: Array, j: Array) -> tuple[Array, Array]:
        length = jnp.linalg.norm(columns[j])
        direction = divide(columns[j], length, length != 0)
        row = jnp.where(index >= j, (columns * direction).sum(axis=1), 0)
        return columns - row[:, None] * direction, row

    return largest * loops.scan(remove, divide(tall.T, largest, largest != 0), index)[1]


def right_singular_pairs(triangle: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The singular values of a triangular factor, largest first, and its right vectors as columns.

    Its rows are rotated in pairs until they are orthogonal (Drmac and Veselic 2008). Half of them face the
    other half, and change partners as in a round-robin tournament (Brent and Luk 1985).
    """
    size, largest = len(triangle), jnp.abs(triangle).max()
    half, rounding = (size + 1) // 2, jnp.finfo(triangle.dtype).eps

    def play_round(rows: Array, _: None) -> tuple[Array, None]:
        top, bottom = rows[:half], rows[half:]
        first, second, cross = (
            (x * y).sum(axis=1, keepdims=True) for x, y in ((top, top), (bottom, bottom), (top, bottom))
        )
        gap = (second - first) / 2
        oblique = jnp.abs(cross) > rounding * jnp.sqrt(first) * jnp.sqrt(second)
        tangent = divide(jnp.where(gap < 0, -cross, cross), jnp.abs(gap) + jnp.hypot(gap, cross), oblique)
        cosine = lax.rsqrt(1 + tangent**2)
        # Rutishauser's form: a cosine that rounds to one would lengthen the rows a little at each turn.
        sine, half_tangent = cosine * tangent, cosine * tangent / (1 + cosine)
        top, bottom = (
            top - sine * (bottom + half_tangent * top),
            bottom + sine * (top - half_tangent * bottom),
        )
        parts = [top[:1], bottom[:1], top[1:-1], bottom[1:], top[-1:]] if half > 1 else [top, bottom]
        return jnp.concatenate(parts), None

    rows = jnp.pad(divide(triangle, largest, largest != 0), ((0, 2 * half - size), (0, 0)))
    rows = loops.scan(play_round, rows, length=(2 * half - 1) * (size.bit_length() + _SPARE_SWEEPS))[0]
    lengths = jnp.linalg.norm(rows, axis=1)
    order = jnp.argsort(-lengths)[:size]
    return largest * lengths[order], divide(rows, lengths[:, None], lengths[:, None] != 0)[order].T
