"""From a panel to one standardised series and its regressors."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcausal.core.panel import Panel, covariate_names, stack_covariates
from jaxcausal.core.status import MIN_PRE_PERIOD, Fault, Status, fault, first_fault
from jaxcausal.inference.gaps import interpolated
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide


class Series(NamedTuple):
    """`observed` is `origin + scale * outcome`, where the outcome is known: before `start` only."""

    outcome: Float[Array, " time"]
    regressors: Float[Array, "time regressor"]
    usable: Bool[Array, " regressor"]
    start: Int[Array, ""]
    origin: Float[Array, ""]
    scale: Float[Array, ""]
    regressor_scales: Float[Array, " regressor"]
    observed: Float[Array, " time"]
    active: Bool[Array, " time"]
    predictable: Bool[Array, " time"]  # Every covariate is known.

    @property
    def seen(self) -> Bool[Array, " time"]:
        return ~jnp.isnan(self.outcome)

    @property
    def begun(self) -> Bool[Array, " time"]:
        """From the first outcome on. The level's prior is centred there, so no slope may move it earlier."""
        return jnp.arange(len(self.outcome)) >= jnp.argmax(self.seen)


@loops.whole
def to_series(panel: Panel, gap: ArrayLike) -> tuple[Series, Fault]:
    """Regressors are the covariates, averaged over the treated units, then all units if there are several."""
    active, treated = panel.treated.any(axis=1), panel.treated.any(axis=0)
    time = jnp.arange(len(active))
    start = jnp.maximum(jnp.argmax(active) - jnp.asarray(gap).astype(int), 0)

    def treated_mean(values: Float[Array, "*shape unit"]) -> Array:
        return jnp.where(treated, values, 0).sum(axis=-1) / jnp.maximum(treated.sum(), 1).astype(values.dtype)

    # A time that lacks one treated unit is missing: a mean of the others would jump with the membership.
    observed = treated_mean(panel.outcome)
    seen = ~jnp.isnan(observed) & (time < start)
    covariates = treated_mean(stack_covariates(panel, covariate_names(panel)).swapaxes(1, 2))
    needed = seen | (active & ~jnp.isnan(observed))
    columns, allowed = [observed[:, None], covariates], [jnp.ones(1 + covariates.shape[1], bool)]
    if len(treated) > 1:
        columns.append(interpolated(panel.outcome))
        allowed.append(~treated & _mostly_known(panel.outcome, seen) & _mostly_known(panel.outcome, active))
    values, first, scales, varies = _standardise(jnp.concatenate(columns, axis=1), seen)
    usable = (varies & jnp.concatenate(allowed))[1:]
    series = Series(
        outcome=jnp.where(seen, values[:, 0] - values[jnp.argmax(seen), 0], jnp.nan),
        regressors=jnp.where(usable & ~jnp.isnan(values[:, 1:]), values[:, 1:], 0),
        usable=usable,
        start=start,
        origin=first[0],
        scale=scales[0],
        regressor_scales=scales[1:],
        observed=observed,
        active=active,
        predictable=~jnp.isnan(covariates).any(axis=1),
    )
    return series, first_fault(
        fault(Status.UNEQUAL_TREATMENT_TIMES, treated & (panel.treated != active[:, None]).any(axis=0)),
        fault(
            Status.MISSING_COVARIATE,
            (jnp.isnan(covariates) & needed[:, None]).any(axis=0),
        ),
        fault(Status.SHORT_PRE_PERIOD, treated & (seen.sum() < MIN_PRE_PERIOD)),
        fault(Status.CONSTANT_OUTCOME, treated & ~varies[0]),
        fault(Status.NO_TREATED_OUTCOME, ~(active & ~jnp.isnan(observed)).any()),
    )


def _standardise(columns: Float[Array, "time column"], seen: Bool[Array, " time"]) -> tuple[Array, ...]:
    """Each column in units of its s.d. about its mean, its first value, that s.d., and whether it varies."""
    first, count = columns[jnp.argmax(seen)], seen.sum().astype(columns.dtype)
    # Differences from the first value are exact for an almost constant column, and zero for a constant one.
    moved = columns - first
    extent = jnp.where(seen[:, None], jnp.abs(moved), 0).max(axis=0)
    varies = extent > 2 * jnp.finfo(columns.dtype).eps * jnp.abs(first)
    moved = divide(moved, extent, varies)
    moved -= jnp.where(seen[:, None], moved, 0).sum(axis=0) / count
    sd = jnp.sqrt(jnp.where(seen[:, None], moved**2, 0).sum(axis=0) / (count - 1))
    return divide(moved, sd, varies), first, jnp.where(varies, sd * extent, 1), varies


def _mostly_known(values: Float[Array, "time unit"], times: Bool[Array, " time"]) -> Bool[Array, " unit"]:
    return 2 * (~jnp.isnan(values) & times[:, None]).sum(axis=0) >= times.sum()
