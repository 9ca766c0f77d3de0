"""Cells as the source holds them."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError, quoted
from jaxcausal.reading import limits, names
from jaxcausal.reading.cells import MISSING
from jaxcausal.reading.request import Request

YEAR = re.compile(r"((iso|fiscal|calendar) )?(year|yr|fy|jahr|ann[ée]e|a[ñn]o|anno|jaar|år|rok)")
_GROUPING = re.compile(
    "cluster|group|region|state|province|county|district|city|market|countr|area|zone|school"
)
_MOST_SPARE = 10
_TOTAL = re.compile(
    r"(grand |sub-?)?totals?( ?[:(-].*| g[ée]n[ée]ral| (for|of|de) .*)?\W*"
    r"|totals? \d+|.* (total|ergebnis|summe)"
    r"|(sum|summe|somme|suma|gesamt(ergebnis|summe)?|insgesamt|totale( complessivo)?|(eind)?totaal|totalt)\W*"
)


@dataclasses.dataclass
class Table:
    """The columns that a request needs, not yet interpreted. `request` is in this table's own terms."""

    header: list[str]
    cells: dict[int, pd.Series]
    lines: np.ndarray
    request: Request
    line_word: str = "row"
    delimiter: str | None = None
    sample: Sequence[Any] = ()  # Cells of every column, as evidence of the decimal mark.
    marks_shown: set[str] | None = None  # That evidence, once it has been weighed.
    hint: str = ""  # What may explain a name that is not found.
    is_matrix: bool = (
        False  # Whether each cell of the source stood for a row, so that an empty one is absent.
    )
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

    def note_totals(self, lines: Sequence[int]) -> None:
        if len(lines) == 1:
            self.notices.append(f"The total on {self.line_word} {lines[0]} was left out.")
        elif len(lines):
            self.notices.append(
                f"{len(lines):,} rows of totals (the first on {self.line_word} {lines[0]}) were left out."
            )


def for_header(header: Sequence[str], request: Request) -> Request:
    """A time such as "year,week" names several columns, unless one is called that."""
    if isinstance(request.time, str) and "," in request.time and not names.matches(request.time, header):
        return dataclasses.replace(request, time=tuple(part.strip() for part in request.time.split(",")))
    return request


def needed_columns(header: Sequence[str], request: Request, hint: str = "") -> list[int]:
    """Also any year, which shows if the time is only a part of one; and all, if rows are to be added up."""
    if len(header) > limits.MAX_COLUMNS:
        raise limits.too_large(f"The table has more than the limit of {limits.MAX_COLUMNS:,} columns")
    named = {names.find(name, header, "column", hint) for name in request.columns}
    if request.wide or request.aggregate:
        return list(range(len(header)))
    return sorted(named | set(year_columns(header)))


def with_spare_columns(header: Sequence[str], request: Request, hint: str = "", rows: int = 0) -> list[int]:
    """The needed columns, and a few others, one of which may show that units were assigned in groups."""
    needed = needed_columns(header, request, hint)
    if request.cluster or request.unit is None or rows * (len(needed) + _MOST_SPARE) > limits.MAX_CELLS:
        return needed
    others = [index for index, name in enumerate(header) if name and index not in needed]
    others.sort(key=lambda index: not _GROUPING.search(names.key(header[index])))
    return sorted(needed + others[:_MOST_SPARE])


def year_columns(header: Sequence[str]) -> list[int]:
    return [index for index, name in enumerate(header) if YEAR.fullmatch(names.column_key(name))][:1]


def says_total(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_TOTAL.fullmatch(names.key(cell)))


def may_be_total(time: Any) -> bool:
    """Whether a row with this time is a total, if one of its cells says so."""
    if not isinstance(time, str):
        return time is None or time is pd.NA or time != time
    return not (time[:1].isdigit() and time[-1].isdigit()) and (
        names.key(time) in MISSING or not re.search(r"\w", time) or says_total(time)
    )
