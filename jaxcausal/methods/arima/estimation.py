"""Maximum likelihood for one model, and the checks of whether the data can support it."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcausal.core.status import Fault, Status, fault, first_fault
from jaxcausal.inference.mle import Optimum, search
from jaxcausal.inference.parameters import ParameterSpace
from jaxcausal.methods.arima import factors, likelihood, objective
from jaxcausal.methods.arima.orders import Family
from jaxcausal.methods.arima.series import Series, Unit, lagged
from jaxcausal_kernels import loops

# Below this many residual degrees of freedom a t distribution has no standard deviation.
_MIN_DF = 3


def starting_angles(family: Family, series: Series, terms: Int[Array, " 4"]) -> Float[Array, " free"]:
    """Each factor's first lag from an autocorrelation, after taking out the autoregressions so far."""
    turns = jnp.array([0, 2, 1, 3])  # Autoregressions first.

    def step(values: Array, factor: Array) -> tuple[Array, Array]:
        earlier = jnp.where(factor < 2, lagged(values, 1), lagged(values, family.period)) * series.spanned
        correlation = jnp.nan_to_num(values @ earlier / (values @ values))
        partial = jnp.where(terms[factor] > 0, jnp.clip(correlation, -0.95, 0.95), 0)
        return values - jnp.where(factor % 2 == 0, partial, 0) * earlier, partial

    partials = loops.inner_scan(step, series.differenced[:, -1], turns)[1]
    slots = (jnp.cumsum(terms) - terms)[turns] == jnp.arange(family.free)[:, None]
    return jnp.arcsin((slots * partials).sum(axis=1))


def _idle_penalty(series: Series, terms: Int[Array, " 4"], angles: Float[Array, " free"]) -> Float[Array, ""]:
    """Gives the angles that a model does not use the same curvature as the rest."""
    idle = jnp.where(jnp.arange(len(angles)) >= terms.sum(), angles, 0)
    return series.fitted_rows.astype(angles.dtype) * jnp.square(idle).sum() / 2


def maximize_likelihood(
    family: Family, series: Series, terms: Array, start: Array, **options: Any
) -> Optimum:
    def log_likelihood(params: dict[str, Array]) -> Array:
        model = factors.stationary_process(
            family, factors.partials_from_angles(family, terms, params["angles"])
        )
        value = objective.scaled_log_likelihood(model, series, family=family)
        return value - _idle_penalty(series, terms, params["angles"])

    scale = jnp.maximum(series.fitted_rows, 1).astype(start.dtype) ** -0.5
    return search(
        log_likelihood, ParameterSpace({"angles": start}, {}, {"angles": scale}), **options, rescale=False
    )


def criteria(series: Series, terms: Int[Array, "*batch 4"], scaled_log_likelihood: Array) -> dict[str, Array]:
    count = series.sample_size
    log_likelihood = scaled_log_likelihood - count * jnp.log(series.scale)
    k = (series.used.sum() + terms.sum(axis=-1)).astype(count.dtype)  # The outcome's column stands for sigma.
    aic = 2 * k - 2 * log_likelihood
    return {
        "log_likelihood": log_likelihood,
        "aic": aic,
        "aicc": aic + 2 * k * (k + 1) / jnp.maximum(count - k - 1, 1),
        "bic": k * jnp.log(count) - 2 * log_likelihood,
    }


def too_short(family: Family, series: Series, terms: Int[Array, " 4"]) -> Bool[Array, ""]:
    df = series.sample_size - (series.used[:-1].sum() + terms.sum()).astype(series.sample_size.dtype)
    return (df < _MIN_DF) | (series.span <= family.period * terms[2:].max())


def data_fault(
    family: Family, unit: Unit, series: Series, terms: Array, regression: likelihood.Regression
) -> Fault:
    """Why the model cannot be estimated. The culprit is set only when it is a covariate."""
    values = jnp.concatenate([unit.covariates, unit.outcome[:, None]], axis=1)
    constant = ((values == values[jnp.argmax(unit.fitted)]) | ~unit.fitted[:, None]).all(axis=0)
    # Gaps can hide from `arrange` that differencing removes a column; then the filter leaves none of it.
    floor = float(jnp.finfo(values.dtype).eps) ** 0.5 / 10 * series.sample_size
    left = jnp.append(regression.information, regression.squares)
    redundant = series.redundant | series.used & ~series.complete & (series.lost > 0) & (left < floor)
    covariates = redundant[-len(constant) : -1]
    return first_fault(
        fault(Status.SHORT_PRE_PERIOD, too_short(family, series, terms)),
        fault(Status.CONSTANT_OUTCOME, constant[-1]),
        fault(Status.CONSTANT_COVARIATE, covariates & constant[:-1]),
        fault(Status.COLLINEAR_COVARIATE, covariates),
        fault(Status.SHORT_PRE_PERIOD, redundant[: -len(constant)].any()),
        fault(Status.PERFECT_FIT, redundant[-1]),
    )
