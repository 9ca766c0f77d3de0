"""Candidates as one model with switches, fitted in turn and compared by AIC."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcausal.core.status import Status
from jaxcausal.inference.laplace import sigma_points
from jaxcausal.inference.parameters import Params
from jaxcausal.inference.structural.likelihood import Switches, maximum, switched
from jaxcausal.inference.structural.result import described
from jaxcausal.inference.structures import Structural
from jaxcausal.methods.structural.options import FEATURES, Step
from jaxcausal.methods.structural.series import Regressors
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import ldl
from jaxcausal_kernels.statespace import components as c
from jaxcausal_kernels.statespace.component import Component
from jaxcausal_kernels.statespace.decomposition import Decomposition

REGRESSION = "regressors"
_SWITCHED = {
    "trend_sd": "moving level",
    "trend_level_sd": "moving level",
    "trend_slope_sd": "moving slope",
    "ar_sd": "ar",
    "ar_coefficients": "ar",
}


class Candidate(NamedTuple):
    features: Bool[Array, " feature"]
    aic: Float[Array, ""]  # Infinite if the fit failed.
    status: Int[Array, ""]
    log_likelihood: Float[Array, ""]
    params: Params
    points: Params  # The sigma points, on a first axis.
    smoothed: Decomposition


def dynamics(steps: Sequence[Step], ar: int | None) -> Component:
    """The states that any candidate may need. A slope's first value is a regressor's coefficient."""
    needed = {feature for step in steps for feature, is_on in step.items() if is_on}
    trend = c.trend_from_rest(1.0, 1.0, name="trend") if "moving slope" in needed else c.level(name="trend")
    trend = trend if "moving level" in needed else trend.fixed()
    return trend + c.autoregressive(0.5 * np.eye(ar or 1)[0]) if "ar" in needed else trend


def used_columns(regressors: Regressors, features: Bool[Array, " feature"]) -> Bool[Array, " regressor"]:
    wanted = [True if x is None else features[FEATURES.index(x)] for x in regressors.features]
    return jnp.array(wanted, bool) & regressors.values.any(axis=0)


def restricted(model: Structural, regressors: Regressors, features: Bool[Array, " feature"]) -> Structural:
    if not regressors.parts:
        return model
    values = regressors.values * used_columns(regressors, features)
    return eqx.tree_at(lambda x: x.terms[-1].by_time["regressors"], model, values)


def _fit(
    model: Structural, history: Array, regressors: Regressors, features: Array, switches: Switches
) -> Candidate:
    model, dtype = restricted(model, regressors, features), history.dtype
    params, points, status = {}, {}, jnp.int32(Status.OK)
    if model.estimated:
        optimum = maximum(model, history, switches)
        params, points, status = optimum.params, sigma_points(optimum), optimum.status
        params, points = (
            switched(model, switches, params),
            eqx.filter_vmap(lambda x: switched(model, switches, x))(points),
        )
    at_optimum = dataclasses.replace(model, values=model.values | params)
    fit = described(
        at_optimum, history, jnp.zeros((0, 0), dtype), status, jnp.int32(0), jnp.asarray(0.95, dtype)
    )

    # The likelihood integrates over the coefficients. With their volume taken out it is maximised over them
    # instead, so that candidates with different regressors compare.
    profile, used = fit.log_likelihood, used_columns(regressors, features)
    if len(used):
        cov = jnp.where(
            used & used[:, None], fit._smoothed.end.cov[-len(used) :, -len(used) :], jnp.diag(~used)
        )
        pivots = ldl(cov)[1]
        profile -= jnp.log(jnp.where(pivots > 0, pivots, 1)).sum() / 2
    count = fit._smoothed.determined + sum(x.size * switches.get(name, True) for name, x in params.items())
    seen, count = jnp.sum(~jnp.isnan(history), dtype=dtype), count.astype(dtype)
    status = jnp.where(seen > count + 1, fit.status, int(Status.SHORT_PRE_PERIOD))
    aic = 2 * count * seen / jnp.maximum(seen - count - 1, 1) - 2 * profile  # Hurvich and Tsai (1989).
    aic = jnp.where(status == Status.OK, aic, jnp.inf)
    return Candidate(features, aic, status, fit.log_likelihood, params, points, fit._smoothed)


def fit_candidates(
    model: Structural, history: Array, regressors: Regressors, steps: Sequence[Step], *, is_own: bool
) -> Candidate:
    """All of them, on a first axis. A user's own components have no switches."""
    is_set = jnp.array([[x in step for x in FEATURES] for step in steps])
    wanted = jnp.array([[step.get(x, False) for x in FEATURES] for step in steps])
    names = [] if is_own else [name for name in model.estimated if name in _SWITCHED]

    def attempt(
        best: tuple[Array, Array], step: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Candidate]:
        features = jnp.where(*step, best[0])
        switches = {name: features[FEATURES.index(_SWITCHED[name])] for name in names}
        found = _fit(model, history, regressors, features, switches)
        return loops.where(found.aic <= best[1], (features, found.aic), best), found

    return loops.inner_scan(attempt, (wanted[0], jnp.full((), jnp.inf, history.dtype)), (is_set, wanted))[1]
