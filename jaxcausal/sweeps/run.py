"""Run a plan: resume what is stored, compute the rest, and gather it."""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxcausal.core import workers
from jaxcausal.core.files import PathLike
from jaxcausal.core.method import check_count
from jaxcausal.core.types import DaskClient
from jaxcausal.sweeps import identity
from jaxcausal.sweeps.cells import Cells
from jaxcausal.sweeps.folder import Folder
from jaxcausal.sweeps.plan import Plan
from jaxcausal.sweeps.runner import Runner
from jaxcausal.sweeps.stages import Chunk, Stage, record_of

# Of a program, where chunks are stored or sent; and for each shard, so that shards end at about one time.
_FEWEST_CHUNKS, _CHUNKS_A_SHARD = 8, 4


def run(
    plan: Plan,
    output: PyTree,
    *,
    out: PathLike | None,
    executor: DaskClient | None,
    shard: tuple[int, int] | None,
    chunk_size: int | None,
    memory: float | None,
    progress: bool | None,
) -> Cells:
    chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size)
    if memory is not None and not memory > 0:
        raise ValueError(f"memory must be a positive number of bytes, such as 5e8; got {memory!r}.")
    index, shards = _checked(shard, out)
    folder, record = None if out is None else Folder(out), record_of(plan, output)
    stage = folder.last_stage() if folder else None
    cells = Cells(Stage(record, stage))
    if folder and stage:
        identity.check_design(folder, stage, cells.sweep)
        cells.read(folder, _chunks(stage, cells.sweep))
        chunk_size = stage.record["chunk_size"] if stage.holds(cells.sweep) else chunk_size
    pieces = 1 if out is None and executor is None else max(_FEWEST_CHUNKS, _CHUNKS_A_SHARD * shards)

    with workers.start(partial(Runner, plan, chunk_size, memory, pieces), executor) as (submit, window):

        def start(chosen: np.ndarray) -> Any:
            return submit("compute", plan.program_of(chosen), plan.inputs(chosen, cells.sweep.streams))

        def named(leaves: list[np.ndarray]) -> dict[str, np.ndarray]:
            return dict(zip(cells.outputs, leaves, strict=True))

        if folder:
            programs = identity.check_programs(folder, plan, cells, lambda x: named(start(x).result()))
            while not (stage and stage.holds(cells.sweep)):  # Another run may add its stage first.
                stage = folder.add_stage(record | submit("layout").result(), stage)
                identity.check_design(folder, stage, cells.sweep)
            identity.add_programs(folder, programs)
            cells.sweep = Stage(record, stage)
        else:
            stage = Stage(record | submit("layout").result())
        chunks = list(filter(cells.lacks, _chunks(stage, cells.sweep)))
        mine = _first_of_each_program_first(plan, [x for x in chunks if x.number % shards == index])
        left = sum(int(np.sum(chunk.cells >= 0)) for chunk in mine)
        done = int(cells.done.sum()) if shards == 1 else 0
        with workers.progress_bar(done + left, "cells", progress, done) as bar:
            for chunk, leaves in workers.as_finished(mine, lambda x: start(x.cells[x.cells >= 0]), window):
                if folder and (chunk.cells >= 0).all():
                    folder.write(chunk, named(leaves))
                cells.keep(chunk.cells[chunk.cells >= 0], named(leaves))
                bar.update(len(leaves[0]))
    if folder:
        cells.read(folder, chunks)  # What other shards have finished meanwhile.
    return cells


def _chunks(stage: Stage, sweep: Stage) -> Any:
    return stage.chunks(stage.points_in(sweep), sweep.shape[-1])


def _first_of_each_program_first(plan: Plan, chunks: list[Chunk]) -> list[Chunk]:
    """So that programs compile side by side, and a fault in any shows early."""
    programs = plan.program_of(np.array([chunk.cells.max() for chunk in chunks], int))
    firsts = set(np.unique(programs, return_index=True)[1].tolist())
    return [chunks[i] for i in sorted(range(len(chunks)), key=lambda i: i not in firsts)]


def _checked(shard: Any, out: PathLike | None) -> tuple[int, int]:
    if shard is None:
        return 0, 1
    if out is None:
        raise ValueError("Shards fill one folder together. Name it with out= (--out).")
    if np.shape(shard) != (2,) or check_count("a shard's i", shard[0], 0) >= check_count("its n", shard[1]):
        raise ValueError(f"shard must be (i, n), with i from 0 to n - 1; got {shard!r}.")
    return int(shard[0]), int(shard[1])
