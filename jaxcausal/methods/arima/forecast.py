"""One unit's model, and the mean and variance of the gap between its outcome and its counterfactual."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcausal.core.status import Fault, Status, fault, first_fault
from jaxcausal.inference.laplace import sigma_points
from jaxcausal.methods.arima import estimation, factors, likelihood
from jaxcausal.methods.arima.orders import LONG_PERIOD, Family
from jaxcausal.methods.arima.search import Choice
from jaxcausal.methods.arima.series import Series, Unit, rolled
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, safe_sqrt
from jaxcausal_kernels.structured import arma

# The sigma points lie at least the root of this many standard errors out. Nearer ones miss how fast a long
# forecast's variance grows towards a unit root, and intervals on short, persistent series fall short.
_LEAST_REACH = 5


class Projection(NamedTuple):
    """The gap is `contrasts @ regression.weights`, with a forecast error where `noisy`."""

    filtered: likelihood.Filtered
    regression: likelihood.Regression
    contrasts: Float[Array, "time column"]
    noisy: Bool[Array, " time"]


def project(
    family: Family, unit: Unit, series: Series, partials: factors.Partials, seen: Array
) -> Projection:
    filtered = likelihood.filter_levels(family, series, factors.stationary_process(family, partials), seen)
    contrasts, noisy = filtered.errors, jnp.ones_like(seen)
    if unit.fits_shift:
        # Under treatment the gap is the dose times its coefficient, and no forecast is involved.
        dose = rolled(unit.dose, series.begin)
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
    sample_size: Float[Array, ""]
    regression: likelihood.Regression


def _moments(series: Series, projection: Projection, weights: Array, with_regression: bool) -> _Moments:
    filtered, regression, contrasts, noisy = projection
    loadings = filtered.unknowns * noisy[:, None]
    if with_regression:
        loadings = jnp.concatenate([loadings, contrasts @ regression.root], axis=1)
    variance = filtered.gains.variance * noisy + jnp.square(loadings).sum(axis=1)
    running = arma.running_variance(
        filtered.ar, filtered.gains, weights * noisy[:, None], weights[:, :, None] * loadings[:, None]
    )

    # An observation that goes to estimate an unknown starting value leaves no residual.
    left = filtered.gains.variance - jnp.square(filtered.unknowns).sum(axis=1)
    kept = series.fitted & (left > filtered.gains.variance / 100)
    spread = safe_sqrt(left * regression.squares / filtered.sums.sample_size)
    residuals = jnp.where(kept, divide(filtered.errors @ regression.weights, spread, kept), jnp.nan)
    gap, undetermined = contrasts @ regression.weights, filtered.undetermined & noisy
    return _Moments(gap, variance, running, residuals, undetermined, filtered.sums.sample_size, regression)


class _Rule(NamedTuple):
    """Points with the mean and covariance of the normal approximation, and its log density at each."""

    points: Float[Array, "point free"]
    masses: Float[Array, " point"]
    log_densities: Float[Array, " point"]


def _unscented_rule(centre: Array, moves: Float[Array, "point free"], terms: Array) -> _Rule:
    """Stretch the moves to the sigma points, and give move 0, which is none, the mass that this frees.

    A move along an angle that the order leaves idle gets no mass.
    """
    index, free, size = jnp.arange(len(moves)), len(centre), terms.sum().astype(centre.dtype)
    reach, idle = jnp.maximum(size, _LEAST_REACH), (index - 1) % free >= terms.sum()
    masses = jnp.where(index == 0, 1 - size / reach, jnp.where(idle, 0, 0.5 / reach))
    return _Rule(centre + jnp.sqrt(reach / free) * moves, masses, jnp.where(index == 0, 0, -reach / 2))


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
    points: Float[Array, "point free"]
    shares: Float[Array, " point"]
    free_gap: Float[Array, " time"] | None  # With a shift: the gap from the forecast made before treatment.

    @property
    def series(self) -> Series:
        return self.choice.series


def fit_unit(
    family: Family, laplace: bool, unit: Unit, weights: Float[Array, "time sum"], choice: Choice
) -> UnitFit:
    """Fit and forecast. Each column of `weights` defines a running sum of gaps whose variance is wanted."""
    terms, series = choice.terms, choice.series
    # A search leaves few evaluations to do, too few to repay compiling the route for complete data again.
    general = family.searched and family.period <= LONG_PERIOD
    routed = series._replace(complete=jnp.array(False)) if general else series
    optimum = estimation.maximize_likelihood(family, routed, terms, choice.start)
    centre = optimum.params["angles"]
    moves = jnp.pad(sigma_points(optimum)["angles"] - centre, ((1, 0), (0, 0)))
    rule = _unscented_rule(centre, moves if laplace else moves[:1], terms)
    from_begin = rolled(weights, series.begin)

    def moments_at(angles: Array) -> _Moments:
        partials = factors.partials_from_angles(family, terms, angles)
        projection = project(family, unit, series, partials, series.fitted)
        return _moments(series, projection, from_begin, laplace or unit.fits_shift)

    moments = loops.map_in_lanes(moments_at, rule.points)
    best = jax.tree.map(lambda leaf: leaf[0], moments)
    noise = best.regression.squares / best.sample_size
    plug_in = jnp.ones_like(rule.masses), noise * best.variance, noise * best.running_variance
    shares, variance, running = _average_over_points(moments, rule, from_begin) if laplace else plug_in

    begun = jnp.arange(len(weights)) >= series.begin
    gap, variance, running, residuals, undetermined = (
        rolled(values, -series.begin)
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
        *_estimates(family, unit, choice, centre + moves, rule, moments),
        estimation.criteria(series, terms, optimum.log_likelihood),
        best.regression.df - terms.sum().astype(scale.dtype),
        gap * scale,
        variance * scale**2,
        jnp.where(begun[:, None], running, 0) * scale**2,
        predicted,
        jnp.where(begun, residuals, jnp.nan),
        rule.points,
        shares,
        _free_gap(family, unit, choice, centre, best.regression) * scale if unit.fits_shift else None,
    )


def _free_gap(
    family: Family, unit: Unit, choice: Choice, angles: Array, regression: likelihood.Regression
) -> Array:
    series, dose = choice.series, unit.dose[:, 0]
    before = series.fitted & rolled(jnp.arange(len(dose)) < jnp.argmax(dose != 0), series.begin)
    model = factors.stationary_process(family, factors.partials_from_angles(family, choice.terms, angles))
    errors = likelihood.filter_levels(family, series._replace(fitted=before), model, before).errors
    shift = likelihood.named_terms(family, series.transform[:-1], shift=True)["shift"]
    return rolled(errors @ regression.weights, -series.begin) - dose * (shift @ regression.weights)


def _average_over_points(moments: _Moments, rule: _Rule, weights: Array) -> tuple[Array, Array, Array]:
    """Mean squared errors about the forecast of point 0, the maximum.

    The points are weighted by the restricted likelihood, as in importance sampling. That undoes the bias
    towards too little persistence that estimating the regression gives the maximum, and discounts points at
    which the normal approximation is poor.
    """
    regression = moments.regression
    noise = regression.squares / regression.df
    heights = (
        regression.restricted_log_likelihood(jnp.sqrt(noise)) - rule.log_densities + jnp.log(rule.masses)
    )
    usable = jnp.isfinite(heights)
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
    family: Family, unit: Unit, choice: Choice, around: Array, rule: _Rule, moments: _Moments
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The parameters and their standard errors. `around` is the maximum followed by its sigma points."""
    partials = jax.vmap(lambda angles: factors.partials_from_angles(family, choice.terms, angles))(around)
    coefficients, count = jax.vmap(factors.coefficients)(partials), moments.sample_size[0]
    sigma = safe_sqrt(moments.regression.squares[0] / count) * choice.series.scale
    means, roots = jax.vmap(regression_law, (None, 0))(choice.series, moments.regression)
    variances = jnp.square(sigma * roots[0]).sum(axis=1) + rule.masses @ jnp.square(means - means[0])
    params = factors.by_factor(family, coefficients[0])
    errors = factors.by_factor(family, safe_sqrt(jnp.square(coefficients[1:] - coefficients[0]).mean(axis=0)))
    params |= likelihood.named_terms(family, means[0], unit.fits_shift)
    errors |= likelihood.named_terms(family, safe_sqrt(variances), unit.fits_shift)
    return params | {"sigma": sigma}, errors | {"sigma": sigma / jnp.sqrt(2 * count)}
