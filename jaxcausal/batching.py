"""Many fits at once, by the fastest route on the hardware.

A vmapped optimiser runs in lockstep with its slowest member and a vmapped `cond` runs both branches. That
suits accelerators. A CPU does better with one fit after another and a thread a core.
"""

import contextlib
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache, partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core
from jaxtyping import Array, PRNGKeyArray, PyTree
from threadpoolctl import ThreadpoolController

from jaxcausal.method import FitType, Method, check_choice
from jaxcausal.panel import Panel
from jaxcausal_kernels import loops
from jaxcausal_kernels.indexing import store

Route = Literal["auto", "loop", "vmap"]

# Chunks have one size whatever the batch's, so that a new batch size compiles nothing.
_LOOP_CHUNK = 8
_VMAP_CHUNK = 256
_CHUNK_BYTES = 2**25  # Of input.
_DEVICE_CHUNK_BYTES = 2**27
_LAPACK = frozenset(
    [
        "cholesky",
        "eig",
        "eigh",
        "geqp3",
        "geqrf",
        "householder_product",
        "lu",
        "qr",
        "svd",
        "triangular_solve",
    ]
)


def fit_many(method: Method[FitType], panels: Panel, key: PRNGKeyArray, *, route: Route = "auto") -> FitType:
    """Fit a batch of panels, whose leaves are stacked on a first axis; so are the result's.

    Panel `i` gets `jax.random.split(key, n)[i]`. `route` forces the CPU's way ("loop") or an accelerator's
    ("vmap").
    """
    if not isinstance(panels, Panel) or panels.outcome.ndim != 3:
        raise ValueError(
            "panels must be one Panel whose outcome has shape (batch, time, unit). "
            "Stack a list with jax.tree.map(lambda *leaves: jnp.stack(leaves), *panels)."
        )
    keys = jax.random.split(key, len(panels.outcome))
    return map_batch(_fit_one, method, (panels, keys), route=route)


def _fit_one(method: Method[FitType], item: tuple[Panel, PRNGKeyArray]) -> FitType:
    return method.fit(*item)


def resolve_route(route: Route) -> Route:
    if check_choice("route", route, ("auto", "loop", "vmap")) != "auto":
        return route
    return "loop" if jax.default_backend() == "cpu" else "vmap"


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX calls this library's LAPACK, which must be loaded to be found.

    return ThreadpoolController()


@contextlib.contextmanager
def thread_pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    """Threads that have the cores to themselves: BLAS's own would spin beside them and halve their speed."""
    pool = ThreadPoolExecutor(workers)
    with _blas().limit(limits=1, user_api="blas") if workers > 1 else contextlib.nullcontext():
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


def thread_count(function: Callable[[Any, Any], Any], shared: PyTree, items: PyTree) -> int:
    """How many threads may run `function` at once.

    A batched LAPACK call blocks a thread of XLA's pool until others have done its parts, so a call on every
    thread would deadlock. Such calls spread over the cores by themselves.
    """
    item = jax.eval_shape(partial(_take, index=0), items)
    blocks = _calls_batched_lapack(_apply.trace(function, shared, item).jaxpr.jaxpr)
    return max(core_count() // 2, 1) if blocks else core_count()


@lru_cache(maxsize=1024)
def _calls_batched_lapack(jaxpr: core.Jaxpr) -> bool:
    return any(
        (equation.primitive.name in _LAPACK and math.prod(equation.invars[0].aval.shape[:-2]) > 1)  # type: ignore[attr-defined]
        or any(map(_calls_batched_lapack, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


@partial(jax.jit, static_argnums=0)
def _apply(function: Callable[[Any, Any], Any], shared: PyTree, item: PyTree) -> PyTree:
    return function(shared, item)


def map_batch(
    function: Callable[[Any, Any], Any], shared: PyTree, items: PyTree, *, route: Route = "auto"
) -> PyTree:
    """`function(shared, item)` for each item along the first axis, stacked.

    Compiled code is kept for each `function` object, so pass one defined at module level.
    """
    route = resolve_route(route)
    leaves = jax.tree.leaves(items)
    count = len(leaves[0])
    if not count or any(leaf.shape[:1] != (count,) for leaf in leaves):
        raise ValueError(f"Every leaf of a batch needs the same first axis, got {[x.shape for x in leaves]}.")
    if loops.is_traced(shared, items):
        size = None if route == "loop" else min(count, _VMAP_CHUNK)
        return lax.map(partial(function, shared), items, batch_size=size)

    budget = _CHUNK_BYTES if route == "loop" else _DEVICE_CHUNK_BYTES
    fits_in_memory = max(budget * count // max(sum(leaf.nbytes for leaf in leaves), 1), 1)
    if route == "loop":
        size, workers = min(_LOOP_CHUNK, fits_in_memory), thread_count(function, shared, items)
        used = min(size, -(-count // workers))
    else:
        size = used = min(_VMAP_CHUNK, fits_in_memory, 1 << (count - 1).bit_length())
        workers = 1
    x64 = bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]

    item = jax.eval_shape(partial(_take, index=0), items)
    gathered = jax.tree.map(
        lambda x: _aligned((count, *x.shape), x.dtype), _apply.eval_shape(function, shared, item)
    )

    def run(start: int) -> None:
        with jax.enable_x64(x64):  # A scoped setting does not reach other threads by itself.
            length = min(used, count - start)
            chunk = jax.tree.map(partial(_cut, start=start, size=size), items)
            results = _run_chunk(function, route, shared, chunk, length)
        for everything, part in zip(jax.tree.leaves(gathered), jax.tree.leaves(results), strict=True):
            everything[start : start + length] = np.asarray(part)[:length]

    items = jax.tree.map(_viewed, jax.device_put(items))
    with thread_pool(workers) as pool:
        list(pool.map(run, range(0, count, used)))
    return jax.device_put(gathered, may_alias=True)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that XLA on a CPU can adopt without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _viewed(leaf: Array) -> Any:
    """On a CPU, NumPy's view of an array, whose slices reach XLA without a copy."""
    is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return leaf if is_key or jax.default_backend() != "cpu" else np.asarray(leaf)


def _cut(leaf: Any, start: int, size: int) -> Any:
    """`size` items from `start` on; the last one pads."""
    index = np.minimum(start + np.arange(size), len(leaf) - 1)
    if not isinstance(leaf, np.ndarray):
        return _take(leaf, index)
    return leaf[start : start + size] if start + size <= len(leaf) else leaf[index]


@jax.jit
def _take(items: PyTree, index: Array) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], items)


def map_chunk(
    function: Callable[..., Any], route: Route, shared: PyTree, chunk: PyTree, length: Array
) -> PyTree:
    """`function` on the first `length` items of a chunk; what follows them in the result is padding."""
    if route == "vmap":
        return jax.vmap(partial(function, shared))(chunk)

    def one(i: Array) -> PyTree:
        # Without the barrier XLA cuts the item out of the chunk again for each kind of use.
        return _apply(function, shared, lax.optimization_barrier(_take(chunk, i)))

    size = len(jax.tree.leaves(chunk)[0])
    blank = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), jax.eval_shape(one, length))

    return lax.fori_loop(0, length, lambda i, results: store(results, one(i), i), blank)


_run_chunk = loops.program(map_chunk, static_argnums=(0, 1))
