"""Run a plan: resume what is stored, compute the rest, and gather it."""

import contextlib
import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from tqdm import tqdm

from jaxcausal.batching import core_count, thread_pool
from jaxcausal.files import PathLike
from jaxcausal.method import check_count
from jaxcausal.sweeps import identity
from jaxcausal.sweeps.folder import Folder
from jaxcausal.sweeps.plan import Plan, chunk_size_for
from jaxcausal.sweeps.runner import Runner, run_on_worker
from jaxcausal.version import __version__

Leaves = list[np.ndarray]
Submit = Callable[[int, np.ndarray], "futures.Future[Leaves]"]
# Chunks in flight: enough for a large cluster, yet few results wait in memory.
_CLUSTER_WINDOW = 1024


def run(
    plan: Plan,
    output: PyTree,
    *,
    out: PathLike | None,
    executor: Any,
    chunk_size: int | None,
    memory: float,
    progress: bool | None,
) -> PyTree:
    """Every cell's output, with leading axes `plan.shape`."""
    chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size)
    if not memory > 0:
        raise ValueError(f"memory must be a positive number of bytes, such as 5e8; got {memory!r}.")
    folder = None if out is None else Folder(out)
    description, manifest = identity.describe(plan, output), folder and folder.manifest()
    if folder and manifest:
        _check_description(folder, manifest, description)
        chunk_size = manifest["chunk_size"]
    size = chunk_size or chunk_size_for(plan, output, memory, core_count() if plan.route == "loop" else 1)
    plan = dataclasses.replace(plan, chunk_size=min(size, plan.cells_per_program))
    values = [np.empty((math.prod(plan.shape), *leaf.shape), leaf.dtype) for leaf in jax.tree.leaves(output)]
    chunks = len(plan.programs) * plan.chunks_per_program

    with _workers(plan, executor) as (submit, window):
        if folder:
            probe = [_probe(plan, program, submit) for program in range(len(plan.programs))]
            extras = {
                "chunk_size": plan.chunk_size,
                "chunks": chunks,
                "probe": probe,
                "setting": identity.setting(plan),
                "written_by": __version__,
            }
            manifest = manifest or folder.claim(description | extras)
            _check_description(folder, manifest, description)
            same_setting = manifest["setting"] == extras["setting"]
            if not identity.same_results(manifest["probe"], probe, [x.dtype for x in values], same_setting):
                _refuse_unless_upgraded(folder, manifest)
            if manifest["chunk_size"] != plan.chunk_size:  # Another run claimed the folder meanwhile.
                return run(
                    plan,
                    output,
                    out=out,
                    executor=executor,
                    chunk_size=None,
                    memory=memory,
                    progress=progress,
                )

        def keep(cells: np.ndarray, leaves: Leaves) -> int:
            for everything, leaf in zip(values, leaves, strict=True):
                everything[cells] = leaf
            return len(cells)

        done, missing = 0, []
        for number in range(chunks):
            if folder and manifest and (stored := folder.read(manifest, number)):
                done += keep(*stored)
            else:
                missing.append(number)
        hidden = None if progress is None else not progress
        with tqdm(total=len(values[0]), initial=done, unit=" cells", disable=hidden, smoothing=0.05) as bar:
            for number, leaves in _as_finished(missing, lambda number: submit(*plan.chunk(number)), window):
                cells = plan.chunk(number)[1]
                if folder and manifest:
                    folder.write(manifest, number, cells, leaves)
                bar.update(keep(cells, leaves))
    shaped = [leaf.reshape(*plan.shape, *leaf.shape[1:]) for leaf in values]
    return jax.tree.unflatten(jax.tree.structure(output), shaped)


@contextlib.contextmanager
def _workers(plan: Plan, executor: Any) -> Iterator[tuple[Submit, int]]:
    if executor is None:
        runner = Runner(plan)
        with thread_pool(runner.threads) as threads:
            yield (lambda program, cells: threads.submit(runner, program, cells)), 2 * runner.threads
        return
    if not hasattr(executor, "get_executor"):
        raise TypeError(f"executor must be a dask.distributed.Client, got {type(executor).__name__}.")
    import cloudpickle

    shipped, cluster = cloudpickle.dumps(plan), executor.get_executor(pure=False)
    yield (lambda program, cells: cluster.submit(run_on_worker, shipped, program, cells)), _CLUSTER_WINDOW


def _as_finished(
    numbers: Iterable[int], submit: Callable[[int], "futures.Future[Leaves]"], window: int
) -> Iterator[tuple[int, Leaves]]:
    waiting = iter(numbers)
    running: dict[futures.Future[Leaves], int] = {}
    try:
        while True:
            running |= {submit(number): number for number in itertools.islice(waiting, window - len(running))}
            if not running:
                return
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def _probe(plan: Plan, program: int, submit: Submit) -> list[list[float]]:
    parts = [submit(program, cell[None]) for cell in identity.probe_cells(plan, program)]
    return identity.digest([np.concatenate(x) for x in zip(*(part.result() for part in parts), strict=True)])


def _check_description(folder: Folder, manifest: dict[str, Any], description: dict[str, Any]) -> None:
    for field, value in description.items():
        if manifest.get(field) != value:
            raise _foreign(folder, {"static": "structural axes"}.get(field, field))


def _refuse_unless_upgraded(folder: Folder, manifest: dict[str, Any]) -> None:
    """Another release draws and rounds otherwise, which cannot be told from a change of function."""
    release = manifest.get("written_by", "0.1.0")
    if release == __version__:
        raise _foreign(folder, "function, which gives other results")
    warnings.warn(
        f"{folder.path} was begun by jaxcausal {release}, and the function now gives other results. "
        "Its stored cells are kept. If the function itself has changed, give this sweep a new folder.",
        stacklevel=4,
    )


def _foreign(folder: Folder, difference: str) -> ValueError:
    return ValueError(
        f"{folder.path} belongs to another sweep: it differs in its {difference}. "
        "Give this sweep a new folder, or read that one with jaxcausal.load."
    )
