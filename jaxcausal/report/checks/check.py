"""A check's result with its labels."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxcausal.core.files import PathLike
from jaxcausal.report import formats
from jaxcausal.report.summary import Summary
from jaxcausal.report.writing import csv_text, json_text, plain, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Check:
    """What a study's checks return. `result` is that of `jaxcausal.checks`, with NumPy arrays as leaves."""

    result: Any
    warnings: tuple[str, ...]
    _title: str
    _finding: str
    _figures: dict[str, Any]
    _frame: pd.DataFrame
    _shown: pd.DataFrame | None
    _draw: Callable[[], "Figure"]

    def summary(self, *, with_warnings: bool = True) -> Summary:
        """What was found, in plain words and a table."""
        blocks = [self._title, formats.wrapped(self._finding)]
        if self._shown is not None:
            blocks.append(formats.aligned(formats.frame_cells(self._shown, 15), self._shown.index.nlevels))
        if self.warnings and with_warnings:
            blocks.append(formats.bullets("Warnings", self.warnings))
        return Summary("\n\n".join(blocks))

    def to_frame(self) -> pd.DataFrame:
        return self._frame.copy()

    def to_csv(self, path: PathLike) -> None:
        write_text(path, csv_text(self._frame))

    def to_dict(self) -> dict[str, Any]:
        """The object that the command prints with `--json`."""
        rows = self._frame.reset_index().to_dict("records")
        return plain(self._figures | {"table": rows, "warnings": self.warnings})

    def to_json(self, path: PathLike) -> None:
        write_text(path, json_text(self.to_dict()) + "\n")

    def plot(self) -> "Figure":
        return self._draw()

    def __repr__(self) -> str:
        return str(self.summary())
