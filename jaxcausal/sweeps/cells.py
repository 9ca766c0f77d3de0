"""A sweep's outputs, as they are gathered from a folder and from the workers."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from jaxcausal.sweeps.folder import Folder
from jaxcausal.sweeps.stages import Chunk, Stage


class Cells:
    """The first axis of each array runs over the cells. One that is not `done` holds NaN, or else zero."""

    def __init__(self, sweep: Stage):
        self.sweep, self.done = sweep, np.zeros(math.prod(sweep.shape), bool)
        self.outputs = {
            name: np.full((len(self.done), *shape), np.nan if np.dtype(kind).kind in "fc" else 0, kind)
            for name, shape, kind in sweep.record["outputs"]
        }

    def keep(self, cells: np.ndarray, outputs: Mapping[str, np.ndarray]) -> None:
        for name, values in outputs.items():
            self.outputs[name][cells[cells >= 0]] = values[cells >= 0]
        self.done[cells[cells >= 0]] = True

    def lacks(self, chunk: Chunk) -> bool:
        return not self.done[chunk.cells[chunk.cells >= 0]].all()

    def read(self, folder: Folder, chunks: Iterable[Chunk]) -> None:
        for chunk in filter(self.lacks, chunks):
            if outputs := folder.read(chunk):
                self.keep(chunk.cells, outputs)

    def shaped(self) -> dict[str, np.ndarray]:
        return {name: x.reshape(*self.sweep.shape, *x.shape[1:]) for name, x in self.outputs.items()}
