"""The method's options, and its errors."""

from collections.abc import Sequence
from functools import partial
from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcausal.core.clusters import Clusters
from jaxcausal.core.method import Method, check_choice, check_count, check_level, check_penalty
from jaxcausal.core.panel import Panel, unit_weights
from jaxcausal.core.status import Status, fault, first_fault
from jaxcausal.core.types import Axes, Number
from jaxcausal.inference import resampling
from jaxcausal.inference.cells import PanelFit, summarise
from jaxcausal.inference.resampling import Sample
from jaxcausal.methods.completion import path
from jaxcausal_kernels.linalg.basics import safe_sqrt
from jaxcausal_kernels.linalg.masks import masked_mean
from jaxcausal_kernels.linalg.soft_impute import soft_impute

# In thresholds. A refit only has to give the size of an error.
_TOLERANCE, _REFIT_TOLERANCE = 1e-4, 3e-3


class CompletionFit(PanelFit):
    """The result of `MatrixCompletion.fit`.

    `completed` is every cell's fitted outcome without treatment, NaN for a unit or time with no untreated
    outcome. `singular_values` are those of its low-rank part. `params` holds the "penalty" and the "rank"; if
    the penalty was chosen, the "penalties" and their mean squared "validation_error", NaN where not tried;
    and the kind of "errors" used, 0 for placebos and 1 for the bootstrap.
    """

    completed: Float[Array, "time unit"]
    singular_values: Float[Array, " component"]

    _axes: ClassVar[Axes] = {"completed": "time unit", "singular_values": "component"}


class MatrixCompletion(Method[CompletionFit]):
    """Treated cells are taken as missing, and filled from unit effects, time effects and a low-rank matrix.

    Treatment and gaps may have any pattern. Covariates are not used.

    Args:
        penalty: The weight of the nuclear norm against the mean squared error; infinity for two-way effects
            alone. Left out, it is chosen among 20 values by cross-validation; a list gives the candidates.
        holdout: The cells that cross-validation predicts: "scattered" at random as in the paper, or "blocks"
            shaped like the treatment, which suits long treatments of trending series better.
        max_rank: The highest rank allowed. One far below the panel's shorter side saves much time.
        errors: "placebo" or "bootstrap". "auto" takes the first for under 10 treated units.
        draws: How many refits those make. 0 gives the estimates alone, with unbounded intervals.
        level: The probability of the intervals.

    Example:
        >>> round(float(jc.MatrixCompletion().fit(panel, key).effect.overall.value))
        2
    """

    penalty: Number | Float[Array, " candidate"] | None
    holdout: str = eqx.field(static=True)
    max_rank: int | None = eqx.field(static=True)
    errors: str = eqx.field(static=True)
    draws: int = eqx.field(static=True)
    level: Number

    def __init__(
        self,
        penalty: ArrayLike | Sequence[float] | None = None,
        *,
        holdout: Literal["scattered", "blocks"] = "scattered",
        max_rank: int | None = None,
        errors: Literal["auto", "placebo", "bootstrap"] = "auto",
        draws: int = 40,
        level: ArrayLike = 0.95,
    ):
        self.penalty = check_penalty("penalty", penalty)
        self.holdout = check_choice("holdout", holdout, ("scattered", "blocks"))
        self.max_rank = None if max_rank is None else check_count("max_rank", max_rank)
        self.errors = check_choice("errors", errors, ("auto", "placebo", "bootstrap"))
        self.draws, self.level = resampling.check_draws(draws), check_level(level)

    def _covariates_used(self, panel: Panel) -> Sequence[str]:
        return ()

    def _fit(self, panel: Panel, key: PRNGKeyArray) -> CompletionFit:
        fold_key, draw_key = jax.random.split(key)
        seen = jnp.isfinite(panel.outcome) & ~panel.treated
        present, ever = seen.any(axis=0), panel.treated.any(axis=0)
        centre = masked_mean(panel.outcome, seen)
        scale = safe_sqrt(masked_mean(jnp.where(seen, panel.outcome - centre, 0) ** 2, seen))
        centre, scale = jax.lax.stop_gradient((centre, jnp.where(scale > 0, scale, 1)))
        outcome = jnp.where(jnp.isfinite(panel.outcome) & present, (panel.outcome - centre) / scale, jnp.nan)
        by_unit = unit_weights(panel), Clusters.of(panel.clusters)
        sample = Sample(
            outcome, panel.treated & present, present & ~ever, outcome[:0], seen & False, *by_unit
        )
        width = min(self.max_rank or outcome.size, *outcome.shape)

        start, connected = path.begin(outcome, seen, width)
        if self.penalty is None:
            penalties = path.default_penalties(start, seen)
        else:
            penalties = -jnp.sort(-jnp.atleast_1d(jnp.asarray(self.penalty, outcome.dtype))) / scale
        penalty, params = penalties[0], {}
        if len(penalties) > 1:
            if self.holdout == "scattered":
                held_out = path.scattered_folds(seen, fold_key)
            else:
                held_out = path.folds_like(sample.treated, seen, fold_key)
            error, chosen = path.cross_validate(
                *jax.lax.stop_gradient((outcome, seen, held_out, penalties, start))
            )
            penalty = penalties[chosen]
            params = {"penalties": scale * penalties, "validation_error": scale**2 * error}
        completion = soft_impute(outcome, seen, path.threshold_of(penalty, seen), start, _TOLERANCE)
        fitted = jnp.where(path.identified(seen), completion.fitted, jnp.nan)
        # At the highest penalty the first value is zero, but for rounding.
        rank = jnp.sum(completion.values > 1e-6 * penalty, dtype=jnp.int32)
        params |= {"penalty": scale * penalty, "rank": rank}

        faults = [
            fault(Status.INVALID_SETTING, self.penalty is not None and ~(penalties > 0).all()),
            fault(Status.SHORT_PRE_PERIOD, ever & ~sample.treated.any()),
            fault(Status.NO_DONOR, ~(sample.treated & path.identified(seen)).any()),
            fault(Status.DISCONNECTED, ~connected),
        ]
        errors = None
        if self.draws:
            params["errors"], found = resampling.choose_kind(self.errors, sample)
            controls = masked_mean(seen.sum(axis=1, dtype=outcome.dtype), sample.treated.any(axis=1))
            estimator, kind = partial(_gaps, width), params["errors"]
            errors = resampling.resample(estimator, penalty, sample, draw_key, kind, self.draws, controls)
            errors = resampling.scaled(errors, scale)
            faults.append(found)
        status, culprit = first_fault(*faults, fault(Status.NOT_CONVERGED, ~completion.converged))
        return CompletionFit(
            status=status,
            culprit=culprit,
            params=params,
            **summarise(panel.outcome, scale * (outcome - fitted), sample.schedule, errors, self.level),
            completed=centre + scale * fitted,
            singular_values=scale * completion.values,
        )


def _gaps(width: int, penalty: Array, sample: Sample) -> Array:
    """From the start of the path: the real fit has seen the cells that a placebo hides."""
    seen = ~jnp.isnan(sample.outcome) & ~sample.treated
    start, connected = path.begin(sample.outcome, seen, width)
    completion = soft_impute(sample.outcome, seen, path.threshold_of(penalty, seen), start, _REFIT_TOLERANCE)
    return jnp.where(path.identified(seen) & connected, sample.outcome - completion.fitted, jnp.nan)
