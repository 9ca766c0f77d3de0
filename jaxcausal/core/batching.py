"""Many fits at once, by the fastest route on the hardware.

Under `vmap` the fits are lanes that run in lockstep, which suits accelerators. A CPU does as well or better
with one fit after another and a thread a core.
"""

import contextlib
import math
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray, PyTree

from jaxcausal.core import chunks, workers
from jaxcausal.core.chunks import Function, Mapper, Route, resolve_route
from jaxcausal.core.memory import memory_budget
from jaxcausal.core.method import FitType, Method
from jaxcausal.core.panel import Panel
from jaxcausal.core.types import DaskClient
from jaxcausal_kernels import loops
from jaxcausal_kernels.platforms import Target, default_platform, usable_devices

# A loop's chunks have one size whatever the batch's, so that a new batch size compiles nothing.
_LOOP_CHUNK = 8
_CHUNK_BYTES = 2**25  # Of a loop's input.
# Memory grows with each fit until a call returns, so large shared data get short calls.
_TASK_CELLS = 2**19
_LEAST_TASKS = 8  # On a cluster.

_program = lru_cache(maxsize=64)(chunks.compile_chunk)


def fit_many(
    method: Method[FitType],
    panels: Panel,
    key: PRNGKeyArray,
    *,
    fields: str | Iterable[str] | None = None,
    route: Route = "auto",
    executor: DaskClient | None = None,
    progress: bool | None = None,
) -> FitType:
    """Fit a batch of panels, by the route and in the chunks that suit the hardware.

    Args:
        method: Any method.
        panels: One panel whose leaves are stacked on a first axis.
        key: Panel `i` gets `jax.random.split(key, n)[i]`.
        fields: The only ones to compute, such as "effect.overall" or "params.rank". The others are None, but
            for `status` and `culprit`.
        route: Force the CPU's way ("loop") or an accelerator's ("vmap").
        executor: A `dask.distributed.Client` to compute the fits on.
        progress: Whether to show a progress bar. By default only on a terminal, and for long work.

    Returns:
        The fits, stacked likewise.

    Example:
        >>> panels = jc.stack([panel, panel, panel])
        >>> jc.fit_many(method, panels, key).effect.overall.value.shape
        (3,)
    """
    if not isinstance(panels, Panel) or panels.outcome.ndim != 3:
        raise ValueError(
            "panels must be one Panel whose outcome has shape (batch, time, unit). "
            "Make one from a list with jc.stack(panels)."
        )
    keys = jax.random.split(key, len(panels.outcome))
    paths = None if fields is None else tuple(sorted([fields] if isinstance(fields, str) else fields))
    return map_batch(
        _fitter(paths), method, (panels, keys), route=route, executor=executor, progress=progress
    )


@lru_cache(maxsize=64)
def _fitter(paths: tuple[str, ...] | None) -> Function:
    """One function for the same fields, so that it is compiled once."""
    return _fit_one if paths is None else partial(_fit_fields, paths)


def _fit_one(method: Method[FitType], item: tuple[Panel, PRNGKeyArray]) -> FitType:
    return method.fit(*item)


def _fit_fields(paths: tuple[str, ...], method: Method[FitType], item: tuple[Panel, PRNGKeyArray]) -> FitType:
    """The compiler drops the work behind what is not returned."""
    fit = method.fit(*item)
    leaves, structure = jax.tree.flatten_with_path(fit)
    paths = tuple(x for path in paths for x in fit._derived.get(path.partition(".")[0], (path,)))
    names = [jax.tree_util.keystr(path, simple=True, separator=".") + "." for path, _ in leaves]
    for path in paths:
        if not any(name.startswith(f"{path}.") for name in names):
            known = dict.fromkeys(
                ".".join(name.split(".")[:2]).strip(".") for name in names if name[0] != "_"
            )
            raise ValueError(f"fields names {path!r}, which this fit lacks. It has {', '.join(known)}.")
    wanted = tuple(f"{path}." for path in (*paths, "status", "culprit"))
    kept = [leaf if name.startswith(wanted) else None for name, (_, leaf) in zip(names, leaves, strict=True)]
    return jax.tree.unflatten(structure, kept)


def map_batch(
    function: Function,
    shared: PyTree,
    items: PyTree,
    *,
    route: Route = "auto",
    executor: DaskClient | None = None,
    progress: bool | None = None,
) -> PyTree:
    """`function(shared, item)` for each item along the first axis, stacked.

    Compiled code is kept for each `function` object, so pass one defined at module level.
    """
    resolve_route(route)
    leaves = jax.tree.leaves(items)
    count = len(leaves[0])
    if not count or any(leaf.shape[:1] != (count,) for leaf in leaves):
        raise ValueError(f"Every leaf of a batch needs the same first axis, got {[x.shape for x in leaves]}.")
    if loops.is_traced(shared, items):
        if executor is not None:
            raise ValueError("executor cannot be used under jit, vmap or grad. Move this call outside them.")
        return loops.on_any_mesh(partial(_map_traced, function, route))(shared, items)
    # Sound fits hold NaN where they have no value.
    with jax.set_mesh(None), jax.debug_nans(False), jax.default_device(_committed_device(shared, items)):
        return _map_in_chunks(function, shared, items, route, executor, progress)


