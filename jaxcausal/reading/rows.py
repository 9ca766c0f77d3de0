"""The search for the table among the rows of a text file or a sheet."""

import itertools
import operator
import re
from array import array
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError, counted, quoted
from jaxcausal.reading import across, limits, names
from jaxcausal.reading.cells import MISSING
from jaxcausal.reading.duplicates import refuse_many_repeats
from jaxcausal.reading.request import Request
from jaxcausal.reading.table import Table, for_header, may_be_total, says_total, with_spare_columns

_HEAD_ROWS, _HEAD_CELLS = 200, 200_000
_HEADER_ROWS = 10  # How far below a row of numbers the real header may be.
_SEARCHED_HEADS = 25  # For a later table of a file that holds several.
_FIRST_CHECK = 2**17  # Rows after which a file of repeats is refused, and again at each doubling.

Row = tuple[int, Sequence[Any]]


class Header(NamedTuple):
    """`fit` counts the named columns that the likeliest header has, and then its cells."""

    fit: tuple[int, int]
    position: int
    is_complete: bool
    is_across: bool = False


def _filled(cells: Sequence[Any]) -> list[Any]:
    return [cell for cell in cells if str(cell).strip()]


def head_of(rows: Iterator[Row]) -> list[Row]:
    head, cells = [], 0
    for row in itertools.islice(rows, _HEAD_ROWS):
        head.append(row)
        if len(row[1]) > limits.MAX_COLUMNS:
            raise limits.too_large(f"Line {row[0]} has more than the limit of {limits.MAX_COLUMNS:,} columns")
        if (cells := cells + len(row[1])) > _HEAD_CELLS:
            break
    return head


def find_header(head: Sequence[Row], request: Request) -> Header:
    best, widths = Header((-1, 0), 0, False), [len(_filled(cells)) for _, cells in head]
    first_wide = next((index for index, width in enumerate(widths) if width >= 0.8 * max(widths)), None)
    for index, (_, cells) in enumerate(head):
        filled = _filled(cells)
        wanted = {names.column_key(name) for name in for_header(filled, request).columns}
        named = len(wanted & {names.column_key(cell) for cell in filled}) if len(filled) > 1 else 0
        if named == len(wanted) > 1:
            return Header((named, len(filled)), index, True)
        if (
            index == first_wide
            and across.time_columns(cells, request)
            and not (best.is_complete and 2 * best.fit[1] > len(filled))
        ):
            later = (row for _, row in head[index + 1 : index + _HEADER_ROWS])
            if not any(names.matches(for_header(row, request).times[0], row) for row in later):
                return Header((len(wanted), len(filled)), index, True, True)
        if (named, len(filled)) > best.fit:
            best = Header((named, len(filled)), index, named == len(wanted))
    return best


def _locate(rows: Iterator[Row], request: Request) -> tuple[list[Row], Header]:
    head = head_of(rows)
    if not any(_filled(cells) for _, cells in head):
        raise DataError("The file is empty. It needs a row of column names and rows of data.")
    first = head, find_header(head, request)
    for _ in range(0 if first[1].is_complete else _SEARCHED_HEADS):
        head = head_of(rows)
        if (header := find_header(head, request)).is_complete and not header.is_across:
            return head, header
    return first


def from_rows(rows: Iterator[Row], request: Request, *, delimiter: str | None, hint: str = "") -> Table:
    """The table under the header, without titles, blank rows, comments, footnotes, totals or other tables."""
    head, found = _locate(rows, request)
    header_line, header_cells = head[found.position]
    if delimiter in (" ", "\t") and _has_row_names(len(header_cells), head[found.position + 1 :]):
        header_cells = ["", *header_cells]
    header = [names.tidy(cell) for cell in header_cells]
    width = max((index for index, name in enumerate(header) if name), default=0) + 1
    header, word = header[:width], "line" if delimiter else "row"
    request = request if found.is_across else for_header(header, request)
    columns = list(range(width)) if found.is_across else with_spare_columns(header, request, hint)
    times = [] if found.is_across else [names.find(name, header, "column") for name in request.times]
    body = _Body(header_line, header_cells, width, delimiter, request)
    grid = body.read(itertools.chain(head[found.position + 1 :], rows), columns, times)
    if not body.lines:
        raise DataError(f"There are no rows of data under the column names on {word} {header_line}.")
    if body.notes and body.notes[0][0] < body.lines[-1]:
        raise DataError(
            f"{word.title()} {body.notes[0][0]} holds only {quoted(body.notes[0][1][0])}, among the rows of "
            "data. Complete it or remove it."
        )

    lines, sample = np.asarray(body.lines), [x for _, cells in head[found.position + 1 :] for x in cells[:50]]
    details: dict[str, Any] = {"line_word": word, "delimiter": delimiter, "sample": sample, "hint": hint}
    if found.is_across:
        table = across.melted(header_cells[:width], grid, lines, request, **details)
    else:
        cells = {column: pd.Series(grid[:, index], dtype=object) for index, column in enumerate(columns)}
        table = Table(header, cells, lines, request, **details)
    if body.next_table:
        table.notices.append(
            f"The file holds several tables. That on {word}s {header_line} to {lines[-1]} was read."
        )
    elif body.notes:
        table.notices.append(f"The text below the table, from {word} {body.notes[0][0]}, was left out.")
    table.note_totals(body.totals)
    return table


