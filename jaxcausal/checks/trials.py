"""One refit of a method on an altered panel. Every check runs these, so all share one compiled program."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float, Int, PRNGKeyArray

from jaxcausal.core.batching import map_batch
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.method import Method, check_method, replaced
from jaxcausal.core.padding import real_units
from jaxcausal.core.panel import Panel, checked_mask, with_arrays
from jaxcausal.core.registry import describe
from jaxcausal.core.status import Status
from jaxcausal.core.types import DaskClient
from jaxcausal_kernels import loops

SKIPPED = -1


class Result(eqx.Module):
    """What every check returns. `status` and `culprit` are as on a fit."""

    status: Int[Array, ""]
    culprit: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the check succeeded."""
        return self.status == int(Status.OK)


class Trial(NamedTuple):
    """Unit `i` takes the treatment of unit `source[i]`, or none if that is -1.

    With `stop > 0` those units are instead treated from `start` up to `stop`, where the data end, and their
    outcomes there are multiplied by `1 + lift` and raised by `shift`.
    """

    wanted: Bool[Array, ""]
    source: Int[Array, " unit"]
    excluded: Bool[Array, " unit"]
    start: Int[Array, ""]
    stop: Int[Array, ""]
    lift: Float[Array, ""]
    shift: Float[Array, ""]


class Refit(NamedTuple):
    status: Int[Array, ""]
    culprit: Int[Array, ""]
    overall: Estimate
    gap: Float[Array, " time"]


def make_trials(
    panel: Panel,
    wanted: Bool[Array, "*grid"],
    source: ArrayLike,
    *,
    excluded: ArrayLike = False,
    start: ArrayLike = 0,
    stop: ArrayLike = 0,
    lift: ArrayLike = 0,
    shift: ArrayLike = 0,
) -> Trial:
    """Broadcast to the shape of `wanted` and flatten, in types that do not vary from check to check."""

    def flat(values: ArrayLike, dtype: DTypeLike, *tail: int) -> Array:
        return jnp.broadcast_to(jnp.asarray(values).astype(dtype), (*wanted.shape, *tail)).reshape(-1, *tail)

    units, dtype = panel.outcome.shape[1], panel.outcome.dtype
    return Trial(
        flat(wanted, bool),
        flat(source, jnp.int32, units),
        flat(excluded, bool, units),
        flat(start, jnp.int32),
        flat(stop, jnp.int32),
        flat(lift, dtype),
        flat(shift, dtype),
    )


def sources(members: Bool[Array, "*batch unit"]) -> Int[Array, "*batch unit"]:
    """These units keep their own treatment, and the others have none."""
    return jnp.where(members, jnp.arange(members.shape[-1]), -1)


def allowed_units(method: Method, panel: Panel) -> Bool[Array, " unit"]:
    if (option := describe(method).donors) and (mask := getattr(method, option)) is not None:
        return checked_mask(mask, panel.outcome.shape[1])
    return real_units(panel)


def controls(method: Method, panel: Panel) -> Bool[Array, " unit"]:
    return allowed_units(method, panel) & untreated(panel)


def untreated(panel: Panel) -> Bool[Array, " unit"]:
    """The units that have outcomes and are never treated."""
    return ~panel.treated.any(axis=0) & ~jnp.isnan(panel.outcome).all(axis=0)


def with_donors_left(method: Method, panel: Panel, shown: Panel, excluded: ArrayLike = False) -> Method:
    """The method for an altered panel. An empty donor is a fault only if the user's data make it so."""
    if not (option := describe(method).donors):
        return method
    return replaced(
        method,
        **{option: donors_left(allowed_units(method, panel) & jnp.logical_not(excluded), panel, shown)},
    )


def donors_left(allowed: Bool[Array, " unit"], panel: Panel, shown: Panel) -> Bool[Array, " unit"]:
    return allowed & (~jnp.isnan(shown.outcome).all(axis=0) | jnp.isnan(panel.outcome).all(axis=0))


def run_trials(
    method: Method,
    panel: Panel,
    key: PRNGKeyArray,
    trials: Trial,
    executor: DaskClient | None,
    progress: bool | None,
) -> Refit:
    return map_batch(_run_trial, (method, panel, key), trials, executor=executor, progress=progress)


def _run_trial(shared: tuple[Method, Panel, PRNGKeyArray], trial: Trial) -> Refit:
    method, panel, key = shared
    time = jnp.arange(len(panel.outcome))[:, None]
    members, windowed = trial.source >= 0, trial.stop > 0
    window = (time >= trial.start) & (time < trial.stop) & members
    treatment = jnp.where(windowed, window, jnp.where(members, panel.treatment[:, trial.source], 0))
    outcome = jnp.where(window, panel.outcome * (1 + trial.lift) + trial.shift, panel.outcome)
    hidden = (windowed & (time >= trial.stop)) | trial.excluded
    outcome = jnp.where(hidden, jnp.nan, outcome)
    shown = with_arrays(panel, outcome=outcome, treatment=treatment.astype(outcome.dtype))
    method = with_donors_left(method, panel, shown, trial.excluded)

    def refit() -> Refit:
        fit = method.fit(shown, key)
        return Refit(fit.status, fit.culprit, fit.effect.overall, fit.effect.point.value)

    def skip() -> Refit:
        blank = jnp.full(len(time), jnp.nan, outcome.dtype)
        return Refit(jnp.int32(SKIPPED), jnp.int32(-1), Estimate(*[blank[0]] * 5), blank)

    return loops.cond(trial.wanted, refit, skip)


def split_first(refits: Refit) -> tuple[Refit, Refit]:
    """The real analysis, which checks run first, and the rest."""
    return jax.tree.map(lambda leaf: leaf[0], refits), jax.tree.map(lambda leaf: leaf[1:], refits)


def mean_where(values: Array, where: Array, axis: int = -1) -> Array:
    """NaN if there is nothing to average."""
    total = jnp.where(where, values, 0).sum(axis=axis)
    return total / jnp.broadcast_to(where, values.shape).sum(axis=axis).astype(total.dtype)


def check_arguments(method: object, panel: object) -> None:
    check_method(method)
    if not isinstance(panel, Panel) or panel.outcome.ndim != 2:
        raise TypeError("panel must be one Panel. For a table, call the check on the study.")
