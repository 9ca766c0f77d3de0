"""Random numbers that can be drawn inside a loop compiled whole.

This is JAX's own generator, Threefry (Salmon et al. 2011), written as plain integer arithmetic. On a CPU JAX
runs its rounds as a loop over whole arrays and discards half the bits, which takes several times as long.
Numbers have single precision whatever the model's type, so one seed gives the same noise in both.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float32, PRNGKeyArray, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def seeds(key: PRNGKeyArray, count: int) -> UInt32[Array, "count 2"]:
    words = jax.random.key_data(key)
    pairs = _threefry(words[:2], words[-1], jnp.arange(count, dtype=jnp.uint32))
    return jnp.stack(pairs, axis=-1)


def uniforms(seed: UInt32[Array, " 2"], stream: ArrayLike, count: int) -> Float32[Array, " count"]:
    """Numbers strictly between 0 and 1. Each whole number `stream` gives an independent sequence."""
    counters = jnp.arange(-(-count // 2), dtype=jnp.uint32)
    bits = jnp.concatenate(_threefry(seed, jnp.asarray(stream).astype(jnp.uint32), counters))[:count]
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def to_normal(uniform: Float32[Array, "*shape"]) -> Float32[Array, "*shape"]:
    return lax.erf_inv(2 * uniform - 1) * 2**0.5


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
