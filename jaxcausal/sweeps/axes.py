"""A grid's axes: the arguments that each value stands for, and what it is called."""

import dataclasses
import json
from collections import Counter, defaultdict, deque
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxcausal.core.method import Method
from jaxcausal.core.options import stated_options

CASE = "case"  # The axis that a list of cases makes.


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    """`settings` holds the function's keyword arguments for each of `values`."""

    name: str
    values: list[Any]
    settings: list[dict[str, Any]]
    of_cases: bool = False

    @cached_property
    def marks(self) -> list[Any]:
        """What a folder knows each value by, whichever others are beside it."""
        return label(self.values, in_full=True)

    @property
    def arguments(self) -> list[str]:
        return list(dict.fromkeys(name for setting in self.settings for name in setting))

    def is_numeric(self, argument: str) -> bool:
        """Numbers, or arrays of one shape. Booleans, words, tuples and objects choose structure."""
        values: list[Any] = [setting.get(argument) for setting in self.settings]
        numbers = int | float | np.number | np.ndarray | jax.Array
        if any(isinstance(x, bool) or not isinstance(x, numbers) for x in values):
            return False
        return len({np.shape(x) for x in values}) == 1


def label(value: Any, *, in_full: bool = False) -> Any:
    """A grid value as JSON, the same in every process."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [label(item, in_full=in_full) for item in value]
    if isinstance(value, Mapping):
        return {str(name): label(item, in_full=in_full) for name, item in value.items()}
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    named = getattr(value, "__name__", type(value).__name__)
    if in_full and isinstance(value, Method):
        return f"{named}({spelled(label(stated_options(value), in_full=True))})"
    return named if isinstance(value, eqx.Module) or " at 0x" in repr(value) else repr(value)


def labels(values: list[Any]) -> list[Any]:
    """A method's options are given only if another of its class is on the axis."""
    short = label(values)
    counts = Counter(map(str, short))
    return [label(x, in_full=True) if counts[str(y)] > 1 else y for x, y in zip(values, short, strict=True)]


def spelled(setting: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in setting.items())


def table_labels(labels: list[Any], *, of_cases: bool = False) -> list[Any]:
    """Distinct cells of a table."""
    cells = [spelled(x) if of_cases and isinstance(x, dict) else x for x in labels]
    cells = [x if isinstance(x, int | float | str) else str(x) for x in cells]
    counts = Counter(cells)
    return [f"{x} {i + 1}" if isinstance(x, str) and counts[x] > 1 else x for i, x in enumerate(cells)]


def places(old: list[Any], new: list[Any]) -> np.ndarray:
    """Where each of the old marks is among the new, or -1. Equal ones are matched in their order."""

    def key(mark: Any) -> str:
        return json.dumps(json.loads(json.dumps(mark), parse_int=float), sort_keys=True)

    free: dict[str, deque[int]] = defaultdict(deque)
    for place, mark in enumerate(new):
        free[key(mark)].append(place)
    return np.array([left.popleft() if (left := free[key(mark)]) else -1 for mark in old], int)


def names_objects(values: Any) -> bool:
    """Whether an axis is a dict of methods or functions."""
    return isinstance(values, Mapping) and all(isinstance(x, Method) or callable(x) for x in values.values())


def make_axes(grid: Any, cases: Any, *, by_name: bool = False) -> tuple[Axis, ...]:
    """With `by_name`, the function gets the keys of a dict of methods, and otherwise its values."""
    if cases is None and isinstance(grid, Sequence) and len(grid):
        grid, cases = None, grid
    if grid and not isinstance(grid, Mapping):
        raise TypeError(f"grid must be a dict of lists, such as {{'noise': [0.1, 0.2]}}; got {grid!r}.")
    axes = [] if cases is None else [_of_cases(cases)]
    for name, values in (grid or {}).items():
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise ValueError(f"grid[{name!r}] must list at least one value, got {values!r}.")
        if cases is not None and name in (CASE, *axes[0].arguments):
            raise ValueError(f"Both the cases and the grid give {name!r}. Keep one.")
        given = values.values() if names_objects(values) and not by_name else values
        axes.append(Axis(name, list(values), [{name: value} for value in given]))
    return tuple(axes)


def _of_cases(cases: Any) -> Axis:
    cases = cases.to_dict("records") if hasattr(cases, "columns") else cases  # A data frame.
    settings = list(cases.values() if isinstance(cases, Mapping) else cases)
    if not settings or not all(isinstance(setting, Mapping) for setting in settings):
        raise ValueError(f"cases must list dicts of arguments, such as [{{'noise': 0.1}}]; got {cases!r}.")
    return Axis(CASE, list(cases), [dict(setting) for setting in settings], of_cases=True)
