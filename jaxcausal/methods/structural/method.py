"""The method and its result."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxcausal.core import estimate
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.method import Fit, Method, check_choice, check_count, check_level
from jaxcausal.core.panel import Panel, covariate_names
from jaxcausal.core.status import Fault, Status, fault, first_fault
from jaxcausal.core.types import Axes, Number
from jaxcausal.inference.structural.residuals import residual_tests
from jaxcausal.inference.structures import Structural
from jaxcausal.methods.structural import options, selection
from jaxcausal.methods.structural.counterfactual import counterfactual, effect_of
from jaxcausal.methods.structural.selection import Candidate
from jaxcausal.methods.structural.series import Regressors, Series, control_columns, regressors_of, to_series
from jaxcausal_kernels.statespace.component import Component, Term, build_sum
from jaxcausal_kernels.statespace.components import static_regression
from jaxcausal_kernels.statespace.families import Family

_LAGS = 10  # Of the test for autocorrelation.


class Candidates(NamedTuple):
    """The models that were tried, in order. The first with the lowest `aic` is the one used."""

    features: dict[str, Bool[Array, " candidate"]]
    aic: Float[Array, " candidate"]


class StructuralImpactFit(Fit):
    """The result of `StructuralImpact.fit`. For counts, all but the effects are on the scale of the link.

    Attributes:
        components: What each part adds to the signal, given the history.
        coefficients: Of the covariates in sorted order, and then of the controls. Zero for one not used.
        residuals: Standardised one-step errors over the history.
        residual_tests: The p-values of "autocorrelation", "normality" and "constant_variance".
        candidates: The models that were compared.
    """

    components: dict[str, Float[Array, " time"]]
    coefficients: Estimate
    residuals: Float[Array, " time"]
    residual_tests: dict[str, Float[Array, ""]]
    candidates: Candidates

    _axes: ClassVar[Axes] = {"components": "time", "residuals": "time"}

    @property
    def rate_ratio(self) -> Estimate:
        """The treated times' total over the one expected. Its p-value is for a ratio of one."""
        last = jax.tree.map(lambda x: x[..., -1], self.effect.relative)
        return Estimate(1 + last.value, last.sd, 1 + last.lower, 1 + last.upper, last.p_value)


