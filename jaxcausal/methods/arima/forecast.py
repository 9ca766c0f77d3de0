"""One unit's model, and the mean and variance of the gap between its outcome and its counterfactual."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxcausal.inference.laplace import sigma_points
from jaxcausal.methods.arima import estimation, likelihood
from jaxcausal.methods.arima.orders import Family
from jaxcausal.methods.arima.search import Choice
from jaxcausal.methods.arima.series import Series, Unit, arrange
from jaxcausal.methods.arima.units import scan_wanted
from jaxcausal.status import Fault, Status, fault, first_fault
from jaxcausal_kernels import arma
from jaxcausal_kernels.linalg import divide, safe_sqrt


class Projection(NamedTuple):
    """The gap is `contrasts @ regression.weights`, with a forecast error where `noisy`."""

    filtered: likelihood.Filtered
    regression: likelihood.Regression
    contrasts: Float[Array, "time column"]
    noisy: Bool[Array, " time"]


def project(
    family: Family, unit: Unit, series: Series, partials: likelihood.Partials, seen: Array
) -> Projection:
    filtered = likelihood.filter_levels(family, series, likelihood.stationary_process(family, partials), seen)
    contrasts, noisy = filtered.errors, jnp.ones_like(seen)
    if unit.fits_shift:
        # Under treatment the gap is the dose times its coefficient, and no forecast is involved.
        dose = jnp.roll(unit.dose, -series.begin, axis=0)
        noisy = dose[:, 0] == 0
        shift = likelihood.named_terms(family, series.transform[:-1], shift=True)["shift"]
        contrasts = jnp.where(noisy[:, None], contrasts, -dose * shift)
    return Projection(filtered, likelihood.regress(filtered.sums), contrasts, noisy)


def regression_law(series: Series, regression: likelihood.Regression) -> tuple[Array, Array]:
    """The coefficients on the original scale, and a root of their covariance for sigma 1."""
    transform = -series.transform[:-1]
    return transform @ regression.weights * series.scale, transform @ regression.root


class _Moments(NamedTuple):
    gap: Float[Array, " time"]
    variance: Float[Array, " time"]  # This and the next are for sigma 1.
    running_variance: Float[Array, "time sum"]
    residuals: Float[Array, " time"]
    undetermined: Bool[Array, " time"]
    sums: likelihood.Sums
    regression: likelihood.Regression


def _moments(series: Series, projection: Projection, weights: Array, with_regression: bool) -> _Moments:
    filtered, regression, contrasts, noisy = projection
    loadings = filtered.unknowns * noisy[:, None]
    if with_regression:
        loadings = jnp.concatenate([loadings, contrasts @ regression.root], axis=1)
    variance = filtered.gains.variance * noisy + jnp.square(loadings).sum(axis=1)
    running = arma.running_variance(filtered.ar, filtered.gains, weights * noisy[:, None])
    running += jnp.square(jnp.cumsum(weights[:, :, None] * loadings[:, None], axis=0)).sum(axis=2)

    # An observation that goes to estimate an unknown starting value leaves no residual.
    left = filtered.gains.variance - jnp.square(filtered.unknowns).sum(axis=1)
    kept = series.fitted & (left > filtered.gains.variance / 100)
    spread = safe_sqrt(left * regression.squares / filtered.sums.sample_size)
    residuals = jnp.where(kept, divide(filtered.errors @ regression.weights, spread, kept), jnp.nan)
    gap, undetermined = contrasts @ regression.weights, filtered.undetermined & noisy
    return _Moments(gap, variance, running, residuals, undetermined, filtered.sums, regression)


class UnitFit(NamedTuple):
    """`points` are ARMA parameters that stand for their posterior, with probabilities `shares`."""

    fault: Fault
    choice: Choice
    params: dict[str, Array]
    standard_errors: dict[str, Array]
    scores: dict[str, Array]
    df: Float[Array, ""]
    gap: Float[Array, " time"]
    variance: Float[Array, " time"]
    running_variance: Float[Array, "time sum"]
    predicted: Bool[Array, " time"]
    residuals: Float[Array, " time"]
    series: Series
    points: Float[Array, "point free"]
    shares: Float[Array, " point"]


def fit_unit(
    family: Family, laplace: bool, unit: Unit, weights: Float[Array, "time sum"], choice: Choice
) -> UnitFit:
    """Fit and forecast. Each column of `weights` defines a running sum of gaps whose variance is wanted."""
    terms, series = choice.terms, arrange(family, unit, choice.differences, choice.drift)
    start = estimation.starting_angles(family, series, terms) if choice.angles is None else choice.angles
    optimum = estimation.maximize_likelihood(family, series, terms, start)
    around = jnp.concatenate([optimum.params["angles"][None], sigma_points(optimum)["angles"]])
    points = around if laplace else around[:1]
    rolled = jnp.roll(weights, -series.begin, axis=0)

    def moments_at(angles: Array) -> _Moments:
        partials = likelihood.partials_from_angles(family, terms, angles)
        projection = project(family, unit, series, partials, series.fitted)
        return _moments(series, projection, rolled, laplace or unit.fits_shift)

    moments = _map_points(moments_at, points, terms) if family.searched else lax.map(moments_at, points)
    best = jax.tree.map(lambda leaf: leaf[0], moments)
    noise = best.regression.squares / best.sums.sample_size
    if laplace:
        penalties = jax.vmap(lambda angles: estimation.idle_penalty(series, terms, angles))(points)
        shares, variance, running = _average_over_points(moments, penalties, rolled)
    else:
        shares, variance, running = (
            jnp.ones_like(noise)[None],
            noise * best.variance,
            noise * best.running_variance,
        )

    begun = jnp.arange(len(weights)) >= series.begin
    gap, variance, running, residuals, undetermined = (
        jnp.roll(values, series.begin, axis=0)
        for values in (best.gap, variance, running, best.residuals, best.undetermined)
    )
    predicted, scale = begun & ~undetermined, series.scale
    found = first_fault(
        estimation.data_fault(family, unit, series, terms, best.regression),
        fault(Status.SHORT_PRE_PERIOD, ((weights != 0).any(axis=1) & ~predicted).any()),
        Fault(optimum.status, jnp.int32(-1)),
    )
    return UnitFit(
        found,
        choice,
        *_estimates(family, unit, series, terms, around, moments),
        estimation.criteria(series, terms, likelihood.scaled_log_likelihood(series, best.sums)),
        best.regression.df - terms.sum().astype(scale.dtype),
        gap * scale,
        variance * scale**2,
        jnp.where(begun[:, None], running, 0) * scale**2,
        predicted,
        jnp.where(begun, residuals, jnp.nan),
        series,
        points,
        shares,
    )


def _map_points(function: Callable[[Array], _Moments], points: Array, terms: Array) -> _Moments:
    """A sigma point along an angle that the chosen order does not use is the same model as point 0."""
    index = jnp.arange(len(points))
    distinct = (index == 0) | ((index - 1) % points.shape[1] < terms.sum())
    moments = scan_wanted(lambda _, angles: (None, function(angles)), None, points, distinct)[1]
    return jax.tree.map(lambda leaf: leaf[jnp.where(distinct, index, 0)], moments)


def _average_over_points(moments: _Moments, penalties: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Mean squared errors about the forecast of point 0, the maximum, over the sigma points that follow it.

    The normal approximation is equally dense at every sigma point, so weighting them by the restricted
    likelihood is importance sampling. It undoes the bias towards too little persistence that estimating the
    regression gives the maximum, and discounts points at which the approximation is poor.
    """
    regression = moments.regression
    noise = regression.squares / regression.df
    heights = regression.restricted_log_likelihood(jnp.sqrt(noise)) - penalties
    usable = jnp.isfinite(heights) & (jnp.arange(len(heights)) > 0)
    shares = jax.nn.softmax(heights, where=usable)
    moved = moments.gap - moments.gap[0]
    squared_errors = (
        noise[:, None] * moments.variance + moved**2,
        noise[:, None, None] * moments.running_variance
        + jnp.cumsum(moved[:, :, None] * weights, axis=1) ** 2,
    )
    variance, running = (jnp.where(usable, shares * values.T, 0).sum(axis=-1).T for values in squared_errors)
    return shares, variance, running


def _estimates(
    family: Family, unit: Unit, series: Series, terms: Array, around: Array, moments: _Moments
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The parameters and their standard errors. `around` is the maximum followed by its sigma points."""

    def spread(values: Array) -> Array:
        return jnp.square(values - values[0]).sum(axis=0) / max(len(values) - 1, 1)

    partials = jax.vmap(lambda angles: likelihood.partials_from_angles(family, terms, angles))(around)
    factors, count = jax.vmap(likelihood.coefficients)(partials), moments.sums.sample_size[0]
    sigma = safe_sqrt(moments.regression.squares[0] / count) * series.scale
    means, roots = jax.vmap(regression_law, (None, 0))(series, moments.regression)
    variances = jnp.square(sigma * roots[0]).sum(axis=1) + spread(means)
    params = {name: values[0] for name, values in factors.items()}
    errors = {name: safe_sqrt(spread(values)) for name, values in factors.items()}
    params |= likelihood.named_terms(family, means[0], unit.fits_shift)
    errors |= likelihood.named_terms(family, safe_sqrt(variances), unit.fits_shift)
    return params | {"sigma": sigma}, errors | {"sigma": sigma / jnp.sqrt(2 * count)}
