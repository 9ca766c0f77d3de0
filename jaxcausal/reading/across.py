"""Tables with a column for each time, as statistical offices and pivot tables give them."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError
from jaxcausal.reading import dates, languages, limits, names, spellings
from jaxcausal.reading.request import Request
from jaxcausal.reading.table import Table, says_total

_FEWEST_TIMES = 4
# The World Bank's "2000 [YR2000]", and the letter that R or Stata puts before a number; and flags.
_DRESS = re.compile(
    r"^(?:[xy]|yr|year[ _]?)(?=\d{4})| ?(\[.*\]|\(\w{1,3}\)|\*+)$|(?<=\d{4}) ?[a-z]$", re.IGNORECASE
)


def _undressed(cell: Any) -> Any:
    return _DRESS.sub("", names.tidy(cell)) if isinstance(cell, str) else cell


def is_time(cell: Any) -> bool:
    text = names.tidy(cell)
    if not re.search(r"\d", text):
        return False
    return spellings.is_numbered(text) or any(
        dates.read_moment(x, order)
        for x in (cell, *(x[0] for x in languages.in_english([cell]).values()))
        for order in ("dmy", "mdy")
    )


def time_columns(header: Sequence[Any], request: Request) -> list[int]:
    """The columns that are named for times, if the table has no column of times."""
    if len(header) < _FEWEST_TIMES or len(header) > limits.MAX_COLUMNS:
        return []
    if any(names.matches(name, header) for name in (*request.times, *str(request.time).split(","))):
        return []
    found = [index for index, cell in enumerate(header) if is_time(_undressed(cell))]
    return found if len(found) >= max(_FEWEST_TIMES, len(header) / 3) else []


def melted(
    header: Sequence[Any], grid: np.ndarray, lines: np.ndarray, request: Request, **details: Any
) -> Table:
    """A row for each cell. The request's time and outcome name the two new columns."""
    times = time_columns(header, request)
    others = sorted(set(range(len(header))) - set(times))
    labels = [(names.tidy(header[index]), pd.Series(grid[:, index], dtype=object)) for index in others]
    if labels and "\\" in labels[0][0]:  # Eurostat packs its labels into one column: "freq,geo\TIME_PERIOD".
        parts = labels[0][0].partition("\\")[0].split(",")
        split = labels[0][1].astype(str).str.split(",", n=len(parts) - 1, expand=True)
        split = split.reindex(columns=range(len(parts)))
        labels[:1] = [(name, split[index]) for index, name in enumerate(parts)]
    unit = request.unit
    if unit is None and labels and (len(grid) > 1 or request.treated):
        labels[0] = (unit := labels[0][0] or "unit"), labels[0][1]
    if request.outcome and names.matches(request.outcome, [name for name, _ in labels]):
        raise DataError("The times run across the columns, so the outcome needs a name that no column has.")
    time = ",".join(request.times)
    request = dataclasses.replace(
        request, time=time, outcome=request.outcome or "outcome", unit=unit, wide=False
    )

    header_of = [*(name for name, _ in labels), time, str(request.outcome)]
    needed = {names.find(name, header_of, "column", details.get("hint", "")) for name in request.columns}
    needed |= set(range(len(labels))) if request.aggregate else set()
    rows = np.repeat(np.arange(len(grid)), len(times))
    cells = {
        index: labels[index][1].take(rows).reset_index(drop=True) for index in needed if index < len(labels)
    }
    cells[len(labels)] = pd.Series([_undressed(header[index]) for index in times] * len(grid), dtype=object)
    cells[len(labels) + 1] = pd.Series(grid[:, times].ravel(), dtype=object)
    table = Table(header_of, cells, lines[rows], request, is_matrix=True, **details)
    if unit is not None:
        named = [*request.treated, *request.exclude]
        units = labels[table.index(unit)][1]
        labelled = np.logical_or.reduce([values.map(says_total).to_numpy(bool) for _, values in labels])
        totals = np.array([says_total(x) and not names.matches(x, named) for x in units], bool)
        nameless = (units.isna() | (units == "")).to_numpy(bool)
        totals |= labelled & ~labelled.all() & nameless & (not request.aggregate)
        if not totals.all():
            table.note_totals(lines[totals].tolist())
            table.keep(~totals[rows])
    return table
