"""Find a season's length in a series, and estimate its pattern."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcausal_kernels.linalg.basics import divide
from jaxcausal_kernels.linalg.masks import masked_mean, running_sums

_LONGEST = 400  # Enough for a year of days.
_NEARLY_BEST = 1.5  # A shorter season is preferred unless it leaves this many times the variance.


def find_period(series: Float[Array, " time"], seen: Bool[Array, " time"]) -> Int[Array, ""]:
    """The shortest lag over which the series changes clearly less than over shorter ones, or else 1.

    No trend or noise makes such a dip in the variogram. A random walk may, over fewer than three cycles.
    """
    lags = jnp.arange(1, max(min(len(series) // 3, _LONGEST), 2) + 1)
    earlier = jnp.arange(len(series)) - lags[:, None]
    pairs = (earlier >= 0) & seen & seen[earlier]
    changes = series - series[earlier]
    variogram = masked_mean((changes - masked_mean(changes, pairs, 1)[:, None]) ** 2, pairs, 1)
    count = pairs.sum(axis=1, dtype=series.dtype)
    shorter = masked_mean(variogram, (lags < lags[:, None]) & (count > 0), 1)
    dip = jnp.where(count >= 2 * lags, 1 - divide(variogram, shorter, shorter > 0), 0) * (shorter > 0)
    # Noise makes dips of about 1 / sqrt(count), and many lags are tried.
    tried = jnp.maximum(jnp.sum(count >= 2 * lags), 2)
    clear = dip > jnp.sqrt(2 * jnp.log(8.0 * tried) / jnp.maximum(count, 1)).astype(dip.dtype)
    least = jnp.maximum(1 - jnp.where(clear, dip, 0).max(), 1e-3)
    found = clear & (1 - dip <= _NEARLY_BEST * least) & (dip >= jnp.append(dip[1:], 0))
    return jnp.where(found.any(), lags[jnp.argmax(found)], 1).astype(jnp.int32)


def seasonal_pattern(
    series: Float[Array, " time"], seen: Bool[Array, " time"], period: Int[Array, ""]
) -> tuple[Float[Array, " time"], Float[Array, ""]]:
    """The pattern at every time, and the share of it that is kept.

    It is each phase's mean distance from a moving average of one cycle, shrunk by the share of its variance
    that noise explains. The trend goes first, as it would leak in where the average's window stops.
    """
    time, ones = jnp.arange(len(series)), seen.astype(series.dtype)
    pairs = seen & seen[time - period] & (time >= period)
    series -= masked_mean(series - series[time - period], pairs) * (time / period).astype(series.dtype)
    end = jnp.max(jnp.where(seen, time + 1, 0))
    first = jnp.clip(time - period // 2, 0, jnp.maximum(end - period, 0))
    sums = jnp.pad(running_sums(jnp.stack([jnp.where(seen, series, 0), ones], axis=1)), ((1, 0), (0, 0)))
    total, count = (sums[jnp.minimum(first + period, end)] - sums[first]).T
    detrended = jnp.where(seen, series - divide(total, count, count > 0), 0)

    phase = time % period
    total, count = jnp.zeros((len(series), 2), series.dtype).at[phase].add(jnp.stack([detrended, ones], 1)).T
    pattern = divide(total, count, count > 0)[phase]
    phases = jnp.sum(count > 0, dtype=series.dtype)
    spare = ones.sum() - phases
    within = divide(jnp.sum(ones * (detrended - pattern) ** 2), spare, spare > 0)
    between = divide(jnp.sum(ones * pattern**2), phases - 1, phases > 1)
    kept = divide(between - within, between, (between > within) & (2 * spare >= period))
    return kept * pattern, kept
