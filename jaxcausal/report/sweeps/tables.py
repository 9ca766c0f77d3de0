"""A sweep's cells, their means and their failures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core.status import Status
from jaxcausal.sweeps import outputs
from jaxcausal.sweeps.axes import CASE
from jaxcausal.sweeps.labelled import Labelled


def points(sweep: Labelled, axes: Mapping[str, Sequence[Any]]) -> pd.DataFrame:
    """A row for each combination of these labels, with each case's arguments after it."""
    if not axes:
        return pd.DataFrame(index=range(1))
    frame = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    if sweep.cases and CASE in axes:
        arguments = pd.DataFrame(sweep.case_columns, sweep.labels[CASE]).loc[frame[CASE]]
        frame = pd.concat([frame[[CASE]], arguments.reset_index(drop=True), frame.iloc[:, 1:]], axis=1)
    return frame


def _joined(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    return pd.concat([frame, pd.DataFrame(columns)], axis=1)


def cells(sweep: Labelled) -> pd.DataFrame:
    frame = points(sweep, {**sweep.labels, "replication": range(sweep.replications)})
    return _joined(frame, {sweep.shown(x.name): x.values.ravel() for x in sweep.columns})[sweep.done.ravel()]


def summary(sweep: Labelled) -> pd.DataFrame:
    shown = (x for x in sweep.columns if x.field not in outputs.FLAGS or x.entry)
    kept = {
        sweep.shown(x.name): np.where(x.failed & (x.field not in outputs.FLAGS), np.nan, x.values)
        for x in shown
    }
    kept["failures"] = outputs.any_failed(sweep.outputs, len(sweep.shape))
    if len(parts := outputs.parts(sweep.columns)) > 1:
        named = {
            name: x for name, x in parts.items() if name and (x.is_flagged or (x.failed & sweep.done).any())
        }
        kept |= {f"{name}.failures": x.failed for name, x in named.items()}
    columns = {}
    for name, values in kept.items():
        rows = pd.DataFrame(np.where(sweep.done, values, np.nan).reshape(-1, sweep.replications), dtype=float)
        with np.errstate(invalid="ignore"):
            columns[name], columns[f"{name}_mcse"] = rows.mean(axis=1), rows.sem(axis=1)
    if not sweep.done.all():
        columns["done"] = sweep.done.sum(axis=-1).ravel()
    return _joined(points(sweep, sweep.labels), columns)


def failures(sweep: Labelled) -> pd.DataFrame:
    names, rows = {status.value: status.name.lower() for status in Status if status}, []
    for part, column in outputs.parts(sweep.columns).items():
        failed = (column.failed & sweep.done).reshape(-1, sweep.replications)
        found = np.stack([np.nonzero(failed)[0], column.status.reshape(failed.shape)[failed]], axis=1)
        for (point, code), count in zip(*np.unique(found, axis=0, return_counts=True), strict=True):
            unexplained = "not_ok" if column.is_flagged else "nan"
            rows.append((point, part, names.get(code, str(code)) if code else unexplained, count))
    counts = pd.DataFrame(sorted(rows), columns=["point", "part", "status", "count"])
    where = points(sweep, sweep.labels).iloc[counts.pop("point").astype(int)]
    return _joined(where.reset_index(drop=True), counts)