def _has_row_names(width: int, rows: Sequence[Row]) -> bool:
    """R numbers each row in a first field, for which its header has none."""
    first = {cells[0] for _, cells in rows if len(cells) == width + 1 and cells[0].isdigit() and cells[-1]}
    return len(first) == sum(bool(cells) for _, cells in rows) > 0


class _Body:
    """Sorts the rows under a header into data, notes and totals, up to the next table."""

    def __init__(self, line: int, header: Sequence[Any], width: int, delimiter: str | None, request: Request):
        self.header_line = line
        self.header = header
        self.width = width
        self.delimiter = delimiter
        self.request = request
        self.lines = array("q")
        self.notes: list[Row] = []
        self.totals: list[int] = []
        self.next_table = False

    def read(self, rows: Iterator[Row], columns: list[int], times: list[int]) -> np.ndarray:
        pick = operator.itemgetter(*columns, columns[0])  # Two at least, so that it returns a tuple.
        kept: list[Any] = []
        lines, width, first_name, time = self.lines, self.width, self.header[0], times[-1] if times else 0
        expected, check = self.header_line + 1, _FIRST_CHECK
        for line, cells in rows:
            if not self.delimiter:
                cells = [*cells, *[""] * (width - len(cells))]
            is_plain = line == expected and len(cells) == width and cells[-1] != "" and cells[0] != first_name
            is_plain = is_plain and not (
                may_be_total(cells[time]) or (len(times) > 1 and may_be_total(cells[times[0]]))
            )
            if not is_plain and not (
                cells and self._is_data(line, cells, times, follows_break=line != expected)
            ):
                if self.next_table:
                    break
                continue
            kept.extend(pick(cells))
            lines.append(line)
            expected = line + 1
            if len(lines) == check and times:
                recent = np.fromiter(kept[-_FIRST_CHECK * (len(columns) + 1) :], object).reshape(
                    _FIRST_CHECK, -1
                )
                refuse_many_repeats([self.header[x] for x in columns], recent, self.request, line)
                check *= 2
        return np.fromiter(kept, object, len(kept)).reshape(len(lines), len(columns) + 1)[:, :-1]

    def _is_data(self, line: int, cells: Sequence[Any], times: list[int], *, follows_break: bool) -> bool:
        filled = _filled(cells)
        if (
            not filled
            or cells == self.header
            or (len(filled) == 1 and str(cells[0]).startswith(("#", "```")))
        ):
            return False
        if len(filled) == 1 and _is_prose(filled[0]):
            self.notes.append((line, filled))
            return False
        if any(index >= len(cells) or may_be_total(cells[index]) for index in times) and any(
            map(says_total, cells)
        ):
            self.totals.append(line)
            return False
        if follows_break and self.lines and len(filled) > 1 and all(map(_is_name, filled)):
            if find_header([(line, cells)], self.request).is_complete:
                raise DataError(
                    f"The file holds several tables with these columns, from lines {self.header_line} and "
                    f"{line}. Keep one, or give them the same header."
                )
            self.next_table = True
            return False
        if len(cells) < self.width or (self.delimiter and _filled(cells[self.width :])):
            raise DataError(
                f"Line {line} has {counted(len(cells), 'field')}, but the header on line {self.header_line} "
                f"has {self.width}. Complete the line, or put quotes around values that contain "
                f"{self.delimiter!r}."
            )
        return True


def _is_name(cell: Any) -> bool:
    """As of a column: words, and no number or date."""
    return (
        isinstance(cell, str)
        and bool(re.search(r"[^\W\d]", cell))
        and names.key(cell) not in MISSING
        and not across.is_time(cell)
        and not re.search(r"\d{4}|\d\W\d|^\W*\d+\W*\w{0,3}$", cell)
    )


def _is_prose(cell: Any) -> bool:
    """Words, as in a footnote, and not a lone date whose other cells are empty."""
    return isinstance(cell, str) and bool(re.search(r"[^\W\d]{2,}\W+[^\W\d]{2,}|[^\W\d]:", cell))
