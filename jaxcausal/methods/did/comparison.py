"""One cohort against its controls, between two times."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax, nn
from jaxtyping import Array, Float

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, precise, psd_inverse
from jaxcausal_kernels.linalg.masks import standardised

_MAX_NEWTON_STEPS = 50
_MAX_STEP = 2.0  # In log odds for a standard deviation of a covariate.
_RIDGE = 1e-6  # Keeps the coefficients finite where a covariate separates the cohort from the controls.


class Comparison(NamedTuple):
    """`gaps` average to the effect over the cohort. `shift` is each unit's influence on them all."""

    gaps: Float[Array, " unit"]
    shift: Float[Array, " unit"]
    effective_controls: Float[Array, ""]


def _against(residual: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Residuals less the controls' weighted mean, the weights as shares, and their effective number."""
    shares = divide(weights, weights.sum(), weights.sum() > 0)
    return residual - shares @ residual, shares, divide(shares.sum(), shares @ shares, shares.any())


def unadjusted(change: Float[Array, " unit"], weights: Float[Array, " unit"]) -> Comparison:
    """The `weights` are zero but for the controls."""
    gaps, shares, count = _against(change, weights)
    return Comparison(gaps, -shares * gaps, count)


def _gram(design: Float[Array, "term unit"], weights: Float[Array, " unit"]) -> Float[Array, "term term"]:
    return (design * weights) @ design.T


def _newton(coefficients: Array, design: Array, members: Array, used: Array) -> tuple[Array, Array]:
    """The logistic regression's score, and the inverse of its information."""
    ridge, chance = _RIDGE * jnp.ones_like(coefficients).at[0].set(0), nn.sigmoid(coefficients @ design)
    score = design @ (used * (members - chance)) - ridge * coefficients
    return score, psd_inverse(_gram(design, used * chance * (1 - chance)) + jnp.diag(ridge))


@jax.custom_jvp
def _propensity(design: Float[Array, "term unit"], members: Array, used: Array) -> Float[Array, " term"]:
    """The coefficients of the log odds of being in the cohort, by logistic regression weighted by `used`."""

    def advance(state: tuple) -> tuple:
        score, inverse = _newton(state[0], design, members, used)
        step = inverse @ score
        size = jnp.abs(step).max()
        return state[0] + step / jnp.maximum(size / _MAX_STEP, 1), size, state[2] + 1

    odds = jnp.maximum(members @ used, 1) / jnp.maximum((1 - members) @ used, 1)
    first = jnp.zeros_like(design[:, 0]).at[0].set(jnp.log(odds)), jnp.ones_like(odds), 0
    tolerance = jnp.finfo(design.dtype).eps ** 0.4
    return loops.while_loop(lambda x: (x[1] > tolerance) & (x[2] < _MAX_NEWTON_STEPS), advance, first)[0]


@_propensity.defjvp
@precise
def _propensity_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The score stays nil."""
    found = _propensity(*primals)
    (_, inverse), (change, _) = jax.jvp(partial(_newton, found), primals, tangents)
    return found, inverse @ change


def doubly_robust(
    unit_weights: Float[Array, " unit"],
    change: Float[Array, "*time unit"],
    members: Array,
    controls: Array,
    covariates: Float[Array, "unit covariate"],
) -> Comparison:
    """The panel estimator of Sant'Anna and Zhao (2020), with the influence of both first stages.

    The controls' regression predicts each unit's change, and their residuals are weighted by their odds of
    being in the cohort. Either model may be wrong. Several times' changes share the odds.
    """
    used = members | controls
    design = jnp.vstack([used.astype(change.dtype), standardised(covariates.T, used)])
    is_member = members.astype(change.dtype)
    members, controls = members * unit_weights, controls * unit_weights

    inverse = psd_inverse(_gram(design, controls))
    coefficients = _propensity(design, is_member, members + controls)
    log_odds = coefficients @ design
    logit_inverse = _newton(coefficients, design, is_member, members + controls)[1]
    largest = lax.stop_gradient(jnp.max(log_odds, where=controls > 0, initial=-1e30))
    weights = controls * jnp.exp(jnp.where(controls > 0, log_odds - largest, 0))

    shares = _against(weights, weights)[1]
    imbalance = design @ (members / jnp.maximum(members.sum(), 1) - shares)

    def compare(change: Array) -> Comparison:
        residual = change - inverse @ (design @ (controls * change)) @ design
        gaps, _, count = _against(residual, weights)
        through_regression = controls * residual * (inverse @ imbalance @ design)
        through_odds = (members - (members + controls) * nn.sigmoid(log_odds)) * (
            logit_inverse @ (design @ (shares * gaps)) @ design
        )
        return Comparison(gaps, -shares * gaps - through_regression - through_odds, count)

    return compare(change) if change.ndim == 1 else jax.vmap(compare)(change)
