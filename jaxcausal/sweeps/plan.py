"""How a sweep is cut into compiled programs and chunks of cells.

A cell is one replication at one grid point. Its key depends on those two indices alone.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxcausal.core.chunks import Route, resolve_route
from jaxcausal.core.method import check_count
from jaxcausal_kernels import loops


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    function: Callable[..., PyTree]
    key_data: np.ndarray
    key_kind: str
    replications: int
    grid: dict[str, list[Any]]
    static: tuple[str, ...]
    route: Route
    chunk_size: int = 1

    @property
    def shape(self) -> tuple[int, ...]:
        return (*map(len, self.grid.values()), self.replications)

    @cached_property
    def programs(self) -> list[dict[str, int]]:
        """For each compiled program, its place on every structural axis."""
        places = itertools.product(*(range(len(self.grid[name])) for name in self.static))
        return [dict(zip(self.static, place, strict=True)) for place in places]

    @property
    def cells_per_program(self) -> int:
        return math.prod(self.shape) // len(self.programs)

    @property
    def chunks_per_program(self) -> int:
        return -(-self.cells_per_program // self.chunk_size)

    @property
    def chunks(self) -> int:
        return len(self.programs) * self.chunks_per_program

    def cells(self, program: int, members: np.ndarray) -> np.ndarray:
        """Flat indices into `shape` of a program's cells, given their places among its own."""
        fixed = self.programs[program]
        own = [1 if name in fixed else len(values) for name, values in self.grid.items()]
        index = np.unravel_index(members, (*own, self.replications))
        shifts = [*(fixed.get(name, 0) for name in self.grid), 0]
        return np.ravel_multi_index(
            tuple(i + shift for i, shift in zip(index, shifts, strict=True)), self.shape
        )

    def chunk(self, number: int) -> tuple[int, np.ndarray]:
        """A chunk's program and cells."""
        program, place = divmod(number, self.chunks_per_program)
        start = place * self.chunk_size
        return program, self.cells(
            program, np.arange(start, min(start + self.chunk_size, self.cells_per_program))
        )

    def inputs(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """The cells' grid points, replications and values on the traced axes."""
        point, replication = np.divmod(cells, self.replications)
        places = dict(zip(self.grid, np.unravel_index(cells, self.shape), strict=False))
        traced = {
            name: np.asarray(self.grid[name])[places[name]] for name in self.grid if name not in self.static
        }
        return point.astype(np.uint32), replication.astype(np.uint32), traced

    def cell_function(self, program: int) -> Callable[[Any, tuple], PyTree]:
        fixed = {name: self.grid[name][place] for name, place in self.programs[program].items()}

        def run_cell(key_data: Any, cell: tuple) -> PyTree:
            point, replication, traced = cell
            key = jax.random.wrap_key_data(key_data, impl=self.key_kind)
            return self.function(
                jax.random.fold_in(jax.random.fold_in(key, point), replication), **fixed, **traced
            )

        return run_cell

    def example(self, program: int) -> tuple[np.ndarray, tuple]:
        """The key's data, and the shapes of one cell's inputs."""
        return self.key_data, loops.first_shapes(self.inputs(self.cells(program, np.arange(1))))

    def output(self, program: int) -> PyTree:
        return jax.eval_shape(self.cell_function(program), *self.example(program))


def _is_numeric(values: list[Any]) -> bool:
    """Numbers, or arrays of one shape. Booleans, words, tuples and objects choose structure."""
    if any(
        isinstance(x, bool | np.bool_) or not isinstance(x, int | float | np.number | np.ndarray | jax.Array)
        for x in values
    ):
        return False
    return len({np.shape(x) for x in values}) == 1


def make_plan(
    function: Callable[..., PyTree],
    key: Any,
    replications: int,
    grid: Mapping[str, Sequence[Any]],
    static: Sequence[str],
    route: Route,
) -> tuple[Plan, PyTree]:
    """The plan, and the shapes of one cell's output."""
    if not callable(function):
        raise TypeError(
            f"fn must be a function of a key and the grid's names, got {type(function).__name__}."
        )
    resolve_route(route)  # Checked here, and resolved where the chunks run.
    replications = check_count("replications", replications)
    for name, values in grid.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise ValueError(f"grid[{name!r}] must list at least one value, got {values!r}.")
    if unknown := set(static) - set(grid):
        raise ValueError(f"static names {sorted(unknown)}, but the grid has only {list(grid)}.")
    if isinstance(key, int):
        raise TypeError(f"key must be a JAX key, such as jax.random.key({key}).")
    axes = {name: list(values) for name, values in grid.items()}
    numeric = [name for name in axes if name not in static and _is_numeric(axes[name])]

    def tracing(names: Sequence[str]) -> Plan:
        fixed = tuple(name for name in axes if name not in names)
        seed, kind = np.asarray(jax.random.key_data(key)), str(jax.random.key_impl(key))
        return Plan(function, seed, kind, replications, axes, fixed, route)

    def outputs(plan: Plan) -> list[PyTree] | None:
        try:
            return [plan.output(program) for program in range(len(plan.programs))]
        except (TypeError, ValueError, IndexError):
            return None

    # A number that sets a size or a branch cannot be traced. If no axis can be, the error is the function's.
    plan = tracing(numeric)
    if (shapes := outputs(plan)) is None:
        plan = tracing([name for name in numeric if outputs(tracing([name])) is not None])
        shapes = [plan.output(program) for program in range(len(plan.programs))]
    return plan, _common_output(plan, shapes)


def _common_output(plan: Plan, shapes: list[PyTree]) -> PyTree:
    def layout(tree: PyTree) -> list[tuple[str, tuple[int, ...]]]:
        return [(jax.tree_util.keystr(path), leaf.shape) for path, leaf in jax.tree.leaves_with_path(tree)]

    if not layout(shapes[0]):
        raise ValueError("fn must return at least one array.")
    for places, other in zip(plan.programs, shapes, strict=True):
        if layout(other) != layout(shapes[0]):
            point = {name: plan.grid[name][place] for name, place in places.items()}
            raise ValueError(
                f"fn returns other names or shapes at {point} than at the first grid point, so the results "
                "cannot be stacked. Return summaries of one shape, or run separate sweeps."
            )
    leaves = [
        jax.ShapeDtypeStruct(alike[0].shape, np.result_type(*(leaf.dtype for leaf in alike)))
        for alike in zip(*map(jax.tree.leaves, shapes), strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(shapes[0]), leaves)
