"""The method's options, and each cohort's fit."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxcausal.core.method import Method, check_choice, check_level, check_penalty
from jaxcausal.core.panel import Panel, as_mask, covariate_names, stack_covariates
from jaxcausal.core.status import Fault, Status, fault, first_fault
from jaxcausal.core.types import Axes, Number
from jaxcausal.inference import resampling
from jaxcausal.inference.cells import PanelFit, Schedule, summarise
from jaxcausal.inference.resampling import Sample
from jaxcausal.methods.augmented.weights import augmented_weights, balance_of, cross_validate
from jaxcausal.methods.synth.cohorts import build_sample, cohort_at, effective_donors
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide
from jaxcausal_kernels.linalg.masks import masked_mean, weighted_mean


class AugmentedFit(PanelFit):
    """The result of `AugmentedSynth.fit`.

    Row `t` of `unit_weights` belongs to the cohort that starts at time `t`, and is zero if none does. So it
    is with the "ridge" in `params` and, if that was chosen, the "penalties" tried and their mean squared
    "validation_error". `params` also holds the kind of "errors" used, 0 for placebos and 1 for the bootstrap.
    `filled` holds the donors' outcomes with no gaps, and `features` the covariates' means before treatment.
    """

    unit_weights: Float[Array, "start unit"]
    treated: Bool[Array, " unit"]
    donors: Bool[Array, " unit"]
    filled: Float[Array, "time unit"]
    features: Float[Array, "covariate unit"]

    _axes: ClassVar[Axes] = {
        "params": "start",
        "unit_weights": "start unit",
        "treated": "unit",
        "donors": "unit",
        "filled": "time unit",
        "features": "covariate unit",
    }


class AugmentedSynth(Method[AugmentedFit]):
    """A synthetic control whose imbalance is corrected by a ridge regression, so it can extrapolate.

    Units that start together are matched as their mean. The panel's covariates are matched too, by their
    means before the first treatment. Gaps in the donors are filled from their leading components.

    Args:
        ridge: The penalty, in the outcome's squared units; infinity for no correction. Left out, it is chosen
            among 21 values by cross-validation; a list gives the candidates.
        fixed_effects: Match the units less their means before the start, so that levels need not agree.
        errors: "placebo" or "bootstrap". "auto" takes the first for under 10 treated units.
        draws: How many refits those make. 0 gives the estimates alone, with unbounded intervals.
        donors: A mask over the units; by default every never-treated unit is a donor.
        level: The probability of the intervals.

    Example:
        >>> round(float(jc.AugmentedSynth(fixed_effects=True).fit(panel, key).effect.overall.value))
        2
    """

    ridge: Number | Float[Array, " candidate"] | None
    fixed_effects: bool | Bool[Array, ""]
    errors: str = eqx.field(static=True)
    draws: int = eqx.field(static=True)
    donors: Bool[Array, " unit"] | None
    level: Number

    def __init__(
        self,
        ridge: ArrayLike | Sequence[float] | None = None,
        *,
        fixed_effects: bool = False,
        errors: Literal["auto", "placebo", "bootstrap"] = "auto",
        draws: int = 200,
        donors: ArrayLike | Sequence[bool] | None = None,
        level: ArrayLike = 0.95,
    ):
        self.ridge = check_penalty("ridge", ridge)
        self.fixed_effects = bool(check_choice("fixed_effects", fixed_effects, (True, False)))
        self.errors = check_choice("errors", errors, ("auto", "placebo", "bootstrap"))
        self.draws = resampling.check_draws(draws)
        self.donors, self.level = as_mask(donors), check_level(level)

    def _fit(self, panel: Panel, key: PRNGKeyArray) -> AugmentedFit:
        sample, pool, found = build_sample(panel, self.donors)
        schedule, dtype = sample.schedule, sample.outcome.dtype
        features, unknown = _covariate_means(panel, schedule, sample.donors | schedule.ever)
        # A covariate's unit does not matter, and this one lets rounding be told from spread.
        sample = sample._replace(features=_by_largest(features))
        given: Any = None if self.ridge is None else jnp.asarray(self.ridge, dtype) / pool.scale**2
        faults = [found, unknown, fault(Status.INVALID_SETTING, given is not None and ~(given > 0).all())]
        fixed_effects, chooses = jnp.asarray(self.fixed_effects), given is None or given.ndim == 1
        ridge = given if chooses else jnp.broadcast_to(given, len(sample.outcome))
        gaps, rows = _fit_cohorts((ridge, fixed_effects), sample, chooses=chooses)
        weights, stuck = rows.pop("weights"), rows.pop("stuck")
        params = {name: pool.scale**2 * values for name, values in rows.items()} | {
            "fixed_effects": fixed_effects
        }
        errors = None
        if self.draws:
            params["errors"], found = resampling.choose_kind(self.errors, sample)
            settings, controls = (rows["ridge"], fixed_effects), effective_donors(weights)
            errors = resampling.resample(_gaps, settings, sample, key, params["errors"], self.draws, controls)
            errors = resampling.scaled(errors, pool.scale)
            faults.append(found)
        status, culprit = first_fault(*faults, fault(Status.NOT_CONVERGED, stuck.sum() > 0))
        return AugmentedFit(
            status=status,
            culprit=culprit,
            params=params,
            **summarise(panel.outcome, pool.scale * gaps, schedule, errors, self.level),
            unit_weights=weights,
            treated=schedule.ever,
            donors=sample.donors,
            filled=jnp.where(sample.donors, pool.centre + pool.scale * sample.outcome, 0),
            features=features,
        )


def _covariate_means(panel: Panel, schedule: Schedule, used: Array) -> tuple[Array, Fault]:
    values = stack_covariates(panel, covariate_names(panel))
    seen = ~jnp.isnan(values) & (jnp.arange(len(values)) < schedule.starts.min())[:, None, None]
    unknown = (~seen.any(axis=0) & used[:, None]).any(axis=0)
    return masked_mean(values, seen, axis=0).T * used, fault(Status.MISSING_COVARIATE, unknown)


def _by_largest(features: Array) -> Array:
    largest = jnp.abs(features).max(axis=1, keepdims=True)
    return divide(features, largest, largest > 0)


def _with_treated(features: Array, shares: Array) -> Array:
    return jnp.column_stack([features, weighted_mean(features, shares[None].astype(features.dtype), axis=1)])


def _visit(chooses: bool, shared: tuple[tuple, Sample, Schedule], start: Array) -> tuple[tuple, dict]:
    (ridge, fixed_effects), sample, schedule = shared
    cohort, dtype = cohort_at(start, sample, schedule), sample.outcome.dtype
    table = jnp.column_stack([cohort.donors, cohort.mean])
    levels = masked_mean(table, cohort.before[:, None], axis=0)
    table -= fixed_effects * levels
    balance = balance_of(table, _with_treated(sample.features, cohort.shares), cohort.before, sample.donors)
    if chooses:
        best, penalties, error = cross_validate(balance, ridge, len(table))
        row = {"ridge": best, "penalties": penalties, "validation_error": error}
    else:
        row = {"ridge": ridge[start]}
    weights, converged = augmented_weights(balance, row["ridge"])
    # Each member keeps its own distance from the cohort's mean.
    own = masked_mean(cohort.history, cohort.before[:, None], axis=0) - ~fixed_effects * levels[-1]
    gaps = jnp.where(cohort.known, sample.outcome - own - (table[:, :-1] @ weights)[:, None], 0)
    return (gaps, cohort.known.astype(dtype)), row | {"weights": weights, "stuck": (~converged).astype(dtype)}


def _fit_cohorts(settings: tuple, sample: Sample, *, chooses: bool) -> tuple[Array, dict]:
    """The first setting is the candidate penalties if it `chooses`, and else each cohort's own."""
    schedule = sample.schedule
    (gaps, known), rows = loops.for_selected(
        partial(_visit, chooses), (settings, sample, schedule), schedule.cohorts
    )
    return jnp.where(known > 0, gaps, jnp.nan), rows


def _gaps(settings: tuple, sample: Sample) -> Array:
    return _fit_cohorts(settings, sample, chooses=False)[0]


def residual_maker(
    fit: AugmentedFit, used: Bool[Array, " time"], pooled: Bool[Array, " time"]
) -> Callable[[Array], Array]:
    """For conformal inference: the weights again at the fit's penalty, as `extend.register` describes."""
    shares = pooled / jnp.maximum(pooled.sum(dtype=fit.filled.dtype), 1)
    covariates = _with_treated(_by_largest(fit.features), fit.treated)

    def residuals(series: Array) -> Array:
        table = jnp.where(used[:, None], jnp.column_stack([fit.filled, series]), 0)
        table = (table - fit.params["fixed_effects"] * masked_mean(table, used[:, None], axis=0)) * used[
            :, None
        ]
        balance = balance_of(jnp.where(pooled[:, None], shares @ table, table), covariates, used, fit.donors)
        return table[:, -1] - table[:, :-1] @ augmented_weights(balance, fit.params["ridge"].max()).weights

    return residuals
