"""How often to difference, by the tests of Hyndman and Khandakar's (2008) procedure."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxcausal.methods.arima.orders import Family
from jaxcausal.methods.arima.series import Unit, arrange, difference, lagged
from jaxcausal_kernels import arma
from jaxcausal_kernels.linalg import divide

_KPSS_CRITICAL = 0.463  # At 5% (Kwiatkowski, Phillips, Schmidt and Shin 1992).
_SEASONAL_STRENGTH = 0.64
_SEASONAL_WINDOW = 11  # Cycles over which the seasonal pattern is smoothed.


def choose_differences(family: Family, unit: Unit) -> Int[Array, " 2"]:
    """Test the least-squares residuals: first for a strong season, then for stationarity."""
    if family.d is not None and family.seasonal_d is not None:
        return jnp.asarray(family.max_differences, jnp.int32)
    series = arrange(family.undifferenced(), unit, jnp.zeros(2, jnp.int32), jnp.asarray(family.drift is True))
    values, known = series.levels[:, -1], series.fitted
    spare = known.sum() - series.used.sum()

    seasonal_d = jnp.asarray(family.seasonal_d or 0)
    if family.seasonal_d is None:
        strong = seasonal_strength(values, known, family.period) > _SEASONAL_STRENGTH
        seasonal_d = (strong & (spare >= 2 * family.period)).astype(int)
    for index in range(family.max_differences[1]):
        values, known = difference(values, known, family.period, seasonal_d > index)

    d = jnp.asarray(family.d or 0)
    if family.d is None:
        for index in range(family.max_differences[0]):
            wanted = (d == index) & (kpss(values, known) > _KPSS_CRITICAL)
            values, known = difference(values, known, 1, wanted)
            d += wanted
    return jnp.stack([d, seasonal_d]).astype(jnp.int32)


def _centred(values: Array, known: Array) -> Array:
    values = jnp.where(known, values, 0)
    return jnp.where(known, values - values.sum() / known.sum().astype(values.dtype), 0)


def kpss(values: Float[Array, " time"], known: Bool[Array, " time"]) -> Float[Array, ""]:
    """The statistic for stationarity about a level, with a Bartlett window of 3 sqrt(n) / 13 lags."""
    centred, count = _centred(values, known), known.sum().astype(values.dtype)
    lag = jnp.arange(int(3 * len(values) ** 0.5 / 13) + 1)
    padded = jnp.pad(centred, (0, len(lag)))
    products = lax.map(lambda k: centred @ lax.dynamic_slice_in_dim(padded, k, len(values)), lag)
    window = jnp.maximum(1 - lag.astype(values.dtype) / (jnp.floor(3 * jnp.sqrt(count) / 13) + 1), 0)
    long_run = 2 * window @ products - products[0]
    return jnp.where(known, jnp.cumsum(centred) ** 2, 0).sum() / (count * long_run)


def seasonal_strength(
    values: Float[Array, " time"], known: Bool[Array, " time"], period: int
) -> Float[Array, ""]:
    """The share of the detrended variance that a slowly changing season explains. Row 0 must be known."""
    times, time = len(values), jnp.arange(len(values))
    weights = known.astype(values.dtype)
    totals = jnp.pad(jnp.cumsum(jnp.stack([values * weights, weights], axis=1), axis=0), ((1, 0), (0, 0)))
    # The trend is the mean over a whole cycle; at either end the cycle stays inside the data.
    latest = jnp.maximum(times - jnp.argmax(known[::-1]) - period, 0)
    starts = jnp.clip(jnp.stack([time - period // 2, time - (period - 1) // 2]), 0, latest)
    total, count = (totals[jnp.minimum(starts + period, times)] - totals[starts]).sum(axis=0).T
    detrended = weights * (values - divide(total, count, count > 0))

    cycles, reach = -(-times // period), _SEASONAL_WINDOW // 2
    table = arma.resize(jnp.stack([detrended, weights], axis=1), (cycles + reach) * period)
    smoothed = sum(
        (1 - (abs(k) / (reach + 1)) ** 3) ** 3 * lagged(table, (k + reach) * period)[reach * period :][:times]
        for k in range(-reach, reach + 1)
    )
    total, count = jnp.asarray(smoothed).T
    remainder = detrended - divide(total, count, count > 0)
    return 1 - jnp.square(_centred(remainder, known)).sum() / jnp.square(_centred(detrended, known)).sum()
