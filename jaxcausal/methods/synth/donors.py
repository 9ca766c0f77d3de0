"""Who is treated, who is a donor, and the donors' outcomes with their gaps filled."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcausal.core.padding import real_units
from jaxcausal.core.panel import Panel, checked_mask, no_gaps, unit_weights
from jaxcausal.core.status import MIN_PRE_PERIOD, Fault, Status, fault, first_fault
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.completion import complete
from jaxcausal_kernels.linalg.two_way import two_way_fit

_LONG_STAY = 0.8  # The share of the times from a donor's first outcome to its last.


class Target(NamedTuple):
    """One treated unit. `share` is its part in the mean over treated units at each time."""

    outcome: Float[Array, " time"]
    training: Bool[Array, " time"]
    counted: Bool[Array, " time"]
    later: Bool[Array, " time"]
    share: Float[Array, " time"]
    unit: Int[Array, ""]


class DonorPool(NamedTuple):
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
    shortest: Int[Array, ""]  # The fewest training times of any treated unit.
    active: Bool[Array, " time"]
    members: Float[Array, " time"]  # The weight of the observed units that the mean at each time is over.

    @property
    def training(self) -> Bool[Array, "time unit"]:
        before = jnp.arange(len(self.covered))[:, None] < self.starts
        return jnp.isfinite(self.panel.outcome) & self.treated & before & self.covered[:, None]

    def target(self, unit: Array) -> Target:
        outcome, treated = self.panel.outcome[:, unit], self.panel.treatment[:, unit] != 0
        seen, later = jnp.isfinite(outcome), jnp.arange(len(outcome)) >= self.starts[unit]
        member = (treated | ~self.active) & (seen | (self.members == 0))
        standard = (jnp.where(seen, outcome, self.centre) - self.centre) / self.scale
        usable, share = (
            seen & self.covered,
            member * unit_weights(self.panel)[unit] / jnp.maximum(self.members, 1),
        )
        return Target(standard, usable & ~later, usable & treated, later, share, unit)


class _Donors(NamedTuple):
    matrix: Float[Array, "time unit"]
    centre: Float[Array, ""]
    scale: Float[Array, ""]
    observed_share: Float[Array, ""]
    covered: Bool[Array, " time"]
    empty: Bool[Array, " unit"]
    is_linked: Bool[Array, ""]


def _standardise(outcome: Array, seen: Array, lows: Array, highs: Array, centred: bool) -> tuple[Array, ...]:
    """The range is the donors' alone, so that the effect cannot reach the counterfactual."""
    low, high = (jnp.where(jnp.isfinite(bound), bound, 0) for bound in (lows.min(), highs.max()))
    centre = (low + high) / 2 if centred else jnp.zeros_like(low)
    scale = jnp.maximum(high - centre, centre - low)
    scale = jnp.where(scale > 0, scale, 1)
    return (jnp.where(seen, outcome, centre) - centre) * (1 / scale), centre, scale


def _complete_donors(outcome: Array, donors: Array, gappy: Array, centred: bool) -> _Donors:
    usable = donors & ~gappy
    # Masked first: the derivative of a NaN minimum is NaN.
    lows = jnp.where(usable, outcome, jnp.inf).min(axis=0)
    highs = jnp.where(usable, outcome, -jnp.inf).max(axis=0)
    matrix, centre, scale = _standardise(outcome, usable, lows, highs, centred)
    covered = jnp.ones(len(outcome), bool)
    return _Donors(matrix, centre, scale, jnp.ones_like(scale), covered, gappy & False, covered[0])


