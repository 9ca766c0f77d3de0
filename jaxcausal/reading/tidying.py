"""From a table as it was laid out to one with a time and a unit on every row that is wanted."""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError, listing, option, quoted
from jaxcausal.reading import dates, names, spellings
from jaxcausal.reading.request import Request
from jaxcausal.reading.sources import read_table
from jaxcausal.reading.table import YEAR, Table, says_total

_PARTS = {
    "quarter": re.compile(r"\bq\b|qtr|quart|trim|kwart"),
    "week": re.compile(r"we?e?k|woche|\bkw\b|semaine|semana|settimana"),
    "month": re.compile(r"\b(mon(th|at)?|mo|mois|m[eê]se?|maand)\b"),
    "day": re.compile(r"\b(day|tag|jour|d[ií]a|giorno|dag)\b"),
    "year": YEAR,
}
_MOST_LABELS = 10_000


def read_tidy(source: Any, request: Request) -> Table:
    table = read_table(source, request)
    request = table.request
    _drop_units_of_measurement(table)
    for name in dict.fromkeys(
        [*request.times, request.unit, request.cluster, *request.groups, *(name for name, _ in request.where)]
    ):
        if name is not None:
            _fill_down(table, table.index(name))
    for name, wanted in request.where:
        codes, levels = names.group(table.cells[table.index(name)])
        kept = [names.find(value, levels, f"{quoted(name)} value") for value in wanted]
        table.keep(np.isin(codes, kept))
    if request.aggregate and not request.wide:
        _drop_subtotals(table)
    if len(request.times) > 1:
        _join_times(table)
    return table


def _drop_units_of_measurement(table: Table) -> None:
    """A first row such as ",,kg", which has neither a time nor a number."""
    times = [table.cells[table.index(name)] for name in table.request.times]
    if len(table.lines) < 3 or any(re.search(r"\d", str(column.iloc[0])) for column in times):
        return
    first = [str(cells.iloc[0]) for cells in table.cells.values()]
    has_times = any(re.search(r"\d", str(column.iloc[1])) for column in times)
    if has_times and not any(re.fullmatch(r"\W*\d[\d.,\s]*\W*", cell) for cell in first):
        table.notices.append(f"The units of measurement on {table.place(0)} were left out.")
        table.keep(np.arange(len(table.lines)) > 0)


def _drop_subtotals(table: Table) -> None:
    """Rows that another column calls a total would be added to their own parts."""
    for column in table.cells.keys() - {table.index(name) for name in table.request.columns}:
        if table.cells[column].dtype.kind == "O":
            codes, labels = pd.factorize(table.cells[column])
            has_few = len(labels) <= _MOST_LABELS
            totals = np.array([*map(says_total, labels), False])[codes] if has_few else codes < -1
            if totals.any() and not totals.all():
                table.note_totals(np.unique(table.lines[totals]).tolist())
                table.keep(~totals)


def _check_years(table: Table, years: pd.Series, parts: pd.Series, joined: pd.Series) -> None:
    """In a year that runs from July to June, the calendar would put January first."""
    first = ~joined.duplicated().to_numpy()
    try:
        moments = dates.read_column(list(joined[first]), "ymd")[0]
    except dates.DateError:  # Reading the times will say which.
        return
    steps, within = np.diff([moment.begin.toordinal() for moment in moments]), years[first].to_numpy()
    wraps = (steps < -300) & (within[1:] == within[:-1])
    place = f"Columns {listing(table.request.times)}"
    if wraps.any() and (steps[~wraps] > 0).all():
        raise DataError(
            f"{place} start again within one year, at {quoted(parts[first].iloc[wraps.argmax() + 1])} of "
            f"{within[wraps.argmax()]}, as a fiscal year does. Give the calendar's year, or a column of "
            "dates."
        )
    if any(re.search("fy|fiscal", text.lower()) for text in (*table.request.times, within[0])):
        table.notices.append(
            f"{place} were read as if the fiscal year began in January. If it does not, give dates."
        )


