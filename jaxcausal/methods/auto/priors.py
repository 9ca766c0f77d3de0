"""What `Auto` assumes where the history is too short to choose by. From 20 times on it assumes nothing."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcausal.checks.calibration.rollout import two_way_gaps, waiting
from jaxcausal.core.panel import Panel, unit_weights
from jaxcausal.methods.auto.covariates import ROUNDING
from jaxcausal_kernels.linalg.masks import weighted_mean

_LONG_HISTORY = 20
# At half that length or less: the power of the untreated cells' loss, and the log odds against a trend.
_SHARPNESS, _AGAINST_TREND = 40, 4


class Prior(NamedTuple):
    """Log odds."""

    movement: Float[Array, " 2"]  # That units move by equal amounts, and in proportion.
    # That the gap from the controls has a trend, of its own or by following theirs unequally.
    trend: Float[Array, ""]


def prior_of(panel: Panel, donors: Bool[Array, " unit"]) -> Prior:
    """It favours the kind of movement that fits all untreated cells better."""
    ever, dtype = panel.treated.any(axis=0), panel.outcome.dtype
    untreated = waiting(panel) & (donors | ever)
    history = weighted_mean(untreated.sum(axis=0, dtype=dtype), ever * unit_weights(panel))
    shortness = jnp.clip(2 - 2 * history / _LONG_HISTORY, 0, 1)
    _, losses, sizes = two_way_gaps(panel, untreated)
    losses = jnp.where((losses > ROUNDING * jnp.finfo(dtype).eps * sizes.max()).all(), losses, 1)
    return Prior(-_SHARPNESS * shortness * jnp.log(losses / losses.min()), -_AGAINST_TREND * shortness)
