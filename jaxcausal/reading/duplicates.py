"""What to say about several rows for one unit and time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError, option, quoted
from jaxcausal.reading import names
from jaxcausal.reading.request import Request
from jaxcausal.reading.table import year_columns

_MANY = 0.2  # The share of rows that repeat another, from which they are no slip.


def remedy(header: Sequence[str], request: Request, share: float) -> str:
    time_names = str(request.time).split(",")
    years = [header[i] for i in year_columns(header) if not names.matches(header[i], time_names)]
    if years and share > _MANY and not any("dat" in name.lower() for name in request.times):
        return f"If they are of different years, pass {option('time', ','.join([years[0], *request.times]))}."
    many = (
        "These look like transactions, or the people of a repeated cross-section. To average them, pass "
        f"{option('aggregate', 'mean')}. To add them up, pass "
    )
    text = "Remove one, or add them up with " if share <= _MANY else many
    text += f"{option('aggregate', 'sum')}."
    if request.unit is None:
        text += f" If the table has several units, name their column with {option('unit')}."
    if share > _MANY:
        text += f" If they are different measures or groups, keep one with {option('where')}"
        text += f", or study each with {option('by')}."
    return text


def refuse_many_repeats(header: Sequence[Any], grid: np.ndarray, request: Request, line: int) -> None:
    """For a part of a large file, which would take long to read and then be refused."""
    if request.aggregate or request.where or request.since is not None or request.until is not None:
        return
    header, labels = [names.tidy(name) for name in header], (*request.groups, *request.times, request.unit)
    keys = pd.DataFrame(grid[:, [names.find(x, header, "column") for x in labels if x]])
    keys = keys[(keys != "").all(axis=1)]  # Labels may be left out where they would repeat.
    if request.unit is not None and request.exclude:
        units = keys.iloc[:, -1]
        keys = keys[~units.isin([x for x in units.unique() if names.matches(x, request.exclude)])]
    repeats = keys.duplicated()
    if (share := repeats.sum() / len(grid)) > _MANY:
        example = " and ".join(map(quoted, keys[repeats].iloc[0]))
        raise DataError(
            f"Duplicate rows: before line {line:,}, {share:.0%} repeat the time and unit of another, such as "
            f"{example}. {remedy(header, request, share)}"
        )
