"""An estimate whose interval and p-value come from one distribution, so that they cannot disagree."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, ArrayLike, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.draws.order_statistics import mean_and_squares, smaller_tail, tail_values
from jaxcausal_kernels.draws.student import two_sided_tail
from jaxcausal_kernels.linalg.basics import divide, safe_sqrt


class Estimate(eqx.Module):
    """A value with its standard deviation, interval and two-sided p-value for "it is zero".

    The interval excludes zero exactly when `p_value < 1 - level`.

    Attributes:
        value: The point estimate. The other fields have its shape.
        sd: Its standard deviation.
        lower, upper: The ends of the interval.
        p_value: Two-sided.

    Example:
        >>> overall = fit.effect.overall
        >>> bool(overall.lower > 0), bool(overall.p_value < 0.05)
        (True, True)
    """

    value: Float[Array, "*shape"]
    sd: Float[Array, "*shape"]
    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"]
    p_value: Float[Array, "*shape"]


@jax.jit  # Traced once, and found once for all the estimates that share it.
def critical_value(level: ArrayLike, df: Array | None = None) -> Array:
    """The two-sided quantile of the normal, or of Student's t with `df` degrees of freedom."""
    alpha = 1 - jnp.asarray(level)
    normal = -special.ndtri(alpha / 2)
    if df is None:
        # A CPU would compile it again for every bound.
        return jax.lax.platform_dependent(normal, cpu=jax.lax.optimization_barrier, default=lambda x: x)

    def newton(_: Array, quantile: Array) -> Array:
        # In logarithms the tail is nearly straight, even at one degree of freedom.
        tails = two_sided_tail(quantile, df)
        # The density only sets the step, so its constant may be off by 0.2%. The exact one compiles slowly.
        density = jnp.exp(-(df + 1) / 2 * jnp.log1p(quantile**2 / df))
        density *= jnp.sqrt(df / (df + 0.5 + 0.07 / df) / (2 * jnp.pi))
        return quantile * jnp.exp(jnp.log(tails / alpha) * tails / (2 * quantile * density))

    return loops.fori_loop(0, 7, newton, (normal + (normal**3 + normal) / (4 * df)).astype(df.dtype))


def from_moments(value: Array, variance: Array, level: ArrayLike, df: ArrayLike | None = None) -> Estimate:
    """A normal estimate or, with `df`, a Student t whose squared scale is `variance`."""
    # NaN and infinity are put back at the end, as a product with either would spoil every gradient.
    is_missing, is_bounded = jnp.isnan(value) | jnp.isnan(variance), ~jnp.isnan(value) & (variance < jnp.inf)
    scale, beyond = safe_sqrt(jnp.where(is_bounded, variance, 1)), jnp.where(is_missing, jnp.nan, jnp.inf)
    statistic = jnp.abs(divide(value, scale, is_bounded & (scale != 0)))
    if df is None:
        sd, p_value = scale, special.erfc(statistic * 0.5**0.5)
    else:
        df = jnp.asarray(df, value.dtype)
        inflation, p_value = jnp.sqrt(df / jnp.where(df > 2, df - 2, 1)), two_sided_tail(statistic, df)
        sd = jnp.where((df <= 2) & (scale > 0), jnp.inf, scale * inflation)
    margin = jnp.where(is_bounded, critical_value(level, df).astype(value.dtype) * scale, beyond)
    p_value = jnp.where(is_missing, jnp.nan, jnp.where(scale == 0, value == 0, p_value))
    return Estimate(value, jnp.where(is_bounded, sd, beyond), value - margin, value + margin, p_value)


def from_draws(draws: Float[Array, "draw *shape"], level: ArrayLike) -> Estimate:
    """The mean of the draws, with the interval of order statistics that inverts the p-value.

    Too few draws to reject anything at this level give an unbounded interval.
    """
    count = len(draws)
    value, squares = mean_and_squares(draws)
    sd = safe_sqrt(squares / max(count - 1, 1))
    tail = smaller_tail(draws)
    possible = jnp.minimum(2 * (1 + jnp.arange(count + 1, dtype=draws.dtype)) / (count + 1), 1)
    depth = jnp.sum(possible < 1 - jnp.asarray(level))
    lower, upper = tail_values(draws, jnp.maximum(depth, 1), value, sd)
    lower, upper = jnp.where(depth > 0, lower, -jnp.inf), jnp.where(depth > 0, upper, jnp.inf)
    lower, upper, p_value = (jnp.where(jnp.isnan(value), jnp.nan, x) for x in (lower, upper, possible[tail]))
    return Estimate(value, sd, lower, upper, p_value)


def scaled(estimate: Estimate, factor: ArrayLike) -> Estimate:
    """The estimate of a positive multiple of the same quantity."""
    value, sd, lower, upper = (
        x * factor for x in (estimate.value, estimate.sd, estimate.lower, estimate.upper)
    )
    return Estimate(value, sd, lower, upper, estimate.p_value)


def masked(estimate: Estimate, keep: Array) -> Estimate:
    """NaN wherever `keep` is false."""
    return jax.tree.map(lambda leaf: jnp.where(keep, leaf, jnp.nan), estimate)


def zero_unless(estimate: Estimate, keep: Array) -> Estimate:
    """A certain zero wherever `keep` is false."""
    zero = Estimate(0.0, 0.0, 0.0, 0.0, 1.0)  # type: ignore[arg-type]
    return jax.tree.map(lambda leaf, blank: jnp.where(keep, leaf, blank), estimate, zero)
