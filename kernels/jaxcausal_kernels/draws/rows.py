"""Draws over a grid that stay the same when the grid grows."""

from collections.abc import Callable

import jax
from jaxtyping import Array, PRNGKeyArray


def by_row(draw: Callable[[PRNGKeyArray], Array], key: PRNGKeyArray, rows: int) -> Array:
    """`draw` with a key for each row.

    JAX numbers an array's draws in row-major order, so only its first axis can grow without changing them.
    Here the second can too.
    """
    return jax.vmap(draw)(jax.random.split(key, rows))
