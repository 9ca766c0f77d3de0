"""Which columns hold what, who is treated when, and how an ambiguous file is to be read."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from jaxcausal.core.errors import DataError, option, pasteable

DATE_ORDERS = ("dmy", "mdy", "ymd")
AGGREGATES = ("sum", "mean", "count")
FREQUENCIES = ("hour", "day", "business-day", "week", "month", "quarter", "year", "rows")


def as_tuple(names: Any) -> tuple[Any, ...]:
    """One name or several."""
    if names is None:
        return ()
    return tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)


class PerUnit(str):
    """The name of a column of costs that holds one for each unit, so that its rows are not added up."""


class Amount(str):
    """The name of a covariate that is added up when rows are, as an exposure is."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """The data arguments of `analyze`, which describes them."""

    time: str | tuple[str, ...]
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
    aggregate: str | None = None
    absent: str | None = None
    since: Any = None
    until: Any = None
    where: Any = ()  # Becomes pairs of a column and its wanted values.
    ignore: tuple[Any, ...] = ()
    anticipation: int | None = None
    cost: str | None = None
    exposure: str | None = None
    holidays: Any = ()  # Becomes texts: codes, dates and "name=date".
    holiday_window: Any = None
    cluster: str | None = None
    weight: str | None = None
    first_treated: str | None = None
    untreated: Any = None

    def __post_init__(self) -> None:
        for name in ("treated", "covariates", "groups", "exclude", "ignore"):
            object.__setattr__(self, name, as_tuple(getattr(self, name)))
        object.__setattr__(self, "holidays", tuple(_spelled_holidays(self.holidays)))
        object.__setattr__(self, "where", _conditions(self.where))
        object.__setattr__(self, "time", self.times[0] if len(self.times) == 1 else self.times)
        if isinstance(self.outcome, list | tuple):
            raise DataError(f"A study has one outcome. Analyse each of {list(self.outcome)} in turn.")
        for name in ("start", "end"):
            if isinstance(given := getattr(self, name), list | tuple):
                object.__setattr__(self, name, tuple(given) if len(given) > 1 else next(iter(given), None))
        # Without a unit column, a treated unit can only be the name of a column.
        object.__setattr__(self, "wide", self.wide or (self.unit is None and bool(self.treated)))
        for name, choices in (
            ("decimal", (".", ",")),
            ("date_order", DATE_ORDERS),
            ("frequency", FREQUENCIES),
            ("aggregate", AGGREGATES),
            ("absent", ("missing", "zero")),
        ):
            if getattr(self, name) not in (None, *choices):
                raise DataError(f"{option(name)} must be one of {choices}; got {getattr(self, name)!r}.")
        if self.holiday_window is not None and not self.holidays:
            raise DataError(f"{option('holiday_window')} needs {option('holidays')}.")
        if self.wide and self.unit is not None:
            raise DataError(f"A wide table has a column for each unit, so leave out {option('unit')}.")
        if self.outcome is None and not self.wide:
            raise DataError(f"Name the outcome column with {option('outcome')}.")
        if self.untreated is not None and self.treatment is None:
            raise DataError(f"{option('untreated')} names a value of the column in {option('treatment')}.")
        if self.first_treated is not None and (self.treatment or self.start is not None or self.treated):
            raise DataError(
                f"{option('first_treated')} says who starts when, so give no other treatment or start."
            )
        if self.weight is not None and self.cost is not None:
            raise DataError(
                f"A return on spend needs plain totals. Leave out {option('weight')} or {option('cost')}."
            )
        # A column of arms may name each unit's at all times, and leave the start to be given.
        has_own_start = self.start is not None and self.untreated is None
        if self.treatment is not None and (has_own_start or (self.treated and not self.wide)):
            raise DataError(
                f"Give either a column, {option('treatment')}, or {option('start')} with "
                f"{option('treated')}, not both."
            )

    @property
    def has_treatment(self) -> bool:
        return any(x is not None for x in (self.treatment, self.start, self.first_treated))

    @property
    def times(self) -> tuple[str, ...]:
        return as_tuple(self.time)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that is named."""
        names = (*self.times, self.unit, None if self.wide else self.outcome, self.treatment, self.cost)
        others = (self.exposure, *self.covariates, *self.groups, *(name for name, _ in self.where))
        design = self.cluster, self.weight, self.first_treated
        return tuple(name for name in (*names, *others, *design) if name is not None)

    def flags(self) -> str:
        """As the command line spells it."""
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)} | {
            "time": ",".join(map(str, self.times)),
            "where": [f"{name}={value}" for name, values in self.where for value in values],
            "wide": self.wide and not self.treated,
            "holiday_window": ",".join(map(str, as_tuple(self.holiday_window))) or None,
        }
        flags = (pasteable(name, x) for name, x in given.items() if x is not None and x is not False)
        return " ".join(filter(None, flags))


def _spelled_holidays(given: Any) -> list[str]:
    if not isinstance(given, Mapping):
        return [str(item) for item in as_tuple(given)]
    # The `holidays` package maps dates to names.
    pairs = ((key, x) if isinstance(key, str) else (x, key) for key in given for x in as_tuple(given[key]))
    return [f"{name}={day}" for name, day in pairs]


def _conditions(given: Any) -> tuple[tuple[str, tuple[Any, ...]], ...]:
    """From a mapping, its pairs, or texts such as "country=DE"."""
    found: dict[str, tuple[Any, ...]] = {}
    for item in given.items() if isinstance(given, Mapping) else as_tuple(given):
        name, *value = item.split("=", 1) if isinstance(item, str) else item
        if not value or not as_tuple(value[0]):
            raise DataError(
                f"{option('where')} takes a column and a value, such as country=DE; got {item!r}."
            )
        found[name] = (*found.get(name, ()), *as_tuple(value[0]))
    return tuple(found.items())
