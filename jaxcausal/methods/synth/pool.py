"""Who is treated, who is a donor, and the donors' outcomes with their gaps filled."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcausal.panel import Panel
from jaxcausal.status import Fault, Status, fault, first_fault
from jaxcausal_kernels.completion import complete

MIN_PRE_PERIOD = 3


class Target(NamedTuple):
    """One treated unit. `share` is its part in the mean over treated units at each time."""

    outcome: Float[Array, " time"]
    training: Bool[Array, " time"]
    counted: Bool[Array, " time"]
    later: Bool[Array, " time"]
    share: Float[Array, " time"]


class Pool(NamedTuple):
    """`matrix` is `(outcome - centre) / scale` for donors at `covered` times, and zero elsewhere."""

    panel: Panel
    matrix: Float[Array, "time unit"]
    centre: Float[Array, ""]
    scale: Float[Array, ""]
    observed_share: Float[Array, ""]
    treated: Bool[Array, " unit"]
    donors: Bool[Array, " unit"]
    covered: Bool[Array, " time"]  # Some donor is observed.
    starts: Int[Array, " unit"]
    training: Bool[Array, "time unit"]
    shortest: Int[Array, ""]  # The fewest training times of any treated unit.
    active: Bool[Array, " time"]
    members: Float[Array, " time"]  # How many observed units the mean at each time is over.

    def target(self, unit: Array) -> Target:
        outcome, treated = self.panel.outcome[:, unit], self.panel.treatment[:, unit] != 0
        seen = jnp.isfinite(outcome)
        member = (treated | ~self.active) & (seen | (self.members == 0))
        return Target(
            (jnp.where(seen, outcome, self.centre) - self.centre) / self.scale,
            self.training[:, unit],
            treated & seen & self.covered,
            jnp.arange(len(outcome)) >= self.starts[unit],
            member / jnp.maximum(self.members, 1),
        )


def as_mask(donors: Any) -> Array | None:
    if donors is None:
        return None
    try:
        mask = jnp.asarray(donors)
    except TypeError:
        mask = None
    if mask is None or mask.dtype != bool or mask.ndim != 1:
        raise ValueError(f"donors must hold True or False for each unit; got {donors!r}.")
    return mask


def build_pool(panel: Panel, allowed: Array | None, *, centred: bool, impute: bool) -> tuple[Pool, Fault]:
    """Donors are the allowed units that are never treated. A unit trains on the times before its start."""
    outcome = panel.outcome
    times, units = outcome.shape
    if allowed is not None and allowed.shape != (units,):
        raise ValueError(f"donors must have one entry for each of the {units} units, got {allowed.shape}.")
    time = jnp.arange(times, dtype=jnp.int32)[:, None]
    starts = jnp.min(jnp.where(panel.treated, time, times), axis=0)
    treated = starts < times
    donors = ~treated if allowed is None else ~treated & allowed
    finite = jnp.isfinite(outcome)
    seen = finite & donors
    per_time = seen.sum(axis=1, dtype=jnp.int32)
    covered = per_time > 0
    cells = covered.sum() * donors.sum()
    share = (jnp.maximum(per_time.sum(), 1) / jnp.maximum(cells, 1)).astype(outcome.dtype)

    # The range is the donors' alone, so that the effect cannot reach the counterfactual.
    low, high = jnp.min(jnp.where(seen, outcome, jnp.inf)), jnp.max(jnp.where(seen, outcome, -jnp.inf))
    low, high = (jnp.where(covered.any(), bound, 0) for bound in (low, high))
    centre = (low + high) / 2 if centred else jnp.zeros_like(low)
    scale = jnp.maximum(high - centre, centre - low)
    scale = jnp.where(scale > 0, scale, 1)
    matrix = (jnp.where(seen, outcome, centre) - centre) / scale
    if impute:
        matrix = lax.cond(per_time.sum() < cells, complete, lambda full, _: full, matrix, seen)
    else:
        matrix = matrix / share

    training = finite & treated & (time < starts) & covered[:, None]
    lengths = jnp.where(treated, training.sum(axis=0, dtype=jnp.int32), times)
    active = panel.treated.any(axis=1)
    members = jnp.sum(finite & jnp.where(active[:, None], panel.treated, treated), axis=1, dtype=jnp.int32)
    found = first_fault(
        fault(Status.NO_DONOR, ~donors.any()),
        fault(Status.EMPTY_DONOR, donors & ~finite.any(axis=0)),
        fault(Status.SHORT_PRE_PERIOD, treated & (lengths < MIN_PRE_PERIOD)),
        fault(Status.NO_DONOR, ~(active & covered & (members > 0)).any()),
    )
    pool = Pool(
        panel, matrix, centre, scale, share, treated, donors, covered, starts, training,
        lengths.min(), active, members.astype(outcome.dtype),
    )  # fmt: skip
    return pool, found
