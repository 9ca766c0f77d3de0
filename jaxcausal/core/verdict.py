"""The answer that a person is told. `study.deciding` finds it, and all else only formats it."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Quantity:
    """A value with its interval, and the two-sided p-value for no effect. All are NaN if it is undefined."""

    value: float
    lower: float
    upper: float
    p_value: float

    @property
    def sign(self) -> int:
        """1 or -1 if the interval excludes zero, and otherwise 0."""
        return (self.lower > 0) - (self.upper < 0)


@dataclasses.dataclass(frozen=True)
class Verdict:
    """The effect on the treated cells that have an outcome and an estimate, in the outcome's own units.

    Attributes:
        average, total: Its mean and sum over those cells.
        relative: The total as a share of the size of `expected`. It is undefined if that may be zero.
        return_on_spend: The total over `spend_change`. It is None with no cost, or no clear change in it.
        interval: "calibrated" if the intervals come from placebos, or "model" for the method's own.
        level: Their probability.
        cells, times: How many cells count, and at how many times.
        observed, expected: The outcome's sum over them, and what it would have been.
        spend, spend_change: The cost's sum over them, and that less what it would have been.
    """

    average: Quantity
    total: Quantity
    relative: Quantity
    return_on_spend: Quantity | None
    interval: str
    level: float
    cells: int
    times: int
    observed: float
    expected: float
    spend: float | None
    spend_change: float | None
