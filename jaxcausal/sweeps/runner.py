"""A sweep's chunks, computed on the hardware of the process that builds this: the client or a worker."""

import math
import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxcausal.core import chunks
from jaxcausal.core.chunks import Mapper, Route
from jaxcausal.sweeps.plan import Inputs, Plan
from jaxcausal_kernels.platforms import default_platform, usable_devices

# A chunk is what a killed run loses, a task for a cluster, and a step of the progress bar.
_FEWEST_CPU_CHUNKS, _MOST_CHUNKS = 8, 1000
# A loop's idle places cost nothing, but the first device's fill first.
_LOOP_WIDTH, _SHARDED_LOOP_WIDTH = 64, 8
_NEAR_WIDTH = 4  # An accelerator's lanes may be off by this factor, to spare compiling.


class _Compiled:
    """A chunk's program, for every function with one fingerprint. Any new trace is of the latest."""

    function: Callable[..., Any]

    def __init__(self, route: Route, devices: tuple[Any, ...], *_: Any):
        self.program = chunks.compile_chunk(lambda *arguments: self.function(*arguments), route, devices)
        self.width = 0


_kept = lru_cache(maxsize=32)(_Compiled)


class Runner:
    """Holds one compiled program for each structural grid point.

    `chunk_size` is the user's or a folder's, if any. Otherwise a program gets `pieces` chunks, even if one
    would fit.
    """

    def __init__(self, plan: Plan, chunk_size: int | None, memory: float | None, pieces: int):
        self.plan, self.memory, self.route = plan, memory, chunks.resolve_route(plan.route)
        self._cells, self._given = math.prod(plan.shape) // len(plan.programs), chunk_size
        self._on_cpu = default_platform() == "cpu"
        self._wanted = chunk_size or -(-self._cells // max(pieces, _FEWEST_CPU_CHUNKS * self._on_cpu))
        self._mappers = list(map(self._mapper, range(len(plan.programs))))
        self.threads = min(mapper.threads for mapper in self._mappers)
        self._sized: set[int] = set()
        self._sizing = {mapper.program: threading.Lock() for mapper in self._mappers}

    def _mapper(self, program: int) -> Mapper:
        """On a CPU its width does not depend on the number of cells, so another number compiles nothing."""
        devices, found = tuple(usable_devices()), self.plan.fingerprints[program]
        is_known = found and found.closed
        compiled = (_kept if is_known else _Compiled)(self.route, devices, found and found.digest)
        compiled.function = self.plan.cell_function(program)
        width = min(-(-self._wanted // len(devices)), chunks.most_lanes())
        if self.route == "loop":
            compiled.width = _LOOP_WIDTH if len(devices) == 1 else _SHARDED_LOOP_WIDTH
        elif self._on_cpu:
            compiled.width = width if self._given else chunks.CPU_LANES
        elif not width / _NEAR_WIDTH <= compiled.width <= width * _NEAR_WIDTH:
            compiled.width = width
        return Mapper(compiled.program, *self.plan.example, compiled.width, len(devices))

    def _sized_mapper(self, program: int) -> Mapper:
        with self._sizing[(mapper := self._mappers[program]).program]:
            if program not in self._sized:
                mapper.narrow_to(self.memory)
                self._sized.add(program)
        return mapper

    def layout(self) -> dict[str, Any]:
        """The size of a chunk, and what about this machine can change results by rounding."""
        size = self._given
        if not size:
            in_lanes = self.route == "vmap"
            mappers = map(self._sized_mapper, range(len(self._mappers))) if in_lanes else self._mappers
            at_once = min(mapper.width * mapper.devices for mapper in mappers)
            size = at_once * max(self._cells // (_MOST_CHUNKS * at_once), 1)
            size = size if in_lanes else min(size, self._wanted)
        return {"chunk_size": size, "setting": [jax.__version__, default_platform(), self.route]}

    def compute(self, programs: np.ndarray, inputs: Inputs) -> list[np.ndarray]:
        """An earlier stage's chunk may span several of today's programs."""
        groups = [np.flatnonzero(programs == program) for program in np.unique(programs)]
        found = [
            self._sized_mapper(programs[x[0]]).fill(
                None, jax.tree.map(lambda leaf, x=x: leaf[x], inputs), 0, len(x)
            )
            for x in groups
        ]
        order = np.argsort(np.concatenate(groups))
        return [np.concatenate(parts)[order] for parts in zip(*found, strict=True)]
