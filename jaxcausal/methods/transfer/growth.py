"""Future times and new units join a panel as cells with no outcome, so one smoother answers for them too."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from jaxcausal.core.panel import Panel
from jaxcausal.methods.transfer.posterior import RegressionPosterior


def _latest(values: Array, valid: Array) -> Array:
    """Each entry's last valid value so far."""
    times = jnp.broadcast_to(jnp.arange(len(values))[:, None], values.shape)
    return jnp.take_along_axis(values, lax.cummax(jnp.where(valid, times, 0), axis=0), axis=0)


def _future(name: str, value: ArrayLike, steps: int, units: int) -> Array:
    value = jnp.asarray(value)
    if value.ndim not in (0, 2) or (
        value.ndim and (len(value) not in (1, steps) or value.shape[1] not in (1, units))
    ):
        raise ValueError(
            f"{name} must be a number or broadcast to ({steps}, {units}), got shape {value.shape}."
        )
    return jnp.broadcast_to(value, (steps, units))


def add_times(
    panel: Panel, steps: int, covariates: Mapping[str, ArrayLike], treatment: ArrayLike | None
) -> Panel:
    if unknown := set(covariates) - set(panel.covariates):
        raise ValueError(f"covariates names {sorted(unknown)}, but the fit has {sorted(panel.covariates)}.")
    shape = panel.outcome.shape

    def extend(name: str, past: Array, future: ArrayLike) -> Array:
        return jnp.concatenate([jnp.broadcast_to(past, shape), _future(name, future, steps, shape[1])])

    grown = {}
    for name, past in panel.covariates.items():
        future = covariates.get(name, _latest(past, ~jnp.isnan(past))[-1:])
        grown[name] = past if len(past) == 1 and name not in covariates else extend(name, past, future)
    if treatment is None:
        treatment = _latest(panel.treatment, panel.treated.any(axis=1, keepdims=True))[-1:]
    outcome = jnp.pad(panel.outcome, ((0, steps), (0, 0)), constant_values=jnp.nan)
    return Panel(outcome, extend("treatment", panel.treatment, treatment), grown)


def add_units(
    regression: RegressionPosterior, panel: Panel, covariates: Mapping[str, ArrayLike], ahead: int = 0
) -> tuple[Panel, Bool[Array, " unit"]]:
    """The panel with untreated new units, and their flags. Baseline covariates left out take their mean.

    With `ahead`, covariates that vary cover only that many last times.
    """
    times, units = panel.outcome.shape
    unknown, absent = set(covariates) - set(panel.covariates), set(regression.model.effect) - set(covariates)
    # An indicator left out is zero, so a factor needs only the level that the unit has.
    if unknown or any("=" not in name for name in absent):
        raise ValueError(
            f"covariates must give the effect's covariates {list(regression.model.effect)} "
            f"and no unknown ones; got {sorted(covariates)}."
        )
    given = {name: jnp.atleast_2d(jnp.asarray(value)) for name, value in covariates.items()}
    given |= {name: jnp.zeros((1, 1)) for name in absent}
    added = max((value.shape[1] for value in given.values()), default=1)
    grown = {}
    for name, old in panel.covariates.items():
        new = jnp.nanmean(old, axis=1, keepdims=True)
        if name in given:
            new = _future(name, given[name], ahead or times, added)
            new = jnp.pad(new, ((times - len(new), 0), (0, 0)), mode="edge")
        grown[name] = jnp.concatenate(
            [jnp.broadcast_to(old, (times, units)), jnp.broadcast_to(new, (times, added))], axis=1
        )
    widen = ((0, 0), (0, added))
    panel = Panel(
        jnp.pad(panel.outcome, widen, constant_values=jnp.nan), jnp.pad(panel.treatment, widen), grown
    )
    return panel, jnp.arange(units + added) >= units


def keep_treating(panel: Panel, group: Bool[Array, " unit"], window: Bool[Array, " time"]) -> Panel:
    """Give `group`, throughout `window`, the mean dose of the latest time at which anybody was treated."""
    count = panel.treated.sum(axis=1, keepdims=True)
    dose = _latest(panel.treatment.sum(axis=1, keepdims=True) / jnp.maximum(count, 1), count > 0)
    return Panel(panel.outcome, jnp.where(window[:, None] & group, dose, panel.treatment), panel.covariates)
