"""The exact likelihood of regression with ARIMA errors, concentrated to the ARMA coefficients."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcausal.core.panel import no_gaps
from jaxcausal.methods.arima.factors import Stationary
from jaxcausal.methods.arima.orders import Family
from jaxcausal.methods.arima.series import Series
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, invert_unit_lower, ldl, safe_sqrt
from jaxcausal_kernels.structured import arma
from jaxcausal_kernels.structured.arma_score import residual_weights


class Sums(NamedTuple):
    """What the likelihood needs: the whitened columns' products, a log-determinant and a sample size."""

    gram: Float[Array, "column column"]
    log_det: Float[Array, ""]
    sample_size: Float[Array, ""]


class Filtered(NamedTuple):
    """A pass over the undifferenced columns.

    Missing values among the rows that differencing uses up have flat priors. `errors` are at their estimates,
    `unknowns` is the effect of a standard error in each, and `undetermined` marks rows that depend on one
    that no observation reveals, as when a season is never observed.
    """

    sums: Sums
    errors: Float[Array, "time column"]
    unknowns: Float[Array, "time unknown"]
    undetermined: Bool[Array, " time"]
    ar: Float[Array, " state"]
    gains: arma.OneStepCovs


def _sums(errors: Array, variance: Array, fitted: Array, count: Array) -> Sums:
    weighted = errors * jnp.where(fitted, 1 / variance, 0)[:, None]
    log_det = jnp.log(jnp.where(fitted, variance, 1)).sum()
    return Sums(weighted.T @ errors, log_det, count.astype(errors.dtype))


def filter_levels(family: Family, series: Series, model: Stationary, observed: Array) -> Filtered:
    """Filter with differencing merged into the autoregression. The gains count `observed` rows as seen."""
    process, size = model.process, max(family.degrees[0] + family.max_lost, family.degrees[1] + 1)
    times_ar = arma.convolution_matrix(arma.resize(jnp.pad(-process.ar, (1, 0), constant_values=1), size + 1))
    ar = -times_ar[1:, : family.max_lost + 1] @ series.differencing
    cov = jnp.pad(arma.stationary_cov(*model), (0, size - len(process.ar)))
    gains = arma.gains(arma.Process(ar, arma.resize(process.ma, size)), cov, observed)

    unknown = series.memory.shape[1] - series.levels.shape[1]
    columns = jnp.pad(series.levels, ((0, 0), (unknown, 0)))
    initial = times_ar[:-1, : family.max_lost] @ series.memory
    errors = columns - arma.predict(ar, gains, series.fitted, columns, initial)
    gram, log_det, count = sums = _sums(errors, gains.variance, series.fitted, series.fitted_rows)
    if not unknown:
        return Filtered(sums, errors, errors[:, :0], jnp.zeros_like(observed), ar, gains)

    # A ridge near rounding lets the factorisation pass over unknowns that are absent or unrevealed.
    ridge = float(jnp.finfo(ar.dtype).eps) ** 0.8
    corner = gram[:unknown, :unknown]
    root = jnp.linalg.cholesky(corner + jnp.diag(ridge * (1 + jnp.diagonal(corner))))
    pivots = jnp.diagonal(root) ** 2
    revealed = pivots > 30 * ridge * (1 + jnp.diagonal(corner))
    explained = (
        jax.scipy.linalg.solve_triangular(root, gram[:unknown, unknown:], lower=True) * revealed[:, None]
    )
    loadings = jax.scipy.linalg.solve_triangular(root, errors[:, :unknown].T, lower=True).T
    sums = Sums(
        gram[unknown:, unknown:] - explained.T @ explained,
        log_det + jnp.log(jnp.where(revealed, pivots, 1)).sum(),
        count - revealed.sum().astype(count.dtype),
    )
    undetermined = (~revealed & (loadings**2 * pivots > 0.01)).any(axis=1)
    return Filtered(
        sums, errors[:, unknown:] - loadings @ explained, loadings * revealed, undetermined, ar, gains
    )


