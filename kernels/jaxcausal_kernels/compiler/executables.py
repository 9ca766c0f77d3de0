"""Compiled programs as bytes, and back."""

from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.experimental.serialize_executable import deserialize_and_load, serialize

reset_compilation_cache = reset_cache


def serialise(executable: Any) -> tuple[bytes, Any, Any] | None:
    """What `deserialise` needs, or None if XLA cannot store this program."""
    try:
        code, arguments, results = serialize(executable)
    except (ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        return None
    # Equinox's modules can be pickled, but not their tree structures.
    return code, arguments, jax.tree.unflatten(results, range(results.num_leaves))


def deserialise(code: bytes, arguments: Any, results: Any, device: Any) -> Any:
    structure = jax.tree.structure(results)
    return deserialize_and_load(code, arguments, structure, backend=device.client, execution_devices=[device])
