"""The estimator inside `Auto`: each wave's forecast, and their sum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcausal.checks.calibration.placebos import Errors, Paths
from jaxcausal.core.effect import shown_shares
from jaxcausal.core.panel import Panel, starts_of, unit_weights
from jaxcausal.core.status import MIN_PRE_PERIOD, Fault, Status, fault, first_fault
from jaxcausal.methods.auto import seasons, waves
from jaxcausal.methods.auto.priors import Prior
from jaxcausal.methods.auto.recipes import Choices, Cohort, blended, centred_on
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.masks import masked_mean


class Findings(NamedTuple):
    fault: Fault
    period: Float[Array, ""]
    choices: Choices


class _Data(NamedTuple):
    outcome: Float[Array, "time unit"]
    treated: Bool[Array, "time unit"]
    starts: Int[Array, " unit"]
    waves: Int[Array, " unit"]  # The first start in each unit's wave.
    weights: Float[Array, " unit"]
    donors: Bool[Array, " unit"]
    covariates: list[Float[Array, "time #unit"]]
    period: Int[Array, ""]  # 0 if it is to be found.
    calendar: Int[Array, ""]
    prior: Prior


def _visit(data: _Data, start: Array) -> tuple[tuple, Array]:
    time, dtype = jnp.arange(len(data.outcome)), data.outcome.dtype
    members, before = data.waves == start, time < start
    seen = ~jnp.isnan(data.outcome) & (members | (time[:, None] < data.starts))
    cells, weights = data.treated & members & seen, members * data.weights
    training, active = before & (seen & members).any(axis=1), cells.any(axis=1)

    def covers(times: Array) -> Array:
        """The best observed donors, unless even together they miss most of these times."""
        present = jnp.sum(seen & times[:, None] & data.donors & ~members, axis=0)
        able = (present > 0) & (2 * present >= present.max())
        return able & (2 * jnp.sum((seen & able).any(axis=1) & times) >= times.sum())

    donors = covers(training) & covers(active)
    history = seen & before[:, None]
    centred, sizes = centred_on(data.outcome, history), masked_mean(jnp.abs(data.outcome), history, 0)
    means = masked_mean(data.outcome, history, 0)
    unit = masked_mean(sizes, members)
    unit = jnp.where(unit > 0, unit, 1)  # Keeps squares within float32's range.
    table = jnp.where(seen, centred, 0) / unit
    covered = (seen & donors).any(axis=1) | ~donors.any()
    training &= covered
    found = seasons.find_period(masked_mean(table, seen & members, 1), training)
    period = jnp.where(data.period > 0, data.period, jnp.where(found > 1, found, data.calendar))
    horizon = jnp.clip(active.sum() // 3, 1, jnp.maximum(training.sum() // 4, 1))
    shown = history | (seen & donors)
    cohort = Cohort(
        table,
        shown,
        sizes / unit,
        members,
        weights,
        donors,
        data.covariates,
        training,
        period,
        horizon,
        data.prior.trend,
    )
    paths, loadings, choices = blended(cohort, data.prior.movement)
    known = members & covered[:, None]
    choices = choices._replace(errors=choices.errors * unit, coefficients=choices.coefficients * unit)
    share = cells.sum(dtype=dtype) / jnp.maximum(
        jnp.sum(data.treated & ~jnp.isnan(data.outcome), dtype=dtype), 1
    )
    rates = choices.smoothers.sum(axis=0)[:, None] * members
    summed = jnp.where(known, means + unit * paths, 0), known.astype(dtype), rates
    loadings = unit * loadings * ((cells & known) @ weights)[:, None]
    return (*summed, loadings, jax.tree.map(lambda leaf: share * leaf, choices)), cohort.period.astype(dtype)


def _to_own_starts(shared: tuple[_Data, Array, Array], counterfactual: Array) -> Array:
    data, known, rates = shared
    time = jnp.arange(len(known))[:, None]
    history = known & (time < data.starts) & ~jnp.isnan(data.outcome)
    gaps = jnp.where(history & (time >= data.waves), data.outcome - counterfactual, 0)
    return counterfactual + waves.later_levels(gaps, history, rates)


def estimate(
    panel: Panel,
    donors: Bool[Array, " unit"],
    is_rollout: Bool[Array, ""],
    period: Int[Array, ""],
    calendar: Int[Array, ""],
    prior: Prior,
) -> tuple[Errors, Paths, Findings]:
    """Each wave against the `donors` that are never treated or, in a roll-out, are not yet."""
    treated, starts, weights = panel.treated, starts_of(panel.treated), unit_weights(panel)
    time, ever = jnp.arange(len(treated)), treated.any(axis=0)
    observed = ~jnp.isnan(panel.outcome)
    donors = donors & (~ever | is_rollout) & observed.any(axis=0)
    is_compared = ~is_rollout | (observed & donors & (time[:, None] < starts)).any(axis=1, keepdims=True)
    outcome, seen = jnp.where(is_compared, panel.outcome, jnp.nan), observed & is_compared
    covariates = [jnp.broadcast_to(x, (len(time), x.shape[1])) for _, x in sorted(panel.covariates.items())]
    history = jnp.sum(seen & (time[:, None] < starts), axis=0)
    estimated = (treated & seen).any(axis=0)
    short = estimated & (history < jnp.where(donors.any(), 1, MIN_PRE_PERIOD))
    # The real fit fails for such a unit. A placebo goes on without it.
    outcome, seen, estimated = jnp.where(short, jnp.nan, outcome), seen & ~short, estimated & ~short
    firsts = waves.wave_starts(starts, estimated, len(time), is_rollout)
    data = _Data(outcome, treated, starts, firsts, weights, donors, covariates, period, calendar, prior)
    opening = (firsts == time[:, None]).any(axis=1)
    (counterfactual, known, rates, loadings, choices), periods = loops.for_selected(_visit, data, opening)
    known = known > 0
    counterfactual = loops.update_if(
        _to_own_starts, (firsts < starts).any(), (data, known, rates), counterfactual
    )

    missing = jnp.array([(jnp.isnan(x) & ever & seen).any() for x in covariates], bool)
    found = first_fault(fault(Status.SHORT_PRE_PERIOD, short), fault(Status.MISSING_COVARIATE, missing))
    shares = shown_shares(treated, [known & seen, observed], outcome.dtype, weights)
    both = jnp.stack([panel.outcome, jnp.where(known, counterfactual, jnp.nan)])
    actual, expected = jnp.where(shares > 0, shares * both, 0).sum(axis=-1)
    cells = treated & seen & known
    by_unit = jnp.where(cells.any(axis=0), masked_mean(outcome - counterfactual, cells, 0), jnp.nan)
    loadings /= jnp.maximum(cells @ weights, 1)[:, None]
    return (
        Errors(~missing.any(), actual - expected, actual - expected, by_unit),
        Paths(actual, expected, treated.any(axis=1), loadings=loadings if covariates else None),
        Findings(found, periods.max(), choices),
    )