def _committed_device(*values: PyTree) -> Any:
    """As in JAX, arrays that were put on one device are worked on there."""
    arrays = [x for x in jax.tree.leaves(values) if isinstance(x, jax.Array) and x.committed]
    devices = set().union(*(x.devices() for x in arrays))
    return devices.pop() if len(devices) == 1 else workers.setting("default_device")


def _map_traced(function: Function, route: Route, shared: PyTree, items: PyTree) -> PyTree:
    if route == "loop":
        return lax.map(partial(function, shared), items)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), jax.eval_shape(lambda: shared))
    count = len(jax.tree.leaves(items)[0])
    width = partial(_traced_width, function, shapes, loops.first_shapes(items), count, route)
    return loops.map_in_lanes(partial(function, shared), items, width=width)


def _map_in_chunks(
    function: Function,
    shared: PyTree,
    items: PyTree,
    route: Route,
    executor: DaskClient | None,
    progress: bool | None,
) -> PyTree:
    """A device holds one chunk at a time. The whole input and result may be larger than its memory."""
    shared = jax.tree.map(lambda x: _on_host(x) if _is_spread(x) else x, shared)
    items = jax.tree.map(_ready_to_cut, items)
    count, item = len(jax.tree.leaves(items)[0]), loops.first_shapes(items)
    shapes, structure = jax.tree.flatten(jax.jit(function).eval_shape(shared, item))
    gathered = [_aligned((count, *x.shape), x.dtype) for x in shapes]
    build = partial(
        _Job, function, shared, item, count if executor is None else -(-count // _LEAST_TASKS), route
    )
    with (
        workers.start(build, executor) as (submit, window),
        workers.progress_bar(count, "fits", progress) as bar,
    ):
        size = submit("task_size").result()

        def send(start: int) -> Any:
            stop = min(start + size, count)
            if executor is None:  # In this process, the results are written in place.
                return submit("fill", gathered, items, start, stop)
            return submit("fill", None, chunks.cut(items, start, stop - start), 0, stop - start)

        for start, parts in workers.as_finished(range(0, count, size), send, window):
            if parts is not gathered:
                for everything, part in zip(gathered, parts, strict=True):
                    everything[start : start + size] = part
            bar.update(min(size, count - start))
    with jax.default_device(_home_for(sum(x.nbytes for x in gathered))):
        return jax.device_put(jax.tree.unflatten(structure, gathered), may_alias=True)


def _home_for(size: int) -> Any:
    """A result of too many bytes for an accelerator stays in the host's memory, if JAX may use that."""
    if default_platform() != "cpu" and size > memory_budget() / 2:
        with contextlib.suppress(RuntimeError):
            return jax.local_devices(backend="cpu")[0]
    return workers.setting("default_device")


class _Job(Mapper):
    """About `count` items, by the route and in the chunks that suit the machine on which this is built."""

    def __init__(self, function: Function, shared: PyTree, item: PyTree, count: int, route: Route):
        self.count, self.route, devices = count, resolve_route(route), tuple(usable_devices())
        item_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(item))
        each = _rounded_up(-(-count // len(devices)))
        if self.route == "vmap":
            width = min(each, chunks.most_lanes())
        else:
            width = min(_LOOP_CHUNK, max(_CHUNK_BYTES // max(item_bytes, 1), 1))
            width = min(width, each) if len(devices) > 1 else width
        program = _program(function, self.route, devices if len(devices) > 1 else ())
        super().__init__(program, shared, item, width, len(devices))
        if self.route == "vmap":
            self.narrow_to(None)

    def task_size(self) -> int:
        """A loop's idle places cost nothing, so a small batch is spread over the threads."""
        if self.route != "loop" or self.devices > 1:
            return self.width * self.devices
        cells = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(self.shared))
        return min(self.width, -(-self.count // self.threads), max(_TASK_CELLS // max(cells, 1), 1))


def _rounded_up(count: int) -> int:
    """A power of two, so that nearby sizes share a program. Past a thousand, padding is held to a quarter."""
    step = 1 << (count - 1).bit_length() - (3 if count > 1024 else 0)
    return -(-count // step) * step


def _traced_width(
    function: Callable[..., Any], shared: PyTree, item: PyTree, count: int, route: Route, target: Target
) -> int:
    """The lanes of a batch inside a caller's program. Measuring their memory compiles them once more."""
    if target.platform == "cpu":
        return 1 if route == "auto" else max(chunks.CPU_LANES // target.lanes, 1)
    if target.platform != usable_devices()[0].platform:  # For a device elsewhere, whose memory is unknown.
        return count
    mapper = Mapper(
        _program(function, "vmap", ()), shared, item, min(count * target.lanes, chunks.most_lanes())
    )
    mapper.narrow_to(None)
    return max(mapper.width // target.lanes, 1)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that XLA on a CPU can adopt without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def _is_spread(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and len(leaf.devices()) > 1


def _on_host(leaf: Any) -> Any:
    """On a CPU this is a view, whose slices reach XLA without a copy. NumPy has no type for random keys."""
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        bits: Any = np.asarray(jax.random.key_data(leaf))
        return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(leaf))
    return np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))


def _ready_to_cut(leaf: Any) -> Any:
    """An array that is already on the only accelerator in use is cut there."""
    is_in_place = (
        isinstance(leaf, jax.Array) and leaf.devices() == {*usable_devices()} and not _is_spread(leaf)
    )
    return leaf if is_in_place and default_platform() != "cpu" else _on_host(leaf)
