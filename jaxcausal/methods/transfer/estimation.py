"""Maximum likelihood for the regression, by reweighted least squares where it is not linear and Gaussian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcausal.inference.mle import Optimum, search
from jaxcausal.inference.parameters import ParameterSpace, Params
from jaxcausal.methods.transfer.design import Design, Working
from jaxcausal.methods.transfer.likelihood import Likelihood, build_likelihood
from jaxcausal.methods.transfer.options import Options
from jaxcausal.methods.transfer.settings import Model
from jaxcausal.methods.transfer.start import Start, centre, residuals
from jaxcausal_kernels import loops

_CONSTRAINTS = {"noise_sd": "positive", "baseline_sd": "nonnegative", "effect_sd": "nonnegative"}
_ROUNDS, _REWEIGHTINGS = 3, 6
_NORMAL_MAD = 0.6745
# E[w z^2] / E[w] of Hampel's weights under normal noise; it makes the noise estimate consistent.
_HAMPEL_CONSISTENCY = 0.9607


class Estimation(NamedTuple):
    likelihood: Likelihood
    optimum: Optimum
    start: Start
    working: Working
    weights: Float[Array, "time unit"] | None  # What robustness made of each observation.


def estimate(method: Options, model: Model, design: Design, key: PRNGKeyArray) -> Estimation:
    def solve(likelihood: Likelihood, working: Working, weights: Array | None) -> Estimation:
        likelihood, start = centre(likelihood, design, working)
        optimum = search(
            likelihood,
            ParameterSpace(start.params, _CONSTRAINTS, start.scale),
            starts=method.starts,
            key=key,
            standard_errors=method.inference != "mle",
            max_evaluations=500 + 20 * likelihood.count.size,
            tolerance=1e-5,
            rescale=False,
        )
        return Estimation(likelihood, optimum, start, working, weights)

    if not method.robust and method.noise_df is None and model.link == "identity":
        return solve(build_likelihood(model, design, design.working), design.working, None)

    ones = jnp.ones_like(design.outcome)
    working = _linearise(model, design, design.working.values, ones, ones)
    likelihood = build_likelihood(model, design, working)

    def one_round(carry: tuple, number: Array) -> tuple[tuple, Estimation]:
        likelihood, params, working = carry

        def reweight(_: Array, state: tuple) -> tuple:
            paths = state[0].smoothed(params)
            working, weights = _reweight(method, model, design, state[0], paths, params, number == 0)
            return state[0].with_data(design.columns, working, lax.stop_gradient(paths)), working, weights

        found = solve(*loops.fori_loop(0, _REWEIGHTINGS, reweight, (likelihood, working, ones)))
        return (found.likelihood, found.optimum.params, found.working), found

    likelihood, start = centre(likelihood, design, working)
    rounds = loops.inner_scan(one_round, (likelihood, start.params, working), jnp.arange(_ROUNDS))[1]
    return jax.tree.map(lambda leaf: leaf[-1], rounds)


def _linearise(
    model: Model, design: Design, fitted: Array, weights: Array, effective_count: Array
) -> Working:
    """The working response and weights of iteratively reweighted least squares, at `fitted`."""
    predictor = design.centre + design.spread * fitted
    mean, slope = jax.jvp(model.mean, (predictor,), (jnp.ones_like(predictor),))
    values = fitted + jnp.where(design.used, design.outcome - mean, 0) / (slope * design.spread)
    precision = jnp.where(design.used, design.weights * weights * slope**2, 0)
    return Working(values, precision, jnp.where(design.used, effective_count, 0).sum(axis=0))


def _hampel_weights(size: Array) -> Array:
    """psi(r) / r for the three-part redescending psi with knots at 2, 4 and 8 (Hampel et al. 1986)."""
    return 2 / jnp.maximum(size, 2) * jnp.clip((8 - size) / 4, 0, 1)


def _reweight(
    method: Options,
    model: Model,
    design: Design,
    likelihood: Likelihood,
    paths: tuple,
    params: Params,
    first_round: Array,
) -> tuple[Working, Array]:
    values = design.working.values
    fitted = values - residuals(likelihood, design, values, paths)
    if model.link != "identity":
        fitted = jnp.clip(fitted, values.min() - 2, values.max() + 2)
    error = jnp.where(design.used, design.outcome - model.mean(design.centre + design.spread * fitted), 0)
    size = jnp.abs(error) * jnp.sqrt(design.weights) / likelihood.noise_sd(params)
    # Outliers inflate the first noise estimate, so the first round takes its scale from the median.
    median = jnp.nanmedian(jnp.where(design.used & (size > 0), size, jnp.nan))
    size = size / jnp.where(first_round, median / _NORMAL_MAD, 1)
    weights = effective_count = jnp.ones_like(size)
    if method.noise_df is not None:  # The E-step for Student t noise (Lange, Little and Taylor 1989).
        weights = ((method.noise_df + 1) / (method.noise_df + size**2)).astype(size.dtype)
    elif method.robust:
        weights = _hampel_weights(size)
        effective_count = _HAMPEL_CONSISTENCY * weights
    return _linearise(model, design, fitted, weights, effective_count), weights
