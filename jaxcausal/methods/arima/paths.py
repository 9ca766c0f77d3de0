"""Joint draws of one unit's gap over time, for the bootstrap, NUTS and the log transform."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcausal.inference.bootstrap import resample
from jaxcausal.inference.parameters import Params
from jaxcausal.methods.arima import factors, likelihood, posterior
from jaxcausal.methods.arima.forecast import Projection, UnitFit, project, regression_law
from jaxcausal.methods.arima.orders import Family
from jaxcausal.methods.arima.series import Unit, rolled
from jaxcausal_kernels import loops
from jaxcausal_kernels.structured import arma

# Under the Laplace approximation this many sigma points are picked, and each makes its share of the draws.
_GROUPS = 20


class Normals(NamedTuple):
    """The randomness of each draw: a shock a time, and the errors of coefficients and of starting values."""

    shocks: Float[Array, "time draw"]
    regression: Float[Array, "regressor draw"]
    unknowns: Float[Array, "unknown draw"]


def split_normals(fit: UnitFit, normals: Float[Array, "row draw"]) -> Normals:
    """The shocks come last, so that more times change no draw."""
    times, columns = fit.series.levels.shape
    regression, unknowns, shocks = jnp.split(normals, [columns - 1, len(normals) - times])
    return Normals(rolled(shocks, fit.series.begin), regression, unknowns)


def _future(fit: UnitFit) -> Array:
    return ~fit.series.spanned


def _project(family: Family, unit: Unit, fit: UnitFit, partials: factors.Partials) -> Projection:
    return project(family, unit, fit.series, partials, fit.series.fitted | _future(fit))


def _gaps(fit: UnitFit, projection: Projection, sigma: Array, normals: Normals) -> Float[Array, "time draw"]:
    filtered, regression, contrasts, noisy = projection
    noise = arma.forecast_errors(filtered.ar, filtered.gains, _future(fit), normals.shocks)
    noise += filtered.unknowns @ normals.unknowns
    centre = contrasts @ regression.weights * fit.series.scale
    error = contrasts @ regression.root @ normals.regression - noisy[:, None] * noise
    return rolled(centre[:, None] + sigma * error, -fit.series.begin)


def plug_in_gaps(
    family: Family, unit: Unit, fit: UnitFit, normals: Normals, bootstrap: bool
) -> Float[Array, "time draw"]:
    """Draws at the estimates. A shift is still uncertain, as the regression of the shocks on its columns."""
    partials = factors.partials_from_angles(family, fit.choice.terms, fit.points[0])
    projection = _project(family, unit, fit, partials)
    shocks = resample(fit.residuals, normals.shocks) if bootstrap else normals.shocks
    errors = jnp.zeros_like(normals.regression)
    if unit.fits_shift and bootstrap:
        filtered = projection.filtered
        whitened = filtered.errors * (fit.series.fitted / jnp.sqrt(filtered.gains.variance))[:, None]
        errors = (whitened @ projection.regression.root).T @ shocks
    elif unit.fits_shift:
        errors = normals.regression
    return _gaps(fit, projection, fit.params["sigma"], Normals(shocks, errors, normals.unknowns))


def laplace_gaps(
    family: Family, unit: Unit, fit: UnitFit, normals: Normals, key: PRNGKeyArray
) -> Float[Array, "time draw"]:
    """Draws that also vary the ARMA coefficients, the regression and sigma."""
    times, draws = normals.shocks.shape
    size, dtype = -(-draws // _GROUPS), normals.shocks.dtype
    pick_key, sigma_key = jax.random.split(key)
    marks = (jnp.arange(_GROUPS, dtype=dtype) + jax.random.uniform(pick_key, dtype=dtype)) / _GROUPS
    picked = (jnp.cumsum(fit.shares)[:-1] <= marks[:, None]).sum(axis=1)
    chi_squares = jax.random.chisquare(sigma_key, lax.stop_gradient(fit.df), (_GROUPS, size), dtype)

    def group(inputs: tuple[Array, Array, Normals]) -> Array:
        angles, chi_square, normals = inputs
        projection = _project(
            family, unit, fit, factors.partials_from_angles(family, fit.choice.terms, angles)
        )
        regression = projection.regression
        sigma = jnp.sqrt(regression.squares / regression.df * fit.df / chi_square) * fit.series.scale
        return _gaps(fit, projection, sigma, normals)

    grouped = jax.tree.map(lambda x: arma.resize(x.T, size * _GROUPS).reshape(size, _GROUPS, len(x)), normals)
    gaps = loops.map_in_lanes(
        group, (fit.points[picked], chi_squares, jax.tree.map(lambda x: x.transpose(1, 2, 0), grouped))
    )
    return gaps.transpose(1, 2, 0).reshape(times, -1)[:, :draws]


def posterior_gaps(
    family: Family, unit: Unit, fit: UnitFit, normals: Normals, draws: Params
) -> tuple[Float[Array, "time draw"], Params]:
    """A path for each of NUTS's draws, and those draws with every parameter filled in."""

    def one(inputs: tuple[Params, Normals]) -> tuple[Array, Params]:
        draw, normals = inputs
        partials = posterior.drawn_partials(family, fit.choice.terms, draw)
        projection = _project(family, unit, fit, partials)
        rows, target, _ = posterior.constraint(family, fit, projection.regression, draw)
        errors = normals.regression + (target - rows @ normals.regression) @ rows
        columns = jax.tree.map(lambda x: x[:, None], normals._replace(regression=errors))
        mean, root = regression_law(fit.series, projection.regression)
        params = likelihood.named_terms(family, mean + draw["sigma"] * root @ errors, unit.fits_shift)
        params |= factors.by_factor(family, factors.coefficients(partials)) | {"sigma": draw["sigma"]}
        return _gaps(fit, projection, draw["sigma"], columns)[:, 0], params

    shape = draws["sigma"].shape
    flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in draws.items()}
    gaps, params = loops.map_in_lanes(one, (flat, jax.tree.map(jnp.transpose, normals)))
    return gaps.T, {name: values.reshape(*shape, *values.shape[1:]) for name, values in params.items()}
