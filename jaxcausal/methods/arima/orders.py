"""The set of ARIMA orders that a method may use: one when given, many when searched for."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcausal.core.method import check_choice, check_count

# Past this season length the state is so large that the search economises.
LONG_PERIOD = 24


@dataclasses.dataclass(frozen=True)
class Family:
    """Candidate values of (p, q, P, Q) and what they share. None means "let the data decide"."""

    terms: tuple[tuple[int, ...], ...]
    d: int | None
    seasonal_d: int | None
    period: int
    intercept: bool
    drift: bool | None
    criterion: str
    searched: bool

    @property
    def widths(self) -> tuple[int, ...]:
        """The largest p, q, P and Q."""
        return tuple(map(max, zip(*self.terms, strict=True)))

    @property
    def width(self) -> int:
        """The lags that are stored for each factor."""
        return max(1, *self.widths)

    @property
    def free(self) -> int:
        """The length of the vector that is optimised."""
        return max(1, *map(sum, self.terms))

    @property
    def max_differences(self) -> tuple[int, int]:
        return (2 if self.d is None else self.d), (1 if self.seasonal_d is None else self.seasonal_d)

    @property
    def max_lost(self) -> int:
        """The most observations that differencing can use up."""
        return self.max_differences[0] + self.period * self.max_differences[1]

    @property
    def has_intercept(self) -> bool:
        return self.intercept and not self.d and not self.seasonal_d

    @property
    def has_drift(self) -> bool:
        return self.drift is not False

    def undifferenced(self) -> "Family":
        """The regression whose residuals the tests for differencing look at."""
        return dataclasses.replace(self, d=0, seasonal_d=0, intercept=True)

    @property
    def degrees(self) -> tuple[int, int]:
        """The longest autoregressive and moving-average lags, without differencing."""
        ar, ma = (max(term[i] + self.period * term[i + 2] for term in self.terms) for i in (0, 1))
        return ar, ma


def _check_counts(name: str, value: Any, parts: Sequence[str]) -> tuple[int, ...]:
    if np.shape(value) != (len(parts),):
        raise ValueError(f"{name} must be ({', '.join(parts)}), whole numbers from 0 up; got {value!r}.")
    numbers = zip(parts, np.asarray(value).tolist(), strict=True)
    return tuple(check_count(f"{part} in {name}", number, 0) for part, number in numbers)


def model_family(
    order: Any,
    seasonal: Any,
    period: Any,
    intercept: bool,
    drift: bool | None,
    differences: Any,
    criterion: str,
    max_order: Any,
    max_terms: Any,
) -> Family:
    """Check the options. Whichever of `order` and `seasonal` is left out is searched for."""
    check_choice("criterion", criterion, ("bic", "aic", "aicc"))
    check_choice("intercept", intercept, (True, False))
    check_choice("drift", drift, (True, False, None))
    max_terms = check_count("max_terms", max_terms, 0)
    period = None if period is None else check_count("period", period)
    if seasonal is not None:
        *seasonal, length = _check_counts("seasonal", seasonal, ("P", "D", "Q", "period"))
        if any(seasonal) and length < 2:
            raise ValueError(f"seasonal needs a period of at least 2 as its last number, got {length}.")
        if period not in (None, length):
            raise ValueError(f"period is {period} but seasonal ends in {length}. Give only one of them.")
        period = length
    period = period or 1
    if period == 1:
        seasonal = (0, 0, 0)
    if order is not None:
        order = _check_counts("order", order, ("p", "d", "q"))

    d = seasonal_d = None
    if differences is not None:
        d, seasonal_d = _check_counts("differences", differences, ("d", "D"))
    for name, given, fixed in (("order", order, d), ("seasonal", seasonal, seasonal_d)):
        if given is not None and fixed not in (None, given[1]):
            remedy = "Give a period." if period == 1 and name == "seasonal" else "Give only one of them."
            raise ValueError(f"differences={differences!r} contradicts {name}. {remedy}")
    d, seasonal_d = (order[1] if order else d), (seasonal[1] if seasonal else seasonal_d)
    if drift and (d or 0) + (seasonal_d or 0) > 1:
        raise ValueError("Differencing twice removes a drift. Leave drift out or difference less.")

    if max_order is None:
        max_order = (5, 5, 2, 2) if period <= LONG_PERIOD else (5, 5, 1, 1)
    limits = _check_counts("max_order", max_order, ("p", "q", "P", "Q"))
    given = (*(order[::2] if order else (None, None)), *(seasonal[::2] if seasonal else (None, None)))
    choices = [
        range(limit + 1) if fixed is None else [fixed] for fixed, limit in zip(given, limits, strict=True)
    ]
    budget = max_terms + sum(filter(None, given))
    terms = sorted((term for term in itertools.product(*choices) if sum(term) <= budget), key=sum)

    searched = order is None or seasonal is None
    known = None not in (d, seasonal_d)
    if drift is None and (
        order is not None or not intercept or (known and (d or 0) + (seasonal_d or 0) != 1)
    ):
        drift = False
    drift = None if drift is None else bool(drift)
    return Family(tuple(terms), d, seasonal_d, period, bool(intercept), drift, criterion, searched)
