"""Run a plan: resume what is stored, compute the rest, and gather it."""

import dataclasses
import math
import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxcausal.core import workers
from jaxcausal.core.files import PathLike
from jaxcausal.core.method import check_count
from jaxcausal.sweeps import identity
from jaxcausal.sweeps.folder import Folder
from jaxcausal.sweeps.plan import Plan
from jaxcausal.sweeps.runner import Runner
from jaxcausal.version import __version__

Leaves = list[np.ndarray]


def run(
    plan: Plan,
    output: PyTree,
    *,
    out: PathLike | None,
    executor: Any,
    chunk_size: int | None,
    memory: float | None,
    progress: bool | None,
) -> PyTree:
    """Every cell's output, with leading axes `plan.shape`."""
    chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size)
    if memory is not None and not memory > 0:
        raise ValueError(f"memory must be a positive number of bytes, such as 5e8; got {memory!r}.")
    folder = None if out is None else Folder(out)
    description, manifest = identity.describe(plan, output), folder and folder.manifest()
    if folder and manifest:
        _check_description(folder, manifest, description)
        chunk_size = manifest["chunk_size"]
    values = [np.empty((math.prod(plan.shape), *leaf.shape), leaf.dtype) for leaf in jax.tree.leaves(output)]

    def keep(cells: np.ndarray, leaves: Leaves) -> int:
        for everything, leaf in zip(values, leaves, strict=True):
            everything[cells] = leaf
        return len(cells)

    build = partial(Runner, plan, chunk_size, memory, out is not None or executor is not None)
    with workers.start(build, executor) as (submit, window):
        size, setting = submit("layout").result()
        plan = dataclasses.replace(plan, chunk_size=size)
        computed: dict[int, Leaves] = {}
        if folder:
            probe, computed = _probe(plan, submit, with_chunks=not manifest)
            extras = {"chunk_size": size, "chunks": plan.chunks, "probe": probe, "setting": setting}
            manifest = manifest or folder.claim(description | extras | {"written_by": __version__})
            _check_description(folder, manifest, description)
            same_setting = manifest["setting"] == setting
            if not identity.same_results(manifest["probe"], probe, [x.dtype for x in values], same_setting):
                _refuse_unless_upgraded(folder, manifest)
            if manifest["chunk_size"] != size:  # Another run claimed the folder meanwhile.
                plan, computed = dataclasses.replace(plan, chunk_size=manifest["chunk_size"]), {}
            for number, leaves in computed.items():
                folder.write(manifest, number, plan.chunk(number)[1], leaves)

        done, missing = 0, []
        for number in range(plan.chunks):
            if folder and manifest and (stored := folder.read(manifest, number)):
                done += keep(*stored)
            else:
                missing.append(number)
        finished = workers.as_finished(missing, lambda number: submit("compute", *plan.chunk(number)), window)
        with workers.progress_bar(len(values[0]), "cells", progress, done) as bar:
            for number, leaves in finished:
                cells = plan.chunk(number)[1]
                if folder and manifest:
                    folder.write(manifest, number, cells, leaves)
                bar.update(keep(cells, leaves))
    shaped = [leaf.reshape(*plan.shape, *leaf.shape[1:]) for leaf in values]
    return jax.tree.unflatten(jax.tree.structure(output), shaped)


def _probe(plan: Plan, submit: workers.Submit, with_chunks: bool) -> tuple[list[Any], dict[int, Leaves]]:
    """Each program's digest and, if asked, its first chunk, which fills the lanes that probes leave idle."""
    calls, digests, chunks = [], [], {}
    for program in range(len(plan.programs)):
        number, probes = program * plan.chunks_per_program, identity.probe_cells(plan, program)
        cells = np.concatenate([probes, plan.chunk(number)[1]]) if with_chunks else probes
        calls.append((number, len(probes), submit("compute", program, cells)))
    for number, count, call in calls:
        digests.append(identity.digest([leaf[:count] for leaf in call.result()]))
        if with_chunks:
            chunks[number] = [leaf[count:] for leaf in call.result()]
    return digests, chunks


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
