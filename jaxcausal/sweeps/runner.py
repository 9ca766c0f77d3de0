"""A sweep's chunks, computed on the hardware of the process that builds this: the client or a worker."""

import threading

import jax
import numpy as np

from jaxcausal.core import chunks
from jaxcausal.sweeps.identity import PROBES
from jaxcausal.sweeps.plan import Plan
from jaxcausal_kernels.platforms import default_platform, usable_devices

# A chunk is what a killed run loses, a task for a cluster, and a step of the progress bar.
_CPU_CHUNK = 64
_FEWEST_CHUNKS, _MOST_CHUNKS = 8, 1000


class Runner:
    """Holds one compiled program for each structural grid point.

    `chunk_size` is the user's or a folder's, if any. `divided` asks for several chunks even if one would fit.
    """

    def __init__(self, plan: Plan, chunk_size: int | None, memory: float | None, divided: bool):
        self.plan, self.memory, self.route = plan, memory, chunks.resolve_route(plan.route)
        cells, devices = plan.cells_per_program, usable_devices()
        self._on_cpu = default_platform() == "cpu"
        self._given = chunk_size and min(chunk_size, cells)
        self._wanted = self._given or -(-cells // (_FEWEST_CHUNKS if divided or self._on_cpu else 1))
        # Spare lanes let a folder's probes ride along with a chunk.
        self._spare = PROBES if divided and not self._on_cpu else 0
        most = chunks.most_lanes() if self.route == "vmap" else _CPU_CHUNK
        width = min(-(-(self._wanted + self._spare) // len(devices)), most)

        def mapper(index: int) -> chunks.Mapper:
            program = chunks.compile_chunk(plan.cell_function(index), self.route, devices)
            return chunks.Mapper(program, *plan.example(index), width, len(devices))

        self._mappers = list(map(mapper, range(len(plan.programs))))
        self.threads = min(mapper.threads for mapper in self._mappers)
        self._sized: set[int] = set()
        self._sizing = threading.Lock()

    def _mapper(self, program: int) -> chunks.Mapper:
        with self._sizing:
            if program not in self._sized:
                self._mappers[program].narrow_to(self.memory)
                self._sized.add(program)
        return self._mappers[program]

    def layout(self) -> tuple[int, list[str]]:
        """The size of a chunk, and what about this machine can change results by rounding."""
        size = self._given
        if not size:
            mappers = map(self._mapper, range(len(self._mappers)))
            at_once = min(mapper.width * mapper.devices for mapper in mappers)
            turns = self.plan.cells_per_program // (_MOST_CHUNKS * at_once)
            size = min(max(at_once * max(turns, 1) - self._spare, 1), self._wanted)
        return size, [jax.__version__, default_platform(), self.route]

    def compute(self, program: int, cells: np.ndarray) -> list[np.ndarray]:
        return self._mapper(program).fill(None, self.plan.inputs(cells), 0, len(cells))
