"""Refits that each keep one part of the treatment: some of its units, or some of its times."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxcausal.checks.trials import allowed_units
from jaxcausal.core.batching import map_batch
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.method import Method, replaced
from jaxcausal.core.panel import Panel
from jaxcausal.core.registry import describe


class Part(NamedTuple):
    status: Int[Array, "*part"]
    culprit: Int[Array, "*part"]
    point: Estimate
    overall: Estimate


def fit_parts(
    method: Method,
    panel: Panel,
    key: PRNGKeyArray,
    units: Bool[Array, "part unit"],
    times: Bool[Array, "part time"],
) -> Part:
    """The effect on each part's `units` at its `times`. The rest of the treatment is hidden."""
    if option := describe(method).estimand:
        method = replaced(method, **{option: "att"})
    return map_batch(_fit_part, (method, panel, key), (units, times))


def _fit_part(shared: tuple[Method, Panel, PRNGKeyArray], part: tuple[Array, Array]) -> Part:
    (method, panel, key), description = shared, describe(shared[0])
    other_units, other_times = panel.treated.any(axis=0) & ~part[0], panel.treated & ~part[1][:, None]
    # A model of the effect would fill in the hidden times. Other methods need them for the unit's start.
    untold = other_units | other_times if description.questions else other_units
    outcome = jnp.where(other_units | other_times, jnp.nan, panel.outcome)
    if option := description.donors:
        method = replaced(method, **{option: allowed_units(method, panel) & ~other_units})
    fit = method.fit(Panel(outcome, jnp.where(untold, 0, panel.treatment), panel.covariates), key)
    return Part(fit.status, fit.culprit, fit.effect.point, fit.effect.overall)
