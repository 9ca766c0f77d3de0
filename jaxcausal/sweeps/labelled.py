"""A sweep's outputs with their axes' labels, as its tables and plots read them."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxcausal.core.errors import listing
from jaxcausal.sweeps import axes, measures
from jaxcausal.sweeps.outputs import Column, columns, is_long


@dataclasses.dataclass(frozen=True, eq=False)
class Labelled:
    outputs: dict[str, np.ndarray]
    grid: dict[str, list[Any]]
    replications: int
    paired: Sequence[str]
    finished: Any
    cases: Sequence[dict[str, Any]]

    @property
    def shape(self) -> tuple[int, ...]:
        return (*map(len, self.grid.values()), self.replications)

    @property
    def done(self) -> np.ndarray:
        return np.broadcast_to(self.finished, self.shape)

    @cached_property
    def labels(self) -> dict[str, list[Any]]:
        return {
            name: axes.table_labels(axes.labels(values), of_cases=bool(self.cases) and name == axes.CASE)
            for name, values in self.grid.items()
        }

    @property
    def case_columns(self) -> dict[str, list[Any]]:
        names = dict.fromkeys(name for case in self.cases for name in case if name != axes.CASE)
        cells = {name: [case.get(name) for case in self.cases] for name in names}
        return {
            name: [str(x) if isinstance(x, list | dict) else x for x in own] for name, own in cells.items()
        }

    @cached_property
    def columns(self) -> list[Column]:
        return list(columns(self.outputs, len(self.shape)))

    @property
    def left_out(self) -> list[str]:
        return [name for name, leaf in self.outputs.items() if is_long(leaf, len(self.shape))]

    def shown(self, name: str) -> str:
        """An output's name, if no other column of a table has it."""
        is_taken = name.partition("[")[0] in (*self.grid, *self.case_columns, "replication", "failures")
        return f"output.{name}" if is_taken else name

    def places(self, point: Mapping[str, Any]) -> dict[str, int]:
        """Of these values or labels, each on its axis."""
        found = {}
        for name, value in point.items():
            if name not in self.grid:
                raise ValueError(
                    f"The grid has no axis {name!r}. It has {listing(list(self.grid)) or 'none'}."
                )
            mark, known = axes.label(value, in_full=True), self.labels[name]
            spellings = (
                axes.label(self.grid[name], in_full=True),
                known,
                range(len(self.cases) * (name == axes.CASE)),
            )
            matches = [i for i, x in enumerate(self.grid[name]) if x is value]
            matches += [list(x).index(mark) for x in spellings if mark in x]
            if not matches:
                raise ValueError(f"The axis {name!r} has no value {mark!r}. It has {listing(known, 20)}.")
            found[name] = matches[0]
        return found

    def scores(self, truth: float | str | None = None) -> dict[str, measures.Scores]:
        """For each part of the result that is an estimate."""
        others = [x for x in self.columns if x.name != truth]
        return measures.scores_by_part(others, self.done, None if truth is None else self._truth(truth))

    def _truth(self, truth: float | str) -> np.ndarray:
        if not isinstance(truth, str):
            return np.asarray(float(truth))
        along = {name: (i, values) for i, (name, values) in enumerate(self.grid.items())}
        along |= {name: (0, values) for name, values in self.case_columns.items()}
        if truth in along:
            axis, values = along[truth]
            return np.asarray(values, float).reshape(-1, *[1] * (len(self.grid) - axis))
        for column in self.columns:
            if column.name == truth:
                return column.values
        raise ValueError(f"truth names {truth!r}, which is neither an axis nor an output.")