def complete_sums(series: Series, model: Stationary) -> Sums:
    """The fast route, exact when the fitted times have no gap."""
    columns, process = series.differenced, model.process
    gains = arma.stationary_gains(process.ar, model.column, len(columns))
    initial = jnp.zeros((len(process.ar), columns.shape[1]), columns.dtype)
    errors = columns - arma.predict(process.ar, gains, series.spanned, columns, initial)
    return _sums(errors, gains.variance, series.spanned, series.span)


def gapped_sums(family: Family, series: Series, model: Stationary) -> Sums:
    return filter_levels(family, series, model, series.fitted).sums


def exact_sums(family: Family, series: Series, model: Stationary) -> Sums:
    if no_gaps.value:
        return complete_sums(series, model)
    # Without the checkpoint, the fast route would spend its time zeroing the other's stored intermediates.
    with_gaps = jax.checkpoint(partial(gapped_sums, family), prevent_cse=False)
    # The general route is right for complete data too, so a whole vmapped batch can take one branch.
    return loops.cond(loops.all_lanes(series.complete), complete_sums, with_gaps, series, model)


@jax.custom_jvp
def _residual_squares(gram: Float[Array, "column column"]) -> Float[Array, ""]:
    return gram[-1] @ residual_weights(gram)


@_residual_squares.defjvp
def _residual_squares_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # At the minimum, the change in the coefficients has no first-order effect.
    weights = residual_weights(*primals)
    return primals[0][-1] @ weights, (weights[:, None] * weights * tangents[0]).sum()


def from_deviance(series: Series, deviance: Array, sample_size: Array) -> Float[Array, ""]:
    """The log-likelihood plus `sample_size * log(scale)`, so that rounding ignores the outcome's unit."""
    rest = (series.sample_size - sample_size) * jnp.log(series.scale)
    return rest - (deviance + sample_size * (math.log(2 * math.pi) + 1)) / 2


def scaled_log_likelihood(series: Series, sums: Sums) -> Float[Array, ""]:
    deviance = sums.sample_size * jnp.log(_residual_squares(sums.gram) / sums.sample_size) + sums.log_det
    return from_deviance(series, deviance, sums.sample_size)


class Regression(NamedTuple):
    """Generalised least squares at given ARMA coefficients, in the units of `Series.levels`.

    The coefficients are `-weights[:-1]`, and their errors are sigma times `root` times standard normals.
    `log_det` and `df` are those of the likelihood with the coefficients integrated out.
    """

    weights: Float[Array, " column"]
    root: Float[Array, "column regressor"]
    information: Float[Array, " regressor"]
    squares: Float[Array, ""]
    log_det: Float[Array, ""]
    df: Float[Array, ""]

    def restricted_log_likelihood(self, sigma: Array) -> Float[Array, ""]:
        return -self.df * jnp.log(sigma) - (self.log_det + self.squares / sigma**2) / 2


def regress(sums: Sums) -> Regression:
    lower, pivots = ldl(sums.gram)
    inverse, information = invert_unit_lower(lower), pivots[:-1]
    present = information > 0
    root = divide(inverse[:-1].T, safe_sqrt(information), present)
    log_det = sums.log_det + jnp.log(jnp.where(present, information, 1)).sum()
    df = sums.sample_size - present.sum().astype(pivots.dtype)
    return Regression(inverse[-1], root, information, pivots[-1], log_det, df)


def named_terms(family: Family, values: Float[Array, "regressor *rest"], shift: bool) -> dict[str, Array]:
    """Split values, one a regressor, by the names that `params` gives them."""
    named, rest = {}, values
    for name, present in (("intercept", family.has_intercept), ("drift", family.has_drift)):
        named[name], rest = (rest[0], rest[1:]) if present else (jnp.zeros(rest.shape[1:], rest.dtype), rest)
    if shift:
        named["shift"], rest = rest[0], rest[1:]
    return named | {"coefficients": rest}
