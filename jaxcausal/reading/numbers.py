"""A column of numbers. It has one decimal mark, and an ambiguous one is never silently guessed."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxcausal.core.errors import option, quoted
from jaxcausal.reading.cells import LIBERTIES, Reading, read_cell
from jaxcausal.reading.table import Table

_NOT_PLAIN = re.compile(r"[^0-9eE.+\-\n]")
_MEASURE = re.compile(r"-?\d[\d.,]* ?[^\W\d]{1,4}")
_TO_SHAPE = bytes.maketrans(b"23456789", b"11111111")
_DIGITS = re.compile(rb"\d+\.?\d*")
_EXPONENT = re.compile(r"[eE][-+]?\d")
_PLAIN_GROUP = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def _marks_shown(readings: Iterable[Reading]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    return {"." if r.comma is None else "," for r in readings if (r.point is None) != (r.comma is None)}


def _marks_in_file(table: Table) -> set[str]:
    if table.marks_shown is None:
        sample = [read_cell(cell) for cell in table.sample if isinstance(cell, str)]
        # A version number in a note says nothing, so one odd cell is not enough.
        telling = sum((reading.point is None) != (reading.comma is None) for reading in sample)
        table.marks_shown = _marks_shown(sample) if telling > 1 else set()
    return table.marks_shown


def _read_plain(table: Table, cells: np.ndarray, mark: str | None) -> np.ndarray | None:
    """The quick route for a column of bare numbers, unless its points could separate thousands."""
    try:
        joined = "\n".join(cells)
        if _NOT_PLAIN.search(joined):
            return None
        values = np.where(cells == "", "nan", cells).astype(float)
    except (TypeError, ValueError):
        return None
    if "." not in joined or mark is not None:
        return values if "." not in joined or mark == "." else None
    if any("." in cell and not _PLAIN_GROUP.fullmatch(cell) for cell in cells):
        return values
    return values if table.delimiter in (",", None) and _marks_in_file(table) != {","} else None


def is_numeric(cells: pd.Series) -> bool:
    """Whether most of what a column holds are numbers, so that any text in it is a mistake."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return False
    if pd.api.types.is_numeric_dtype(cells):
        return True
    counts = cells.iloc[:: max(1, len(cells) // 5000)].value_counts()
    # "<10" may be a band.
    is_text = np.array(
        [x[:2] == (None, None) or x.liberty == "bound" for x in map(read_cell, counts.index)], bool
    )
    # "12 kg" is a number that cannot be read, and must not turn into a level.
    is_measure = np.array(
        [len(counts) > 12 and bool(_MEASURE.fullmatch(str(cell))) for cell in counts.index], bool
    )
    has_digit = np.array([any(map(str.isdigit, str(cell))) for cell in counts.index], bool)
    return counts[(has_digit & ~is_text) | is_measure].sum() >= counts[is_text & ~is_measure].sum()


def read_numbers(table: Table, column: int, mark: str | None) -> np.ndarray:
    """The column as floats, with NaN for missing."""
    cells = table.cells[column]
    if pd.api.types.is_numeric_dtype(cells) and not pd.api.types.is_complex_dtype(cells):
        values = cells.to_numpy(float, na_value=np.nan)
    else:
        codes, distinct = pd.factorize(cells)
        distinct = np.asarray(distinct, object)
        parsed = _read_plain(table, distinct, mark)
        if parsed is None:
            parsed = _read_by_shape(table, column, codes, distinct, mark)
        values = np.append(parsed, np.nan)[codes]
    if np.isinf(values).any():
        raise table.refuse(int(np.isinf(values).argmax()), column, "is infinite. Correct it or empty it.")
    return values


def _read_by_shape(
    table: Table, column: int, codes: np.ndarray, cells: np.ndarray, mark: str | None
) -> np.ndarray:
    """Judge one cell of each shape, such as "$1,111.10", and then take the digits of all at once."""
    joined = "\n".join(cell if isinstance(cell, str) else "\n" for cell in cells).encode(errors="replace")
    if joined.count(b"\n") >= len(cells):  # Some cell is no text, or has several lines.
        return _read_dressed(table, column, codes, cells, mark)[0]
    shapes = pd.factorize(np.array(joined.translate(_TO_SHAPE).split(b"\n"), object))[0]
    examples = np.unique(shapes, return_index=True)[1]
    judged, mark = _read_dressed(table, column, np.append(shapes, -1)[codes], cells[examples], mark)

    point = (mark or ".").encode()
    dress = bytes(set(range(256)) - set(b"0123456789\n" + point))
    digits = np.array(joined.translate(bytes.maketrans(point, b"."), dress).split(b"\n"), object)

    # Words and exponents need more than their digits.
    def is_simple(index: int, value: float) -> bool:
        is_plain = _DIGITS.fullmatch(digits[index]) and not _EXPONENT.search(cells[index])
        return bool(is_plain) and float(digits[index]) == abs(value)

    simple = np.array([*map(is_simple, examples, judged)])[shapes]
    values = np.empty(len(cells))
    values[simple] = np.copysign(digits[simple].astype(float), judged[shapes[simple]])
    values[~simple] = [read_cell(cell)[mark == ","] for cell in cells[~simple]]
    return values


def _read_dressed(
    table: Table, column: int, codes: np.ndarray, distinct: np.ndarray, mark: str | None
) -> tuple[np.ndarray, str | None]:
    """The values of the distinct cells, and the decimal mark if it matters."""

    def refuse(index: int, problem: str) -> Exception:
        return table.refuse(int((codes == index).argmax()), column, problem)

    readings = [read_cell(cell) for cell in distinct]
    unit = ""
    for index, reading in enumerate(readings):
        if reading.point is None and reading.comma is None:
            raise refuse(index, "is not a number. Correct it, or empty the cell if the value is missing.")
        if reading.unit and reading.unit != (unit := unit or reading.unit):
            raise refuse(index, f"is not in {quoted(unit)} like the values before it. Convert it.")
    for liberty, consequence in LIBERTIES.items():
        if taken := [index for index, reading in enumerate(readings) if reading.liberty == liberty]:
            if (
                liberty == "flag"
                and all(r.liberty or r.point != r.point for r in readings)
                and _MEASURE.fullmatch(str(distinct[taken[0]]).strip())
            ):
                raise refuse(taken[0], "is not a number. Remove the letters after the numbers.")
            count = int(np.isin(codes, taken).sum())
            problem = (
                f"is no plain number, and {consequence}{f' ({count:,} cells in all)' if count > 1 else ''}."
            )
            table.notices.append(str(refuse(taken[0], problem)))
    if unit == "%":
        for index, reading in enumerate(readings):
            if not reading.unit and reading.point and reading.point == reading.point:
                raise refuse(index, "has no per cent sign, unlike other values. Write them all alike.")
        table.notices.append(f"Column {quoted(table.header[column])} is in per cent: 12% was read as 12.")

    unclear = [index for index, r in enumerate(readings) if r.point != r.comma and r.point == r.point]
    if mark is None and unclear:
        mark = _decimal_mark(table, column, readings, distinct, unclear)
        if mark is None:
            first = readings[unclear[0]]
            raise refuse(
                unclear[0],
                f"could be {first.point:g} or {first.comma:g}. Name the decimal mark with "
                f"{option('decimal', '.')} or {option('decimal', ',')}.",
            )
    values = [reading.comma if mark == "," else reading.point for reading in readings]
    if None in values:
        raise refuse(
            values.index(None),
            f"is not a number with the decimal mark {mark!r}. Write the whole column one way, or check "
            f"{option('decimal')}.",
        )
    return np.array(values, float), mark


def _decimal_mark(
    table: Table, column: int, readings: list[Reading], cells: np.ndarray, unclear: list[int]
) -> str | None:
    """From the column's own cells, then from the rest of the file, then from the separator's custom."""
    if _marks_shown(readings):
        points, commas = sum(r.comma is None for r in readings), sum(r.point is None for r in readings)
        return "." if points >= commas else ","
    if len(elsewhere := _marks_in_file(table)) == 1:
        return next(iter(elsewhere))
    written = {mark for index in unclear for mark in ".," if mark in str(cells[index])}
    if written == {"."} and table.delimiter in (",", None):
        return "."
    # Three decimals come with every value, but a thousands separator only with the large ones.
    on_every_value = len(unclear) == sum(reading.point == reading.point for reading in readings)
    if table.delimiter == "," and written == {","}:
        mark, other = ".", ","
    elif on_every_value and table.delimiter and written == {"," if table.delimiter == ";" else "."}:
        mark, other = (",", ".") if table.delimiter == ";" else (".", ",")
    else:
        return None
    first = readings[unclear[0]]
    table.notices.append(
        f"In column {quoted(table.header[column])}, {quoted(cells[unclear[0]])} was read as "
        f"{first.point if mark == '.' else first.comma:g}, as is usual with this separator. If that is "
        f"wrong, pass {option('decimal', other)}."
    )
    return mark
