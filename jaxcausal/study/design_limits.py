"""The limits on a design as a user names them, checked against the table."""

from typing import Any, NamedTuple

import numpy as np

from jaxcausal.core.errors import DataError, listing, option, quoted
from jaxcausal.core.method import Method
from jaxcausal.core.registry import describe
from jaxcausal.designing.search import Rules
from jaxcausal.reading.dataset import Dataset
from jaxcausal.reading.names import find
from jaxcausal.reading.options import whole_number
from jaxcausal.reading.request import as_tuple

_SHARE_TOLERANCE = 0.15  # Of a share that is given as one number.
_MOST_CELLS = 20


class Limits(NamedTuple):
    """As `design` describes them."""

    size: Any = None
    share: Any = None
    cells: int = 1
    must_treat: Any = None
    never_treat: Any = None
    never_control: Any = None
    budget: float | None = None
    costs: Any = None


def have_history(earlier: np.ndarray) -> np.ndarray:
    return ((~np.isnan(earlier)).mean(axis=0) >= 0.5) & (
        np.nansum(np.abs(np.diff(earlier, axis=0)), axis=0) > 0
    )


def rules_for(limits: Limits, data: Dataset, earlier: np.ndarray, method: Method) -> Rules:
    """`earlier` holds the outcomes that may take part in the choice."""
    size, share, cells, must_treat, never_treat, never_control, budget, costs = limits

    def mask(names: Any) -> np.ndarray:
        return np.isin(
            np.arange(len(data.units)), [find(name, data.units, "unit") for name in as_tuple(names)]
        )

    usable = have_history(earlier)
    must = mask(must_treat)
    cells = whole_number(option("cells"), cells, most=_MOST_CELLS)
    if usable.sum() < cells + 2:
        raise DataError(
            f"A design needs {cells + 2} units with a history, but there are {usable.sum()}. Name their "
            f"column with {option('unit')}, or pass {option('wide', True)}."
        )
    for unit in np.flatnonzero(must & (mask(never_treat) | ~usable))[:1]:
        reason = f"is also in {option('never_treat')}" if usable[unit] else "has too little history"
        raise DataError(f"{quoted(data.units[unit])} {reason}. Leave it out of {option('must_treat')}.")
    sizes = tuple(sorted({whole_number(option("size"), x) for x in as_tuple(size)}))
    if not sizes and share is None and budget is None:
        sizes = (max(int(usable.sum()) // 10, -(-int(must.sum()) // cells), 1),)
    sizes = sizes or tuple(range(1, max(int(usable.sum()) // (2 * cells), int(must.sum()), 1) + 1))
    if must.sum() > cells * max(sizes):
        raise DataError(f"{must.sum()} units must be treated, more than {option('size')} allows. Raise it.")
    bounds = np.asarray((0, 1) if share is None else share, float).ravel()
    if len(bounds) == 1 and bounds < 1:
        bounds = np.minimum(bounds * (1 + _SHARE_TOLERANCE * np.array([-1, 1])), 1)
    if len(bounds) != 2 or not 0 <= bounds[0] < bounds[1] <= 1:
        raise DataError(
            f"{option('share')} must be one share, such as 0.1, or a least and a greatest; got {share!r}."
        )
    if budget is not None and (costs is None or not budget > 0):
        raise DataError(
            f"{option('budget')} must be above 0, and needs each unit's cost in {option('costs')}."
        )
    donors = getattr(method, option_name) if (option_name := describe(method).donors) else None
    totals, may_treat = np.nansum(np.abs(earlier), axis=0), usable & ~mask(never_treat)
    if may_treat.sum() < cells:
        raise DataError(f"Too few units are left to treat. Leave some out of {option('never_treat')}.")
    return Rules(
        cells=cells,
        sizes=sizes,
        share=(bounds[0], bounds[1]),
        budget=np.inf if budget is None else budget,
        unit_shares=totals / totals.sum(),
        costs=_unit_costs(data, costs, may_treat),
        must_treat=must,
        may_treat=may_treat,
        may_control=usable & ~mask(never_control) & (True if donors is None else np.asarray(donors)),
    )


def _unit_costs(data: Dataset, costs: Any, may_treat: np.ndarray) -> np.ndarray:
    found = np.full(len(data.units), 0.0 if costs is None else np.nan)
    if isinstance(costs, str):
        assert data.cost is not None
        given = np.where(data.cost > 0, data.cost, np.nan)
        found, highest = np.fmin.reduce(given), np.fmax.reduce(given)
        for unit in np.flatnonzero(found < highest)[:1]:
            raise DataError(
                f"Column {quoted(costs)} changes over time for unit {quoted(data.units[unit])}. Give each "
                "unit one cost."
            )
    elif costs is not None:
        for name, cost in dict(costs).items():
            found[find(name, data.units, "unit")] = cost
    if (lacking := may_treat & ~(found >= 0)).any():
        units = [data.units[unit] for unit in np.flatnonzero(lacking)]
        raise DataError(
            f"There is no cost for {listing(units)}. Give one above zero, or pass "
            f"{option('never_treat', units[:20])}."
        )
    return np.nan_to_num(found)
