"""The tuned forms of loops, and every use of JAX's internals. Only `loops.door` imports this package.

Its modules import each internal by name, so that a JAX which lacks one fails here and not within a fit.
"""

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_all, unvmap_any, unvmap_max

from jaxcausal_kernels.compiler.executables import deserialise, reset_compilation_cache, serialise
from jaxcausal_kernels.compiler.fingerprints import fingerprint
from jaxcausal_kernels.compiler.jaxprs import calls_batched_lapack, unbatched
from jaxcausal_kernels.compiler.primitive import call
from jaxcausal_kernels.platforms import IS_UNSEEN_JAX

__all__ = [
    "call",
    "calls_batched_lapack",
    "deserialise",
    "fingerprint",
    "reset_compilation_cache",
    "serialise",
    "unbatched",
    "unvmap_all",
    "unvmap_any",
    "unvmap_max",
]


def _try_every_rule() -> None:
    """An internal may also keep its name and change its meaning."""

    def total(rate: jax.Array) -> jax.Array:
        return jax.lax.scan(lambda x, _: (jnp.sin(rate * x), x), rate, length=3)[1].sum()

    def settled(rate: jax.Array) -> jax.Array:
        return jax.lax.while_loop(lambda x: x < 1, lambda x: jax.lax.cond(x > 0, jnp.exp, jnp.cos, x), rate)

    def both(rate: jax.Array) -> jax.Array:
        return jax.grad(lambda x: call(total, [x]))(rate) + call(settled, [rate])

    jax.jit(jax.vmap(both)).lower(jax.ShapeDtypeStruct((2,), jnp.float32))
    fingerprint(both, jax.ShapeDtypeStruct((), jnp.float32))


if IS_UNSEEN_JAX:
    _try_every_rule()
