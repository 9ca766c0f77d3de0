"""Order statistics of many draws."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def tail_values(
    draws: Float[Array, "draw *shape"], depth: Int[Array, ""]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """The `depth`-th smallest and `depth`-th largest draws, counting from one."""
    ordered = jnp.sort(draws, axis=0)
    return ordered[depth - 1], ordered[len(draws) - depth]
