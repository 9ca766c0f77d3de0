"""The half-widths of intervals, for weighted sums of estimates that are all equally correlated."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxcausal.core.verdict import Quantity


class Law(NamedTuple):
    """Student's t for a calibration, whose placebos bound the p-value, or else the normal."""

    level: float
    df: float = 1e9
    placebos: float = math.inf

    @property
    def critical(self) -> float:
        from scipy import special  # Most commands never need it, and it is slow to load.

        return float(special.stdtrit(self.df, (1 + self.level) / 2))

    def p_value(self, value: Any, margin: Any) -> Any:
        from scipy import special

        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = np.nan_to_num(self.critical * np.abs(value) / margin)
        return np.maximum(2 * special.stdtr(self.df, -statistic), 1 / (self.placebos + 1))

    def moved(self, quantity: Quantity, value: float, factor: float) -> Quantity:
        """About another value, and `factor` times as wide."""
        if math.isclose(value, quantity.value, rel_tol=1e-6) and math.isclose(factor, 1):
            return quantity
        below, above = factor * (quantity.value - quantity.lower), factor * (quantity.upper - quantity.value)
        p_value = float(self.p_value(value, below if value > 0 else above))
        return Quantity(value, value - below, value + above, p_value)


def of(estimate: Any) -> Any:
    return (estimate.upper - estimate.lower) / 2


def combined(total: Any, squares: Any, correlation: float) -> Any:
    """From the sum and the sum of squares of the weighted margins."""
    with np.errstate(invalid="ignore"):
        return np.where(
            np.isinf(total), np.inf, np.sqrt((1 - correlation) * squares + correlation * total**2)
        )


def correlation(parts: np.ndarray, whole: float) -> float:
    """That with which these weighted margins give the `whole` one; NaN if they cannot tell."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.clip((whole**2 - parts @ parts) / (parts.sum() ** 2 - parts @ parts), 0, 1))


def ratio(parts: np.ndarray, others: np.ndarray, correlation: float) -> float:
    """How many times as wide one sum's interval is as another's; 1 if that is unknown."""
    ours, theirs = (float(combined(x.sum(), x @ x, correlation)) for x in (parts, others))
    return ours / theirs if 0 < theirs < math.inf and ours > 0 else 1.0
