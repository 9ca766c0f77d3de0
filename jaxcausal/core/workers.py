"""Where chunks run: on this process's threads or on a Dask cluster, under the caller's JAX settings."""

import contextlib
import contextvars
import itertools
import os
import pickle
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent import futures
from functools import cache, partial
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from jaxcausal.core.types import DaskClient
from jaxcausal.core.waiting import is_watched
from jaxcausal.version import __version__
from jaxcausal_kernels import loops
from jaxcausal_kernels.platforms import assumed_platform

Task = TypeVar("Task")
# `submit(name, *arguments)` calls that method of a job on some worker.
Submit = Callable[..., futures.Future]

# The settings that change results. Each has a context manager, `jax.NAME(value)`.
_CARRIED = (
    "enable_x64",
    "default_prng_impl",
    "threefry_partitionable",
    "default_matmul_precision",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "debug_nans",
)
# These do too, but can be set only for a whole process.
_COMPARED = ("jax_random_seed_offset", "jax_high_dynamic_range_gumbel")
# Tasks in flight: enough for a large cluster, yet few results wait in memory.
_CLUSTER_WINDOW = 1024
_JOBS_KEPT = 4  # On a worker, with their compiled programs.
_QUIET_SECONDS = 2.0  # Shorter work shows no progress unless asked to.
_LAPACK_USES_THE_POOL = jax.__version_info__ <= (0, 11, 0)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count(trace: Callable[[], jax.stages.Traced] | None = None) -> int:
    """How many threads may run this program at once, or any program. It is traced only if that can matter.

    Up to JAX 0.11.0, a batched LAPACK call blocks a thread of XLA's pool until others have done its parts, so
    a call on every thread would deadlock. Such calls spread over the cores by themselves.
    """
    if not _LAPACK_USES_THE_POOL:
        return core_count()
    is_safe = trace and (internals := loops.compiler()) and not internals.calls_batched_lapack(trace())
    return core_count() if is_safe else max(core_count() // 2, 1)


def setting(name: str) -> Any:
    """One of JAX's, as this thread sees it."""
    return getattr(jax.config, f"jax_{name}")


def current_settings() -> dict[str, Any]:
    return {name: setting(name) for name in _CARRIED} | {"plain": loops.is_plain()}


@contextlib.contextmanager
def applied(settings: dict[str, Any]) -> Iterator[None]:
    """A scoped setting reaches neither another thread nor another process by itself."""
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(getattr(loops if name == "plain" else jax, name)(value))
        yield


def as_on_this_thread(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` with this thread's settings and context variables, wherever it is called."""
    settings, device, platform = current_settings(), setting("default_device"), assumed_platform.value
    context = contextvars.copy_context()

    def call(*arguments: Any) -> Any:
        with applied(settings), jax.default_device(device), assumed_platform(platform):
            return context.copy().run(function, *arguments)

    return call


def map_on_cores(
    function: Callable[[Task], Any], tasks: Sequence[Task], threads: int | None = None
) -> Generator[tuple[Task, Any]]:
    """Each task with its result, as they finish. The first goes alone, as it may have programs to compile."""
    yield from ((task, function(task)) for task in tasks[:1])
    threads = threads or thread_count()
    function = as_on_this_thread(function)
    with _thread_pool(threads, uses_blas="scipy.linalg" in sys.modules) as pool:
        yield from as_finished(tasks[1:], partial(pool.submit, function), 2 * threads)


@contextlib.contextmanager
def start(build: Callable[[], Any], executor: DaskClient | None) -> Iterator[tuple[Submit, int]]:
    """Have `build()` make a job wherever it is to run. Yields how to call it, and how many calls at once.

    A job's `threads` says how many of its calls may run at once in one process.
    """
    if executor is None:
        job = build()
        call = as_on_this_thread(lambda name, *arguments: getattr(job, name)(*arguments))
        with _thread_pool(job.threads) as pool:
            yield (lambda name, *arguments: pool.submit(call, name, *arguments)), 2 * job.threads
    elif hasattr(executor, "get_executor"):
        yield _ship(build, executor), _CLUSTER_WINDOW
    else:
        raise TypeError(f"executor must be a dask.distributed.Client, got {type(executor).__name__}.")


def as_finished(
    tasks: Iterable[Task], submit: Callable[[Task], futures.Future], window: int
) -> Iterator[tuple[Task, Any]]:
    waiting = iter(tasks)
    running: dict[futures.Future, Task] = {}
    try:
        while True:
            running |= {submit(task): task for task in itertools.islice(waiting, window - len(running))}
            if not running:
                return
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def progress_bar(total: int, unit: str, shown: bool | None, done: int = 0) -> Any:
    """By default it shows on a terminal or in a notebook, once the work has proved long."""
    from tqdm import tqdm

    hidden, delay = (not is_watched(), _QUIET_SECONDS) if shown is None else (not shown, 0)
    return tqdm(total=total, initial=done, unit=f" {unit}", disable=hidden, delay=delay, smoothing=0.05)


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX calls this library's LAPACK, which must be loaded to be found.

    return ThreadpoolController()


@contextlib.contextmanager
def _thread_pool(workers: int, *, uses_blas: bool = True) -> Iterator[futures.ThreadPoolExecutor]:
    """Threads that have the cores to themselves: BLAS's own would spin beside them and halve their speed."""
    pool = futures.ThreadPoolExecutor(workers)
    with _blas().limit(limits=1, user_api="blas") if workers > 1 and uses_blas else contextlib.nullcontext():
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)


def _environment() -> dict[str, Any]:
    """What a worker must share with its client."""
    options = {name: getattr(jax.config, name, None) for name in _COMPARED}
    return {"jaxcausal": __version__, "JAX": jax.__version__, **options}


def _ship(build: Callable[[], Any], client: Any) -> Submit:
    """Send the job once, as a task that the others depend on. The scheduler can redo it for a new worker."""
    import cloudpickle

    token, settings, expected = uuid.uuid4().hex, current_settings(), _environment()

    def run(shipped: bytes, name: str, arguments: bytes) -> Any:
        # Defined here, it travels as code, and so can refuse a release that lacks this module.
        try:
            from jaxcausal.core import workers

            found = workers._environment()
        except ImportError:
            found = {}
        for what, value in expected.items():
            if found.get(what) != value:
                raise RuntimeError(
                    f"A worker has {what} {found.get(what, 'missing or older')}, but this process has "
                    f"{value}, so their results could differ. Install and set up every worker alike."
                )
        return workers._call_on_worker(token, settings, shipped, name, arguments)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shipped = client.submit(bytes, cloudpickle.dumps(build), key=f"jaxcausal-job-{token}")
    cluster = client.get_executor(pure=False)
    return lambda name, *arguments: cluster.submit(run, shipped, name, cloudpickle.dumps(arguments))


_jobs: dict[str, tuple[Any, threading.Semaphore]] = {}
_building = threading.Lock()


def _call_on_worker(token: str, settings: dict[str, Any], shipped: bytes, name: str, arguments: bytes) -> Any:
    # The bytes come from the user's own client, as every Dask task does. Unpickled outside the settings, a
    # float64 array would silently become float32.
    with applied(settings):
        with _building:
            if token not in _jobs:
                for old in list(_jobs)[: 1 - _JOBS_KEPT]:
                    del _jobs[old]
                job = pickle.loads(shipped)()
                _jobs[token] = job, threading.Semaphore(job.threads)
            job, turns = _jobs[token]
        with turns:
            return getattr(job, name)(*pickle.loads(arguments))
