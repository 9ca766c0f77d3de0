"""How much each unit moves the averages of the gaps: their influence functions, and the jackknife.

A treated unit moves an average through its own gaps. Any unit may move a cohort's counterfactual.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcausal.inference.cells import Averages, Schedule, averages_of, counts_of
from jaxcausal_kernels.linalg.basics import divide
from jaxcausal_kernels.linalg.masks import masked_mean


def cohort_totals(
    shift: Float[Array, "time unit"], known: Bool[Array, "time unit"], schedule: Schedule, start: Array
) -> Averages:
    """What each unit adds to the averages' totals, if it adds `shift` to each `known` gap of one cohort."""
    dtype, under = shift.dtype, known & schedule.treated

    def over(cells: Array) -> Array:
        return shift.T * (cells @ schedule.weights)

    blank = jnp.zeros((shift.shape[1], 2 * len(shift) - 1), dtype)
    return Averages(
        over(known & schedule.shown),
        lax.dynamic_update_slice_in_dim(blank, over(known & schedule.aligned), len(shift) - 1 - start, 1),
        over(under).sum(axis=1),
        over(under / jnp.maximum(under.sum(axis=0, dtype=dtype), 1)).sum(axis=1),
    )


def influence(
    gaps: Float[Array, "time unit"], schedule: Schedule, totals: Averages, *, leave_out: bool = False
) -> Averages:
    """A row for each unit, given `cohort_totals` summed over the cohorts.

    The rows allow for the cohorts' sizes being random too. With `leave_out`, a row is exactly what the
    averages lose without that unit.
    """
    values, counts = averages_of(gaps, schedule), counts_of(gaps, schedule)
    times, known = len(gaps), ~jnp.isnan(gaps)
    under = known & schedule.treated
    time = jnp.arange(1 - times, times) + schedule.starts[:, None]
    aligned = jnp.take_along_axis(
        jnp.where(schedule.aligned, gaps, jnp.nan).T, jnp.where(time < 0, times, time), 1, fill_value=jnp.nan
    )
    means, cells = masked_mean(gaps, under, axis=0), under.sum(axis=0, dtype=gaps.dtype)
    own = Averages(gaps.T, aligned, means, means)
    own_counts = Averages((known & schedule.shown).T, ~jnp.isnan(aligned), cells, cells > 0)

    def combine(value: Array, count: Array, total: Array, mine: Array, my_count: Array) -> Array:
        my_count = (my_count.T * schedule.weights).T
        rest = count - my_count if leave_out else count
        return divide(total + my_count * jnp.where(my_count > 0, mine - value, 0), rest, rest > 0)

    return Averages(*map(combine, values, counts, totals, own, own_counts))