def _fill_down(table: Table, column: int) -> None:
    """A pivot table gives a label only where it changes."""
    cells = table.cells[column]
    blank = (cells.isna() | (cells == "") if cells.dtype.kind == "O" else cells.isna()).to_numpy(bool)
    if blank[0] or blank.mean() < 0.4:
        return
    labels = cells[~blank].to_numpy()
    if (labels[1:] != labels[:-1]).all():
        table.cells[column] = cells[~blank].take(np.cumsum(~blank) - 1).set_axis(cells.index)
        table.notices.append(
            f"Column {quoted(table.header[column])} does not repeat its labels, so they were filled down."
        )


def _join_times(table: Table) -> None:
    """A year with its quarter, week, or month and day; or a date with its hour."""
    request = table.request
    columns = [table.index(name) for name in request.times]
    texts = []
    for column in columns:
        codes, distinct = pd.factorize(table.cells[column])
        spelled = np.array([*(names.tidy(x).removesuffix(" 00:00:00") for x in distinct), ""], object)
        if (empty := spelled[codes] == "").any():
            raise table.refuse(int(empty.argmax()), column, "is not a time. Fill it in or remove the row.")
        texts.append(pd.Series(spelled[codes], table.cells[column].index))
    parts = _parts([table.header[column] for column in columns], texts)

    def digits(part: str) -> pd.Series:
        return parts[part].str.replace(r"^\D+", "", regex=True)

    match sorted(parts):
        case ["quarter", "year"] | ["week", "year"] as found:
            joined = digits("year") + found[0][0].upper() + digits(found[0])
            _check_years(table, parts["year"], parts[found[0]], joined)
        case ["month", "year"] | ["day", "month", "year"]:
            joined = digits("year") + "-" + parts["month"] + ("-" + parts["day"] if "day" in parts else "")
            _check_years(table, parts["year"], parts["month"], joined)
        case ["clock", "date"]:
            hours = pd.to_numeric(parts["clock"], errors="coerce")
            # With a 24th, each hour is named by its end.
            clock = (hours - 1).map("{:.0f}".format) if hours.max() == 24 else parts["clock"]
            joined = parts["date"] + " " + clock.where(clock.str.contains(":"), clock + ":00")
        case _:
            raise DataError(
                f"Columns {listing(request.times)} do not make a time. In {option('time')} give a year with "
                "its quarter, week or month, a year, month and day, or a date and its hour."
            )
    name = ",".join(request.times)
    table.request = dataclasses.replace(request, time=name)
    table.header.append(name)
    table.cells[len(table.header) - 1] = joined.astype(object)
    for column in set(columns) - {table.index(other) for other in table.request.columns}:
        del table.cells[column]


def _parts(headings: list[str], texts: list[pd.Series]) -> dict[str, pd.Series]:
    """By each column's name or, failing that, by its values."""
    parts: dict[str, pd.Series] = {}
    for heading, text in zip(headings, texts, strict=True):
        values = pd.Series(text.unique(), dtype=object)
        largest = pd.to_numeric(values, errors="coerce").max(skipna=False)
        is_named_month = not spellings.is_numbered(values[0]) and not re.search(r"\d", values[0])
        part = next((part for part, name in _PARTS.items() if name.search(names.column_key(heading))), None)
        if values.str.fullmatch(r"(?i)(fy ?)?[12]\d{3}").all():
            part = "year"
        elif values.str.contains(r"\d:\d\d").all() or ("date" in parts and largest <= 24):
            part = "clock"
        elif values.str.contains(r"\d{4}|\d\W\d+\W\d").all():
            part = "date"
        elif part is None and (is_named_month or len(texts) == 3):
            part = "month" if is_named_month or ("month" not in parts and not largest > 12) else "day"
        elif part is None:
            letter = {"q": "quarter", "w": "week"}.get(values[0][0].lower())
            part = letter or ("quarter" if largest <= 4 else "month" if largest <= 12 else "week")
        parts[part if part not in parts else f"another {part}"] = text
    return parts
