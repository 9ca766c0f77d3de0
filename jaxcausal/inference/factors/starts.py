"""A start for the factor model: principal components, then EM with gaps (Bańbura and Modugno 2014)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxcausal.inference.factors.model import factor_space
from jaxcausal.inference.parameters import Constraint, ParameterSpace, Params
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import psd_inverse, psd_root
from jaxcausal_kernels.statespace.smoothing import Smoothed, kalman_smoother

_EM_STEPS = 6
_LARGEST_ROOT = 0.99


def starting_space(
    data: Float[Array, "time series"], factors: int, order: int, error_order: int
) -> ParameterSpace:
    """The scales are the standard errors that there would be if the factors were seen."""
    seen, centre, spread = ~jnp.isnan(data), jnp.nanmean(data, axis=0), jnp.nanstd(data, axis=0)
    standard, times, counts = (data - centre) / spread, len(data), seen.sum(axis=0, dtype=data.dtype)

    def step(smoothed: Smoothed, _: None) -> tuple[Smoothed, Params]:
        params = _maximised(standard, smoothed, factors)
        return kalman_smoother(factor_space(params), standard), params

    smoothed, history = loops.inner_scan(
        step, _principal_components(standard, factors, order), length=_EM_STEPS
    )
    params, paths = jax.tree.map(lambda leaf: leaf[-1], history), smoothed.mean[:, :factors]
    persistence = jnp.zeros_like(spread)
    if error_order:
        errors = jnp.where(seen, standard - paths @ params["loadings"].T, 0)
        pairs = jnp.maximum((seen[1:] & seen[:-1]).sum(axis=0, dtype=data.dtype), 1)
        persistence = jnp.clip(
            (errors[1:] * errors[:-1]).sum(axis=0) / pairs / params["error_sd"] ** 2, -0.95, 0.95
        )

    sd = spread * params["error_sd"] * jnp.sqrt(1 - persistence**2)
    power, lagged = (paths**2).mean(axis=0) + 1e-3, (paths[1:] * paths[:-1]).mean(axis=0)
    filtered_power = (1 + persistence[:, None] ** 2) * power - 2 * persistence[:, None] * lagged
    shock_sd = jnp.sqrt((params["shock_root"] ** 2).sum(axis=1))
    found = {
        "mean": (centre, sd / (1 - persistence) / jnp.sqrt(counts)),
        "loadings": (
            spread[:, None] * params["loadings"],
            sd[:, None] / jnp.sqrt(counts[:, None] * filtered_power),
        ),
        "error_sd": (sd, sd / jnp.sqrt(2 * counts)),
        "transition": (params["transition"], shock_sd[:, None] / jnp.sqrt(times * power)),
        "shock_root": (params["shock_root"], shock_sd[:, None] / (2 * times) ** 0.5),
        "factor_mean": (0 * power, shock_sd / (1 - lagged / power) / times**0.5),
    }
    constraints: dict[str, Constraint] = {"error_sd": "nonnegative"}
    if error_order:
        found["error_ar"], constraints["error_ar"] = (
            (persistence, jnp.sqrt((1 - persistence**2) / counts)),
            (-1, 1),
        )
    start = {name: value for name, (value, _) in found.items()}
    scale = {name: jnp.broadcast_to(error, value.shape) for name, (value, error) in found.items()}
    return ParameterSpace(start, constraints, scale)


def _principal_components(standard: Float[Array, "time series"], factors: int, order: int) -> Smoothed:
    """As if a smoother had found them for certain."""
    filled = jnp.where(jnp.isfinite(standard), standard, 0)
    values, vectors = loops.whole(jnp.linalg.eigh)(filled.T @ filled / len(filled))
    paths = filled @ vectors[:, -factors:] / jnp.sqrt(jnp.maximum(values[-factors:], 1e-6))
    mean = jnp.hstack([jnp.pad(paths, ((lag, 0), (0, 0)))[: len(paths)] for lag in range(order)])
    cov = jnp.zeros((*mean.shape, mean.shape[1]), mean.dtype)
    return Smoothed(mean, cov, cov[1:], cov.sum())


def _maximised(standard: Float[Array, "time series"], smoothed: Smoothed, factors: int) -> Params:
    """The regressions of the series on the factors, and of those on their lags, from expected products."""
    mean, seen = smoothed.mean, ~jnp.isnan(standard)
    filled, squares = jnp.where(seen, standard, 0), smoothed.cov + mean[:, :, None] * mean[:, None]
    gram = jnp.einsum("ts,tab->sab", seen.astype(mean.dtype), squares[:, :factors, :factors])
    cross = filled.T @ mean[:, :factors]
    loadings = (jax.vmap(psd_inverse)(gram) * cross[:, None]).sum(axis=2)
    error_var = ((filled**2).sum(axis=0) - (loadings * cross).sum(axis=1)) / seen.sum(
        axis=0, dtype=mean.dtype
    )

    ahead = (smoothed.lag_cov.sum(axis=0) + mean[1:].T @ mean[:-1])[:factors]
    # Counting the last time among the lags, as Yule and Walker do, leans towards a stationary process.
    total = squares.sum(axis=0)
    transition = ahead @ psd_inverse(total)
    shock_cov = (total[:factors, :factors] - transition @ ahead.T) / len(mean)
    lags = jnp.stack(jnp.split(transition, mean.shape[1] // factors, axis=1))
    return {
        "mean": jnp.zeros_like(error_var),
        "loadings": loadings,
        "error_sd": jnp.sqrt(jnp.maximum(error_var, 1e-4)),
        "transition": lags * _LARGEST_ROOT ** jnp.arange(1, len(lags) + 1, dtype=mean.dtype)[:, None, None],
        "shock_root": psd_root(shock_cov),
    }
