"""A sweep's results with their labels. pandas loads only when a table is asked for."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxcausal.core.errors import listing, require
from jaxcausal.core.files import PathLike
from jaxcausal.core.method import check_count
from jaxcausal.core.workers import applied
from jaxcausal.sweeps import outputs
from jaxcausal.sweeps.labelled import Labelled
from jaxcausal.sweeps.plan import Plan
from jaxcausal.sweeps.stages import output_names

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Replay(NamedTuple):
    """What a cell is made from, and the JAX settings that it was made under."""

    plan: Plan
    streams: np.ndarray
    settings: dict[str, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class SweepResult:
    """What `sweep` returns.

    Attributes:
        values: The function's pytree, as NumPy arrays with leading axes `(*grid, replication)`.
        grid: The values along each axis.
        replications: How many there are at each point.
        paired: The axes whose values share their draws.
        done: The cells that have been computed. In an unfinished folder the others hold NaN or zero.

    Example:
        >>> runs.values["draw"].shape
        (2, 100)
    """

    values: PyTree
    grid: dict[str, list[Any]]
    replications: int
    paired: tuple[str, ...] = ()
    done: np.ndarray = np.True_  # type: ignore[assignment]
    _cases: Sequence[dict[str, Any]] = ()
    _replay: Replay | None = None

    def __getstate__(self) -> dict[str, Any]:
        """The function may not pickle."""
        return vars(self) | {"_replay": None}

    @property
    def _labelled(self) -> Labelled:
        leaves = dict(zip(output_names(self.values), jax.tree.leaves(self.values), strict=True))
        return Labelled(leaves, self.grid, self.replications, self.paired, self.done, self._cases)

    @property
    def failed(self) -> np.ndarray:
        """Cells with an output "ok" that is false or "status" that is not 0; if there is neither, a NaN."""
        return outputs.any_failed(self._labelled.outputs, len(self.grid) + 1) & self.done

    def to_frame(self) -> "pd.DataFrame":
        """The results in full.

        Returns:
            A row for each cell: its grid point, replication and outputs.

        Example:
            >>> list(runs.to_frame())
            ['sd', 'replication', 'draw']
        """
        from jaxcausal.report.sweeps import tables

        return tables.cells(self._for_a_table())

    def summary(self) -> "pd.DataFrame":
        """Each output's mean over the cells where its own part did not fail, and the shares that did.

        Returns:
            A row for each grid point. Each figure has its Monte Carlo standard error beside it, in a column
            that ends in "_mcse".

        Example:
            >>> list(runs.summary())
            ['sd', 'draw', 'draw_mcse', 'failures', 'failures_mcse']
        """
        from jaxcausal.report.sweeps import tables

        return tables.summary(self._for_a_table())

    def _for_a_table(self) -> Labelled:
        if left_out := (labelled := self._labelled).left_out:
            warnings.warn(
                f"{listing(left_out)} is left out of the table, for having more than {outputs.MOST_COLUMNS} "
                "numbers a cell. Read it from values, or from to_xarray().",
                stacklevel=3,
            )
        return labelled

    def failures(self) -> "pd.DataFrame":
        """What failed, where and why.

        Returns:
            A row for each grid point, part of the result and status that occurs, with its count.

        Example:
            >>> list(runs.failures())
            ['sd', 'part', 'status', 'count']
        """
        from jaxcausal.report.sweeps import tables

        return tables.failures(self._labelled)

    def performance(
        self, *, truth: float | str | None = None, against: Any = None, over: str | Sequence[str] = ()
    ) -> "pd.DataFrame":
        """Bias, empirical and model standard errors, RMSE, coverage, width, power and failures.

        The function returns `score(fit, truth)`, or a dict with "estimate" and perhaps "truth", "sd", "lower"
        and "upper"; or one of those for each method, by name.

        Args:
            truth: A number, or the name of the axis or output that holds it.
            against: Give each method's difference from this one. `{axis: value}` does so along any axis.
            over: The axes to average each measure over.

        Returns:
            A row for each grid point, method and `measure`, with its `value`, its Monte Carlo standard error
            `mcse` and the `replications` that count. Its `to_markdown` and `to_latex` write a paper's table.

        Example:
            >>> runs.performance(truth=0.0).query("measure == 'empirical_se'")["value"].round().tolist()
            [1.0, 2.0]
        """
        from jaxcausal.report.sweeps.performance import performance

        return performance(self._labelled, truth, against, [over] if isinstance(over, str) else over)

    def to_xarray(self) -> Any:
        """Every output, however long, with labelled axes.

        Returns:
            An `xarray.Dataset`.

        Example:
            >>> runs.to_xarray()["draw"].dims
            ('sd', 'replication')
        """
        xarray, labelled = require("xarray", "xarray", "to_xarray"), self._labelled
        axes = {**labelled.labels, "replication": range(self.replications)}
        variables = {
            labelled.shown(name): ([*axes, *(f"{name}_{i}" for i in range(x.ndim - len(axes)))], x)
            for name, x in labelled.outputs.items()
        }
        of_cases = {name: ("case", values) for name, values in labelled.case_columns.items()}
        found = xarray.Dataset(variables, axes | of_cases)
        return found if np.all(self.done) else found.where(xarray.DataArray(self.done, axes))

    def replay(self, replication: int = 0, point: Mapping[str, Any] | None = None, **values: Any) -> PyTree:
        """Call the function for one cell again, with no `jit` around it, for prints and debuggers.

        Args:
            replication: Which, counted from 0.
            point, values: A value or its label for each axis that has several. A case may go by its place.

        Returns:
            The function's result.

        Example:
            >>> bool(np.isclose(runs.replay(17, sd=2.0)["draw"], runs.values["draw"][1, 17]))
            True
        """
        if self._replay is None:
            raise ValueError(
                "A folder holds no function. Call sweep with it as out=, which repeats no stored cell, "
                "and replay from that result."
            )
        (plan, streams, settings), labelled = self._replay, self._labelled
        if check_count("replication", replication, 0) >= self.replications:
            raise ValueError(f"replication must be below {self.replications}; got {replication}.")
        places = labelled.places({**(point or {}), **values})
        if open_axes := [name for name, known in self.grid.items() if name not in places and len(known) > 1]:
            raise ValueError(f"Name a value of {listing(open_axes)} too.")
        index = [places.get(name, 0) for name in self.grid]
        cell = np.atleast_1d(np.ravel_multi_index((*index, int(replication)), plan.shape))
        with applied(settings):
            inputs = jax.tree.map(lambda leaf: jnp.asarray(leaf[0]), plan.inputs(cell, streams))
            return plan.cell_function(plan.program_of(cell)[0])(plan.key_data, inputs)

    def plot(self, output: str | None = None) -> "Figure":
        """Means along the first grid axis, with 95% Monte Carlo bars.

        Args:
            output: Which to show, or a measure of `performance`; by default the first few.

        Returns:
            A matplotlib figure.

        Example:
            >>> runs.plot("draw").savefig("draws.png")
        """
        from jaxcausal.report.sweeps.plots import result_plot

        return result_plot(self._labelled, output)

    def zip_plot(self, *, truth: float | str | None = None, **values: Any) -> "Figure":
        """Every interval against the truth, ranked by how far off it is (Morris, White and Crowther 2019).

        Args:
            truth: As for `performance`.
            values: Show only this value of an axis, or this method.

        Returns:
            A matplotlib figure, with a panel for each grid point and method.

        Example:
            >>> def interval(key):
            ...     z = jax.random.normal(key)
            ...     return {"estimate": z, "lower": z - 1.96, "upper": z + 1.96}
            >>> jc.sweep(interval, key, 100).zip_plot(truth=0.0).savefig("zip.png")
        """
        from jaxcausal.report.sweeps.plots import zip_plot

        return zip_plot(self._labelled, truth, values)

    def report(self, path: PathLike) -> None:
        """Write one HTML page that needs no other file and no network.

        Args:
            path: The file to write. It appears whole or not at all.

        Example:
            >>> jc.sweep(lambda key: {"x": jax.random.normal(key)}, key, 10).report("sweep.html")
        """
        from jaxcausal.report.sweeps.page import result_page
        from jaxcausal.report.writing import write_text

        write_text(path, result_page(self._labelled))

    def __repr__(self) -> str:
        axes = "".join(f"{name}: {len(values)} x " for name, values in self.grid.items())
        missing = "" if np.all(self.done) else f", {np.sum(~self.done)} not done"
        return f"SweepResult({axes}{self.replications} replications, {self.failed.sum()} failed{missing})"
