"""A cohort's weights for units and times, and its gaps. Equations are those of Arkhangelsky et al. (2021)."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Float, Int

from jaxcausal.inference.cells import Averages, Schedule
from jaxcausal.inference.cohorts import cohort_starts, for_cohorts
from jaxcausal.inference.influence import cohort_totals
from jaxcausal.inference.resampling import Sample
from jaxcausal.methods.synth.cohorts import Cohort, cohort_at
from jaxcausal_kernels.linalg.basics import divide
from jaxcausal_kernels.linalg.masks import masked_mean
from jaxcausal_kernels.linalg.nonnegative import Solution
from jaxcausal_kernels.linalg.simplex import evenest_simplex_fit, simplex_least_squares


class Weighted(NamedTuple):
    """`jackknife` is what each donor adds to the averages' totals."""

    gaps: Float[Array, "time unit"]
    starts: Int[Array, " cohort"]
    unit_weights: Float[Array, "cohort unit"]
    time_weights: Float[Array, "cohort time"]
    jackknife: Averages
    converged: Array


def _noise_variance(cohort: Cohort, sample: Sample) -> Array:
    """Of the donors' changes before the start (2.2) or, with a single time there, at all times."""
    covered = ~jnp.isnan(sample.outcome).all(axis=1)
    pairs = cohort.before[1:] & cohort.before[:-1]
    cells = jnp.where(pairs.any(), pairs, covered[1:] & covered[:-1])[:, None] & sample.donors
    changes = jnp.diff(cohort.donors, axis=0)
    squares = jnp.where(cells, changes - masked_mean(changes, cells), 0) ** 2
    return squares.sum() / jnp.maximum(cells.sum(dtype=squares.dtype) - 1, 1)


def _unit_weights(cohort: Cohort, sample: Sample, treated_cells: Array) -> Solution:
    """(2.1): demeaning stands for the intercept."""
    table = cohort.demeaned(jnp.column_stack([cohort.donors, cohort.mean])) * cohort.before[:, None]
    ridge = jnp.sqrt(treated_cells) * _noise_variance(cohort, sample) * cohort.before.sum(dtype=table.dtype)
    return simplex_least_squares(table[:, :-1], table[:, -1], sample.donors, ridge)


def _time_weights(cohort: Cohort, sample: Sample, after: Array) -> Solution:
    """(2.3): the blend of earlier times that best predicts each donor's mean over the treated ones."""
    design = (
        cohort.donors - masked_mean(cohort.donors, sample.donors[None], axis=1)[:, None]
    ) * sample.donors
    return evenest_simplex_fit(design.T, after @ design, cohort.before)


def _uniform(mask: Array, dtype: DTypeLike) -> Solution:
    return Solution(mask / jnp.maximum(mask.sum(dtype=dtype), 1), jnp.asarray(True))


def _visit(fitted: str, shared: tuple[Sample, Schedule], start: Array) -> tuple[tuple, tuple]:
    sample, schedule = shared
    cohort, dtype = cohort_at(start, sample, schedule), sample.outcome.dtype
    counts = (cohort.known & sample.treated).sum(axis=1, dtype=dtype)
    units, times = _uniform(sample.donors, dtype), _uniform(cohort.before, dtype)
    if fitted in ("both", "unit"):
        units = _unit_weights(cohort, sample, jnp.maximum(counts.sum(), 1))
    if fitted in ("both", "time"):
        times = _time_weights(cohort, sample, counts / jnp.maximum(counts.sum(), 1))

    changes = cohort.donors - times.weights @ cohort.donors
    control = (changes @ units.weights)[:, None]
    gaps = jnp.where(cohort.known, sample.outcome - times.weights @ cohort.history - control, 0)
    # Algorithm 3: without a donor the others' weights are rescaled, and none is refitted.
    shift = (control - changes) * divide(units.weights, 1 - units.weights, units.weights < 1)
    stuck = (~(units.converged & times.converged)).astype(dtype)
    summed = gaps, cohort.known.astype(dtype), cohort_totals(shift, cohort.known, schedule, start), stuck
    return summed, (units.weights, times.weights)


def weigh(fitted: str, sample: Sample) -> Weighted:
    """Each cohort against the donors. `fitted` says which weights are not uniform."""
    starts = cohort_starts(schedule := sample.schedule)
    (gaps, known, jackknife, stuck), rows = for_cohorts(partial(_visit, fitted), (sample, schedule), starts)
    return Weighted(jnp.where(known > 0, gaps, jnp.nan), starts, rows[0], rows[1], jackknife, stuck == 0)
