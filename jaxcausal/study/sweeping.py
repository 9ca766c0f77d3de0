"""`sweep`, and its results with their labels. pandas loads only when a table is asked for."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxcausal.core.chunks import Route
from jaxcausal.core.errors import DataError
from jaxcausal.core.files import PathLike
from jaxcausal.sweeps import identity
from jaxcausal.sweeps.folder import Folder
from jaxcausal.sweeps.plan import make_plan
from jaxcausal.sweeps.run import run

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

# A longer output, such as a whole series, stays out of the tables.
_MAX_COLUMNS = 32


@dataclasses.dataclass(frozen=True, eq=False)
class SweepResult:
    """What `sweep` returns.

    Attributes:
        values: The function's pytree, as NumPy arrays with leading axes `(*grid, replication)`.
        grid: The values along each axis.
        replications: How many there are at each point.

    Example:
        >>> runs.values["draw"].shape
        (2, 100)
    """

    values: PyTree
    grid: dict[str, list[Any]]
    replications: int

    @property
    def failed(self) -> np.ndarray:
        """Cells with an output "ok" that is false or "status" that is not 0; if there is neither, a NaN."""
        rank, failed, verdicts = len(self.grid) + 1, np.zeros(self._shape, bool), False
        for name, leaf in self._outputs().items():
            if (last := name.rpartition(".")[2]) in ("ok", "status") and leaf.ndim == rank:
                failed, verdicts = failed | ((leaf == 0) if last == "ok" else (leaf != 0)), True
        if not verdicts:
            for leaf in self._outputs().values():
                failed |= np.isnan(leaf).any(axis=tuple(range(rank, leaf.ndim)))
        return failed

    def to_frame(self) -> "pd.DataFrame":
        """The results in full.

        Returns:
            A row for each cell: its grid point, replication and outputs.

        Example:
            >>> list(runs.to_frame())
            ['sd', 'replication', 'draw']
        """
        frame = self._points(replication=range(self.replications))
        return frame.assign(**{name: values.ravel() for name, values in self._columns().items()})

    def summary(self) -> "pd.DataFrame":
        """Each output's mean over its good cells, and the share of cells that failed.

        Returns:
            A row for each grid point. Each figure has its Monte Carlo standard error beside it, in a column
            that ends in "_mcse".

        Example:
            >>> list(runs.summary())
            ['sd', 'draw', 'draw_mcse', 'failures', 'failures_mcse']
        """
        import pandas as pd

        failed, columns = self.failed.reshape(-1, self.replications), {}
        kept = {
            name: np.where(failed, np.nan, values.reshape(failed.shape))
            for name, values in self._columns().items()
            if name.rpartition(".")[2] not in ("ok", "status")
        }
        for name, values in (kept | {"failures": failed}).items():
            cells = pd.DataFrame(values, dtype=float)
            with np.errstate(invalid="ignore"):
                columns[name], columns[f"{name}_mcse"] = cells.mean(axis=1), cells.sem(axis=1)
        return self._points().assign(**columns)

    def plot(self, output: str | None = None) -> "Figure":
        """Means along the first grid axis, with 95% Monte Carlo bars.

        Args:
            output: Which to show; by default the first few.

        Returns:
            A matplotlib figure.

        Example:
            >>> runs.plot("draw").savefig("draws.png")
        """
        from jaxcausal.report.sweep import grid_plot

        return grid_plot(self.summary(), list(self.grid), output)

    def report(self, path: PathLike) -> None:
        """Write one HTML page that needs no other file and no network.

        Args:
            path: The file to write. It appears whole or not at all.

        Example:
            >>> jc.sweep(lambda key: {"x": jax.random.normal(key)}, key, 10).report("sweep.html")
        """
        from jaxcausal.report.sweep import sweep_page
        from jaxcausal.report.writing import write_text

        write_text(path, sweep_page(self.summary(), list(self.grid), self.replications, None))

    def __repr__(self) -> str:
        axes = "".join(f"{name}: {len(values)} x " for name, values in self.grid.items())
        return f"SweepResult({axes}{self.replications} replications, {self.failed.sum()} failed)"

    @property
    def _shape(self) -> tuple[int, ...]:
        return (*map(len, self.grid.values()), self.replications)

    def _outputs(self) -> dict[str, np.ndarray]:
        return dict(zip(identity.output_names(self.values), jax.tree.leaves(self.values), strict=True))

    def _columns(self) -> dict[str, np.ndarray]:
        columns, rank = {}, len(self._shape)
        for name, leaf in self._outputs().items():
            name = f"output.{name}" if name in self.grid or name in ("replication", "failures") else name
            if math.prod(leaf.shape[rank:]) <= _MAX_COLUMNS:
                for index in np.ndindex(leaf.shape[rank:]):
                    columns[f"{name}{list(index) or ''}"] = leaf[(..., *index)]
        return columns

    def _points(self, **more: Sequence[Any]) -> "pd.DataFrame":
        import pandas as pd

        axes = {name: _table_labels(values) for name, values in self.grid.items()} | more
        if not axes:
            return pd.DataFrame(index=range(1))
        return pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)


def _table_labels(values: list[Any]) -> list[Any]:
    labels = [identity.label(value) for value in values]
    labels = [x if isinstance(x, int | float | str) else str(x) for x in labels]
    # Two settings of one method share its name.
    return [f"{x} {i + 1}" if isinstance(x, str) and labels.count(x) > 1 else x for i, x in enumerate(labels)]


def sweep(
    fn: Callable[..., PyTree],
    key: PRNGKeyArray,
    replications: int = 1000,
    grid: Mapping[str, Sequence[Any]] | None = None,
    out: PathLike | None = None,
    executor: Any = None,
    *,
    static: Sequence[str] = (),
    chunk_size: int | None = None,
    memory: float | None = None,
    route: Route = "auto",
    progress: bool | None = None,
) -> SweepResult:
    """Run `fn(key, **grid_point)`, a JAX function, `replications` times at each point of the grid.

    Args:
        fn: Returns a pytree of arrays.
        key: Fixes all random draws.
        replications: How many at each point.
        grid: Values for each argument. Numbers are traced, so they share one compiled program. Other values,
            numbers that `fn` needs to be concrete, and axes named in `static` compile once a value.
        out: A folder that keeps each finished chunk. A rerun resumes from it.
        executor: A `dask.distributed.Client` to compute the chunks on.
        static: Axes to compile once a value, though they hold numbers.
        chunk_size: Cells in a chunk. By default it suits the hardware that computes them.
        memory: Bytes for the chunks being computed. By default a share of the device's or the host's.
        route: Force the CPU's way ("loop") or an accelerator's ("vmap").
        progress: Whether to show a progress bar. By default only on a terminal, and for long work.

    Returns:
        The outputs of every cell.

    Example:
        >>> jc.sweep(lambda key, sd: sd * jax.random.normal(key), key, 100, {"sd": [1.0, 2.0]})
        SweepResult(sd: 2 x 100 replications, 0 failed)
    """
    plan, output = make_plan(fn, key, replications, grid or {}, static, route)
    values = run(
        plan, output, out=out, executor=executor, chunk_size=chunk_size, memory=memory, progress=progress
    )
    return SweepResult(values, plan.grid, plan.replications)


def load_sweep(path: PathLike) -> SweepResult:
    """A finished sweep's folder, with `values` as a dict by the outputs' dotted names."""
    folder = Folder(path)
    if (manifest := folder.manifest()) is None:
        raise DataError(
            f"{folder.path} is a folder with no sweep.json. Give a saved study's file, or a sweep's folder."
        )
    grid = dict(manifest["grid"])
    shape = (*map(len, grid.values()), manifest["replications"])
    values = {name: np.empty((math.prod(shape), *own), dtype) for name, own, dtype in manifest["outputs"]}
    for number in range(manifest["chunks"]):
        if (chunk := folder.read(manifest, number)) is None:
            raise DataError(
                f"Chunk {number} of {folder.path} is missing or torn. Run the sweep again to finish it."
            )
        for everything, leaf in zip(values.values(), chunk[1], strict=True):
            everything[chunk[0]] = leaf
    shaped = {name: leaf.reshape(*shape, *leaf.shape[1:]) for name, leaf in values.items()}
    return SweepResult(
        shaped["value"] if list(shaped) == ["value"] else shaped, grid, manifest["replications"]
    )
