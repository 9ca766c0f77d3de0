"""Tail areas of Student's t with no data-dependent loop, some hundred times faster than `betainc`."""

import math

import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Float

_SHIFT = 12
# The series of (sinh(w / 2) / (w / 2)) ** -0.5 in w ** 2.
_SERIES = (1, -1 / 48, 1 / 2560, -61 / 7741440, 1261 / 7431782400, -79 / 20761804800)


@jax.jit
def two_sided_tail(statistic: Float[Array, "*shape"], df: Float[Array, "*#shape"]) -> Float[Array, "*shape"]:
    """The chance that Student's t exceeds `statistic` in size.

    That is the incomplete beta function I(df / 2, 1 / 2). A recurrence of positive terms raises its first
    argument, to where its expansion in incomplete gamma functions (DiDonato and Morris 1992) is exact.
    """
    ratio = jnp.minimum(jnp.abs(statistic) / jnp.sqrt(df), jnp.finfo(statistic.dtype).max ** 0.4)
    distance, x = jnp.log1p(ratio**2), 1 / (1 + ratio**2)
    half = df / 2
    rate = half + _SHIFT - 0.25

    # Both gammas are over sqrt(pi). Their ratio needs no beta function, since the tail at zero is one.
    point = rate * jnp.minimum(distance, 3)
    root = jnp.where(ratio == 0, 0, jnp.sqrt(jnp.where(ratio == 0, 1, point)))
    upper, density = special.erfc(root), root * jnp.exp(-point) / math.sqrt(math.pi)
    whole, remainder, total = 1.0, 0.0, 0.0
    for n, coefficient in enumerate(_SERIES):
        factor = coefficient * (1 / rate) ** (2 * n)
        remainder, total = remainder + factor * upper, total + factor * whole  # type: ignore[assignment]
        for order in (2 * n + 0.5, 2 * n + 1.5):
            upper, density, whole = order * upper + density, density * point, order * whole

    term = jnp.sqrt(rate / math.pi) / total / (half + _SHIFT)
    terms = 0.0
    for step in reversed(range(_SHIFT)):
        term = term * (1 + 0.5 / (half + step + 0.5))
        terms = term + x * terms  # type: ignore[assignment]
    head = jnp.exp(-half * distance) * ratio * jnp.sqrt(x) * terms
    return jnp.minimum(head + jnp.where(distance < 3, remainder / total, 0), 1)
