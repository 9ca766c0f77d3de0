"""Covariates that are built from the data: the pre-period outcome and the propensity score."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcausal.core.padding import real_units
from jaxcausal.core.panel import Panel, stack_covariates
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, psd_inverse, safe_sqrt
from jaxcausal_kernels.linalg.masks import masked_mean

# Scores outside this range have no counterpart in the other group (Crump and others 2009).
_COMMON_SUPPORT = (0.1, 0.9)


def before_treatment(panel: Panel) -> Bool[Array, " time"]:
    return jnp.cumsum(panel.treated.any(axis=1)) == 0


def pre_period_window(panel: Panel, length: int) -> Bool[Array, " time"]:
    """The last `length` times before anybody is treated."""
    before = before_treatment(panel)
    return before & (jnp.arange(len(before)) >= before.sum() - length)


def pre_outcome(panel: Panel, length: int) -> Float[Array, "1 unit"]:
    """Each unit's mean over the window, and NaN for a unit with nothing observed in it."""
    seen = pre_period_window(panel, length)[:, None] & ~jnp.isnan(panel.outcome)
    return jnp.where(seen.any(axis=0), masked_mean(panel.outcome, seen, axis=0), jnp.nan)[None]


def propensity_score(panel: Panel, names: Sequence[str]) -> Float[Array, " unit"]:
    """The chance of ever being treated, by logistic regression on each unit's covariates.

    A covariate that varies is averaged over the times before treatment, or taken at the first time.
    """
    early = before_treatment(panel).at[0].set(True)
    values = stack_covariates(panel, names)
    known = early[:, None, None] & ~jnp.isnan(values)
    values = divide(jnp.where(known, values, 0).sum(axis=0), known.sum(axis=0), known.any(axis=0))
    values = jnp.where(known.any(axis=0), values, jnp.nan)
    real = real_units(panel)[:, None]
    centred = jnp.where(real, values - masked_mean(values, real, axis=0), 0)
    spread = safe_sqrt(masked_mean(centred**2, real, axis=0))
    design = jnp.hstack([real.astype(values.dtype), divide(centred, spread, spread != 0)])
    treated = panel.treated.any(axis=0).astype(design.dtype)
    ridge = 2.5**-2  # A weak normal prior keeps the scores finite when the groups separate.

    def newton(_: Array, coefficients: Array) -> Array:
        score = jax.nn.sigmoid(design @ coefficients)
        curvature = design.T * (score * (1 - score)) @ design + ridge * jnp.eye(
            len(design.T), dtype=score.dtype
        )
        return coefficients + psd_inverse(curvature) @ (design.T @ (treated - score) - ridge * coefficients)

    score = jax.nn.sigmoid(design @ loops.fori_loop(0, 15, newton, jnp.zeros_like(design[0])))
    return jnp.where(real[:, 0], score, jnp.nan)


def overlap(score: Float[Array, " unit"], real: Bool[Array, " unit"]) -> Float[Array, ""]:
    """The share of units on the common support."""
    return ((score >= _COMMON_SUPPORT[0]) & (score <= _COMMON_SUPPORT[1])).mean(dtype=score.dtype, where=real)
