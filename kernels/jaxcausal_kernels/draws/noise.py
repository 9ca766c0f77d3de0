"""Random numbers that can be drawn inside a loop compiled whole.

This is JAX's own generator, Threefry (Salmon et al. 2011), written as plain integer arithmetic. On a CPU JAX
runs its rounds as a loop over whole arrays, which takes several times as long. Numbers have single precision
whatever the model's type, so one seed gives the same noise in both. Each whole number `stream` gives an
independent sequence.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float32, PRNGKeyArray, UInt32

from jaxcausal_kernels import loops

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_ANGLE_BITS = 12


def seeds(key: PRNGKeyArray, count: int) -> UInt32[Array, "count 2"]:
    words = jax.random.key_data(key)
    pairs = _threefry(words[:2], words[-1], jnp.arange(count, dtype=jnp.uint32))
    return jnp.stack(pairs, axis=-1)


def uniforms(seed: UInt32[Array, " 2"], stream: ArrayLike, *shape: int) -> Float32[Array, "*shape"]:
    """Numbers strictly between 0 and 1."""
    return _leading_bits(_words(seed, stream, math.prod(shape)), 23).reshape(shape)


def normals(
    seed: UInt32[Array, " 2"], stream: ArrayLike, rows: int, count: int
) -> Float32[Array, "rows count"]:
    """Standard normals, two from each word (Box and Muller 1958).

    The radius has 20 bits, so no draw exceeds 5.4 in size. A true normal does so once in 15 million.
    """
    words = _words(seed, stream, -(-rows // 2) * count).reshape(-1, count)
    radius = jnp.sqrt(-2 * jnp.log(_leading_bits(words, 32 - _ANGLE_BITS)))

    def half(quarters: Array) -> Array:
        # An angle is a whole number that wraps round after a turn.
        angle = (words << 32 - _ANGLE_BITS) + (1 << 31 - _ANGLE_BITS) + (quarters << 30)
        distance = jnp.abs(lax.bitcast_convert_type(angle, jnp.int32).astype(jnp.float32))
        return radius * _sine(distance * (math.pi / 2**31) - math.pi / 2)

    return _in_halves(half)[:rows]


def _sine(angle: Array) -> Array:
    """Within a quarter of a turn of zero. XLA's own does not vectorise."""
    total = jnp.zeros_like(angle)
    for term in range(5, -1, -1):
        total = total * angle**2 + (-1) ** term / math.factorial(2 * term + 1)
    return total * angle


def _leading_bits(words: Array, bits: int) -> Array:
    return ((words >> 32 - bits).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-bits


def _words(seed: Array, stream: ArrayLike, count: int) -> UInt32[Array, " count"]:
    size, stream = -(-count // 2), jnp.asarray(stream).astype(jnp.uint32)
    return _in_halves(lambda i: _threefry(seed, stream, i * size + lax.iota(jnp.uint32, size))[0])[:count]


def _in_halves(half: Callable[[Array], Array]) -> Array:
    """Join `half(0)` and `half(1)` by a loop. Outside one, XLA would compute them again for each use."""
    like = jax.eval_shape(half, jnp.uint32(0))
    size, blank = len(like), jnp.zeros((2 * len(like), *like.shape[1:]), like.dtype)

    def fill(i: Array, joined: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(joined, half(i), i * size, 0)

    return loops.for_range(0, 2, fill, blank)


@jax.jit
def _threefry(seed: Array, left: Array, right: Array) -> tuple[Array, Array]:
    words = seed[0], seed[1], seed[0] ^ seed[1] ^ 0x1BD11BDA
    left, right = left + words[0], right + words[1]
    for block in range(1, 6):
        for turn in _ROTATIONS[(block - 1) % 2]:
            left = left + right
            right = ((right << turn) | (right >> (32 - turn))) ^ left
        left, right = left + words[block % 3], right + (words[(block + 1) % 3] + block)
    return left, right
