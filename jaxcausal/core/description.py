"""What a method says about itself. Code outside its folder knows nothing else about it."""

import dataclasses
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

# What an option's column holds. A plural is a list of columns. Only regressors are of use to other methods.
# Predictors are tuples that begin with a column, which may be the outcome's. An amount is a number
# that is added up with the outcome when rows are.
ColumnKind = Literal["regressors", "numbers", "number", "amount", "label", "predictors"]

SAMPLED = "its sampler's path jumps with the data"  # A reason for `no_derivative`.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Compilation:
    """How a method's fit is compiled. Nothing here changes a result."""

    fast: bool = False  # For a fit that is too quick to be worth optimising.
    # Of the method: the CPU compiler's level for a small table. A sampler's loops are too slow at 0.
    least_optimisation: Callable[[Any], int] = lambda method: 0
    # Of the method and a panel: the axes along which a table may be brought to its size class.
    padded_axes: Callable[[Any, Any], Sequence[str]] = lambda method, panel: ("time", "unit")
    # Of the method, a fit, a panel and the padded one that was fitted: the fit of the panel, if `_axes` on
    # its class cannot say how to cut it.
    trim: Callable[[Any, Any, Any, Any], Any] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Description:
    """`jaxcausal.extend.register` explains the fields that it takes; the comments explain the others.

    `prepare`, `settle` and `presenter` are "module:name", so that pandas loads only with a table.
    """

    name: str
    title: str = "Estimate"
    assumptions: str = "the method's model describes what would have happened without the intervention"
    stored: Mapping[str, type] = dataclasses.field(default_factory=dict)

    columns: Mapping[str, ColumnKind] = dataclasses.field(default_factory=dict)
    # The covariates that a method builds itself, which are therefore no columns.
    derived: Callable[[Any], Sequence[str]] | None = None
    # Options that may come labelled with unit names, and whether their columns must hold each treated unit.
    matrices: Mapping[str, Literal["square", "rows"]] = dataclasses.field(default_factory=dict)
    season: str | None = None
    # Every season's length in steps, where the option `season` does not give them all.
    season_lengths: Callable[[Any], Sequence[float]] | None = None
    estimand: str | None = None  # The option that says whom the effect is averaged over.
    log: str | None = None  # The option that takes the outcome's logarithm.

    exposure: str | None = None  # The option that names one. Without it, the outcome is divided by it.
    takes_holidays: bool = False  # Whether it learns a covariate that all units share from their history.
    takes_weights: bool = False  # Whether its averages follow `Panel.weights`.
    takes_clusters: bool = False  # Whether its own intervals allow for `Panel.clusters`.
    cluster: str | None = None  # The option that names a column of clusters.
    takes_doses: bool = False  # Otherwise any dose is on.
    # Of the method: whether units that start later serve as controls when there are no others.
    uses_later_starters: Callable[[Any], bool] = lambda method: False

    needs_controls: bool = False
    needs_history: bool = False  # Whether a table loses the units that are treated from the first.
    fills_covariates: bool = True  # Whether a covariate is filled in where there is no outcome.
    treats_all_by_default: bool = False  # Whether a start with no treated unit named applies to all.
    learns_from_later_times: bool = True  # Whether untreated outcomes after a treatment enter the fit.

    # For the audit.
    uses_controls: bool = True
    models_counts: Callable[[Any], bool] = lambda method: False
    needs_overlap: bool = False  # Whether the treated units' level must lie among the controls'.
    learns_from_treated_times: bool = False  # Whether a covariate that varies only then can be estimated.
    for_persistence: str | None = (
        "--method auto"  # Flags for gaps that drift, unless it warns of them itself.
    )

    calibrated: bool = False  # Whether its own intervals already come from placebos on the data.
    wrapped: "Description | None" = None  # That of the method in its field `method`, if it only wraps one.
    estimate_only: Mapping[str, Any] | None = None  # Options that skip its resampling, for placebos.
    is_slow: Callable[[Any], bool] | None = None  # Whether its placebos would keep the user waiting long.

    compilation: Compilation = dataclasses.field(default_factory=Compilation)

    # Of the method: why its fit has no derivative, if it has none.
    no_derivative: Callable[[Any], str | None] = lambda method: None
    # For the self-test: options that make a fit of one treated unit quick, and whether it is of random draws.
    quick_options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    draws_at_random: bool = False

    donors: str | None = None
    residuals: Callable[..., Callable[[Any], Any]] | None = None
    questions: tuple[str, ...] = ()

    # `prepare(method, data, request)` settles what depends on both the method and the table.
    prepare: str | None = None
    # `settle(method, data, given)` reads more defaults off the table for a method that was asked for by name,
    # where `given` names the options that the user set. Both return the method and the data.
    settle: str | None = None
    presenter: str = "jaxcausal.report.presenter:Presenter"

    def seasons(self, method: Any) -> Sequence[float]:
        """Season lengths in steps, which the grid of dates must not shift."""
        if self.season_lengths:
            return self.season_lengths(method)
        return (getattr(method, self.season) or 1,) if self.season else ()

    def named_columns(self, method: Any, *kinds: ColumnKind) -> list[str]:
        """The columns of these kinds that the method's options name. "column=level" names its column."""
        derived, names = self.derived(method) if self.derived else (), []
        for option, kind in self.columns.items():
            if kind in kinds and (given := getattr(method, option)) is not None:
                listed = [given] if isinstance(given, str) else given
                listed = [predictor[0] for predictor in listed] if kind == "predictors" else listed
                names += [
                    x.partition("=")[0] if kind == "regressors" else x for x in listed if x not in derived
                ]
        return names

    def allows_for_clusters(self, method: Any) -> bool:
        return self.takes_clusters or bool(self.cluster and getattr(method, self.cluster))

    def estimand_of(self, method: Any) -> str:
        """A method with no estimand to choose estimates the effect on the treated."""
        return getattr(method, self.estimand) if self.estimand else "att"

    def apply(
        self, step: Literal["prepare", "settle"], method: Any, data: Any, detail: Any
    ) -> tuple[Any, Any]:
        if not (address := getattr(self, step)):
            return method, data
        if self.wrapped:
            inner, data = self.wrapped.apply(step, method.method, data, detail)
            return dataclasses.replace(method, method=inner), data
        return pkgutil.resolve_name(address)(method, data, detail)
