"""Series in the form that the model reads, whatever their units, and the candidate controls of a unit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcausal_kernels.linalg import divide, ldl

# A change across a gap counts only where there are no others.
_GAP_WEIGHT = 1e-6
_REDUNDANT = 1e-4


class Detrended(NamedTuple):
    """Series less a straight line and a fixed seasonal pattern, and the size of their changes.

    The model's first level, slope and seasons absorb what is removed. Removing it centres their vague priors
    and keeps the numbers small enough for float32.
    """

    values: Float[Array, "time series"]
    drift: Float[Array, " series"]
    changes: Float[Array, "time series"]  # Scaled so that their squares sum to the variance.
    scale: Float[Array, " series"]  # Zero if the changes are only rounding.


def detrend(
    values: Float[Array, "time series"], seen: Bool[Array, " time"], seasons: int | None
) -> Detrended:
    """Estimate from the `seen` times, and apply to all. The map is linear, but for `scale`."""
    times, dtype, period = len(values), values.dtype, seasons or 1
    time = jnp.arange(times)
    first, last = jnp.argmax(seen), times - 1 - jnp.argmax(seen[::-1])
    magnitude = jnp.abs(jnp.where(seen[:, None], values, 0)).max(axis=0)
    values = values - values[first]
    previous = jnp.roll(lax.cummax(jnp.where(seen, time, 0)), 1)
    counted = seen & (time > first)
    weight = jnp.where(counted, jnp.where(previous == time - 1, 1, _GAP_WEIGHT), 0).astype(dtype)
    steps = jnp.where(counted[:, None], values - values[previous], 0)
    by_season = jnp.where(time % period == jnp.arange(period)[:, None], weight, 0)
    totals = by_season.sum(axis=1, keepdims=True)
    usual = divide(by_season @ steps, totals, totals > 0)
    pattern = jnp.cumsum(usual - usual.mean(axis=0), axis=0)[time % period]
    values -= pattern - pattern[first]
    drift = values[last] / jnp.maximum(last - first, 1).astype(dtype)
    count = counted.sum().astype(dtype)
    share = weight / weight.sum() * count / jnp.maximum(count - period, 1)
    changes = jnp.nan_to_num(jnp.sqrt(share))[:, None] * (steps - usual[time % period])
    size = jnp.abs(changes).max(axis=0)
    scale = size * jnp.linalg.norm(divide(changes, size, size > 0), axis=0)
    scale = jnp.where(scale > 4 * jnp.finfo(dtype).eps * magnitude, scale, 0)
    return Detrended(values - (time - first).astype(dtype)[:, None] * drift, drift, changes, scale)


def interpolate(values: Float[Array, "time series"]) -> Float[Array, "time series"]:
    """Fill gaps along straight lines, and the ends with the nearest value."""
    times, seen = len(values), ~jnp.isnan(values)
    time = jnp.arange(times)[:, None]
    before = lax.cummax(jnp.where(seen, time, -1))
    after = lax.cummin(jnp.where(seen, time, times), reverse=True)
    before, after = jnp.where(before < 0, after, before), jnp.where(after == times, before, after)
    left, right = (jnp.take_along_axis(jnp.nan_to_num(values), x, 0, mode="clip") for x in (before, after))
    fraction = divide(
        (time - before).astype(values.dtype), (after - before).astype(values.dtype), after > before
    )
    return left + fraction * (right - left)


class Candidates(NamedTuple):
    """A unit's candidate controls, detrended and in units of their `scale`. Empty slots hold zeros."""

    source: Int[Array, " slot"]
    values: Float[Array, "time slot"]
    drift: Float[Array, " slot"]
    scale: Float[Array, " slot"]


def screen(
    outcome: Detrended,
    seen: Bool[Array, " time"],
    controls: Float[Array, "time control"],
    eligible: Bool[Array, " control"],
    preferred: Bool[Array, " control"],
    *,
    seasons: int | None,
    slots: int,
) -> Candidates:
    """The `preferred` controls, then those whose changes correlate best with the outcome's.

    A control that better ones explain is left out, and they number at most half the degrees of freedom.
    """
    pool = detrend(controls, seen, seasons)
    eligible &= pool.scale > 0
    changes = divide(pool.changes, pool.scale, eligible)
    correlation = jnp.abs(divide(outcome.changes, outcome.scale, outcome.scale > 0)[:, 0] @ changes)
    best = lax.top_k(jnp.where(eligible, correlation + 2 * preferred, -1), slots)[1]
    kept = ldl(changes[:, best].T @ changes[:, best], _REDUNDANT)[1] > 0
    kept &= 2 * jnp.cumsum(kept) < seen.sum() - (seasons or 1)
    index = jnp.sort(jnp.where(kept, best, len(eligible)))
    kept = index < len(eligible)
    index = jnp.where(kept, index, -1).astype(jnp.int32)
    scale = jnp.where(kept, pool.scale[index], 1)
    return Candidates(
        index, divide(pool.values[:, index], scale, kept), divide(pool.drift[index], scale, kept), scale
    )
