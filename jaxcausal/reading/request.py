"""Which columns hold what, who is treated when, and how an ambiguous file is to be read."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from jaxcausal.core.errors import DataError, option

DATE_ORDERS = ("dmy", "mdy", "ymd")
FREQUENCIES = ("day", "business-day", "week", "month", "quarter", "year", "rows")


def as_tuple(names: Any) -> tuple[Any, ...]:
    """One name or several."""
    if names is None:
        return ()
    return tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """The data arguments of `analyze`, which describes them."""

    time: str
    outcome: str | None = None
    unit: str | None = None
    treatment: str | None = None
    treated: tuple[Any, ...] = ()
    start: Any = None
    end: Any = None
    covariates: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    exclude: tuple[Any, ...] = ()
    log: bool = False
    wide: bool = False
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    frequency: str | None = None
    timezone: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for name in ("treated", "covariates", "groups", "exclude"):
            object.__setattr__(self, name, as_tuple(getattr(self, name)))
        # Without a unit column, a treated unit can only be the name of a column.
        object.__setattr__(self, "wide", self.wide or (self.unit is None and bool(self.treated)))
        for name, choices in (
            ("decimal", (".", ",")),
            ("date_order", DATE_ORDERS),
            ("frequency", FREQUENCIES),
        ):
            if getattr(self, name) not in (None, *choices):
                raise DataError(f"{option(name)} must be one of {choices}; got {getattr(self, name)!r}.")
        if self.wide and self.unit is not None:
            raise DataError(f"A wide table has a column for each unit, so leave out {option('unit')}.")
        if self.outcome is None and not self.wide:
            raise DataError(f"Name the outcome column with {option('outcome')}.")
        if self.treatment is not None and (self.start is not None or (self.treated and not self.wide)):
            raise DataError(
                f"Give either a column, {option('treatment')}, or {option('start')} with "
                f"{option('treated')}, not both."
            )

    @property
    def has_treatment(self) -> bool:
        return self.treatment is not None or self.start is not None

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that is named."""
        names = (self.time, self.unit, None if self.wide else self.outcome, self.treatment, *self.covariates)
        return tuple(name for name in (*names, *self.groups) if name is not None)
