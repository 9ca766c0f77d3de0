"""How often to difference, by the tests of Hyndman and Khandakar's (2008) procedure."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcausal.methods.arima.orders import Family
from jaxcausal.methods.arima.series import Unit, arrange, difference
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide

_KPSS_CRITICAL = 0.463  # At 5% (Kwiatkowski, Phillips, Schmidt and Shin 1992).
_SEASONAL_STRENGTH = 0.64
_SEASONAL_WINDOW = 11  # Cycles over which the seasonal pattern is smoothed.


def choose_differences(family: Family, unit: Unit) -> Int[Array, " 2"]:
    """Test the least-squares residuals: first for a strong season, then for stationarity."""
    if family.d is not None and family.seasonal_d is not None:
        return jnp.asarray(family.max_differences, jnp.int32)
    series = arrange(family.undifferenced(), unit, jnp.zeros(2, jnp.int32), jnp.asarray(family.drift is True))
    values, known = series.levels[:, -1], series.fitted
    spare = series.sample_size.astype(int) - series.used.sum()

    seasonal_d = jnp.asarray(family.seasonal_d or 0)
    if family.seasonal_d is None:
        strong = seasonal_strength(values, known, family.period) > _SEASONAL_STRENGTH
        seasonal_d = (strong & (spare >= 2 * family.period)).astype(int)
    for index in range(family.max_differences[1]):
        values, known = difference(values, known, family.period, seasonal_d > index)

    d = jnp.asarray(family.d or 0)
    if family.d is None:
        versions = zip((values, known), difference(values, known, 1, jnp.array(True)), strict=True)
        level, differenced = jax.vmap(kpss)(*map(jnp.stack, versions)) > _KPSS_CRITICAL
        d = level.astype(int) + (level & differenced)
    return jnp.stack([d, seasonal_d]).astype(jnp.int32)


def kpss(values: Float[Array, " time"], known: Bool[Array, " time"]) -> Float[Array, ""]:
    """The statistic for stationarity about a level, with a Bartlett window of 3 sqrt(n) / 13 lags."""
    values, weights = jnp.where(known, values, 0), known.astype(values.dtype)
    total, count = jnp.stack([values, weights]) @ weights
    lag = jnp.arange(int(3 * len(values) ** 0.5 / 13) + 1, dtype=values.dtype)
    window = jnp.maximum(1 - lag / (jnp.floor(3 * jnp.sqrt(count) / 13) + 1), 0)

    def step(carry: tuple[Array, ...], inputs: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        (recent, running, squares, long_run), (centred, weight) = carry, inputs
        recent, running = jnp.append(centred, recent[:-1]), running + centred
        long_run += centred * (2 * (window * recent).sum() - centred)
        return (recent, running, squares + weight * running**2, long_run), None

    start = jnp.zeros_like(window), *[jnp.zeros_like(count)] * 3
    *_, squares, long_run = loops.scan(step, start, (weights * (values - total / count), weights))[0]
    return squares / (count * long_run)


def seasonal_strength(
    values: Float[Array, " time"], known: Bool[Array, " time"], period: int
) -> Float[Array, ""]:
    """The share of the detrended variance that a slowly changing season explains. Row 0 must be known."""
    times, time = len(values), jnp.arange(len(values))
    weights = known.astype(values.dtype)
    # The trend is the mean over a whole cycle; at either end the cycle stays inside the data.
    latest = jnp.maximum(times - jnp.argmax(known[::-1]) - period, 0)
    starts = jnp.clip(jnp.stack([time - period // 2, time - (period - 1) // 2]), 0, latest)
    total, count = _window_sums(values, weights, np.arange(period), np.ones(period))[starts].sum(axis=0).T
    detrended = weights * (values - divide(total, count, count > 0))

    cycles = np.arange(_SEASONAL_WINDOW) - _SEASONAL_WINDOW // 2
    tricube = (1 - (abs(cycles) / (cycles[-1] + 1)) ** 3) ** 3
    total, count = _window_sums(detrended, weights, cycles * period, tricube).T
    remainder = weights * (detrended - divide(total, count, count > 0))
    sums, squares, count = jnp.split(
        jnp.stack([remainder, detrended, remainder**2, detrended**2, weights]) @ weights, [2, 4]
    )
    unexplained, whole = squares - sums**2 / count
    return 1 - unexplained / whole


def _window_sums(
    values: Array, weights: Array, offsets: np.ndarray, heights: np.ndarray
) -> Float[Array, "time 2"]:
    """The weighted values and the weights, each summed over a window about every time."""
    before = -min(offsets[0], 0)
    padded = jnp.pad(jnp.stack([values * weights, weights], axis=1), ((before, offsets[-1]), (0, 0)))

    def add(sums: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        start, height = inputs
        return sums + height * lax.dynamic_slice_in_dim(padded, start, len(values)), None

    window = jnp.asarray(offsets + before), jnp.asarray(heights, values.dtype)
    return loops.inner_scan(add, jnp.zeros((len(values), 2), values.dtype), window)[0]
