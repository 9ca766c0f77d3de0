"""From a panel to the treated units' pooled series and its regressors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcausal.core.panel import Panel, covariate_names, stack_covariates
from jaxcausal.core.status import MIN_PRE_PERIOD, Fault, Status, fault, first_fault
from jaxcausal.inference.gaps import interpolated
from jaxcausal_kernels.linalg.basics import divide, safe_sqrt
from jaxcausal_kernels.linalg.masks import masked_mean, varies
from jaxcausal_kernels.statespace.families import Family


class Series(NamedTuple):
    """Counts are fitted as their `total`. Any other outcome is `size * (origin + scale * history)`."""

    history: Float[Array, " time"]  # NaN from the start on.
    total: Float[Array, " time"]
    size: Float[Array, " time"]
    origin: Float[Array, ""]
    scale: Float[Array, ""]
    start: Int[Array, ""]
    active: Bool[Array, " time"]
    known: Bool[Array, " time"]  # The size and every covariate.
    members: Float[Array, ""]


class Regressors(NamedTuple):
    """In units of their s.d. about their mean, over the history. One that is constant there is zero."""

    values: Float[Array, "time regressor"]
    scales: Float[Array, " regressor"]
    parts: tuple[str, ...]  # The component that each belongs to.
    features: tuple[str | None, ...]  # The switch that each answers to.


def _standardised(values: Float[Array, "time *column"], seen: Array) -> tuple[Array, Array, Array]:
    seen = seen & ~jnp.isnan(values)
    mean, moves = masked_mean(values, seen, 0), varies(values, seen, 0)
    centred = jnp.where(jnp.isnan(values), mean, values) - mean
    sd = jnp.where(moves, safe_sqrt(masked_mean(centred**2, seen, 0)), 1)
    return divide(centred, sd, moves), mean, sd


def _over_treated(panel: Panel, values: Float[Array, "time unit ..."]) -> Array:
    """A time that lacks one treated unit is missing: a sum of the others would jump with the membership."""
    treated = panel.treated.any(axis=0).reshape(-1, *[1] * (values.ndim - 2))
    return jnp.where(treated, values, 0).sum(axis=1)


def sizes_of(panel: Panel, size: str | None) -> Float[Array, "time unit"]:
    return stack_covariates(panel, [size])[..., 0] if size else jnp.ones_like(panel.outcome)


def to_series(
    panel: Panel, counts: Family | None, size: str | None, covariates: Sequence[str]
) -> tuple[Series, Fault]:
    active, treated = panel.treated.any(axis=1), panel.treated.any(axis=0)
    start, time, sizes = jnp.argmax(active), jnp.arange(len(active)), sizes_of(panel, size)
    total, summed = _over_treated(panel, panel.outcome), _over_treated(panel, sizes)
    total = jnp.where((total == 0) & (summed == 0), jnp.nan, total)
    seen, known = ~jnp.isnan(total) & (time < start), summed > 0
    summed, origin, scale = jnp.where(known, summed, 1), jnp.zeros_like(total[0]), jnp.ones_like(total[0])
    history, is_refused = total, (sizes < 0) | (sizes == 0) & (panel.outcome != 0)
    if counts is None:
        history, origin, scale = _standardised(jnp.nan_to_num(total) / summed, seen)
    else:
        is_refused |= ~counts._allows(panel.outcome, sizes)

    names, needed = covariate_names(panel), seen | (active & ~jnp.isnan(total))
    missing = jnp.isnan(_over_treated(panel, stack_covariates(panel, names)))
    missing &= jnp.array([name in (size, *covariates) for name in names], bool)
    history, members = jnp.where(seen, history, jnp.nan), jnp.maximum(treated.sum(dtype=total.dtype), 1)
    known &= ~missing.any(axis=1)
    return Series(history, total, summed, origin, scale, start, active, known, members), first_fault(
        fault(Status.UNEQUAL_TREATMENT_TIMES, treated & (panel.treated != active[:, None]).any(axis=0)),
        fault(Status.MISSING_COVARIATE, (missing & needed[:, None]).any(axis=0)),
        fault(Status.INVALID_COUNT, needed & (is_refused & treated).any(axis=1)),
        fault(Status.SHORT_PRE_PERIOD, treated & (seen.sum() < MIN_PRE_PERIOD)),
        fault(Status.CONSTANT_OUTCOME, treated & ~varies(history, seen)),
        fault(Status.NO_TREATED_OUTCOME, ~(active & ~jnp.isnan(total)).any()),
    )


def control_columns(
    panel: Panel, series: Series, counts: Family | None, size: str | None, *, each: bool
) -> Float[Array, "time column"]:
    """On the link's scale: the controls that are seen at each time, against their own history."""
    sizes = sizes_of(panel, size)
    seen, fitted = ~jnp.isnan(panel.outcome) & (sizes > 0), ~jnp.isnan(series.history)[:, None]
    seen &= (
        ~panel.treated.any(axis=0) & (seen & fitted).any(axis=0) & (seen & series.active[:, None]).any(axis=0)
    )
    outcome, sizes = (jnp.where(seen, x, 0) for x in (panel.outcome, sizes))
    usual = sizes * divide((outcome * fitted).sum(axis=0), (sizes * fitted).sum(axis=0), seen.any(axis=0))
    if not each:
        outcome, usual, sizes = (x.sum(axis=1, keepdims=True) for x in (outcome, usual, sizes))
    link, safe = jnp.divide if counts is None else counts._start, jnp.where(sizes > 0, sizes, 1)
    return interpolated(jnp.where(sizes > 0, link(outcome, safe) - link(usual, safe), jnp.nan))


def regressors_of(
    panel: Panel,
    series: Series,
    covariates: Sequence[str],
    controls: Float[Array, "time column"],
    waves: Sequence[tuple[float, int, bool]],
    *,
    has_slope: bool,
) -> Regressors:
    """The covariates, the controls, the time and the seasons' waves, in that order."""
    time, dtype = jnp.arange(len(series.total)), series.total.dtype
    means = _over_treated(panel, stack_covariates(panel, covariates)) / series.members
    columns = [means, controls, time.astype(dtype)[:, None][:, : int(has_slope)]]
    labels: list[tuple[str, str | None]] = [("covariates", None)] * len(covariates)
    labels += [("controls", "controls")] * controls.shape[1] + [("trend", "slope")] * has_slope
    for period, harmonic, is_finer in waves:
        angle = 2 * math.pi * (time.astype(dtype) * harmonic % period) / period
        pair = [jnp.cos(angle)[:, None], jnp.sin(angle)[:, None]][: 1 + (2 * harmonic != period)]
        columns += pair
        labels += [(f"season_{period:g}", "finer season" if is_finer else "season")] * len(pair)
    values, _, scales = _standardised(jnp.hstack(columns), ~jnp.isnan(series.history)[:, None])
    return Regressors(values, scales, tuple(x for x, _ in labels), tuple(x for _, x in labels))
