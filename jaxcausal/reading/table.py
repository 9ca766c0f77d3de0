"""Cells as the source holds them, and the search for the table among a file's rows."""

import dataclasses
import itertools
import operator
import re
from array import array
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError, counted, quoted
from jaxcausal.reading import names
from jaxcausal.reading.request import Request

HEAD_ROWS = 200
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt)\W*")

Row = tuple[int, Sequence[Any]]


@dataclasses.dataclass
class Table:
    """The columns that a request needs, not yet interpreted."""

    header: list[str]
    cells: dict[int, pd.Series]
    lines: np.ndarray
    line_word: str = "row"
    delimiter: str | None = None
    sample: Sequence[Any] = ()  # Cells of every column, as evidence of the decimal mark.
    marks_shown: set[str] | None = None  # That evidence, once it has been weighed.
    hint: str = ""  # What may explain a name that is not found.
    notices: list[str] = dataclasses.field(default_factory=list)

    def index(self, name: object) -> int:
        return names.find(name, self.header, "column", self.hint)

    def place(self, row: int, column: int | None = None) -> str:
        line = f"{self.line_word} {self.lines[row]}"
        return line if column is None else f"column {quoted(self.header[column])}, {line}"

    def refuse(self, row: int, column: int, problem: str) -> DataError:
        """The error for one cell."""
        value = self.cells[column].iloc[row]
        shown = "an empty cell" if pd.isna(value) or not str(value).strip() else quoted(value)
        return DataError(f"In {self.place(row, column)}: {shown} {problem}")

    def keep(self, rows: np.ndarray) -> None:
        self.cells = {index: cells[rows] for index, cells in self.cells.items()}
        self.lines = self.lines[rows]


def needed_columns(header: Sequence[str], request: Request, hint: str = "") -> list[int]:
    named = {names.find(name, header, "column", hint) for name in request.columns}
    return list(range(len(header))) if request.wide else sorted(named)


def _filled(cells: Sequence[Any]) -> list[Any]:
    return [cell for cell in cells if str(cell).strip()]


def find_header(head: Sequence[Row], request: Request) -> tuple[tuple[int, int], int]:
    """How well the likeliest header fits (named columns, then width), and its index in `head`."""
    wanted = {names.column_key(name) for name in request.columns}
    best, position = (-1, 0), 0
    for index, (_, cells) in enumerate(head):
        filled = _filled(cells)
        named = len(wanted & {names.column_key(cell) for cell in filled}) if len(filled) > 1 else 0
        if named == len(wanted) > 1:
            return (named, len(filled)), index
        if (named, len(filled)) > best:
            best, position = (named, len(filled)), index
    return best, position


def from_rows(rows: Iterator[Row], request: Request, *, delimiter: str | None, hint: str = "") -> Table:
    """The table under the header, without titles, blank rows, comments, footnotes or a total."""
    head = list(itertools.islice(rows, HEAD_ROWS))
    if not any(_filled(cells) for _, cells in head):
        raise DataError("The file is empty. It needs a row of column names and rows of data.")
    position = find_header(head, request)[1]
    header_line, header_cells = head[position]
    header = [names.tidy(cell) for cell in header_cells]
    width = max((index for index, name in enumerate(header) if name), default=0) + 1
    header = header[:width]
    columns = needed_columns(header, request, hint)
    time = names.find(request.time, header, "column")
    word = "line" if delimiter else "row"

    pick = operator.itemgetter(*columns, time)  # Two at least, so that it returns a tuple.
    kept: list[Any] = []
    lines = array("q")
    notes: list[Row] = []
    for line, cells in itertools.chain(head[position + 1 :], rows):
        if not delimiter:
            cells = [*cells, *[""] * (width - len(cells))]
        if len(cells) != width or cells[time] == "" or cells[-1] == "" or cells[0] == header_cells[0]:
            filled = _filled(cells)
            if (
                not filled
                or cells == header_cells
                or (len(filled) == 1 and str(cells[0]).startswith(("#", "```")))
            ):
                continue
            if len(filled) == 1 and _is_prose(filled[0]):
                notes.append((line, filled))
                continue
            if len(cells) < width or (delimiter and _filled(cells[width:])):
                raise DataError(
                    f"Line {line} has {counted(len(cells), 'field')}, but the header on line {header_line} "
                    f"has {width}. Complete the line, or put quotes around values that contain {delimiter!r}."
                )
        kept.extend(pick(cells))
        lines.append(line)
    if not lines:
        raise DataError(f"There are no rows of data under the column names on {word} {header_line}.")
    if notes and notes[0][0] < lines[-1]:
        raise DataError(
            f"{word.title()} {notes[0][0]} holds only {quoted(notes[0][1][0])}, among the rows of data. "
            "Complete it or remove it."
        )

    grid = np.fromiter(kept, object, len(kept)).reshape(len(lines), -1)
    table = Table(
        header,
        {column: pd.Series(grid[:, index], dtype=object) for index, column in enumerate(columns)},
        np.asarray(lines),
        line_word=word,
        delimiter=delimiter,
        sample=[cell for _, cells in head[position + 1 :] for cell in cells[:50]],
        hint=hint,
    )
    if notes:
        table.notices.append(f"The text below the table, from {word} {notes[0][0]}, was left out.")
    no_time = not re.search(r"\d", str(grid[-1, -1]))
    if len(lines) > 1 and no_time and any(_TOTAL.fullmatch(names.key(cell)) for cell in grid[-1]):
        table.notices.append(f"The total on {word} {lines[-1]} was left out.")
        table.keep(np.arange(len(lines)) < len(lines) - 1)
    return table


def _is_prose(cell: Any) -> bool:
    """Words, as in a footnote, and not a lone date whose other cells are empty."""
    return isinstance(cell, str) and bool(re.search(r"[^\W\d]{2,}\W+[^\W\d]{2,}|[^\W\d]:", cell))


def from_frame(frame: pd.DataFrame, request: Request) -> Table:
    if isinstance(frame.columns, pd.MultiIndex):
        raise DataError("The frame's columns have several levels. Flatten them to one name a column.")
    header = [names.tidy(name) for name in frame.columns]
    columns = [frame.iloc[:, index] for index in range(len(header))]
    for level, name in enumerate(frame.index.names):
        name = "index" if name is None else names.tidy(name)
        if names.matches(name, request.columns) and not names.matches(name, header):
            header.append(name)
            columns.append(frame.index.get_level_values(level).to_series())
    if frame.empty:
        raise DataError("The table has no rows of data.")
    unnamed_dates = frame.index.names == [None] and isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    hint = "For the frame's own index, pass time='index'." if unnamed_dates else ""
    needed = needed_columns(header, request, hint)
    cells = {index: columns[index].reset_index(drop=True) for index in needed}
    for index, column in cells.items():
        if column.dtype == object and isinstance(column.iloc[0], list | dict | set | np.ndarray):
            raise DataError(f"Column {quoted(header[index])} holds lists or records, not single values.")
    sample = [cell for column in columns[:50] for cell in column.iloc[:HEAD_ROWS] if isinstance(cell, str)]
    table = Table(header, cells, np.arange(len(frame)), sample=sample)
    blank = np.logical_and.reduce([column.isna().to_numpy() for column in cells.values()])
    if blank.any() and not blank.all():
        table.keep(~blank)
    return table
