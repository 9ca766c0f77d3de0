"""A long series as stretches of equal length, between which a pass can change its form."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

_LONGEST_WHOLE = 128  # Up to here a second form of the passes saves less than it takes to compile.


class Stretches(NamedTuple):
    times: int
    number: int = 1

    @classmethod
    def of(cls, times: int, flat: int) -> "Stretches":
        """Each is long enough to repay solving for `flat` states at its end."""
        length = max(2 * math.isqrt(times), 2 * flat)
        return cls(times, 1 if times <= _LONGEST_WHOLE else max(times // length, 1))

    def split(self, inputs: PyTree) -> PyTree:
        """Time as (stretch, time), padded with zeros. What holds at all times does so on both axes."""

        def one(leaf: jax.Array) -> jax.Array:
            if len(leaf) < self.times:
                return leaf[None]
            padded = jnp.pad(leaf, [(0, -self.times % self.number)] + [(0, 0)] * (leaf.ndim - 1))
            return padded.reshape(self.number, len(padded) // self.number, *leaf.shape[1:])

        return jax.tree.map(one, inputs)

    def join(self, results: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[: self.times], results)
