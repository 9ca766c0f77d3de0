"""Fits of the baseline-and-effect regression, and the questions that they answer afterwards."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcausal.core import estimate
from jaxcausal.core.effect import Effect, running_sum
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.method import Fit, blank_unless, check_count
from jaxcausal.core.panel import Panel
from jaxcausal.core.types import Axes
from jaxcausal.inference.diagnostics import Diagnostics
from jaxcausal.methods.transfer import growth
from jaxcausal.methods.transfer.contrast import build_contrast
from jaxcausal.methods.transfer.design import build_design
from jaxcausal.methods.transfer.posterior import RegressionPosterior
from jaxcausal.methods.transfer.sampled import CellDraw
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, precise

Covariates = Mapping[str, ArrayLike]


class RegressionFit(Fit):
    """A fit whose effect is a function of covariates, and so can be carried to any units."""

    regression: RegressionPosterior

    @property
    def baseline_terms(self) -> tuple[str, ...]:
        """The names of the baseline's coefficients, in order."""
        return ("intercept", *self.regression.model.baseline)

    @property
    def effect_terms(self) -> tuple[str, ...]:
        """The names of the effect's coefficients, in order."""
        return ("intercept", *self.regression.model.effect)

    @property
    def _is_on_treated(self) -> bool:
        """With one effect for all, the average unit's is the treated units'."""
        estimand = self.regression.estimand
        return estimand == "att" or (estimand == "ate" and not self.regression.model.effect)

    def cate(self, covariates: Covariates) -> Effect:
        """The conditional average effect for a new unit, or the mean over several.

        Give each effect covariate as a number, a vector over the new units, or (time, unit).
        """
        panel, group = growth.add_units(self.regression, self._panel(), covariates)
        return _effect(self, panel, "ate", group)

    def mcate(self, units: Bool[ArrayLike, " unit"]) -> Effect:
        """The average effect over the units flagged, treated or not."""
        return _effect(self, self._panel(), "ate", self._group("units", units))

    def group_difference(self, units: Bool[ArrayLike, " unit"], versus: Bool[ArrayLike, " unit"]) -> Effect:
        """`mcate(units)` less `mcate(versus)`, from their joint posterior."""
        return _effect(self, self._panel(), "ate", self._group("units", units), self._group("versus", versus))

    def potential_outcomes(self) -> tuple[Estimate, Estimate]:
        """Every cell's outcome without and with treatment: as seen, or imputed with its noise.

        The treated outcome is NaN at times when nobody is treated.
        """
        self._panel()
        return _potential_outcomes(self)

    def effect_per_dose(self) -> Estimate:
        """The running total effect on the treated over their total dose, such as a return on spend."""
        self._panel()
        return _per_dose(self)

    def _panel(self) -> Panel:
        if self.status.ndim:
            raise ValueError("This is a batch of fits. Take one, or use jax.vmap(lambda fit: ...)(fits).")
        return self.regression.panel

    def _group(self, name: str, flags: ArrayLike) -> Bool[Array, " unit"]:
        flags, units = jnp.asarray(flags), self._panel().outcome.shape[1]
        if flags.shape not in ((units,), (1, units)) or flags.dtype != bool:
            raise ValueError(f"{name} must be {units} booleans, one a unit; got {flags.dtype} {flags.shape}.")
        return flags.ravel()


class TransferFit(RegressionFit):
    """The result of `CausalTransfer.fit`.

    `params` holds `noise_sd`, the step sizes `baseline_sd` and `effect_sd`, and the effect's `persistence`.
    `coefficients` has the smoothed "baseline" and "effect" coefficients, (time, term); a unit-specific
    baseline has a last axis of units. `weights` is what a robust or heavy-tailed fit gave each observation.
    `overlap` is the share of units whose `propensity` lies between 0.1 and 0.9. A high
    `residual_autocorrelation` means that units differ in lasting ways which the model's intervals ignore.
    Fields that do not apply are None.
    """

    log_likelihood: Float[Array, ""]
    coefficients: dict[str, Array]
    residual_autocorrelation: Float[Array, ""]
    weights: Float[Array, "time unit"] | None
    propensity: Float[Array, " unit"] | None
    overlap: Float[Array, ""] | None
    posterior: dict[str, Array] | None
    diagnostics: Diagnostics | None

    _axes: ClassVar[Axes] = {"coefficients": "time", "weights": "time unit", "propensity": "unit"}

    @property
    def _free_gaps(self) -> Float[Array, " time"] | None:
        """The effect is smoothed and shrunk. A fit that discounts outliers would regain them in the gaps."""
        if not self._is_on_treated or self.weights is not None:
            return None
        effect = self.effect
        gaps, point = effect.observed - effect.counterfactual, effect.point.value
        library: Any = np if isinstance(gaps, np.ndarray) else jnp  # A study's fit must compile nothing.
        return library.where(library.isnan(gaps), point, gaps)

    def forecast(
        self,
        steps: int,
        *,
        covariates: Covariates | None = None,
        treatment: ArrayLike | None = None,
        units: Bool[ArrayLike, " unit"] | None = None,
        versus: Bool[ArrayLike, " unit"] | None = None,
        new_units: Covariates | None = None,
    ) -> Effect:
        """The effect at the `steps` times after the data, accumulating from the first of them.

        Covariates stay at their last values, and the last treatment given goes on, unless `covariates` or
        `treatment` give the future's. `units`, `versus` and `new_units` ask for the forecast of `mcate`,
        `group_difference` and `cate` in place of the fit's estimand.
        """
        if (versus is not None and units is None) or (new_units is not None and units is not None):
            raise ValueError("Give units, units and versus, or new_units.")
        steps = check_count("steps", steps)
        panel = growth.add_times(self._panel(), steps, covariates or {}, treatment)
        group = None if units is None else self._group("units", units)
        other = None if versus is None else self._group("versus", versus)
        if new_units is not None:
            panel, group = growth.add_units(self.regression, panel, new_units, ahead=steps)
        future = jnp.arange(len(panel.outcome)) >= len(panel.outcome) - steps
        effect = _effect(
            self, panel, self.regression.estimand if group is None else "ate", group, other, future
        )
        return jax.tree.map(lambda leaf: leaf[-steps:] if leaf.ndim else leaf, effect)

    def transfer(self, covariates: Covariates, *, start: ArrayLike) -> Effect:
        """The effect on new units had their treatment run from time index `start` to the end of the data.

        The learned effect is taken to depend on the time since treatment began, not on the date. Where that
        outlasts what was seen it is forecast. Only the effects are defined, not the baseline.
        """
        return _transfer(self, dict(covariates), start)


