"""Each cohort's effect at each time: ATT(g, t) of Callaway and Sant'Anna (2021)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxcausal.core.clusters import Clusters
from jaxcausal.inference.cells import Averages, Schedule
from jaxcausal.inference.cohorts import for_cohorts
from jaxcausal.inference.influence import cohort_totals
from jaxcausal.methods.did.comparison import Comparison, doubly_robust, unadjusted
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide
from jaxcausal_kernels.linalg.masks import weighted_mean

# The test of pre-trends takes the cells nearest to their starts. With more, it rejects far too often.
_MAX_TESTED, _CLUSTERS_A_TESTED_CELL = 20, 10


class Data(NamedTuple):
    outcome: Float[Array, "time unit"]
    schedule: Schedule
    covariates: Float[Array, "#time unit covariate"]
    clusters: Clusters


class Sums(NamedTuple):
    """Over the cohorts. Column k of `tested` is the influence on the k-th cell of the test of pre-trends."""

    gaps: Float[Array, "time unit"]
    known: Float[Array, "time unit"]
    controls: Float[Array, " unit"]  # How often a unit is a control for a treated cell.
    totals: Averages
    tested_values: Float[Array, " cell"]
    tested: Float[Array, "unit cell"]


class Cells(NamedTuple):
    """A row for each cohort. `size` is the number of the cohort's units in the comparison."""

    value: Float[Array, "cohort time"]
    variance: Float[Array, "cohort time"]
    size: Float[Array, "cohort time"]
    effective_controls: Float[Array, "cohort time"]


def _test_slots(leads: Int[Array, " time"], start: Array) -> Int[Array, " time"]:
    """Each time's place among the tested cells, by lead and then by cohort, or -1.

    The cohort that starts at each time has `leads` of them.
    """
    time, lead = jnp.arange(len(leads)), jnp.arange(1, _MAX_TESTED + 1)[:, None]
    places = jnp.minimum(leads, lead - 1).sum(axis=1) + jnp.sum((leads >= lead) & (time < start), axis=1)
    is_tested = (time < start) & (start - time <= jnp.minimum(leads[start], _MAX_TESTED))
    return jnp.where(is_tested, places[jnp.clip(start - time - 1, 0, _MAX_TESTED - 1)], -1)


def _adjusted(change: Array, cohort: Array, controls: Array, covariates: Array, weights: Array) -> Comparison:
    """Where every comparison has the same units and covariates, as is usual, one logit serves them all."""
    compare = partial(doubly_robust, weights)
    if len(covariates) > 1:
        return jax.vmap(compare)(change, cohort, controls, covariates)
    compared = cohort.any(axis=1, keepdims=True)
    members, others = ((x & compared).any(axis=0) for x in (cohort, controls))
    is_alike = (~compared | (cohort == members) & (controls == others)).all()
    return loops.cond(
        loops.all_lanes(is_alike),
        lambda: compare(change, members, others, covariates[0]),
        lambda: jax.vmap(compare, (0, 0, 0, None))(change, cohort, controls, covariates[0]),
    )


def _visit(not_yet: bool, shared: tuple[Data, Array], start: Array) -> tuple[Sums, Cells]:
    data, leads = shared
    outcome, schedule, covariates, clusters = data
    time, seen, dtype = jnp.arange(len(outcome)), ~jnp.isnan(outcome), outcome.dtype
    members = schedule.starts == start
    eligible = ~members & (schedule.events < 0) if not_yet else ~schedule.ever

    # Under treatment the base is the last time before it. Earlier, it is the time before.
    usable = (seen & members).any(axis=1) & (seen & eligible).any(axis=1)
    latest = lax.cummax(jnp.where(usable & (time < start), time, -1))
    base = jnp.concatenate([jnp.full(1, -1), latest[:-1]])
    paired = seen & seen[base] & (base >= 0)[:, None]
    controls = paired & eligible
    known = paired & members & controls.any(axis=1, keepdims=True)
    # Units whose treatment has ended show their gaps, but enter no estimate.
    counted = known & schedule.aligned
    change = jnp.where(known | controls, outcome - outcome[base], 0)
    if covariates.shape[-1]:
        cohort = jnp.where(counted.any(axis=1, keepdims=True), counted, known)
        at_base = covariates if len(covariates) == 1 else covariates[base]
        compared = _adjusted(change, cohort, controls, at_base, schedule.weights)
    else:
        compared = jax.vmap(unadjusted)(change, controls * schedule.weights)

    treated_clusters, control_clusters = (clusters.count_with(x.T, dtype) for x in (counted, controls))
    gaps, shift = jnp.where(known, compared.gaps, 0), jnp.where(known.any(axis=1)[:, None], compared.shift, 0)
    mass = counted * schedule.weights
    value = weighted_mean(gaps, mass, axis=1)
    influence = clusters.sum(
        (shift + divide(mass * (gaps - value[:, None]), mass.sum(1)[:, None], counted)).T
    )
    effective = compared.effective_controls * control_clusters / jnp.maximum(controls.sum(1, dtype=dtype), 1)
    # A cluster that is alone shows no noise of its own, so it is taken to be as noisy as one of controls.
    variance = jnp.sum(influence**2, axis=0) * jnp.where(treated_clusters == 1, 1 + effective, 1)

    slots = min(_MAX_TESTED, max((len(time) - 1) * (len(time) - 2) // 2, 1))
    places = _test_slots(leads, start)
    # The controls' covariance must be well estimated too.
    is_testable = (treated_clusters >= _CLUSTERS_A_TESTED_CELL * (start - time)) & (
        control_clusters >= _CLUSTERS_A_TESTED_CELL * (places + 1)
    )
    tested = ((places[:, None] == jnp.arange(slots)) & is_testable[:, None]).astype(dtype)
    serving = (controls & (counted & schedule.treated).any(axis=1, keepdims=True)).sum(axis=0, dtype=dtype)
    totals = cohort_totals(shift, known, schedule, start)
    sums = Sums(gaps, known.astype(dtype), serving, totals, value @ tested, influence @ tested)
    return sums, Cells(value, variance, counted.sum(axis=1, dtype=dtype), effective)


def compare_cohorts(data: Data, starts: Int[Array, " cohort"], *, not_yet: bool) -> tuple[Sums, Cells]:
    """Each comparison uses the units that are observed at both of its times."""
    time = jnp.arange(len(data.outcome))
    sizes = data.clusters.count_with(data.schedule.starts[:, None] == time, time.dtype)
    leads = jnp.clip(time - 1, 0, sizes // _CLUSTERS_A_TESTED_CELL)
    return for_cohorts(partial(_visit, not_yet), (data, leads), starts)
