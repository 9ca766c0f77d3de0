"""The two ARIMA methods and their options."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxcausal.core import estimate
from jaxcausal.core.effect import Effect, effect_from_draws, effect_from_moments, shown_shares
from jaxcausal.core.method import Method, check_choice, check_level
from jaxcausal.core.panel import Panel
from jaxcausal.core.status import Fault, Status, first_fault
from jaxcausal.inference.bootstrap import correlated_normals, shared_correlation
from jaxcausal.inference.diagnostics import Diagnostics, diagnose
from jaxcausal.inference.nuts import check_sizes
from jaxcausal.methods.arima import paths, posterior
from jaxcausal.methods.arima.forecast import UnitFit, fit_unit
from jaxcausal.methods.arima.orders import Family, model_family
from jaxcausal.methods.arima.result import ArimaFit, Candidates
from jaxcausal.methods.arima.search import as_orders, choose_model
from jaxcausal.methods.arima.series import Unit
from jaxcausal.methods.arima.units import (
    Roles,
    mean_over_units,
    scan_wanted,
    split_panel,
    variance_of_sum,
)
from jaxcausal_kernels.linalg.basics import divide
from jaxcausal_kernels.linalg.masks import shares_of

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class _Forecasts(NamedTuple):
    """Every unit's fit, and how the units combine."""

    units: Unit
    fits: UnitFit
    roles: Roles
    predicted: Bool[Array, "time unit"]
    shares: Float[Array, "time unit"]
    observed: Float[Array, " time"]
    correlation: Float[Array, ""]


class _Summary(NamedTuple):
    effect: Effect
    unit_effects: estimate.Estimate
    counterfactuals: Float[Array, "time unit"]
    posterior: dict[str, Array] | None = None
    diagnostics: Diagnostics | None = None


