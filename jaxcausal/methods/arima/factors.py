"""From the angles that are optimised, through partial autocorrelations, to the errors' process."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcausal.methods.arima.orders import Family
from jaxcausal_kernels.structured import arma

FACTORS = ("ar", "ma", "seasonal_ar", "seasonal_ma")
Partials = Float[Array, "lag 4"]

# Autoregressive polynomials are `1 - ar[0] B - ...` and moving-average ones `1 + ma[0] B + ...`.
_SIGNS = (-1, 1, -1, 1)
# Keeps every root strictly outside the unit circle.
_LARGEST_PARTIAL = 1 - 1e-4


def partials_from_angles(family: Family, terms: Int[Array, " 4"], angles: Float[Array, " free"]) -> Partials:
    """Share a vector out among the factors' partial autocorrelations. Orders are traced: later lags are zero.

    Taking sines makes the curvature about the number of observations, however near a root is to the unit
    circle, and puts the circle itself, where a moving average's optimum often lies, at a finite angle.
    """
    lag = jnp.arange(family.width)[:, None]
    slots = jnp.where(lag < terms, jnp.cumsum(terms) - terms + lag, -1)
    return jnp.where(slots[:, :, None] == jnp.arange(len(angles)), _LARGEST_PARTIAL * jnp.sin(angles), 0).sum(
        2
    )


def by_factor(family: Family, values: Float[Array, "lag 4"]) -> dict[str, Array]:
    return {name: values[: family.widths[i], i] for i, name in enumerate(FACTORS)}


def coefficients(partials: Partials) -> Float[Array, "lag 4"]:
    signs = jnp.asarray(_SIGNS, partials.dtype)
    return signs * arma.from_reflections(signs * partials)[1:]


class Stationary(NamedTuple):
    """The process that the differenced errors follow, and the covariance of its state with them."""

    process: arma.Process
    column: Float[Array, " state"]


def stationary_process(family: Family, partials: Partials) -> Stationary:
    factors = arma.from_reflections(jnp.asarray(_SIGNS, partials.dtype) * partials)
    regular, seasonal = factors[:, :2], factors[: max(family.widths[2:]) + 1, 2:]
    ar, ma = jax.vmap(lambda left, right: arma.multiply(left, right, family.period), 1)(regular, seasonal)
    size = max(family.degrees[0], family.degrees[1] + 1)
    process = arma.Process(arma.resize(-ar[1:], size), arma.resize(ma, size))
    return Stationary(process, arma.stationary_column(process))
