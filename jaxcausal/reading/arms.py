"""Several treatments, named in one column."""

import numpy as np

from jaxcausal.core.errors import DataError, listing, option, quoted
from jaxcausal.reading import names
from jaxcausal.reading.cells import MISSING, read_cell
from jaxcausal.reading.layout import Layout
from jaxcausal.reading.table import Table

MOST_ARMS = 30
_NOTHING = ("none", "na", "nil")  # A frame may hold these as missing.
_USUALLY_UNTREATED = (*_NOTHING, "control", "controls", "untreated", "holdout", "baseline", "no", "0")


def _levels(table: Table) -> tuple[np.ndarray, tuple[str, ...]]:
    return names.group(table.cells[table.index(table.request.treatment)])


def is_named(table: Table) -> bool:
    """Whether the treatment column holds names, and no numbers or truth values but for the untreated."""
    if table.request.untreated is not None:
        return True
    if table.cells[table.index(table.request.treatment)].dtype.kind in "biuf":
        return False
    others = [x for x in _levels(table)[1] if names.key(x) not in (*_USUALLY_UNTREATED, *MISSING)]
    return 0 < len(others) <= MOST_ARMS and all(read_cell(x)[:2] == (None, None) for x in others)


def _untreated(table: Table, codes: np.ndarray, levels: tuple[str, ...]) -> int:
    """Its code, which is -1 for empty cells."""
    given, column = table.request.untreated, quoted(table.request.treatment)
    if given is not None:
        is_blank = names.key(given) in (*MISSING, *_NOTHING) and not names.matches(given, levels)
        return -1 if is_blank and (codes < 0).any() else names.find(given, levels, f"{column} value")
    found = [index for index, level in enumerate(levels) if names.key(level) in _USUALLY_UNTREATED]
    if len(found) != 1:
        raise DataError(
            f"Column {column} names treatments: {listing(levels)}. Say which is none with "
            f"{option('untreated')}; '' stands for empty cells."
        )
    table.notices.append(f"In column {column}, {quoted(levels[found[0]])} was taken as untreated.")
    return found[0]


def read_arms(table: Table, layout: Layout) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each cell's arm, counted from one, with 0 for none and NaN for unknown; and the arms' names."""
    codes, levels = _levels(table)
    untreated = _untreated(table, codes, levels)
    arms = [x for x, level in enumerate(levels) if x != untreated and names.key(level) not in MISSING]
    if len(arms) > MOST_ARMS:
        raise DataError(
            f"Column {quoted(table.request.treatment)} names {len(arms):,} treatments, more than "
            f"{MOST_ARMS}. Group them, or leave out {option('untreated')} if they are doses."
        )
    numbers = np.full(len(levels) + 1, np.nan)
    numbers[arms], numbers[untreated] = 1 + np.arange(len(arms)), 0
    values = numbers[codes]
    if layout.cells is None:
        return layout.spread(values), tuple(levels[x] for x in arms)
    # A period is treated if any part of it is.
    found = np.full(layout.rows.size, np.nan)
    np.fmax.at(found, layout.cells, values)
    if (mixed := (values > 0) & (values != found[layout.cells])).any():
        column = table.index(table.request.treatment)
        raise table.refuse(
            int(mixed.argmax()), column, "shares its unit and period with another arm. Keep one."
        )
    return found.reshape(layout.rows.shape), tuple(levels[x] for x in arms)
