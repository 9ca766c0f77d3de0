"""How large a unit's errors should be, going by its history, so that unlike units' errors can be pooled."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcausal.core.clusters import Clusters
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, safe_sqrt
from jaxcausal_kernels.linalg.masks import masked_mean, running_sums, weighted_mean

_RATES = (0.5, 0.1)  # Of the two exponential smoothers whose errors are measured.
_OWN_MOVEMENTS = 0.7  # The weight of a unit's movements against the others. The rest goes to all of them.


def unit_scales(
    outcome: Float[Array, "time unit"], treated: Bool[Array, "time unit"], length: Int[Array, ""]
) -> tuple[Float[Array, " unit"], ...]:
    """Halfway, in logarithms, between a unit's own forecast errors and what is usual for its size.

    A unit is read up to its start, and a control up to the last start. What is usual comes second, and
    the sizes third. All are relative, with a geometric mean of about one.
    """
    starts = jnp.argmax(treated, axis=0)
    start = starts.max()
    starts = jnp.where(treated.any(axis=0), starts, start)
    seen = (jnp.arange(len(outcome))[:, None] < starts) & ~jnp.isnan(outcome)
    sizes = masked_mean(jnp.abs(outcome), seen, 0)
    relative = divide(outcome - masked_mean(outcome, seen, 0), sizes, seen & (sizes > 0))
    apart = relative - masked_mean(relative, seen, 1)[:, None]
    horizon = jnp.clip(length // 3, 1, jnp.maximum(start // 4, 1))
    errors = _forecast_errors(jnp.stack([apart, relative], axis=1), seen, start, horizon)
    known = (errors > 8 * jnp.finfo(errors.dtype).eps).all(axis=0)
    errors, log_size = jnp.log(jnp.where(known, errors, 1)), jnp.log(jnp.where(sizes > 0, sizes, 1))
    log_size = jnp.where(sizes > 0, log_size - masked_mean(log_size, known | (~known.any() & (sizes > 0))), 0)
    own = _OWN_MOVEMENTS * errors[0] + (1 - _OWN_MOVEMENTS) * errors[1] + log_size
    own -= masked_mean(own, known)
    squares = masked_mean(log_size**2, known)
    # Errors grow no faster than size, and do not shrink with it.
    slope = jnp.clip(divide(masked_mean(log_size * own, known), squares, squares > 0), 0, 1)
    usual = log_size * jnp.where(squares > 0, slope, 0.5)
    return jnp.exp(jnp.where(known, (own + usual) / 2, usual)), jnp.exp(usual), jnp.exp(log_size)


def _forecast_errors(
    series: Float[Array, "time k unit"], seen: Bool[Array, "time unit"], start: Array, horizon: Array
) -> Float[Array, "k unit"]:
    """The better smoother's mean absolute error for the next `horizon` times' mean. Late ones count most."""
    time, rates = jnp.arange(len(series)), jnp.array(_RATES, series.dtype)[:, None, None]
    ones = seen[:, None].astype(series.dtype)
    totals = running_sums(jnp.concatenate([ones, ones * series], axis=1))
    ahead = totals[jnp.minimum(time + horizon, len(time) - 1)] - totals
    is_warm = totals[:, 0] > jnp.minimum(start // 4, 2)
    scored = seen & is_warm & (ahead[:, 0] > 0) & (time + horizon < start)[:, None]
    weights = scored * jnp.exp(2 * jnp.minimum(time / jnp.maximum(start, 1), 1)).astype(series.dtype)[:, None]

    def step(state: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
        (mean, mass, total), (value, present, later, weight) = state, row
        mass = jnp.where(present, (1 - rates) * mass + 1, mass)
        mean = mean + divide(value - mean, mass, present)
        return (mean, mass, total + weight * jnp.abs(later - mean)), None

    zeros = jnp.zeros((len(rates), *series.shape[1:]), series.dtype)
    rows = series, seen, ahead[:, 1:] / jnp.maximum(ahead[:, :1], 1), weights
    total = loops.scan(step, (zeros,) * 3, rows)[0][2]
    return divide(total.min(axis=0), weights.sum(axis=0), scored.any(axis=0))


def departures(
    outcome: Float[Array, "time unit"], treated: Bool[Array, "time unit"], length: Int[Array, ""]
) -> Float[Array, "time unit"]:
    """How far a unit has lately moved from its mean so far, beyond what the others have in proportion.

    Lately is the `length` times before each time, or a quarter of those before the first start.
    """
    time, start = jnp.arange(len(outcome)), jnp.argmax(treated.any(axis=1))
    seen = (time < start)[:, None] & ~jnp.isnan(outcome)
    sizes = masked_mean(jnp.abs(outcome), seen, 0)
    relative = divide(outcome - masked_mean(outcome, seen, 0), sizes, seen & (sizes > 0))
    apart = jnp.where(seen, relative - masked_mean(relative, seen, 1)[:, None], 0) * sizes
    sums = jnp.pad(running_sums(jnp.hstack([apart, seen])), ((1, 0), (0, 0)))[:-1]
    lately = sums - sums[jnp.maximum(time - jnp.clip(start // 4, 1, length), 0)]
    (total, count), (late, late_count) = (jnp.split(x, 2, axis=1) for x in (sums, lately))
    return divide(late, late_count, late_count > 0) - divide(total, count, late_count > 0)


class Units(NamedTuple):
    """What the scale of a mean over some units depends on."""

    scales: Float[Array, " unit"]
    weights: Float[Array, " unit"]
    clusters: Clusters
    correlation: Float[Array, ""]  # Of two units' errors within a cluster.

    def mean_scale(self, shares: Float[Array, "*batch unit"], controls: Array) -> Float[Array, "*batch"]:
        """The units' own noise averages out, but that of the effective number of `controls` is shared."""
        own = shares**2 @ self.scales**2
        if self.clusters.numbers is not None:
            together = jnp.sum(self.clusters.sum(jnp.moveaxis(shares * self.scales, -1, 0)) ** 2, axis=0)
            own += self.correlation * (together - own)
        return safe_sqrt(own + (shares @ self.scales) ** 2 / jnp.maximum(controls, 1))

    def effective_count(self, units: Bool[Array, " unit"]) -> Float[Array, ""]:
        """Their number over Kish's design effect."""
        count = units.sum(dtype=self.scales.dtype)
        size = count / jnp.maximum(self.clusters.count_with(units, count.dtype), 1)
        return count / (1 + self.correlation * jnp.maximum(size - 1, 0))


