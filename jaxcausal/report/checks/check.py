"""A check's result with its labels."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxcausal.core.files import PathLike
from jaxcausal.reading.dataset import Dataset
from jaxcausal.report import formats, html
from jaxcausal.report.summary import Summary
from jaxcausal.report.writing import csv_text, json_text, plain, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AFTERWARDS = "After the test, with its real dates, run"


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Check:
    """What a study's checks return.

    Attributes:
        result: That of `jaxcausal.checks`, with NumPy arrays as leaves.
        warnings: Reasons to doubt it.

    Example:
        >>> bool(study.leave_one_out().result.ok)
        True
    """

    result: Any
    warnings: tuple[str, ...]
    _title: str
    _finding: str
    _figures: dict[str, Any]
    _frame: pd.DataFrame
    _shown: pd.DataFrame | None
    _draw: Callable[[], "Figure"]
    _caption: str
    _remarks: str = ""
    _numbers: tuple[html.Number, ...] = ()
    _reasons: tuple[html.Reason, ...] = ()
    _next: str = ""  # A command to run afterwards.
    _findings: tuple[str, ...] = ()  # The audit's.
    _data: Dataset | None = None
    _seed: int | None = None

    def summary(self, *, with_warnings: bool = True) -> Summary:
        """What was found, in plain words and a table.

        Args:
            with_warnings: Whether to list them too.

        Returns:
            Text, which a prompt shows without quotes.

        Example:
            >>> "store" in study.leave_one_out().summary()
            True
        """
        blocks = [self._title, formats.wrapped(f"{self._finding} {self._remarks}")]
        if self._shown is not None:
            blocks.append(formats.aligned(formats.frame_cells(self._shown, 15), self._shown.index.nlevels))
        if self._next:
            blocks.append(f"{_AFTERWARDS}:\n{self._next}")
        if self.warnings and with_warnings:
            blocks.append(formats.bullets("Warnings", self.warnings))
        return Summary("\n\n".join(blocks))

    def to_frame(self) -> pd.DataFrame:
        """The check's table.

        Returns:
            A pandas frame.

        Example:
            >>> len(study.leave_one_out().to_frame())
            23
        """
        return self._frame.copy()

    def to_csv(self, path: PathLike) -> None:
        """Write the check's table.

        Args:
            path: The file to write. It appears whole or not at all.

        Example:
            >>> study.leave_one_out().to_csv("check.csv")
        """
        write_text(path, csv_text(self._frame))

    def to_dict(self) -> dict[str, Any]:
        """The whole result as plain Python values.

        Returns:
            The object that the command prints with `--json`.

        Example:
            >>> study.leave_one_out().to_dict()["status"]
            'ok'
        """
        rows = self._frame.reset_index().to_dict("records")
        return plain(self._figures | {"table": rows, "warnings": self.warnings})

    def to_json(self, path: PathLike) -> None:
        """Write `to_dict` as JSON.

        Args:
            path: The file to write. It appears whole or not at all.

        Example:
            >>> study.leave_one_out().to_json("check.json")
        """
        write_text(path, json_text(self.to_dict()) + "\n")

    def plot(self) -> "Figure":
        """Draw the check.

        Returns:
            A matplotlib figure.

        Example:
            >>> study.leave_one_out().plot().savefig("check.png")
        """
        return self._draw()

    def report(self, path: PathLike) -> None:
        """Write one HTML page that needs no other file and no network.

        Args:
            path: The file to write. It appears whole or not at all.

        Example:
            >>> study.leave_one_out().report("check.html")
        """
        write_text(path, self._page(None))

    def _page(self, command: str | None) -> str:
        doubts = html.warning_lines([warning for warning in self.warnings if warning not in self._findings])
        return html.page(
            title=self._title,
            verdict=self._finding,
            numbers=self._numbers,
            main=html.picture(self.plot(), self._caption, is_main=True),
            reasons=[*self._reasons, *doubts, *html.audit_lines(self._findings)],
            rest=[
                "" if self._reasons else html.paragraphs(self._remarks),
                "" if self._shown is None else html.frame_table(self._shown, 15),
                html.command(_AFTERWARDS, self._next) if self._next else "",
                html.folded("The whole table", html.frame_table(self._frame)),
                html.notices(self._data),
            ],
            made_by=html.origin(self._data, command, self._seed),
        )

    def __repr__(self) -> str:
        return str(self.summary())
