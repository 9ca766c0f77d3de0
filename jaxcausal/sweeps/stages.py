"""How a folder's cells are numbered and cut into chunks.

A folder grows in stages. Each describes a whole sweep that holds the stage before, and has chunks for the
cells that it adds.
"""

import dataclasses
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxcausal.sweeps.axes import label, labels, places
from jaxcausal.sweeps.plan import Plan

Record = dict[str, Any]


def output_names(output: PyTree) -> list[str]:
    paths = (path for path, _ in jax.tree.leaves_with_path(output))
    return [jax.tree_util.keystr(path, simple=True, separator=".") or "value" for path in paths]


def record_of(plan: Plan, output: PyTree) -> Record:
    leaves = zip(output_names(output), jax.tree.leaves(output), strict=True)
    cases = [axis for axis in plan.axes if axis.of_cases]
    return {
        "key": plan.key_data.tolist(),
        "replications": plan.replications,
        "grid": [[axis.name, labels(axis.values)] for axis in plan.axes],
        "marks": [axis.marks for axis in plan.axes],
        "classes": [label(axis.values) for axis in plan.axes],
        "cases": [label(x, in_full=True) for axis in cases for x in axis.settings],
        "paired": list(plan.paired),
        "outputs": [[name, list(leaf.shape), leaf.dtype.name] for name, leaf in leaves],
        "static": [axis.name for axis in plan.structural.values()],
    }


class Chunk(NamedTuple):
    """`own` are its cells in its stage, and `cells` the same in another, or -1 where that lacks them."""

    stage: "Stage"
    number: int
    own: np.ndarray
    cells: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Stage:
    record: Record
    previous: "Stage | None" = None

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self.record["grid"]]

    @property
    def paired(self) -> list[str]:
        return self.record.get("paired", [])

    @property
    def shape(self) -> tuple[int, ...]:
        return (*(len(values) for _, values in self.record["grid"]), self.record["replications"])

    @property
    def number(self) -> int:
        return self.previous.number + 1 if self.previous else 0

    @property
    def chunk_count(self) -> int:
        """With those of the earlier stages."""
        return len(self._chunks) + (self.previous.chunk_count if self.previous else 0)

    def places_in(self, other: "Stage") -> list[np.ndarray]:
        """For each axis, where its values are on the other's, or -1."""
        if "marks" in self.record:
            return list(map(places, self.record["marks"], other.record["marks"]))
        # Version 1 knew a method by its class alone.
        return list(map(places, (values for _, values in self.record["grid"]), other.record["classes"]))

    def points_in(self, other: "Stage") -> np.ndarray:
        """Each grid point's flat index in the other's grid, or -1."""
        points = np.zeros((), int)
        for found, size in zip(self.places_in(other), other.shape, strict=False):
            points = np.where((points[..., None] < 0) | (found < 0), -1, points[..., None] * size + found)
        return points.ravel()

    def holds(self, other: "Stage") -> bool:
        shared = np.sum(self.points_in(other) >= 0)
        return bool(shared == math.prod(other.shape[:-1])) and self.shape[-1] >= other.shape[-1]

    @cached_property
    def streams(self) -> np.ndarray:
        """A number for each grid point, which paired points share. One that was stored keeps its own."""
        sizes = [
            1 if name in self.paired else size for name, size in zip(self.names, self.shape, strict=False)
        ]
        groups = np.broadcast_to(np.arange(math.prod(sizes)).reshape(sizes), self.shape[:-1]).ravel()
        if not self.previous:
            return groups
        streams, points = np.full(math.prod(sizes), -1), self.previous.points_in(self)
        streams[groups[points[points >= 0]]] = self.previous.streams[points >= 0]
        streams[streams < 0] = self.previous.streams.max() + 1 + np.arange(np.sum(streams < 0))
        return streams[groups]

    @cached_property
    def _chunks(self) -> list[np.ndarray]:
        """The new cells of each compiled program in turn, in row-major order."""
        cells, size = np.arange(math.prod(self.shape)).reshape(self.shape), self.record["chunk_size"]
        if self.previous:
            cells.reshape(-1, self.shape[-1])[self.previous.points_in(self), : self.previous.shape[-1]] = -1
        static = [self.names.index(name) for name in self.record["static"]]
        programs = np.moveaxis(cells, static, range(len(static)))
        new = (x[x >= 0] for x in programs.reshape(math.prod(self.shape[i] for i in static), -1))
        return [own[start : start + size] for own in new for start in range(0, len(own), size)]

    def chunks(self, points: np.ndarray, replications: int) -> Iterator[Chunk]:
        """Of this stage and the earlier ones, for a sweep that has this one's grid points at `points`."""
        if self.previous:
            yield from self.previous.chunks(points[self.previous.points_in(self)], replications)
        for number, own in enumerate(self._chunks, self.previous.chunk_count if self.previous else 0):
            point, replication = np.divmod(own, self.shape[-1])
            is_held = (points[point] >= 0) & (replication < replications)
            yield Chunk(self, number, own, np.where(is_held, points[point] * replications + replication, -1))