@partial(loops.program, static_argnames="estimand")
@precise
def _effect(
    fit: RegressionFit,
    panel: Panel,
    estimand: str,
    group: Array | None = None,
    versus: Array | None = None,
    window: Array | None = None,
    baseline_of: tuple[Array, Array] | None = None,
) -> Effect:
    """`baseline_of` indexes the time and unit whose baseline each cell takes, if not its own."""
    regression, design = fit.regression, build_design(fit.regression.model, panel)
    contrast = build_contrast(design, estimand, group, versus, window)
    if baseline_of is None:
        effect = regression.summarise(design, contrast)[0]
    else:
        sampler = regression.sampler(design)

        def draw(number: Array, key: Array) -> CellDraw:
            cells = sampler.draw(number, key)
            return cells._replace(baseline=cells.baseline[baseline_of])

        effect = regression.summarise_sampler(design, contrast, sampler._replace(draw=draw))[0]
    # An empty group has no effect, rather than one of zero.
    overall = estimate.masked(effect.overall, (effect.active & ~jnp.isnan(effect.point.value)).any())
    return blank_unless(fit.ok, dataclasses.replace(effect, overall=overall))


@loops.program
@precise
def _potential_outcomes(fit: RegressionFit) -> tuple[Estimate, Estimate]:
    regression = fit.regression
    return blank_unless(
        fit.ok, regression.potential_outcomes(build_design(regression.model, regression.panel))
    )


@loops.program
@precise
def _per_dose(fit: RegressionFit) -> Estimate:
    panel = fit.regression.panel
    design = build_design(fit.regression.model, panel)
    contrast = build_contrast(design, "att")
    cells = (contrast.shares > 0).astype(panel.outcome.dtype)
    total = fit.regression.summarise(design, dataclasses.replace(contrast, shares=cells))[0].cumulative
    dose = running_sum((cells * panel.treatment).sum(axis=1), contrast.active)
    return blank_unless(
        fit.ok,
        estimate.masked(estimate.scaled(total, divide(jnp.ones_like(dose), dose, dose > 0)), dose >= 0),
    )


@loops.program
def _transfer(fit: TransferFit, covariates: dict[str, Array], start: Array) -> Effect:
    learned = fit._panel()
    times = len(learned.outcome)
    began = jnp.argmax(learned.treated.any(axis=1))
    # The new units join the learned timeline, with their covariates moved to match.
    since = jnp.arange(2 * times) - began
    date, window = jnp.clip(since + start, 0, times - 1), (since >= 0) & (since < times - start)

    def add_units(panel: Panel, dates: Array) -> tuple[Panel, Array]:
        given = {name: jnp.asarray(value) for name, value in covariates.items()}
        moved = {name: x[dates] if x.ndim == 2 and len(x) == times else x for name, x in given.items()}
        return growth.add_units(fit.regression, panel, moved)

    panel, baseline_of = growth.add_times(learned, times, {}, None), None
    if fit.regression.model.link != "identity":
        # The effect then depends on the baseline, which unmoved twins of the new units give at each date.
        panel, _ = add_units(panel, jnp.minimum(jnp.arange(2 * times), times - 1))
        units, added = learned.outcome.shape[1], panel.outcome.shape[1] - learned.outcome.shape[1]
        baseline_of = date[:, None], jnp.append(jnp.arange(units + added), units + jnp.arange(added))
    panel, group = add_units(panel, date)
    effect = _effect(fit, growth.keep_treating(panel, group, window), "ate", group, None, window, baseline_of)

    place = jnp.arange(times) - start + began
    effect = jax.tree.map(lambda leaf: leaf[jnp.maximum(place, 0)] if leaf.ndim else leaf, effect)
    active, unknown = jnp.arange(times) >= start, jnp.full(times, jnp.nan, learned.outcome.dtype)
    point, cumulative, average = (
        estimate.zero_unless(summary, active) for summary in (effect.point, effect.cumulative, effect.average)
    )
    return Effect(
        point, cumulative, average, Estimate(*[unknown] * 5), effect.overall, unknown, unknown, active
    )
