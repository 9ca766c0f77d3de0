"""What a design says of each unit: its weight, and the cluster that it was assigned with."""

import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError, counted, option, quoted
from jaxcausal.reading.covariates import read_labels
from jaxcausal.reading.layout import Layout
from jaxcausal.reading.numbers import read_numbers
from jaxcausal.reading.outcomes import survey_weights
from jaxcausal.reading.table import Table

_FEWEST_GROUPS = 4
_BY_CHANCE = 0.01  # How probable it may be that units assigned one by one agree so within their groups.


def read_weights(table: Table, layout: Layout) -> np.ndarray | None:
    """One for each unit. Those of a survey's rows, which differ within a unit and time, add up."""
    if (name := table.request.weight) is None:
        return None
    if table.request.wide:
        raise DataError(f"Column {quoted(name)} describes units, which needs a table in long format.")
    values = read_numbers(table, column := table.index(name), table.request.decimal)
    if (values <= 0).any():
        remedy = f"Correct it, or leave its unit out with {option('exclude')}."
        raise table.refuse(int((values <= 0).argmax()), column, f"is not a positive weight. {remedy}")
    grid = layout.spread(values, "mean" if survey_weights(table, layout) is None else "sum")
    if (empty := np.isnan(grid).all(axis=0)).any():
        raise DataError(
            f"Column {quoted(name)} is empty for unit {quoted(layout.units[empty.argmax()])}. Fill it in."
        )
    if not np.allclose(np.nanmin(grid, axis=0), np.nanmax(grid, axis=0), atol=0):
        table.notices.append(f"The weight {quoted(name)} changes over time, so each unit has its mean.")
    return np.nanmean(grid, axis=0)


def read_clusters(table: Table, layout: Layout) -> np.ndarray | None:
    if (name := table.request.cluster) is None:
        return None
    labels, codes = np.unique(read_labels(table, layout, name), return_inverse=True)
    if len(labels) < 2:
        raise DataError(f"Every unit is in one cluster of {quoted(name)}. Leave out {option('cluster')}.")
    return codes.astype(float)


def unclustered(table: Table, layout: Layout, treatment: np.ndarray) -> list[str]:
    """A warning if some column groups the units, and no group has more than one schedule of treatment."""
    request, treated = table.request, treatment != 0
    if request.cluster or request.unit is None or treated.any(axis=0).sum() < 2:
        return []
    starts = np.where(treated.any(axis=0), treated.argmax(axis=0), -1)
    _, schedules, counts = np.unique(starts, return_inverse=True, return_counts=True)
    own = (request.unit, request.outcome, request.treatment, request.first_treated, request.weight)
    found = []
    for column in table.cells.keys() - {table.index(name) for name in own if name}:
        try:
            codes = pd.factorize(table.cells[column])[0]
        except TypeError:  # Lists or records.
            continue
        values = layout.spread(np.where(codes < 0, np.nan, codes))
        if not np.array_equal(labels := np.fmin.reduce(values), np.fmax.reduce(values)):
            continue
        _, first, groups = np.unique(labels, return_index=True, return_inverse=True)
        follows = np.arange(len(starts)) != first[groups]
        chance = np.prod(counts[schedules[follows]] / len(starts))
        is_finer = len(first) > max(len(counts), _FEWEST_GROUPS - 1) and (follows & (starts >= 0)).any()
        if is_finer and chance < _BY_CHANCE and (starts == starts[first[groups]]).all():
            found.append((len(first), table.header[column]))
    return [
        f"The {counted(count, 'group')} of column {quoted(name)} decide the treatment: each one's units "
        "start together or never. If they share shocks too, the intervals are too narrow. Pass "
        f"{option('cluster', name)}."
        for count, name in sorted(found)[:1]
    ]
