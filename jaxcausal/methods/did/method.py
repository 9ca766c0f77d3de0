"""The method's options, and its averages."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcausal.core import estimate
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.method import Method, check_choice, check_count, check_level
from jaxcausal.core.panel import Panel, covariate_names, stack_covariates
from jaxcausal.core.status import Status, fault, first_fault
from jaxcausal.inference.cells import Averages, Errors, PanelFit, schedule_of, summarise
from jaxcausal.inference.influence import influence
from jaxcausal.methods.did.cohorts import Data, compare_cohorts
from jaxcausal.methods.did.joint import simultaneous, wald_test
from jaxcausal_kernels.linalg.masks import masked_mean


class DidFit(PanelFit):
    """The result of `StaggeredDiD.fit`.

    Row `g` of `group_time` is the effect at each time on the cohort that starts at time `g`, and `sizes`
    counts the units behind it. Before a start, it and `by_event` compare each time with the one before.
    `simultaneous` is `by_event` with intervals and p-values that hold for all times at once. `params` holds
    the "pretrend_statistic", "pretrend_df" and "pretrend_p_value" of the Wald test that the earlier effects
    are zero. It also
    counts the "treated_clusters" and "control_clusters".
    """

    group_time: Estimate
    simultaneous: Estimate
    sizes: Float[Array, "start time"]

    _axes: ClassVar[dict[str, Any]] = {
        "group_time": "start time",
        "simultaneous": "event",
        "sizes": "start time",
    }

    _effects: ClassVar[tuple[str, ...]] = (*PanelFit._effects, "group_time", "simultaneous")


class StaggeredDiD(Method[DidFit]):
    """Each cohort's change since its start against that of untreated units, for many treated units.

    A cohort is the units that start together. The panel's covariates are adjusted for by the doubly robust
    estimator, at their values before treatment. Each comparison uses the units observed at both of its times.

    Args:
        controls: "never" for the units that are never treated; "not-yet" adds those that start later.
        cluster: The covariate that numbers each unit's cluster. By default each unit is its own.
        draws: For the simultaneous bands.
        level: The probability of the intervals.

    Example:
        >>> round(float(jc.StaggeredDiD().fit(panel, key).aggregates["simple"].value))
        2
    """

    controls: str = eqx.field(static=True)
    cluster: str | None = eqx.field(static=True)
    draws: int = eqx.field(static=True)
    level: Any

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
        schedule, ever = schedule_of(panel.treated), panel.treated.any(axis=0)
        seen = jnp.isfinite(panel.outcome)
        has_history = (seen & (schedule.events < 0)).any(axis=0)
        seen &= has_history
        schedule = schedule_of(panel.treated & has_history)
        names = [name for name in covariate_names(panel) if name != self.cluster]
        data = Data(
            jnp.where(seen, panel.outcome, jnp.nan), schedule, _stacked(panel, names), self._clusters(panel)
        )
        sums, cells = compare_cohorts(data, not_yet=self.controls == "not-yet")

        gaps, compared = jnp.where(sums.known > 0, sums.gaps, jnp.nan), cells.size > 0
        draws = jax.tree.map(data.by_cluster, influence(gaps, schedule, sums.totals))
        controls = _control_counts(cells.effective_controls, compared, schedule.active)
        # The aggregates' errors stay those of the paper.
        errors = Errors(draws, controls, clusters=data.clusters, lone_in_aggregates=False)
        estimates = summarise(panel.outcome, gaps, schedule, errors, self.level)
        test = wald_test(*jax.lax.stop_gradient((sums.tested_values, sums.tested)))

        params = {f"pretrend_{name}": value for name, value in test.items()} | {
            "treated_clusters": data.clusters_in((schedule.treated & (sums.known > 0)).any(axis=0)),
            "control_clusters": data.clusters_in(sums.controls > 0),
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
            group_time=estimate.masked(
                estimate.from_moments(cells.value, cells.variance, self.level), compared
            ),
            simultaneous=simultaneous(estimates["by_event"], draws.by_event, key, self.draws, self.level),
            sizes=cells.size,
        )

    def _clusters(self, panel: Panel) -> Array | None:
        if self.cluster is None:
            return None
        labels = jnp.nanmin(jax.lax.stop_gradient(stack_covariates(panel, [self.cluster])[..., 0]), axis=0)
        return jnp.searchsorted(jnp.sort(labels), labels, method="sort")


def _control_counts(counts: Float[Array, "start time"], compared: Array, active: Array) -> Averages:
    """The mean number of controls behind the cells of each average."""
    time = jnp.arange(len(counts))
    events = time - time[:, None]
    treated, by_event = compared & (events >= 0), jnp.zeros((2 * len(time) - 1, 2), counts.dtype)
    total, number = by_event.at[events + len(time) - 1].add(jnp.stack([counts * compared, compared], -1)).T
    overall = masked_mean(counts, treated)
    by_time = masked_mean(counts, jnp.where(active, treated, compared), 0)
    return Averages(by_time, total / jnp.maximum(number, 1), overall, overall)


def _stacked(panel: Panel, names: Sequence[str]) -> Float[Array, "#time unit covariate"]:
    values = stack_covariates(panel, names)
    values = values[:1] if all(len(panel.covariates[name]) == 1 for name in names) else values
    return jnp.where(jnp.isfinite(values), values, 0)
