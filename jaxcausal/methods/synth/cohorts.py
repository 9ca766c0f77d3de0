"""Treated units that start together, matched as their mean."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcausal.core.clusters import Clusters
from jaxcausal.core.panel import Panel, unit_weights
from jaxcausal.core.status import Fault
from jaxcausal.inference.cells import Schedule
from jaxcausal.inference.resampling import Sample
from jaxcausal.methods.synth.donors import DonorPool, build_pool
from jaxcausal_kernels.linalg.masks import masked_mean, shares_of


def build_sample(panel: Panel, allowed: Array | None) -> tuple[Sample, DonorPool, Fault]:
    """On the pool's scale, with the donors' gaps filled. One time before its start is enough for a unit."""
    pool, found = build_pool(panel, allowed, centred=True, impute=True, least_history=1)
    outcome = jnp.where(pool.donors, pool.centre + pool.scale * pool.matrix, panel.outcome)
    # No result depends on the scale, and its derivative would multiply the gaps' NaN.
    pool = pool._replace(centre=lax.stop_gradient(pool.centre), scale=lax.stop_gradient(pool.scale))
    outcome = (outcome - pool.centre) / pool.scale
    outcome = jnp.where(pool.covered[:, None] & (pool.donors | pool.treated), outcome, jnp.nan)
    filled = pool.donors & jnp.isnan(panel.outcome)
    by_unit = unit_weights(panel), Clusters.of(panel.clusters)
    return (
        Sample(outcome, panel.treated & pool.treated, pool.donors, outcome[:0], filled, *by_unit),
        pool,
        found,
    )


class Cohort(NamedTuple):
    """`donors` is zero where `covered` is not set, and `history` is zero but for members before the start."""

    shares: Float[Array, " unit"]  # The members' parts in their mean.
    known: Bool[Array, "time unit"]  # The members' observed cells.
    before: Bool[Array, " time"]  # Some member is observed, and none has started.
    history: Float[Array, "time unit"]
    donors: Float[Array, "time unit"]

    @property
    def mean(self) -> Float[Array, " time"]:
        return self.history @ self.shares

    def demeaned(self, values: Float[Array, "time column"]) -> Float[Array, "time column"]:
        """Less each column's mean before the start."""
        return values - masked_mean(values, self.before[:, None], axis=0)


def cohort_at(start: Array, sample: Sample, schedule: Schedule) -> Cohort:
    """A gap in a member's history is filled from the donors' mean, the member's level and its fellows.

    Otherwise the cohort's mean would jump whenever a large member is missing.
    """
    members, seen = schedule.starts == start, ~jnp.isnan(sample.outcome)
    known = seen & members & sample.donors.any()
    earlier = known & (schedule.events < 0)
    before = earlier.any(axis=1)
    donors = jnp.where(seen & sample.donors, sample.outcome, 0)
    typical = donors.sum(axis=1, keepdims=True) / jnp.maximum(sample.donors.sum(dtype=donors.dtype), 1)
    guess = typical + masked_mean(sample.outcome - typical, earlier, axis=0)
    guess += masked_mean(sample.outcome - guess, earlier, axis=1)[:, None]
    history = jnp.where(before[:, None] & members, jnp.where(earlier, sample.outcome, guess), 0)
    return Cohort(
        shares_of((members * sample.weights)[None], history.dtype)[0], known, before, history, donors
    )


def effective_donors(weights: Float[Array, "start unit"]) -> Float[Array, ""]:
    """Kish's effective number, averaged over the cohorts."""
    squares = jnp.sum(weights**2, axis=1)
    return masked_mean(1 / jnp.where(squares > 0, squares, 1), squares > 0)