def intraclass_correlation(errors: Float[Array, "placebo unit"], clusters: Clusters) -> Float[Array, ""]:
    """Of the errors that are not NaN. It is one if they cannot tell."""
    if clusters.numbers is None:
        return jnp.zeros((), errors.dtype)
    known = ~jnp.isnan(errors.T)
    errors = jnp.where(known, errors.T, 0)
    sums, squares, sizes = (clusters.sum(x) for x in (errors, errors**2, known.astype(errors.dtype)))
    most = jnp.sum((sizes - 1) * squares)
    return jnp.where(most > 0, jnp.clip(divide(jnp.sum(sums**2 - squares), most, most > 0), 0, 1), 1)


def disagreement(effects: Float[Array, " unit"], traits: list[Array], units: Units) -> Float[Array, ""]:
    """The standard error that the clusters' scatter implies for their mean, or NaN with too few.

    The scatter is about a regression on the units' `traits`, such as their sizes. So an effect that is
    constant, or that follows those, adds nothing.
    """
    known = ~jnp.isnan(effects)
    shares = known * units.weights / jnp.maximum(known @ units.weights, 1)
    count = units.clusters.count_with(known, shares.dtype)
    table = jnp.where(known, jnp.stack([*traits, effects]), 0)
    rounding, spare = 1e-8 * (table**2 @ shares), count - 1
    table -= weighted_mean(table, shares[None], 1)[:, None]
    for index in range(len(traits)):  # Gram-Schmidt.
        trait, squares = table[index], table[index] ** 2 @ shares
        varies = squares > rounding[index]
        table, spare = (
            table - divide(table @ (shares * trait), squares, varies)[:, None] * trait,
            spare - varies,
        )
    variance = jnp.sum(units.clusters.sum(shares * table[-1]) ** 2) * divide(count, spare, spare > 0)
    return jnp.where((count > 3) & (spare > 1), safe_sqrt(variance), jnp.nan)
