"""Matrices over units, such as a graph, put into the panel's order by their labels."""

import dataclasses
import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core import registry
from jaxcausal.core.errors import DataError, listing, quoted
from jaxcausal.core.method import Method, replaced
from jaxcausal.reading import names
from jaxcausal.reading.cells import read_cell
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.sources import read_bytes
from jaxcausal.reading.text import decode


def with_matrices(method: Method, data: Dataset, matrices: Mapping[str, Any]) -> tuple[Method, Dataset]:
    if registry.describe(method).wrapped:
        inner, data = with_matrices(vars(method)["method"], data, matrices)
        return replaced(method, method=inner), data
    kinds = registry.describe(method).matrices
    if unwanted := [name for name, source in matrices.items() if source is not None and name not in kinds]:
        able = " or ".join(registry.offering(lambda other: unwanted[0] in other.matrices).values())
        raise DataError(f"{unwanted[0]} is for {able}; {type(method).__name__} has no use for it.")
    for name, kind in kinds.items():
        if matrices.get(name) is not None:
            change: dict[str, Any] = {name: _in_unit_order(name, matrices[name], data, kind == "square")}
            method = dataclasses.replace(method, **change)
        elif (given := getattr(method, name)) is not None:
            rows = np.array(data.units)[data.ever_treated | (len(given) == len(data.units))]
            data = data.with_notices(
                f"The rows of {name} were taken in the units' sorted order: {listing(list(rows))}. To match "
                f"them by name, pass a labelled frame to analyze as {name}= (--set {name}=FILE)."
            )
    return method, data


def _in_unit_order(name: str, source: Any, data: Dataset, square: bool) -> np.ndarray:
    frame = source if isinstance(source, pd.DataFrame) else _read_labelled(name, source)
    hint = f"The rows and columns of {name} must be labelled with unit names."
    rows, columns = (
        [names.find(label, data.units, "unit", hint) for label in labels]
        for labels in (frame.index, frame.columns)
    )
    if len(set(rows)) < len(rows) or len(set(columns)) < len(columns):
        raise DataError(f"A unit appears twice in {name}. Give each one row and one column.")
    for unit in np.flatnonzero(data.ever_treated):
        if unit not in rows or (square and unit not in columns):
            raise DataError(f"The treated unit {quoted(data.units[unit])} is not in {name}. Add it.")
    matrix = np.zeros((len(data.units),) * 2)
    for (row, column), cell in np.ndenumerate(frame.to_numpy(object)):
        value = read_cell(cell).point
        if value is None or (np.isnan(value) and rows[row] != columns[column]):
            raise DataError(
                f"In {name}, the cell for {quoted(frame.index[row])} and {quoted(frame.columns[column])} is "
                f"{quoted(cell)}. Use 1 for a link and 0 for none."
            )
        matrix[rows[row], columns[column]] = np.nan_to_num(value)
    return matrix


def _read_labelled(name: str, source: Any) -> pd.DataFrame:
    text = decode(read_bytes(source), None)[0].lstrip("\ufeff")
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    try:
        cells = pd.read_csv(
            io.StringIO(text), sep=delimiter, header=None, dtype=str, na_filter=False
        ).to_numpy()
    except ValueError as error:
        raise DataError(f"Cannot read {name} as a table with unit names along both edges: {error}") from None
    return pd.DataFrame(cells[1:, 1:], index=cells[1:, 0], columns=cells[0, 1:])
