"""`sweep`, and the opening of its folders."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxcausal.core.chunks import Route
from jaxcausal.core.errors import DataError
from jaxcausal.core.files import PathLike
from jaxcausal.core.workers import current_settings
from jaxcausal.study.sweep_result import Replay, SweepResult
from jaxcausal.sweeps.cells import Cells
from jaxcausal.sweeps.folder import Folder
from jaxcausal.sweeps.plan import make_plan
from jaxcausal.sweeps.run import run

Cases = Sequence[Mapping[str, Any]]


def sweep(
    fn: Callable[..., PyTree],
    key: PRNGKeyArray,
    replications: int = 1000,
    grid: Mapping[str, Sequence[Any] | Mapping[str, Any]] | Cases | None = None,
    out: PathLike | None = None,
    executor: Any = None,
    *,
    cases: Cases | Mapping[str, Mapping[str, Any]] | None = None,
    paired: bool | Sequence[str] = False,
    shard: tuple[int, int] | None = None,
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
            numbers that `fn` needs to be concrete, and axes named in `static` compile once a value. A dict
            of methods gives them names.
        out: A folder that keeps each finished chunk. A rerun resumes from it, and may add replications and
            grid values.
        executor: A `dask.distributed.Client` to compute the chunks on.
        cases: Dicts of arguments that go together, in a list or by name. They make a first axis, "case".
        paired: The axes whose values share their draws, or True for all. Pair the methods that you compare.
        shard: `(i, n)` computes the `i`th of `n` parts of the folder, counted from 0.
        static: Axes to compile once a value, though they hold numbers.
        chunk_size: Cells in a chunk. By default it suits the hardware that computes them.
        memory: Bytes for the chunks being computed. By default a share of the device's or the host's.
        route: Force the CPU's way ("loop") or an accelerator's ("vmap").
        progress: Whether to show a progress bar. By default only on a terminal, and for long work.

    Returns:
        The outputs of every cell. A shard has those that are finished so far.

    Example:
        >>> jc.sweep(lambda key, sd: sd * jax.random.normal(key), key, 100, {"sd": [1.0, 2.0]})
        SweepResult(sd: 2 x 100 replications, 0 failed)
    """
    plan, output = make_plan(
        fn, key, replications, grid, cases=cases, paired=paired, static=static, route=route
    )
    running: dict[str, Any] = {"chunk_size": chunk_size, "memory": memory, "progress": progress}
    cells = run(plan, output, out=out, executor=executor, shard=shard, **running)
    values = jax.tree.unflatten(jax.tree.structure(output), list(cells.shaped().values()))
    grid = {axis.name: axis.values for axis in plan.axes}
    return _result(cells, values, grid, Replay(plan, cells.sweep.streams, current_settings()))


def load_sweep(path: PathLike) -> SweepResult:
    """A sweep's folder, with `values` as a dict by the outputs' dotted names."""
    folder = Folder(path)
    if (stage := folder.last_stage()) is None:
        raise DataError(
            f"{folder.path} is a folder with no sweep.json. Give a saved study's file, or a sweep's folder."
        )
    cells = Cells(stage)
    cells.read(folder, stage.chunks(np.arange(math.prod(stage.shape[:-1])), stage.shape[-1]))
    if not cells.done.all():
        warnings.warn(
            f"{folder.path} is unfinished: {np.sum(~cells.done):,} of its {len(cells.done):,} cells are "
            "missing or torn, and are left out of every table. Run the sweep again to finish it.",
            stacklevel=3,
        )
    values = cells.shaped()
    return _result(
        cells, values["value"] if list(values) == ["value"] else values, dict(stage.record["grid"])
    )


def _result(cells: Cells, values: PyTree, grid: dict[str, Any], replay: Replay | None = None) -> SweepResult:
    sweep = cells.sweep
    done, record = cells.done.reshape(sweep.shape), sweep.record
    return SweepResult(
        values, grid, sweep.shape[-1], tuple(sweep.paired), done, record.get("cases", []), replay
    )
