"""A table as labelled arrays."""

import dataclasses
from typing import Any

import numpy as np

from jaxcausal.core.errors import DataError, quoted
from jaxcausal.reading import assignment
from jaxcausal.reading.covariates import read_covariates, read_labels
from jaxcausal.reading.layout import lay_out
from jaxcausal.reading.names import tidy
from jaxcausal.reading.outcomes import anticipating, completed, read_cost, read_outcome
from jaxcausal.reading.request import Request
from jaxcausal.reading.sources import name_of
from jaxcausal.reading.table import Table
from jaxcausal.reading.tidying import read_tidy
from jaxcausal.reading.timeline import Timeline
from jaxcausal.reading.treatment import read_treatment


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Dataset:
    """The arrays of a `Panel`, with their labels.

    `lingering` marks the treated units' cells after the stated end, which are neither treated nor evidence
    of what happens without treatment. With `log`, `outcome` is already the logarithm. `factors` holds the
    levels of text covariates, and `groups` each unit's value in the columns that describe units.
    `anticipated` holds the outcomes just before a start that were taken out of `outcome`, and NaN elsewhere.
    `arms` holds the cells of each named treatment.
    """

    outcome: np.ndarray
    treatment: np.ndarray
    covariates: dict[str, np.ndarray]
    lingering: np.ndarray
    timeline: Timeline
    units: tuple[str, ...]
    outcome_name: str
    time_name: str
    factors: dict[str, tuple[str, ...]]
    groups: dict[str, tuple[str, ...]]
    log: bool
    notices: tuple[str, ...]
    cost: np.ndarray | None = None
    anticipated: np.ndarray | None = None
    weights: np.ndarray | None = None
    clusters: np.ndarray | None = None
    weight_name: str = ""
    cluster_name: str = ""
    arms: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = ()  # Reasons for doubt that only the reading shows.
    source: str = ""  # The file's path as it was given, if there was one.
    flags: str = ""  # The request, as the command line spells it.

    @property
    def ever_treated(self) -> np.ndarray:
        return (self.treatment != 0).any(axis=0)

    @property
    def active(self) -> np.ndarray:
        """The times at which somebody is treated."""
        return (self.treatment != 0).any(axis=1)

    @property
    def history(self) -> int:
        """The number of times before anybody is treated."""
        return int(np.append(self.active, True).argmax())

    @property
    def histories(self) -> np.ndarray:
        """How many outcomes each unit has from before its own treatment."""
        return (~np.maximum.accumulate(self.treatment != 0) & ~np.isnan(self.outcome)).sum(axis=0)

    @property
    def unit_weights(self) -> np.ndarray:
        return np.ones(len(self.units)) if self.weights is None else self.weights

    @property
    def uncompared(self) -> np.ndarray:
        """The treated cells from the last start on, if the starts differ and no unit is never treated."""
        begun = np.maximum.accumulate(self.treatment != 0)[:, ~np.isnan(self.outcome).all(axis=0)]
        is_late = begun.all(axis=1) & (begun.any(axis=1) != begun.all(axis=1)).any()
        return is_late[:, None] & (self.treatment != 0) & ~np.isnan(self.outcome)

    @property
    def outcome_label(self) -> str:
        return f"log({self.outcome_name})" if self.log else self.outcome_name

    @property
    def covariate_columns(self) -> list[str]:
        """The columns that the covariates came from."""
        indicators = {f"{column}={level}" for column, levels in self.factors.items() for level in levels}
        return [*self.factors, *(name for name in self.covariates if name not in indicators)]

    def cell(self, time: int, unit: int) -> str:
        """Where a value is, for a message."""
        return f"of {quoted(self.units[unit])} " * (len(self.units) > 1) + f"at {self.timeline.label(time)}"

    def with_group_codes(self, column: str) -> "Dataset":
        """With a covariate that numbers the groups of `column`."""
        if column not in self.groups:  # A study that does not report by it has kept only the numbers.
            return self
        codes = np.unique(self.groups[column], return_inverse=True)[1]
        return dataclasses.replace(self, covariates=self.covariates | {column: codes[None].astype(float)})

    def with_notices(self, *notices: str) -> "Dataset":
        return dataclasses.replace(self, notices=(*self.notices, *notices))


def read_dataset(
    source: Any,
    request: Request,
    *,
    treat_all: bool = False,
    whole_weeks: bool = False,
    fill_covariates: bool = True,
    takes_doses: bool = False,
) -> Dataset:
    """Read and shape a table, or shape a `Table` that is tidy already.

    With `treat_all`, a start with no treated unit named applies to every unit. With `whole_weeks`, daily data
    keep seven steps a week even if some weekday never occurs.
    """
    table = source if isinstance(source, Table) else read_tidy(source, request)
    flags, request = request.flags(), table.request
    layout = lay_out(table, request, whole_weeks=whole_weeks)
    outcome = np.hstack([read_outcome(table, layout, column) for column in layout.outcome_columns])
    seen = ~np.isnan(outcome)
    if not seen.any():
        raise DataError(
            f"Every outcome in {quoted(request.outcome or 'the table')} is missing. Check the column."
        )
    outcome = completed(outcome, table, layout)
    seen &= ~np.isnan(outcome) & (layout.rows >= 0)

    treatment, lingering, arms = read_treatment(
        table, layout, request, seen, treat_all=treat_all, takes_doses=takes_doses
    )
    covariates, factors = read_covariates(table, layout, request, (seen & ~lingering) | (not fill_covariates))
    early = anticipating(treatment, 0 if request.anticipation is None else request.anticipation)
    return Dataset(
        outcome=np.where(early, np.nan, outcome),
        anticipated=np.where(early, outcome, np.nan) if early.any() else None,
        treatment=treatment,
        covariates=covariates,
        lingering=lingering,
        timeline=layout.timeline,
        units=layout.units,
        outcome_name=" per ".join(tidy(x) for x in (request.outcome or "outcome", request.exposure) if x),
        time_name=tidy(request.time),
        factors=factors,
        groups={str(name): read_labels(table, layout, name) for name in request.groups},
        weights=assignment.read_weights(table, layout),
        clusters=assignment.read_clusters(table, layout),
        weight_name=tidy(request.weight or ""),
        cluster_name=tidy(request.cluster or ""),
        arms=arms,
        warnings=tuple(assignment.unclustered(table, layout, treatment)),
        log=request.log,
        cost=read_cost(table, layout, np.asarray(treatment.any(axis=0))),
        notices=tuple(table.notices),
        source=name_of(source),
        flags=flags,
    )
