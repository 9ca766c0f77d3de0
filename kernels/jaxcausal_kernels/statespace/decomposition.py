"""One series split into signals and residuals, with no state covariance stored over all its times."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcausal_kernels.linalg.basics import divide, safe_sqrt
from jaxcausal_kernels.statespace.backward import SmoothedStretch, backward
from jaxcausal_kernels.statespace.diffuse import Moments, beyond_rounding, recursive_residuals
from jaxcausal_kernels.statespace.forward import forward, refined
from jaxcausal_kernels.statespace.model import StateSpace
from jaxcausal_kernels.statespace.smoothing import Signals, filtered_signals, smoothed_cov, smoothed_mean
from jaxcausal_kernels.statespace.steps import prepare


class Decomposition(NamedTuple):
    """Residuals are standardised, and NaN where there is none."""

    mean: Float[Array, "time signal"]
    var: Float[Array, "time signal"]
    residuals: Float[Array, " time"]  # One step ahead.
    auxiliary: Float[Array, "time 1+shocked"]  # Of the noise, and of shocks as they arrive in some states.
    end: Moments  # The state that follows the last time.
    log_likelihood: Float[Array, ""]
    determined: Int[Array, ""]  # How many diffuse states the data determine.


def decompose(
    model: StateSpace,
    series: Float[Array, " time"],
    weights: Float[Array, "#time signal state"],
    shocked: list[int],
) -> Decomposition:
    """Smooth the signals `weights @ state`. The auxiliary residuals are Harvey and Koopman's (1992)."""
    problem, path = refined(prepare(model, series[:, None]))
    flat, chosen = len(problem.spread), jnp.array(shocked, int)

    def smoothed(stretch: SmoothedStretch, signals: Signals) -> tuple[Array, ...]:
        scores, information = stretch.scores, stretch.information
        return (
            smoothed_mean(stretch, signals)[..., 0],
            jnp.diagonal(smoothed_cov(stretch, signals)[0], axis1=1, axis2=2),
            _standardised(scores.error[..., 0], information.error),
            scores.state[:, chosen, 0],
            information.state[:, chosen, chosen],
        )

    run = forward(problem, partial(filtered_signals, flat=flat), weights, to_the_end=True)
    found, end = run.innovations, run.end()
    mean, var, outliers, *shocks = backward(run, smoothed, run.kept)[1]
    is_open = beyond_rounding(weights, run.unknown_path()[:-1]).any(axis=-1)
    innovation, precision = recursive_residuals(
        found.value[:, 0, 0], found.loadings[:, 0], found.precision[:, 0]
    )
    # The last time's shock is never seen, so rolling brings a NaN to the front.
    return Decomposition(
        (weights * path[:-1, None]).sum(axis=-1) + mean,
        jnp.where(is_open, jnp.inf, jnp.maximum(var, 0)),
        jnp.where(precision > 0, innovation * safe_sqrt(precision), jnp.nan),
        jnp.hstack([outliers, jnp.roll(_standardised(*shocks), 1, axis=0)]),
        end._replace(mean=path[-1] + end.mean),
        run.log_likelihood(),
        (run.posterior.pivots != 0).sum(dtype=jnp.int32),
    )


def _standardised(score: Float[Array, "time n"], var: Float[Array, "time n"]) -> Array:
    """NaN where the data say nothing, as where a diffuse state takes up the whole disturbance."""
    is_seen = var > float(jnp.finfo(var.dtype).eps) ** 0.5 * var.max(axis=0)
    return jnp.where(is_seen, divide(score, safe_sqrt(var), is_seen), jnp.nan)