class _Arima(Method[ArimaFit]):
    family: Family = eqx.field(static=True)
    inference: str = eqx.field(static=True)
    log: bool = eqx.field(static=True)
    draws: int = eqx.field(static=True)
    warmup: int = eqx.field(static=True)
    chains: int = eqx.field(static=True)
    prior_names: tuple[str, ...] = eqx.field(static=True)
    priors: tuple[Any, ...]
    level: float | Float[Array, ""]

    _fits_shift: ClassVar[bool]

    def __init__(
        self,
        order: Sequence[int] | None = None,
        seasonal: Sequence[int] | None = None,
        *,
        period: int | None = None,
        intercept: bool = True,
        drift: bool | None = None,
        differences: Sequence[int] | None = None,
        criterion: str = "bic",
        max_order: Sequence[int] | None = None,
        max_terms: int = 5,
        inference: str = "laplace",
        log: bool = False,
        draws: int = 1000,
        warmup: int = 300,
        chains: int = 4,
        priors: Mapping[str, "Distribution"] | None = None,
        level: float = 0.95,
    ):
        self.family = model_family(
            order=order,
            seasonal=seasonal,
            period=period,
            intercept=intercept,
            drift=drift,
            differences=differences,
            criterion=criterion,
            max_order=max_order,
            max_terms=max_terms,
        )
        self.inference = check_choice("inference", inference, ("laplace", "mle", "bootstrap", "nuts"))
        self.log = bool(check_choice("log", log, (True, False)))
        self.draws, self.warmup, self.chains = check_sizes(draws, warmup, chains)
        if priors and inference != "nuts":
            raise ValueError(f'priors need inference="nuts", but inference is {inference!r}.')
        checked = posterior.check_priors(priors, self.family, self._fits_shift) if priors else {}
        self.prior_names, self.priors = tuple(checked), tuple(checked.values())
        self.level = check_level(level)

    def _fit(self, panel: Panel, key: PRNGKeyArray) -> ArimaFit:
        units, roles, panel_fault = split_panel(panel, shift=self._fits_shift, log=self.log)
        dtype, wanted = panel.outcome.dtype, roles.counted.any(axis=0)
        # Each unit's own sum, and its part in the sum of the units' mean; for one series they are the same.
        sums = [roles.counted.astype(dtype), shares_of(roles.counted, dtype)][: len(wanted)]
        items = units, jnp.stack(sums, axis=2).swapaxes(0, 1)
        fits, candidates = scan_wanted(lambda _, item: (None, self._fit_unit(*item)), None, items, wanted)[1]

        predicted = fits.predicted.T & roles.covered
        if self._fits_shift:
            predicted &= roles.seen | ~roles.treated
        shares = shown_shares(roles.treated, (roles.seen, predicted), dtype)
        observed = mean_over_units(shares, panel.outcome)
        correlation = shared_correlation(fits.residuals.T) if len(wanted) > 1 else jnp.zeros((), dtype)
        forecasts = _Forecasts(units, fits, roles, predicted, shares, observed, correlation)
        closed_form = self.inference in ("laplace", "mle") and not self.log
        summary = self._from_moments(forecasts) if closed_form else self._from_draws(forecasts, key)

        worst = jnp.argmax(fits.fault.status != 0)
        status, culprit = fits.fault.status[worst], fits.fault.culprit[worst]
        about_unit = jnp.isin(status, jnp.array([member for member in Status if member.about == "unit"]))
        found = first_fault(
            panel_fault, Fault(status, jnp.where(about_unit, worst.astype(jnp.int32), culprit))
        )
        order, seasonal = as_orders(fits.choice.terms, fits.choice.differences.T, self.family.period)
        totals: dict[str, Any] = {name: jnp.where(wanted, x, 0).sum() for name, x in fits.scores.items()}
        return ArimaFit(
            **found._asdict(),
            **summary._asdict(),
            **totals,
            params=fits.params,
            standard_errors=fits.standard_errors,
            order=order,
            seasonal=seasonal,
            residuals=fits.residuals.T,
            candidates=candidates,
            _free_gaps=self._free_gaps(forecasts, summary.effect) if self._fits_shift else None,
        )

    def _free_gaps(self, forecasts: _Forecasts, effect: Effect) -> Float[Array, " time"]:
        assert forecasts.fits.free_gap is not None
        expected = (forecasts.units.outcome - forecasts.fits.free_gap).T
        gaps = forecasts.observed - mean_over_units(
            forecasts.shares, jnp.exp(expected) if self.log else expected
        )
        return jnp.where(effect.active & ~jnp.isnan(gaps + effect.point.value), gaps, effect.point.value)

    def _fit_unit(self, unit: Unit, weights: Array) -> tuple[UnitFit, Candidates | None]:
        choice, candidates = choose_model(self.family, unit)
        return fit_unit(self.family, self.inference == "laplace", unit, weights, choice), candidates

    def _from_moments(self, forecasts: _Forecasts) -> _Summary:
        units, fits, roles, predicted, shares, observed, correlation = forecasts
        wanted, count = roles.counted.any(axis=0), roles.counted.sum(axis=0).astype(shares.dtype)
        moments = fits.gap, fits.variance, fits.running_variance[..., 0], fits.running_variance[..., -1]
        gap, variance, own, shared = (jnp.where(wanted, values.T, 0) for values in moments)
        counterfactuals = jnp.where(predicted, units.outcome.T - gap, jnp.nan)
        df = jnp.where(wanted, fits.df, jnp.inf).min() if self.inference == "laplace" else None
        effect = effect_from_moments(
            observed,
            mean_over_units(shares, counterfactuals),
            roles.active,
            point_var=variance_of_sum(shares**2 * variance, correlation),
            cumulative_var=variance_of_sum(shared, correlation),
            level=self.level,
            df=df,
        )
        if len(wanted) == 1:
            return _Summary(effect, jax.tree.map(lambda leaf: leaf[None], effect.overall), counterfactuals)
        mean = divide(jnp.where(roles.counted, gap, 0).sum(axis=0), count, wanted)
        each = estimate.from_moments(mean, divide(own[-1], count**2, wanted), self.level, df)
        return _Summary(effect, estimate.masked(each, wanted), counterfactuals)

    def _from_draws(self, forecasts: _Forecasts, key: PRNGKeyArray) -> _Summary:
        units, fits, roles, predicted, shares, observed, correlation = forecasts
        (times, count), wanted = shares.shape, roles.counted.any(axis=0)
        draws = self.draws * (self.chains if self.inference == "nuts" else 1)
        shared_key, sigma_key, key = jax.random.split(key, 3)
        shared = jax.random.normal(shared_key, (times + fits.series.memory.shape[2] - 1, draws), shares.dtype)

        def add_unit(total: Array, item: tuple[Any, ...]) -> tuple[Array, tuple[Any, ...]]:
            unit, fit, share, counted, key = item
            normal_key, key = jax.random.split(key)
            normals = shared if count == 1 else correlated_normals(normal_key, shared, correlation)
            # As in the closed form, whose t distribution is one for all units, errors in sigma move together.
            key = key if self.inference == "nuts" else sigma_key
            gaps, sampled = self._draw_gaps(unit, fit, paths.split_normals(fit, normals), key)
            outcome, drawn = unit.outcome[:, None], unit.outcome[:, None] - gaps
            outcome, drawn = (jnp.exp(outcome), jnp.exp(drawn)) if self.log else (outcome, drawn)
            average = jnp.where(counted[:, None], outcome - drawn, 0).sum(axis=0) / counted.sum().astype(
                drawn.dtype
            )
            total += jnp.where(share[:, None] > 0, share[:, None] * drawn, 0)
            return total, (average, drawn.mean(axis=1), sampled)

        items = (units, fits, shares.T, roles.counted.T, jax.random.split(key, count))
        total, (averages, means, sampled) = scan_wanted(
            add_unit, jnp.zeros_like(shared[:times]), items, wanted
        )
        total = jnp.where((predicted | (shares == 0)).all(axis=1), total.T, jnp.nan)
        effect = effect_from_draws(observed, total, roles.active, level=self.level)
        each = estimate.masked(estimate.from_draws(jnp.where(wanted, averages.T, 0), self.level), wanted)
        summary = _Summary(effect, each, jnp.where(predicted, means.T, jnp.nan))
        if sampled is None:
            return summary
        params = {name: jnp.moveaxis(values, 0, 2) for name, values in sampled[0].items()}
        return summary._replace(posterior=params, diagnostics=diagnose(params, sampled[1].sum()))

    def _draw_gaps(
        self, unit: Unit, fit: UnitFit, normals: paths.Normals, key: PRNGKeyArray
    ) -> tuple[Array, Any]:
        """Draws of one unit's gaps and, under NUTS, its parameters' draws and the count of divergences."""
        if self.inference == "laplace":
            return paths.laplace_gaps(self.family, unit, fit, normals, key), None
        if self.inference != "nuts":
            return paths.plug_in_gaps(self.family, unit, fit, normals, self.inference == "bootstrap"), None
        priors = dict(zip(self.prior_names, self.priors, strict=True))
        draws, divergences = posterior.sample_posterior(
            self.family, fit, priors, key, draws=self.draws, warmup=self.warmup, chains=self.chains
        )
        gaps, params = paths.posterior_gaps(self.family, unit, fit, normals, draws)
        return gaps, (params, divergences)


