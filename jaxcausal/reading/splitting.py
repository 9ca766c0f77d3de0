"""One table as several, by the values of some columns."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcausal.core.errors import DataError, option, quoted
from jaxcausal.reading import names
from jaxcausal.reading.request import Request
from jaxcausal.reading.table import Table
from jaxcausal.reading.tidying import read_tidy

Name = str | tuple[str, ...]


def split(source: Any, request: Request, by: Sequence[str]) -> dict[Name, Table]:
    """Each part as `where` would leave it. The source is read once."""
    for name in by:
        if names.matches(name, dataclasses.replace(request, where=()).columns):
            raise DataError(f"Column {quoted(name)} has another use, so {option('by')} cannot split by it.")
    table = read_tidy(source, dataclasses.replace(request, groups=(*request.groups, *by)))
    own, columns = table.request, [table.index(column) for column in by]
    if own.unit and table.index(own.unit) in columns:  # Times that run across make the first column the unit.
        own = dataclasses.replace(own, unit=None)
    codes, levels = zip(*(names.group(table.cells[column]) for column in columns), strict=True)
    for column, found in zip(columns, codes, strict=True):
        if (found < 0).any():
            raise table.refuse(int(found.argmin()), column, "names nothing. Fill it in or remove the row.")
    order, parts = np.lexsort(codes[::-1]), {}
    for rows in np.split(order, 1 + np.flatnonzero(np.diff(np.array(codes)[:, order]).any(axis=0))):
        values = tuple(known[found[rows[0]]] for known, found in zip(levels, codes, strict=True))
        where = (*(x for x in own.where if not names.matches(x[0], by)), *zip(by, values, strict=True))
        parts[values if len(by) > 1 else values[0]] = dataclasses.replace(
            table,
            cells={index: cells.take(rows) for index, cells in table.cells.items()},
            lines=table.lines[rows],
            notices=list(table.notices),
            request=dataclasses.replace(own, groups=request.groups, where=where),
        )
    if own.exclude and own.unit:
        _exclude_where_present(table, list(parts.values()))
    return parts


def _exclude_where_present(table: Table, parts: list[Table]) -> None:
    """A unit need not be in every part, but its name must be right."""
    column = table.index(table.request.unit)
    units = names.group(table.cells[column])[1]
    excluded = [units[names.find(name, units, "unit")] for name in table.request.exclude]
    for part in parts:
        present = part.cells[column].dropna().unique()
        part.request = dataclasses.replace(
            part.request, exclude=tuple(x for x in excluded if names.matches(x, present))
        )
