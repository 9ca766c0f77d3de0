"""The method's options, and its errors."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcausal.core.method import Method, check_choice, check_level
from jaxcausal.core.panel import Panel, as_mask, checked_mask
from jaxcausal.core.status import Status, fault, first_fault
from jaxcausal.core.types import Axes, Number
from jaxcausal.inference import resampling
from jaxcausal.inference.cells import Errors, PanelFit, summarise
from jaxcausal.inference.cohorts import by_start
from jaxcausal.inference.influence import influence
from jaxcausal.inference.resampling import JACKKNIFE, Sample
from jaxcausal.methods.sdid.covariates import without_covariates
from jaxcausal.methods.sdid.weights import Weighted, weigh
from jaxcausal.methods.synth.cohorts import build_sample, effective_donors
from jaxcausal_kernels.linalg.masks import masked_mean


class SdidFit(PanelFit):
    """The result of `SyntheticDiD.fit`.

    Row `t` of `unit_weights` belongs to the cohort that starts at time `t`, and is zero if none does.
    `cohort_time_weights` has a row for each of `cohort_starts`, whose spare places hold -1. `params` holds
    the kind of "errors" used, as a place in ("placebo", "bootstrap", "jackknife"), and any covariates'
    "coefficients".
    """

    unit_weights: Float[Array, "start unit"]
    cohort_starts: Int[Array, " cohort"]
    cohort_time_weights: Float[Array, "cohort time"]
    donors: Bool[Array, " unit"]

    _axes: ClassVar[Axes] = {
        "unit_weights": "start unit",
        "cohort_starts": "cohort",
        "cohort_time_weights": "cohort time",
        "donors": "unit",
    }
    _derived: ClassVar[dict[str, tuple[str, ...]]] = {
        "time_weights": ("cohort_starts", "cohort_time_weights")
    }

    @property
    def time_weights(self) -> Float[Array, "start time"]:
        """`cohort_time_weights`, laid out as `unit_weights`: times by times."""
        return by_start(self.cohort_time_weights, self.cohort_starts, 0)

    @staticmethod
    def _migrated(stored: dict[str, Any]) -> dict[str, Any]:
        """Release 0.3.0 saved a row for every time."""
        if (rows := stored.get("time_weights")) is None:
            return stored
        return stored | {"cohort_time_weights": rows, "cohort_starts": np.arange(len(rows))}


class SyntheticDiD(Method[SdidFit]):
    """Difference in differences, with the donors and earlier times that most resemble the treated ones.

    Units that start together form a cohort, which has weights of its own. The panel's covariates are first
    regressed out. Gaps in the donors are filled from their leading components.

    Args:
        errors: "placebo", "bootstrap" or "jackknife". "auto" takes them in that order for under 10 treated
            units, under 30, and more.
        draws: How many placebo or bootstrap refits. 0 gives the estimates alone, with unbounded intervals.
        weights: Which to fit: "both", "unit", "time" or "none", which is plain difference in differences.
        donors: A mask over the units; by default every never-treated unit is a donor.
        level: The probability of the intervals.

    Example:
        >>> round(float(jc.SyntheticDiD().fit(panel, key).effect.overall.value))
        2
    """

    errors: str = eqx.field(static=True)
    draws: int = eqx.field(static=True)
    weights: str = eqx.field(static=True)
    donors: Bool[Array, " unit"] | None
    level: Number

    def __init__(
        self,
        *,
        errors: Literal["auto", "placebo", "bootstrap", "jackknife"] = "auto",
        draws: int = 200,
        weights: Literal["both", "unit", "time", "none"] = "both",
        donors: ArrayLike | Sequence[bool] | None = None,
        level: ArrayLike = 0.95,
    ):
        self.errors = check_choice("errors", errors, ("auto", *resampling.KINDS))
        self.draws = resampling.check_draws(draws)
        self.weights = check_choice("weights", weights, ("both", "unit", "time", "none"))
        self.donors, self.level = as_mask(donors), check_level(level)

    def _fit(self, panel: Panel, key: PRNGKeyArray) -> SdidFit:
        adjusted, params, faults = panel, {}, []
        if panel.covariates:
            used = panel.treated.any(axis=0)
            used |= True if self.donors is None else checked_mask(self.donors, len(used))
            adjusted, params["coefficients"], found = without_covariates(panel, used)
            faults.append(found)
        sample, pool, found = build_sample(adjusted, self.donors)
        faults.append(found)
        weighted, errors = weigh(self.weights, sample), None
        if self.draws or self.errors == "jackknife":
            params["errors"], found = resampling.choose_kind(
                self.errors, sample, has_jackknife=_can_leave_out(weighted)
            )
            errors = resampling.scaled(self._errors(sample, weighted, params["errors"], key), pool.scale)
            faults.append(found)
        status, culprit = first_fault(*faults, fault(Status.NOT_CONVERGED, ~weighted.converged))
        return SdidFit(
            status=status,
            culprit=culprit,
            params=params,
            **summarise(panel.outcome, pool.scale * weighted.gaps, sample.schedule, errors, self.level),
            unit_weights=jnp.zeros_like(panel.outcome).at[weighted.starts].add(weighted.unit_weights),
            cohort_starts=weighted.starts,
            cohort_time_weights=weighted.time_weights,
            donors=sample.donors,
        )

    def _errors(self, sample: Sample, weighted: Weighted, kind: Array, key: PRNGKeyArray) -> Errors:
        controls = effective_donors(weighted.unit_weights)
        if self.errors == "jackknife":
            return resampling.errors_of(
                sample, _jackknife(sample, weighted), controls, resampling.resampled_df(sample)
            )
        estimator = partial(_gaps, self.weights)
        errors = resampling.resample(estimator, None, sample, key, kind, self.draws, controls)
        if self.errors != "auto":
            return errors
        both = jax.tree.map(
            lambda refits, left_out: jnp.concatenate([refits, jnp.where(kind == JACKKNIFE, left_out, 0)]),
            errors.draws,
            _jackknife(sample, weighted),
        )
        return errors._replace(draws=both)


def _gaps(fitted: str, _: None, sample: Sample) -> Array:
    return weigh(fitted, sample).gaps


def _can_leave_out(weighted: Weighted) -> Bool[Array, ""]:
    """A cohort's only weighted donor has no others to take its place."""
    return ((weighted.unit_weights > 0).sum(axis=1) != 1).all()


def _jackknife(sample: Sample, weighted: Weighted) -> Any:
    """Where it is undefined it gives no spread, and so unbounded intervals."""
    schedule = sample.schedule
    present = sample.clusters.any(sample.donors | schedule.ever)
    count = jnp.maximum(present.sum(dtype=sample.outcome.dtype), 2)

    def centred(losses: Array) -> Array:
        losses = sample.clusters.sum(losses)  # To first order.
        mask = present.reshape(-1, *[1] * (losses.ndim - 1)) & _can_leave_out(weighted)
        return jnp.where(mask, losses - masked_mean(losses, mask, axis=0), 0) * jnp.sqrt(1 - 1 / count)

    return jax.tree.map(centred, influence(weighted.gaps, schedule, weighted.jackknife, leave_out=True))