def _fill(seen: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
    """If most donors come and go, no component spans the times, so the common trend is taken out first."""
    matrix, covered, present = state[0], seen.any(axis=1), seen.any(axis=0)
    place = jnp.cumsum(covered)[:, None]
    spans = jnp.where(seen, place, 0).max(axis=0) - jnp.where(seen, place, len(seen)).min(axis=0) + 1
    is_rotating = 2 * jnp.sum(spans >= _LONG_STAY * covered.sum()) < present.sum()
    trend, is_linked = loops.update_if(_two_way, is_rotating, (matrix, seen), (0 * matrix, state[1]))
    trend *= covered[:, None] & present
    return jnp.where(seen, matrix, trend + complete(matrix - trend, seen)), is_linked


def _two_way(shared: tuple[Array, Array], _: tuple) -> tuple[Array, Array]:
    return two_way_fit(*shared)


def _gappy_donors(shared: tuple[Array, Array], _: _Donors, *, centred: bool, impute: bool) -> _Donors:
    outcome, donors = shared
    seen = jnp.isfinite(outcome) & donors
    lows, highs = jnp.where(seen, outcome, jnp.inf), jnp.where(seen, outcome, -jnp.inf)
    matrix, centre, scale = _standardise(outcome, seen, lows, highs, centred)
    covered = seen.any(axis=1)
    cells = covered.sum() * donors.sum()
    share = (jnp.maximum(seen.sum(), 1) / jnp.maximum(cells, 1)).astype(outcome.dtype)
    is_linked = jnp.asarray(True)
    if not impute:
        matrix /= share
    elif not no_gaps.value:
        matrix, is_linked = loops.update_if(_fill, seen.sum() < cells, seen, (matrix, is_linked))
    return _Donors(matrix, centre, scale, share, covered, donors & ~seen.any(axis=0), is_linked)


def _visit_treated(shared: tuple[Panel, Array, Array], unit: Array) -> tuple[Array, Array]:
    """A unit's weight where it is treated, observed, and both; its start, and its history's length."""
    panel, covered, weights = shared
    seen, treated = jnp.isfinite(panel.outcome[:, unit]), panel.treatment[:, unit] != 0
    start = jnp.argmax(treated)
    length = jnp.sum(seen & covered & (jnp.arange(len(seen)) < start))
    dtype = panel.outcome.dtype
    flags = jnp.stack([treated, seen, treated & seen]) & (length > 0)
    return flags * weights[unit], jnp.stack([start, length]).astype(dtype)


def build_pool(
    panel: Panel, allowed: Array | None, *, centred: bool, impute: bool, least_history: int = MIN_PRE_PERIOD
) -> tuple[DonorPool, Fault]:
    """Donors are the allowed units that are never treated. A unit trains on the times before its start.

    One with no such time is left out, unless that would leave none.
    """
    outcome = panel.outcome
    times, units = outcome.shape
    treated = jnp.abs(panel.treatment).sum(axis=0) != 0
    donors = ~treated & (real_units(panel) if allowed is None else checked_mask(allowed, units))
    gappy = donors & ~jnp.isfinite(outcome.sum(axis=0))
    matrix, centre, scale, share, covered, empty, is_linked = loops.update_if(
        partial(_gappy_donors, centred=centred, impute=impute),
        gappy.any(),
        (outcome, donors),
        _complete_donors(outcome, donors, gappy, centred),
    )
    (under, seen, both), rows = loops.for_selected(
        _visit_treated, (jax.lax.stop_gradient(panel), covered, unit_weights(panel)), treated
    )
    active = under > 0
    members = jnp.where(active, both, seen)
    treated &= (rows[:, 1] > 0) | ~active.any()
    starts, lengths = jnp.where(treated, rows.T, times).astype(jnp.int32)
    found = first_fault(
        fault(Status.NO_DONOR, ~donors.any()),
        fault(Status.EMPTY_DONOR, empty),
        fault(Status.DISCONNECTED, ~is_linked),
        fault(Status.SHORT_PRE_PERIOD, treated & (lengths < least_history)),
        fault(Status.NO_DONOR, ~(active & covered & (members > 0)).any()),
    )
    pool = DonorPool(
        panel=panel,
        matrix=matrix,
        centre=centre,
        scale=scale,
        observed_share=share,
        treated=treated,
        donors=donors,
        covered=covered,
        starts=starts,
        shortest=lengths.min(),
        active=active,
        members=members,
    )
    return pool, found
