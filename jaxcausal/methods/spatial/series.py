"""Series in the form that the model reads, whatever their units, and the candidate controls of a unit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, ldl
from jaxcausal_kernels.linalg.products import matmul

# A change across a gap counts only where there are no others.
_GAP_WEIGHT = 1e-6
_REDUNDANT = 1e-4


class Detrended(NamedTuple):
    """Series less a straight line and a fixed seasonal pattern, in units of the s.d. of their changes.

    The model's first level, slope and seasons absorb what is removed. Removing it centres their vague priors
    and keeps the numbers small enough for float32.
    """

    values: Float[Array, "time series"]
    drift: Float[Array, " series"]
    changes: Float[Array, "time series"]  # Their squares sum to one.
    scale: Float[Array, " series"]  # Zero, like all the rest, if the changes are only rounding.


def detrend(
    values: Float[Array, "time series"], seen: Bool[Array, " time"], seasons: int | None
) -> Detrended:
    """Estimate from the `seen` times, and apply to all. But for the division by `scale` the map is linear."""
    return loops.whole(lambda: _detrend(values, seen, seasons or 1))()


def _detrend(values: Float[Array, "time series"], seen: Bool[Array, " time"], period: int) -> Detrended:
    time, dtype = jnp.arange(len(values)), values.dtype
    season = np.arange(len(values)) % period
    latest = _nearest_seen(seen)
    first, last, previous = jnp.argmax(seen), latest[-1], jnp.roll(latest, 1)
    magnitude = jnp.abs(jnp.where(seen[:, None], values, 0)).max(axis=0)
    values = values - values[first]
    counted = seen & (time > first)
    weight = jnp.where(counted, jnp.where(previous == time - 1, 1, _GAP_WEIGHT), 0).astype(dtype)
    steps = jnp.where(counted[:, None], values - values[previous], 0)
    totals = _by_season(weight[:, None], period)
    usual = divide(_by_season(weight[:, None] * steps, period), totals, totals > 0)
    pattern = matmul(jnp.tri(period, dtype=dtype), usual - usual.mean(axis=0))[season]
    values -= pattern - pattern[first]
    drift = values[last] / jnp.maximum(last - first, 1).astype(dtype)
    count = counted.sum().astype(dtype)
    share = weight / weight.sum() * count / jnp.maximum(count - period, 1)
    changes = jnp.nan_to_num(jnp.sqrt(share))[:, None] * (steps - usual[season])
    size = jnp.abs(changes).max(axis=0)
    scale = size * jnp.linalg.norm(divide(changes, size, size > 0), axis=0)
    scale = jnp.where(scale > 4 * jnp.finfo(dtype).eps * magnitude, scale, 0)
    values -= (time - first).astype(dtype)[:, None] * drift
    values, drift, changes = (divide(x, scale, scale > 0) for x in (values, drift, changes))
    return Detrended(values, drift, changes, scale)


def _by_season(values: Float[Array, "time series"], period: int) -> Float[Array, "season series"]:
    cycles = jnp.pad(values, [(0, -len(values) % period), (0, 0)])
    return cycles.reshape(-1, period, values.shape[1]).sum(axis=0)


def _nearest_seen(seen: Bool[Array, "time *series"], *, later: bool = False) -> Int[Array, "time *series"]:
    """The nearest seen time that is no later or, if `later`, no earlier; -1 if there is none."""

    def step(nearest: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return (jnp.where(*inputs, nearest),) * 2

    return loops.scan(step, jnp.full(seen.shape[1:], -1), (seen, jnp.arange(len(seen))), reverse=later)[1]


@loops.whole
def interpolate(values: Float[Array, "time series"]) -> Float[Array, "time series"]:
    """Fill gaps along straight lines, and the ends with the nearest value."""
    time, seen = jnp.arange(len(values))[:, None], ~jnp.isnan(values)
    before, after = _nearest_seen(seen), _nearest_seen(seen, later=True)
    before, after = jnp.where(before < 0, after, before), jnp.where(after < 0, before, after)
    left, right = (jnp.take_along_axis(jnp.nan_to_num(values), x, 0, mode="clip") for x in (before, after))
    fraction = divide(
        (time - before).astype(values.dtype), (after - before).astype(values.dtype), after > before
    )
    return left + fraction * (right - left)


def screen(
    changes: Float[Array, "time 1+control"],
    eligible: Bool[Array, " control"],
    preferred: Bool[Array, " control"],
    freedom: Int[Array, ""],
    slots: int,
) -> Int[Array, " slot"]:
    """The `preferred` controls, then those whose changes correlate best with the outcome's, the first column.

    A control that better ones explain is left out, and they number less than half the degrees of `freedom`.
    They come in their own order, then -1 for each empty slot.
    """
    controls = jnp.where(eligible, changes[:, 1:], 0)
    best = lax.top_k(jnp.where(eligible, jnp.abs(changes[:, 0] @ controls) + 2 * preferred, -1), slots)[1]
    kept = ldl(controls[:, best].T @ controls[:, best], _REDUNDANT)[1] > 0
    kept &= 2 * jnp.cumsum(kept) < freedom
    index = jnp.sort(jnp.where(kept, best, len(eligible)))
    return jnp.where(index < len(eligible), index, -1).astype(jnp.int32)
