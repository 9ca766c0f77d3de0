"""Run the library's programs from memory, from the folder, or else by compiling them on another thread."""

import contextlib
import contextvars
import dataclasses
import gc
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from jaxcausal.cache import folder, keys
from jaxcausal.core import workers
from jaxcausal.core.waiting import waiting
from jaxcausal_kernels.compiler import loops
from jaxcausal_kernels.compiler.call import assumed_platform
from jaxcausal_kernels.compiler.options import cpu_options

_MOST_IN_MEMORY = 64  # Each takes hundreds of the process's memory mappings.
_in_memory: OrderedDict[Any, Any] = OrderedDict()
_lock = threading.Lock()


@dataclasses.dataclass
class _Runner:
    optimisation: int
    least: int
    variant: Any
    meanwhile: Callable[[], Any] | None
    environment: str

    def __call__(self, program: loops.Program, arguments: tuple[Any, ...]) -> Any:
        static = {index: arguments[index] for index in program.static}
        leaves, structure = jax.tree.flatten([None if i in static else x for i, x in enumerate(arguments)])
        level = min(self.optimisation, 1) if program.is_hasty else max(self.optimisation, self.least)
        options = cpu_options(level) if jax.default_backend() == "cpu" else {}
        context = self.environment, repr(options), self.variant, assumed_platform.value
        name = program, context, structure, *static.values(), *map(keys.shape_and_type, leaves)
        with _lock:
            executable = _in_memory.get(name)
        if executable is None:
            try:
                outlines = [keys.outline(value, static=i in static) for i, value in enumerate(arguments)]
                key = keys.key_of(program, context, outlines)
            except keys.ForeignError:
                key = None

            def flat(*leaves: Any) -> Any:
                given = jax.tree.unflatten(structure, leaves)
                return program.__wrapped__(*(static.get(i, value) for i, value in enumerate(given)))

            meanwhile, self.meanwhile = self.meanwhile, None
            with loops.run_by(self):
                others = [_on_another_thread(meanwhile)] if meanwhile else []
            executable, result = _load(key, leaves) or _build(flat, leaves, options, key)
            _wait_for(*others)
        else:
            result = executable(*leaves)
        with _lock:
            _in_memory[name] = executable
            _in_memory.move_to_end(name)
            if len(_in_memory) > _MOST_IN_MEMORY:
                _in_memory.popitem(last=False)
        return result


def _load(key: str | None, leaves: list[Any]) -> tuple[Any, Any] | None:
    if not (content := key and folder.read(key)):
        return None
    loading = _on_another_thread(lambda: _from_bytes(content))
    if b"lapack_" in content:  # Its routines are found when one is first lowered. Without them XLA crashes.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
    _wait_for(loading)
    try:
        # A program that came from JAX's own cache is stored without its code, which only running it shows.
        return loading.result(), jax.block_until_ready(loading.result()(*leaves))
    except Exception:
        return None


def _build(
    function: Callable, leaves: list[Any], options: dict[str, Any], key: str | None
) -> tuple[Any, Any]:
    def compile_and_keep() -> Any:
        executable = lowered.compile(options or None)
        if key and folder.is_wanted():
            with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
                folder.write(key, _to_bytes(executable))
        return executable

    with waiting("Compiling, once for data of about this size"):
        with _no_garbage_collection():
            lowered = jax.jit(function).lower(*leaves)
        _wait_for(compiling := _on_another_thread(compile_and_keep))
    return compiling.result(), compiling.result()(*leaves)


def _on_another_thread(function: Callable[[], Any]) -> futures.Future:
    """So that this one can do other work, and hear Ctrl-C."""
    settings, device, pool = (
        workers.current_settings(),
        workers.setting("default_device"),
        futures.ThreadPoolExecutor(1),
    )

    def run() -> Any:
        with workers.applied(settings), jax.default_device(device):
            return function()

    task = pool.submit(contextvars.copy_context().run, run)
    pool.shutdown(wait=False)
    return task


def _wait_for(*tasks: futures.Future) -> None:
    while futures.wait(tasks, 0.2).not_done:  # Windows interrupts no endless wait.
        pass


def _to_bytes(executable: Any) -> bytes:
    """Equinox's modules can be pickled, but not their tree structures."""
    code, arguments, results = serialize_executable.serialize(executable)
    return pickle.dumps((code, arguments, jax.tree.unflatten(results, range(results.num_leaves))))


def _from_bytes(content: bytes) -> Any:
    code, arguments, results = pickle.loads(content)
    device = workers.setting("default_device")
    devices = [device] if isinstance(device, jax.Device) else jax.local_devices(backend=device)[:1]
    return serialize_executable.deserialize_and_load(
        code, arguments, jax.tree.structure(results), backend=devices[0].client, execution_devices=devices
    )


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Tracing makes many lasting objects, which the collector would scan again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def kept_programs(
    optimisation: int, *, least: int = 0, variant: Any = None, meanwhile: Callable[[], Any] | None = None
) -> contextlib.AbstractContextManager[None]:
    """Within this block each `loops.program` is kept. Change no setting inside it.

    `optimisation` is the CPU compiler's level, from 0 to 2, and a program that is not hasty gets `least` or
    more. `variant` stands for whatever else tracing reads. `meanwhile()` runs on another thread while the
    first program is loaded or made, to get others ready.
    """
    is_debugging = workers.setting("disable_jit") or workers.setting("debug_nans")
    return loops.run_by(
        None if is_debugging else _Runner(optimisation, least, variant, meanwhile, keys.environment())
    )
