"""What a sweep computes, and how it is cut into compiled programs.

A cell is one replication at one grid point. Its key depends on the replication and the point's stream alone.
"""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxcausal.core.chunks import Route, resolve_route
from jaxcausal.core.method import check_count
from jaxcausal.sweeps.axes import Axis, make_axes, names_objects
from jaxcausal_kernels import loops

# Each cell's stream, its replication, and its traced arguments.
Inputs = tuple[Any, Any, dict[str, Any]]


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    function: Callable[..., PyTree]
    key_data: np.ndarray
    key_kind: str
    replications: int
    axes: tuple[Axis, ...]
    paired: tuple[str, ...]
    route: Route
    traced: tuple[str, ...] = ()
    fingerprints: tuple[Any, ...] = ()  # Of each program; None where JAX's traces cannot be read.

    @property
    def shape(self) -> tuple[int, ...]:
        return (*(len(axis.values) for axis in self.axes), self.replications)

    @cached_property
    def structural(self) -> dict[int, Axis]:
        """By their places, the axes with a compiled program for each value."""
        return {i: axis for i, axis in enumerate(self.axes) if not set(axis.arguments) <= set(self.traced)}

    @cached_property
    def programs(self) -> list[tuple[int, ...]]:
        """For each compiled program, its place on every structural axis."""
        return list(np.ndindex(*(self.shape[i] for i in self.structural)))

    @cached_property
    def _traced_values(self) -> dict[str, tuple[int, np.ndarray]]:
        return {
            name: (i, np.asarray([setting[name] for setting in axis.settings]))
            for i, axis in enumerate(self.axes)
            for name in axis.arguments
            if name in self.traced
        }

    def program_of(self, cells: np.ndarray) -> np.ndarray:
        index, programs = np.unravel_index(cells, self.shape), np.zeros_like(cells)
        for i in self.structural:
            programs = programs * self.shape[i] + index[i]
        return programs

    def inputs(self, cells: np.ndarray, streams: np.ndarray) -> Inputs:
        """`cells` are flat indices into `shape`, and `streams` has a number for each grid point."""
        index = np.unravel_index(cells, self.shape)
        traced = {name: values[index[i]] for name, (i, values) in self._traced_values.items()}
        return streams[cells // self.replications].astype(np.uint32), index[-1].astype(np.uint32), traced

    def fixed(self, program: int) -> dict[str, Any]:
        places = zip(self.structural.values(), self.programs[program], strict=True)
        return {
            name: x for axis, i in places for name, x in axis.settings[i].items() if name not in self.traced
        }

    def cell_function(self, program: int) -> Callable[[Any, Inputs], PyTree]:
        fixed = self.fixed(program)

        def run_cell(key_data: Any, cell: Inputs) -> PyTree:
            stream, replication, traced = cell
            key = jax.random.wrap_key_data(key_data, impl=self.key_kind)
            return self.function(
                jax.random.fold_in(jax.random.fold_in(key, stream), replication), **fixed, **traced
            )

        return run_cell

    @property
    def example(self) -> tuple[np.ndarray, Inputs]:
        """The key's data, and the shapes of one cell's inputs."""
        return self.key_data, loops.first_shapes(self.inputs(np.arange(1), np.arange(1)))

    def trace(self, program: int) -> tuple[Any, PyTree]:
        """The program's fingerprint, and the shapes of one cell's output."""
        if internals := loops.compiler():
            return internals.fingerprint(self.cell_function(program), *self.example)
        return None, jax.eval_shape(self.cell_function(program), *self.example)


def make_plan(
    function: Callable[..., PyTree],
    key: PRNGKeyArray,
    replications: int,
    grid: Any,
    *,
    cases: Any,
    paired: bool | Sequence[str],
    static: Sequence[str],
    route: Route,
) -> tuple[Plan, PyTree]:
    """The plan, and the shapes of one cell's output."""
    if not callable(function):
        raise TypeError(
            f"fn must be a function of a key and the grid's names, got {type(function).__name__}."
        )
    resolve_route(route)  # Checked here, and resolved where the chunks run.
    replications, axes = check_count("replications", replications), make_axes(grid, cases, by_name=True)
    names = [axis.name for axis in axes]
    paired = names * paired if isinstance(paired, bool) else [paired] if isinstance(paired, str) else paired
    arguments = [name for axis in axes for name in axis.arguments]
    for option, given, known in (("static", static, arguments), ("paired", paired, names)):
        if unknown := set(given) - set(known):
            raise ValueError(f"{option} names {sorted(unknown)}, but the grid has only {known}.")
    if isinstance(key, int):
        raise TypeError(f"key must be a JAX key, such as jax.random.key({key}).")
    seed, kind = np.asarray(jax.random.key_data(key)), str(jax.random.key_impl(key))
    plan = Plan(function, seed, kind, replications, axes, tuple(x for x in names if x in paired), route)
    if isinstance(grid, Mapping) and any(map(names_objects, grid.values())):
        # A function that looks its method up by name gets the name, as it did from release 0.3.0.
        try:
            plan.trace(0)
        except (AttributeError, TypeError, ValueError):
            plan = dataclasses.replace(plan, axes=make_axes(grid, cases))
    plan, shapes = _with_traced_numbers(plan, static)
    _warn_of_outside_draws(plan)
    return plan, _common_output(plan, shapes)


def _with_traced_numbers(plan: Plan, static: Sequence[str]) -> tuple[Plan, Sequence[PyTree]]:
    """A number that sets a size or a branch cannot be traced. If none can be, the error is the function's."""

    def tracing(*names: str) -> tuple[Plan, Sequence[PyTree]]:
        tried = dataclasses.replace(plan, traced=names)
        fingerprints, shapes = zip(*map(tried.trace, range(len(tried.programs))), strict=True)
        return dataclasses.replace(tried, fingerprints=fingerprints), shapes

    def attempt(*names: str) -> tuple[Plan, Sequence[PyTree]] | None:
        try:
            return tracing(*names)
        except (TypeError, ValueError, IndexError):
            return None

    numeric = [x for axis in plan.axes for x in axis.arguments if x not in static and axis.is_numeric(x)]
    return attempt(*numeric) or tracing(*filter(attempt, numeric))


def _warn_of_outside_draws(plan: Plan) -> None:
    """Python runs once for a program, so whatever it draws is a constant there."""
    if plan.replications == 1 or not plan.fingerprints[0]:
        return
    if plan.trace(0)[0].digest != plan.fingerprints[0].digest:
        problem = "fn draws random numbers outside JAX, or reads something else that changes with each call"
    elif not any(fingerprint.reads[0] for fingerprint in plan.fingerprints):
        problem = "fn's outputs do not depend on its key, so every replication is the same"
    else:
        return
    warnings.warn(
        f"{problem}. What np.random draws is one constant for all replications, which no Monte Carlo error "
        "shows. Draw with jax.random, from the key.",
        stacklevel=4,
    )


def _common_output(plan: Plan, shapes: Sequence[PyTree]) -> PyTree:
    def layout(tree: PyTree) -> list[tuple[str, tuple[int, ...]]]:
        return [(jax.tree_util.keystr(path), leaf.shape) for path, leaf in jax.tree.leaves_with_path(tree)]

    if not layout(shapes[0]):
        raise ValueError("fn must return at least one array.")
    for program, other in enumerate(shapes):
        if layout(other) != layout(shapes[0]):
            raise ValueError(
                f"fn returns other names or shapes at {plan.fixed(program)} than at the first grid point, so "
                "the results cannot be stacked. Return summaries of one shape, or run separate sweeps."
            )
    leaves = [
        jax.ShapeDtypeStruct(alike[0].shape, np.result_type(*(leaf.dtype for leaf in alike)))
        for alike in zip(*map(jax.tree.leaves, shapes), strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(shapes[0]), leaves)
