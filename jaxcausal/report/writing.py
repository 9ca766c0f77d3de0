"""Results as CSV and JSON, in which text stays text."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core.files import PathLike, atomic

_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as stream:
        stream.write(text.encode())


def csv_text(frame: pd.DataFrame) -> str:
    """CSV in which a spreadsheet finds no formula: such text gains a leading apostrophe."""

    def defused(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS) else cell

    frame = frame.reset_index(allow_duplicates=True).rename(columns=defused)
    for index, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O":
            frame.isetitem(index, frame.iloc[:, index].map(defused))
    return frame.to_csv(index=False, lineterminator="\n")


def plain(value: Any) -> Any:
    """Lists, dicts and Python scalars, with None for what JSON cannot hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if value is pd.NA or value is pd.NaT or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return value.isoformat() if isinstance(value, pd.Timestamp) else value


def json_text(value: Any) -> str:
    return json.dumps(plain(value), allow_nan=False)