class CausalArima(_Arima):
    """Forecast each treated unit from its pre-period, by regression on every covariate with ARIMA errors.

    Args:
        order: (p, d, q). Left out, it is searched for.
        seasonal: (P, D, Q, period).
        period: Instead, the season's length alone; its orders are then searched for.
        intercept: Whether there is one. Differencing absorbs it.
        drift: Add a linear trend. Left out, the search decides when the series is differenced once.
        differences: Fixes (d, D), which the search would test for.
        criterion: What the search minimises: "bic", "aic" or "aicc".
        max_order, max_terms: The search's limits on (p, q, P, Q), and on their sum.
        inference: "laplace" (intervals carry the parameters' uncertainty), "mle" (the paper's plug-in
            intervals), "bootstrap" (plug-in, with resampled residuals) or "nuts".
        log: Model the logarithm, and report effects on the original scale.
        draws: How many paths, where they are simulated.
        warmup, chains, priors: For "nuts". `priors` maps names of parameters to NumPyro distributions.
        level: The probability of the intervals.

    Example:
        >>> jc.CausalArima((0, 1, 0), inference="mle").fit(panel, key).order[0].tolist()
        [0, 1, 0]
    """

    _fits_shift = False


class RegArima(_Arima):
    """Fit the treatment as one more regressor, so that the effect is a level shift in proportion to the dose.

    Args:
        order, seasonal, period, intercept, drift, differences: As for `CausalArima`.
        criterion, max_order, max_terms, inference, log, draws, warmup, chains, priors, level: Likewise.

    Example:
        >>> round(float(jc.RegArima((0, 1, 0), inference="mle").fit(panel, key).params["shift"][0]))
        2
    """

    _fits_shift = True
