"""Counts and seeds as a user gives them, refused in words that suit both Python and the command line."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxcausal.core import workers
from jaxcausal.core.errors import DataError, option
from jaxcausal.core.method import check_count

MAX_SEED = 2**63 - 1


def whole_number(name: str, value: Any, least: int = 1, most: int = 2**31 - 1) -> int:
    """`name` is what the message calls it."""
    try:
        count = check_count(name, value, least)
    except ValueError as error:
        raise DataError(str(error)) from None
    if count > most:
        raise DataError(f"{name} must be at most {most:,}; got {value!r}.")
    return count


def counts(**given: Any) -> dict[str, Any]:
    """Each option as a plain integer, or None where it is left to its default."""
    return {name: None if x is None else whole_number(option(name), x) for name, x in given.items()}


def key_of(seed: Any) -> PRNGKeyArray:
    """Call within `double_precision`, outside which JAX drops a seed's upper half."""
    seed = whole_number(option("seed"), seed, 0, MAX_SEED)
    if workers.setting("default_prng_impl") != "threefry2x32" or workers.setting("random_seed_offset"):
        return jax.random.key(seed)
    words: Any = np.array(divmod(seed, 2**32), np.uint32)
    return jax.random.wrap_key_data(words)  # The same, with no compiling.
