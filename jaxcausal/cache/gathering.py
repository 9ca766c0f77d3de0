"""XLA's gather and scatter in NumPy."""

from typing import Any, NamedTuple

import numpy as np
from jax import lax


class Places(NamedTuple):
    """Where in an array of shape `source` each entry of one of shape `target` lies, given the indices."""

    axes: lax.GatherDimensionNumbers
    window: tuple[int, ...]
    source: tuple[int, ...]
    target: tuple[int, ...]

    def locate(self, indices: np.ndarray) -> tuple[tuple[np.ndarray, ...], Any]:
        """An index into the source, with each window moved inside it, and where none had to be moved."""
        axes, grid = self.axes, np.indices(self.target, sparse=True)
        batch = [axis for axis in range(len(grid)) if axis not in axes.offset_dims]
        dropped = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
        kept = [axis for axis in range(len(self.source)) if axis not in dropped]
        places = {axis: grid[offset] for axis, offset in zip(kept, axes.offset_dims, strict=True)}
        for axis, shared in zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True):
            places[axis] = grid[batch[shared]]
        inside: Any = True
        for column, axis in enumerate(axes.start_index_map):
            start = np.expand_dims(indices[..., column].astype(np.int64), axes.offset_dims)
            moved = np.minimum(np.maximum(start, 0), self.source[axis] - self.window[axis])
            places[axis], inside = places.get(axis, 0) + moved, inside & (moved == start)
        return tuple(np.broadcast_to(places.get(x, 0), self.target) for x in range(len(self.source))), inside


def gather(places: Places, blank: np.ndarray | None, values: Any, indices: Any) -> Any:
    """A window that is not inside gives `blank`, or without one is moved."""
    index, inside = places.locate(indices)
    return values[index] if blank is None else np.where(inside, values[index], blank)


def scattered_places(axes: Any, source: Any, updates: Any) -> Places:
    """Those of the gather that would read the updates back. Its dimension numbers are in the same order."""
    dropped, sizes = (*axes.inserted_window_dims, *axes.operand_batching_dims), iter(axes.update_window_dims)
    window = tuple(1 if axis in dropped else updates[next(sizes)] for axis in range(len(source)))
    return Places(lax.GatherDimensionNumbers(*axes), window, source, updates)


def scatter(
    places: Places, combine: np.ufunc | None, clips: bool, values: Any, indices: Any, updates: Any
) -> np.ndarray:
    (index, inside), result = places.locate(indices), np.array(values)
    wanted = np.broadcast_to(inside | clips, updates.shape)
    index = tuple(part[wanted] for part in index)
    if combine is None:
        result[index] = updates[wanted]
    else:
        combine.at(result, index, updates[wanted])
    return result
