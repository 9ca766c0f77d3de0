"""Chunks computed in this process, on its threads or devices, or as a task on a cluster's worker."""

import functools
import pickle
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxcausal import batching
from jaxcausal.sweeps.plan import Plan
from jaxcausal_kernels import loops


class Runner:
    """Holds one compiled program for each structural grid point."""

    def __init__(self, plan: Plan):
        self.plan = plan
        self.devices = jax.local_devices()
        self.width = -(-plan.chunk_size // len(self.devices))
        with jax.enable_x64(plan.x64):
            functions = [plan.cell_function(program) for program in range(len(plan.programs))]
            cells = plan.inputs(np.arange(1))
            self.threads = 1
            if plan.route == "loop" and len(self.devices) == 1:
                self.threads = min(
                    batching.thread_count(function, plan.key_data, cells) for function in functions
                )
        self._programs = [self._compile(function) for function in functions]
        self._turns = threading.Semaphore(self.threads)

    def _compile(self, function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
        def on_device(key_data: Any, cells: Any, length: Any) -> Any:
            return batching.map_chunk(function, self.plan.route, key_data, cells, length)

        if len(self.devices) == 1:
            return loops.program(on_device)

        def on_shard(key_data: Any, cells: Any, length: Any) -> Any:
            own = jnp.clip(length - jax.lax.axis_index("cells") * self.width, 0, self.width)
            return on_device(key_data, cells, own)

        split, whole = PartitionSpec("cells"), PartitionSpec()
        mesh = Mesh(np.array(self.devices), ("cells",))
        return loops.program(
            jax.shard_map(
                on_shard, mesh=mesh, in_specs=(whole, split, whole), out_specs=split, check_vma=False
            )
        )

    def __call__(self, program: int, cells: np.ndarray) -> list[np.ndarray]:
        padded = np.pad(cells, (0, self.width * len(self.devices) - len(cells)), mode="edge")
        with self._turns, jax.enable_x64(self.plan.x64):
            output = self._programs[program](self.plan.key_data, self.plan.inputs(padded), len(cells))
            return [np.asarray(leaf)[: len(cells)] for leaf in jax.tree.leaves(output)]


_building = threading.Lock()


@functools.lru_cache(maxsize=4)
def _runner(shipped_plan: bytes) -> Runner:
    # The plan comes from the user's own client, as every Dask task does.
    return Runner(pickle.loads(shipped_plan))


def run_on_worker(shipped_plan: bytes, program: int, cells: np.ndarray) -> list[np.ndarray]:
    """Each task carries the plan, so a new or restarted worker needs nothing else. It compiles once."""
    with _building:
        runner = _runner(shipped_plan)
    return runner(program, cells)
