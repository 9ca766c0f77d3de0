"""How much the intervention changed what was spent, and the return on that."""

import math
from typing import NamedTuple

import numpy as np

from jaxcausal.core.verdict import Quantity
from jaxcausal.reading.dataset import Dataset
from jaxcausal.study.margins import Law

_FEWEST_USUAL = 8  # Times that show a unit's usual spend.


class Change(NamedTuple):
    value: float
    margin: float


def change(data: Dataset, cells: np.ndarray, level: float) -> Change:
    """Against each unit's spend just before its start, moved in proportion to the controls' total.

    That history is as long as the unit's treatment. The margin comes from how well the rule fits it.
    """
    assert data.cost is not None
    cost, counts = data.cost, cells.sum(axis=0)
    history = ~np.maximum.accumulate(data.treatment != 0) & ~np.isnan(data.outcome)
    usual = history & (history[::-1].cumsum(axis=0)[::-1] <= np.maximum(counts, _FEWEST_USUAL))
    # One series of spend that is repeated for every unit says nothing of the controls.
    common = cost[:, ~data.ever_treated].sum(axis=1, keepdims=True) * (cost != cost[:, :1]).any()
    common = np.where((usual * common).any(axis=0), common, 1)
    mass, times = (usual * common).sum(axis=0), np.maximum(usual.sum(axis=0), 1)
    extra = cost - common * (usual * cost).sum(axis=0) / np.where(mass > 0, mass, 1)
    variances = (usual * extra**2).sum(axis=0) / np.maximum(times - 1, 1)
    margin = Law(level).critical * math.sqrt(variances @ (counts * (1 + counts / times)))
    rounding = 1e-9 * cost[cells].sum()
    return Change(float(extra[cells].sum()), max(margin, float(rounding)))


def return_on(total: Quantity, spent: Change) -> Quantity | None:
    """With Fieller's interval, which would be unbounded if the spend may not have changed."""
    if abs(spent.value) <= spent.margin:
        return None
    value, lower, upper = (x / spent.value for x in (total.value, total.lower, total.upper))
    doubt = (spent.margin / spent.value) ** 2
    below, above = (
        math.sqrt((x - value) ** 2 * (1 - doubt) + value**2 * doubt) for x in sorted([lower, upper])
    )
    return Quantity(value, (value - below) / (1 - doubt), (value + above) / (1 - doubt), total.p_value)
