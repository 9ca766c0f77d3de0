"""Run the library's programs from memory, from the folder, or else by compiling them on another thread."""

import contextlib
import dataclasses
import gc
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent import futures
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxcausal.cache import folder, keys
from jaxcausal.core import workers
from jaxcausal.core.memory import require_room
from jaxcausal.core.waiting import waiting
from jaxcausal_kernels import loops, platforms

# The numbers of cells from which the compiler's levels 1 and 2 repay their time.
_WORTH_OPTIMISING = 5_000, 200_000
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
    foreign: dict[Any, Any] = dataclasses.field(default_factory=dict)  # Their names, within this block.

    def __call__(self, program: loops.Program, arguments: tuple[Any, ...]) -> Any:
        static = {index: arguments[index] for index in program.static}
        leaves, structure = jax.tree.flatten([None if i in static else x for i, x in enumerate(arguments)])
        level = min(self.optimisation, 1) if program.fast_compile else max(self.optimisation, self.least)
        options = platforms.compiler_options(platforms.default_platform(), level)
        context = self.environment, repr(options), self.variant
        name = program, context, structure, *static.values(), *map(keys.shape_and_type, leaves)

        def flat(*leaves: Any) -> Any:
            given = jax.tree.unflatten(structure, leaves)
            return program.__wrapped__(*(static.get(i, value) for i, value in enumerate(given)))

        key, function = None, jax.jit(flat)
        if (name := self.foreign.get(name, name)) not in _in_memory:
            try:
                outlines = [keys.outline(value, static=i in static) for i, value in enumerate(arguments)]
                key = keys.key_of(program, context, outlines)
            except keys.ForeignError:
                name = self.foreign.setdefault(name, (name, _fingerprint(function, leaves)))
        with _lock:
            executable = _in_memory.get(name)
        if executable is None:
            executable, result = _load(key, leaves) or self._build(function, leaves, options, key)
        else:
            result = executable(*leaves)
        with _lock:
            _in_memory[name] = executable
            _in_memory.move_to_end(name)
            if len(_in_memory) > _MOST_IN_MEMORY:
                _in_memory.popitem(last=False)
        return result

    def _build(
        self, function: Any, leaves: list[Any], options: dict[str, Any], key: str | None
    ) -> tuple[Any, Any]:
        is_kept = bool(key) and folder.is_wanted()
        with waiting("Compiling, once for data of about this size"):
            with _no_garbage_collection():
                made = _Executable(partial(_compile, function.lower(*leaves), options, is_kept))
            meanwhile, self.meanwhile = self.meanwhile, None
            if meanwhile:
                with loops.run_by(self):
                    meanwhile()
            result = made(*leaves)
        if key and is_kept:
            with contextlib.suppress(pickle.PicklingError):
                folder.write(key, pickle.dumps(made))
        return made, result


def _fingerprint(function: Callable[..., Any], leaves: list[Any]) -> object:
    """Code that is not ours may read anything, so it is traced again, and known by what it computes."""
    found = internals.fingerprint(function, *leaves)[0] if (internals := loops.compiler()) else None
    return found.digest if found and found.closed else object()


class _Executable:
    """One that another thread may still be making. `make()` gives it, and what `_deserialise` would need."""

    def __init__(self, make: Callable[[], tuple[Any, Any]]):
        pool = futures.ThreadPoolExecutor(1)  # So that this thread can do other work, and hear Ctrl-C.
        self._making = pool.submit(workers.as_on_this_thread(make))
        pool.shutdown(wait=False)
        self._has_room = False

    def __call__(self, *leaves: Any) -> Any:
        while not futures.wait([self._making], 0.2).done:  # Windows interrupts no endless wait.
            pass
        executable = self._making.result()[0]
        if not self._has_room:
            require_room(executable)
            self._has_room = True
        return executable(*leaves)

    def __reduce__(self) -> Any:
        if (stored := self._making.result()[1]) is None:
            raise pickle.PicklingError("XLA cannot store this program.")
        return _Executable, (partial(_deserialise, *stored),)


def _compile(lowered: Any, options: dict[str, Any], is_kept: bool) -> tuple[Any, Any]:
    """It is serialised at once, since a sort cannot be after it has run."""
    executable = lowered.compile(options or None)
    return executable, loops.compiler().serialise(executable) if is_kept and loops.compiler() else None


def _deserialise(*stored: Any) -> tuple[Any, None]:
    return loops.compiler().deserialise(*stored, platforms.usable_devices()[0]), None


def _load(key: str | None, leaves: list[Any]) -> tuple[Any, Any] | None:
    if not (content := key and folder.read(key)):
        return None
    try:
        executable = pickle.loads(content)
        if (
            b"lapack_" in content
        ):  # Its routines are found when one is first lowered. Without them XLA crashes.
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        # A program that came from JAX's own cache is stored without its code, which only running it shows.
        return executable, jax.block_until_ready(executable(*leaves))
    except Exception:
        return None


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
    cells: int, *, least: int = 0, variant: Any = None, meanwhile: Callable[[], Any] | None = None
) -> contextlib.AbstractContextManager[None]:
    """Within this block each `loops.program` is kept. Change no setting inside it.

    The data's number of `cells` sets the CPU compiler's level, from 0 to 2. A program without
    `fast_compile` gets `least` or more. `variant` stands for whatever else
    tracing reads. `meanwhile()` runs while the first program compiles, to get others ready.
    """
    if workers.setting("disable_jit"):
        return loops.run_by(None)
    level = int(np.searchsorted(_WORTH_OPTIMISING, cells))
    return loops.run_by(_Runner(level, least, variant, meanwhile, keys.environment()))