class StructuralImpact(Method[StructuralImpactFit]):
    """Fit a structural model to the treated units' history by maximum likelihood, and forecast it.

    AIC settles `trend`, `harmonics`, `ar` and `controls` where they are None.

    Args:
        trend: "constant", "straight", "level" (a random walk), "drift" (one with a slope) or "local_linear"
            (whose slope moves too). "linear" is whichever of the three with a slope has the lowest AIC.
        period: A season's length in steps, or several; 1 for none. A table's calendar offers one.
        harmonics: How many waves each season has; two, or up to six, unless given.
        ar: The order of an autoregression beside the noise; 0 or 1 unless given.
        covariates: The names of those to use; by default all.
        controls: True to regress on the control units' pooled series, "each" on each one, or False.
        family: "gaussian", "poisson", "negative_binomial", "binomial" or "student_t". By default it is the
            binomial with trials, the negative binomial with an exposure, and otherwise the first.
        exposure, trials: The name of the covariate that holds them.
        components: Your own, from `jc.kernels.components`, in place of the trend and the autoregression.
        level: The probability of the intervals.

    Example:
        >>> line = jc.StructuralImpact(trend="straight", ar=0, controls=True)
        >>> round(float(line.fit(panel, key).effect.overall.value))
        2
    """

    trend: str | None = eqx.field(static=True)
    period: tuple[float, ...] | None = eqx.field(static=True)
    harmonics: tuple[int, ...] | None = eqx.field(static=True)
    ar: int | None = eqx.field(static=True)
    covariates: tuple[str, ...] | None = eqx.field(static=True)
    controls: bool | str | None = eqx.field(static=True)
    family: str | None = eqx.field(static=True)
    exposure: str | None = eqx.field(static=True)
    trials: str | None = eqx.field(static=True)
    terms: tuple[Term, ...]
    level: Number
    calendar: tuple[float, ...] = eqx.field(static=True, default=())  # The season that a table offers.

    def __init__(
        self,
        *,
        trend: str | None = None,
        period: float | Sequence[float] | None = None,
        harmonics: int | Sequence[int] | None = None,
        ar: int | None = None,
        covariates: str | Sequence[str] | None = None,
        controls: bool | str | None = None,
        family: str | Family | None = None,
        exposure: str | None = None,
        trials: str | None = None,
        components: Component | None = None,
        level: ArrayLike = 0.95,
    ):
        self.trend = check_choice("trend", trend, (None, "linear", *options.TRENDS))
        self.period = options.check_periods(period)
        self.harmonics = options.check_harmonics(harmonics, self.period)
        self.ar = None if ar is None else check_count("ar", int(ar) if isinstance(ar, bool) else ar, 0)
        named = [covariates] if isinstance(covariates, str) else covariates
        self.covariates = None if named is None else tuple(named)
        self.controls = check_choice("controls", controls, (None, True, False, "each"))
        self.family, self.exposure, self.trials = options.check_family(family), exposure, trials
        self.terms = () if components is None else options.as_stored(components)
        self.level, self.calendar = check_level(level), ()
        if self.terms and (trend or ar):
            raise ValueError("components take the place of trend and ar. Give one or the other.")
        if not all(name is None or isinstance(name, str) for name in (exposure, trials)):
            raise TypeError("exposure and trials take the name of a column, or of a panel's covariate.")
        if (trials and self.family_name != "binomial") or (exposure and self.family_name == "binomial"):
            raise ValueError('family="binomial" takes trials, and the others take an exposure.')

    @property
    def family_name(self) -> str:
        """The family, with its default filled in."""
        return self.family or (
            "binomial" if self.trials else "negative_binomial" if self.exposure else "gaussian"
        )

    @property
    def has_counts(self) -> bool:
        """Whether the family is one of counts."""
        return self.family_name in options.COUNTED

    @property
    def periods(self) -> tuple[float, ...]:
        """The seasons that were given, or else offered."""
        return self.calendar if self.period is None else self.period

    def _regressors(self, names: Sequence[str]) -> list[str]:
        return sorted(
            set(names if self.covariates is None else self.covariates) - {self.exposure, self.trials}
        )

    def _covariates_used(self, panel: Panel) -> Sequence[str]:
        return [*self._regressors(covariate_names(panel)), *filter(None, (self.exposure, self.trials))]

    def _plan(self, has_controls: bool) -> list[options.Step]:
        finer = {is_finer for *_, is_finer in options.waves(self.periods, self.harmonics)}
        offered = ["season"] * bool(finer) + ["finer season"] * any(finer) + ["controls"] * has_controls
        doubtful = (
            ["finer season"] + ["season"] * (self.period is None) + ["controls"] * (self.controls is None)
        )
        return options.plan(*(("constant", 0) if self.terms else (self.trend, self.ar)), offered, doubtful)

    def _fit(self, panel: Panel, key: PRNGKeyArray) -> StructuralImpactFit:
        family = (cls := options.FAMILIES[self.family_name]) and cls()
        counts, size = family if self.has_counts else None, self.exposure or self.trials
        covariates, controls = self._regressors(covariate_names(panel)), panel.outcome[:, :0]
        series, found = to_series(panel, counts, size, covariates)
        if panel.outcome.shape[1] > 1 and self.controls is not False:
            controls = control_columns(panel, series, counts, size, each=self.controls == "each")
        steps, waves = self._plan(controls.shape[1] > 0), options.waves(self.periods, self.harmonics)
        regressors = regressors_of(panel, series, covariates, controls, waves, has_slope=steps[0]["slope"])

        terms = options.as_built(self.terms)
        parts = build_sum(terms, {}, len(series.total)) if terms else selection.dynamics(steps, self.ar)
        if regressors.parts:
            parts += static_regression(regressors.values, name=selection.REGRESSION)
        model = Structural.of(parts, family=family)
        model = dataclasses.replace(model, size=series.size if counts else jnp.ones(1)).like(series.total)
        candidates = selection.fit_candidates(model, series.history, regressors, steps, is_own=bool(terms))
        best = jax.tree.map(lambda x: x[jnp.argmin(candidates.aic)], candidates)

        df = None if counts else jnp.sum(~jnp.isnan(series.history)) - best.smoothed.determined
        # Counts say so little of a slope that AIC often drops a real one.
        law = counterfactual(model, regressors, series, candidates, is_averaged=self.has_counts)
        treated = panel.treated.any(axis=0)
        effect = effect_of(
            series, law, self.level, df, is_skewed=bool(counts) and self.family_name != "binomial"
        )
        status = jnp.where(best.status == Status.OK, 0, candidates.status.min())
        tests = residual_tests(best.smoothed.residuals, _LAGS, 1)
        return StructuralImpactFit(
            *first_fault(
                found,
                fault(Status.SHORT_PRE_PERIOD, treated & (status == Status.SHORT_PRE_PERIOD)),
                Fault(status.astype(jnp.int32), jnp.int32(-1)),
                fault(Status.COLLINEAR_COVARIATE, jnp.isinf(law.var[1, -1])),
            ),
            params={
                x: y * (series.scale if x.endswith(("sd", "scale")) else 1) for x, y in best.params.items()
            },
            effect=effect,
            unit_effects=estimate.masked(effect.overall, treated & (treated.sum() == 1)),
            components=_components(model, series, regressors, best),
            coefficients=_coefficients(
                series, regressors, best, len(covariates) + controls.shape[1], self.level
            ),
            residuals=best.smoothed.residuals,
            residual_tests={name: test.p_value for name, test in tests.items()},
            candidates=Candidates(
                dict(zip(options.FEATURES, candidates.features.T, strict=True)), candidates.aic
            ),
        )


def _last_states(values: Array, regressors: Regressors, best: Candidate) -> Float[Array, " regressor"]:
    own = values[len(values) - len(regressors.parts) :]
    return jnp.where(selection.used_columns(regressors, best.features), own, 0)


def _components(
    model: Structural, series: Series, regressors: Regressors, best: Candidate
) -> dict[str, Array]:
    names = [name for name, _ in model.component({}, len(series.total)).parts if name != selection.REGRESSION]
    found = {name: best.smoothed.mean[:, i] for i, name in enumerate(names)}
    shares = regressors.values * _last_states(best.smoothed.end.mean, regressors, best)
    for part in dict.fromkeys(regressors.parts):
        found[part] = found.get(part, 0) + shares @ jnp.array(
            [x == part for x in regressors.parts], shares.dtype
        )
    return {name: series.scale * x + series.origin * (name == names[0]) for name, x in found.items()}


def _coefficients(
    series: Series, regressors: Regressors, best: Candidate, count: int, level: Number
) -> Estimate:
    end, unit = best.smoothed.end, series.scale / regressors.scales
    mean, var = (_last_states(x, regressors, best) for x in (end.mean, jnp.diagonal(end.wide_cov())))
    return estimate.from_moments((unit * mean)[:count], (unit**2 * var)[:count], level)
