"""The method's options, and its averages."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxcausal.core import estimate
from jaxcausal.core.clusters import Clusters
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.method import Method, check_choice, check_count, check_level
from jaxcausal.core.panel import Panel, covariate_names, stack_covariates, starts_of, unit_weights
from jaxcausal.core.status import Status, fault, first_fault
from jaxcausal.core.types import Axes, Number
from jaxcausal.inference.cells import Averages, Errors, PanelFit, schedule_of, summarise
from jaxcausal.inference.cohorts import by_start, cohort_starts
from jaxcausal.inference.influence import influence
from jaxcausal.methods.did.cohorts import Data, compare_cohorts
from jaxcausal.methods.did.joint import simultaneous, wald_test
from jaxcausal_kernels.linalg.masks import masked_mean


class DidFit(PanelFit):
    """The result of `StaggeredDiD.fit`.

    `cohort_effects` has a row for each of `cohort_starts`, with that cohort's effect at each time, and
    `cohort_sizes` counts the units behind it. Spare rows start at -1. Before a start, it and `by_event`
    compare each time with the one before. `simultaneous` is `by_event` with intervals and p-values that hold
    for all times at once. `params` holds the "pretrend_statistic", "pretrend_df" and "pretrend_p_value" of
    the Wald test that the earlier effects are zero. It also counts the "treated_clusters" and
    "control_clusters".
    """

    cohort_starts: Int[Array, " cohort"]
    cohort_effects: Estimate
    cohort_sizes: Float[Array, "cohort time"]
    simultaneous: Estimate

    _axes: ClassVar[Axes] = {
        "cohort_starts": "cohort",
        "cohort_effects": "cohort time",
        "cohort_sizes": "cohort time",
        "simultaneous": "event",
    }
    _effects: ClassVar[tuple[str, ...]] = (*PanelFit._effects, "cohort_effects", "simultaneous")
    _derived: ClassVar[dict[str, tuple[str, ...]]] = {
        "group_time": ("cohort_starts", "cohort_effects"),
        "sizes": ("cohort_starts", "cohort_sizes"),
    }

    @property
    def group_time(self) -> Estimate:
        """`cohort_effects` with row `g` for the cohort that starts at time `g`: times by times."""
        return jax.tree.map(lambda rows: by_start(rows, self.cohort_starts, jnp.nan), self.cohort_effects)

    @property
    def sizes(self) -> Float[Array, "start time"]:
        """`cohort_sizes`, laid out as `group_time`."""
        return by_start(self.cohort_sizes, self.cohort_starts, 0)

    @staticmethod
    def _migrated(stored: dict[str, Any]) -> dict[str, Any]:
        """Release 0.3.0 saved a row for every time."""
        if "sizes" not in stored:
            return stored
        rows = {"cohort_effects": stored["group_time"], "cohort_sizes": stored["sizes"]}
        return stored | rows | {"cohort_starts": np.arange(len(stored["sizes"]))}


class StaggeredDiD(Method[DidFit]):
    """Each cohort's change since its start against that of untreated units, for many treated units.

    A cohort is the units that start together. The panel's covariates are adjusted for by the doubly robust
    estimator, at their values before treatment. Each comparison uses the units observed at both of its times.

    Args:
        controls: "never" for the units that are never treated; "not-yet" adds those that start later.
        cluster: The covariate that numbers each unit's cluster. By default they are the panel's.
        draws: For the simultaneous bands.
        level: The probability of the intervals.

    Example:
        >>> round(float(jc.StaggeredDiD().fit(panel, key).aggregates["simple"].value))
        2
    """

    controls: str = eqx.field(static=True)
    cluster: str | None = eqx.field(static=True)
    draws: int = eqx.field(static=True)
    level: Number

    def __init__(
        self,
        controls: Literal["never", "not-yet"] = "never",
        *,
        cluster: str | None = None,
        draws: int = 1999,
        level: ArrayLike = 0.95,
    ):
        self.controls = check_choice("controls", controls, ("never", "not-yet"))
        if not isinstance(cluster, str | None):
            raise ValueError(f"cluster must be the name of a covariate or column; got {cluster!r}.")
        self.cluster, self.draws, self.level = cluster, check_count("draws", draws), check_level(level)

    def _fit(self, panel: Panel, key: PRNGKeyArray) -> DidFit:
        ever, seen, dtype = panel.treated.any(axis=0), jnp.isfinite(panel.outcome), panel.outcome.dtype
        has_history = (seen & (jnp.arange(len(seen))[:, None] < starts_of(panel.treated))).any(axis=0)
        seen &= has_history
        schedule, clusters = (
            schedule_of(panel.treated & has_history, unit_weights(panel)),
            self._clusters(panel),
        )
        names, starts = (
            [name for name in covariate_names(panel) if name != self.cluster],
            cohort_starts(schedule),
        )
        data = Data(jnp.where(seen, panel.outcome, jnp.nan), schedule, _stacked(panel, names), clusters)
        sums, cells = compare_cohorts(data, starts, not_yet=self.controls == "not-yet")

        gaps, compared = jnp.where(sums.known > 0, sums.gaps, jnp.nan), cells.size > 0
        draws = jax.tree.map(clusters.sum, influence(gaps, schedule, sums.totals))
        controls = _control_counts(cells.effective_controls, starts, compared, schedule.active)
        # The aggregates' errors stay those of the paper.
        errors = Errors(draws, controls, clusters=clusters.numbers, lone_in_aggregates=False)
        estimates = summarise(panel.outcome, gaps, schedule, errors, self.level)
        test = wald_test(*jax.lax.stop_gradient((sums.tested_values, sums.tested)))

        params = {f"pretrend_{name}": value for name, value in test.items()} | {
            "treated_clusters": clusters.count_with((schedule.treated & (sums.known > 0)).any(axis=0), dtype),
            "control_clusters": clusters.count_with(sums.controls > 0, dtype),
        }

        # Only a time before a start can be a base.
        needed = (
            seen & (schedule.events < 0) & (schedule.ever & (schedule.events < 0)).any(axis=1, keepdims=True)
        )
        missing = [
            (jnp.isnan(panel.covariates[name]) & (seen if name == self.cluster else needed)).any()
            for name in covariate_names(panel)
        ]
        status, culprit = first_fault(
            fault(Status.MISSING_COVARIATE, jnp.array(missing, bool)),
            fault(Status.SHORT_PRE_PERIOD, ever & ~schedule.ever.any()),
            fault(Status.NO_COMPARISON, params["treated_clusters"] == 0),
            fault(Status.TOO_FEW_CLUSTERS, params["control_clusters"] < 2),
        )
        return DidFit(
            status=status,
            culprit=culprit,
            params=params,
            **estimates,
            cohort_starts=starts,
            cohort_effects=estimate.masked(
                estimate.from_moments(cells.value, cells.variance, self.level), compared
            ),
            simultaneous=simultaneous(estimates["by_event"], draws.by_event, key, self.draws, self.level),
            cohort_sizes=cells.size,
        )

    def _clusters(self, panel: Panel) -> Clusters:
        if self.cluster is None:
            return Clusters.of(panel.clusters)
        labels = jax.lax.stop_gradient(stack_covariates(panel, [self.cluster])[..., 0])
        return Clusters.of(jnp.nanmin(labels, axis=0))


def _control_counts(
    counts: Float[Array, "cohort time"], starts: Array, compared: Array, active: Array
) -> Averages:
    """The mean number of controls behind the cells of each average."""
    time = jnp.arange(len(active))
    events = time - starts[:, None]
    treated, by_event = compared & (events >= 0), jnp.zeros((2 * len(time) - 1, 2), counts.dtype)
    total, number = by_event.at[events + len(time) - 1].add(jnp.stack([counts * compared, compared], -1)).T
    overall = masked_mean(counts, treated)
    by_time = masked_mean(counts, jnp.where(active, treated, compared), 0)
    return Averages(by_time, total / jnp.maximum(number, 1), overall, overall)


def _stacked(panel: Panel, names: Sequence[str]) -> Float[Array, "#time unit covariate"]:
    values = stack_covariates(panel, names)
    values = values[:1] if all(len(panel.covariates[name]) == 1 for name in names) else values
    return jnp.where(jnp.isfinite(values), values, 0)
