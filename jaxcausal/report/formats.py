"""Numbers, paragraphs and tables as text."""

import math
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

_LINE_WIDTH = 100


def number(value: float, digits: int = 4) -> str:
    if math.isnan(value):
        return "-"
    if value == 0 or math.isinf(value) or not 1e-4 <= abs(value) < 1e13:
        return f"{value + 0:.{digits}g}"
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def percent(share: float) -> str:
    return f"{'+' if share > 0 else ''}{number(100 * share, 3)}%"


def with_error(value: float, error: float) -> str:
    return f"{number(value, 3)} ({number(error, 2)})"


def p_value(value: float) -> str:
    return "<0.0001" if value < 1e-4 else number(value, 3).rstrip("0").rstrip(".")


def p_statement(value: float) -> str:
    return "p < 0.0001" if value < 1e-4 else f"p = {p_value(value)}"


def level(value: float) -> str:
    return f"{100 * value:.6g}%"


def wrapped(text: str, first: str = "") -> str:
    """A paragraph that hangs from `first`."""
    return textwrap.fill(
        text, _LINE_WIDTH, initial_indent=first, subsequent_indent=" " * len(first), break_on_hyphens=False
    )


def bullets(heading: str, items: Sequence[str]) -> str:
    return "\n".join([heading, *(wrapped(item, "- ") for item in items)])


def cell(value: Any, column: str) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        return (p_value if column.endswith("p_value") else number)(float(value))
    return str(value)


def frame_cells(frame: pd.DataFrame, limit: int) -> list[list[str]]:
    """A header and at most `limit` rows, then a row that counts the rest."""
    limit += len(frame) == limit + 1  # Counting one row takes as much room as showing it.
    shown = frame.head(limit).reset_index(allow_duplicates=True)
    header = [str(name) for name in shown.columns]
    rows = [list(map(cell, row, header)) for row in shown.itertuples(index=False)]
    if len(frame) > limit:
        rows.append([f"... {len(frame) - limit:,} more", *[""] * (len(header) - 1)])
    return [[name.replace("p_value", "p-value").replace("_", " ") for name in header], *rows]


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(character) in "WF") for character in text)


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Columns with the first `left` flush left and the rest flush right."""
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def padded(index: int, text: str) -> str:
        space = " " * (widths[index] - _width(text))
        return text + space if index < left else space + text

    return "\n".join("  ".join(padded(*item) for item in enumerate(row)).rstrip() for row in rows)
