"""The method, and its fit from start to finish."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxcausal.core.method import replaced
from jaxcausal.core.padding import real_units
from jaxcausal.core.panel import Panel, covariate_names
from jaxcausal.core.status import Fault, Status, fault, first_fault
from jaxcausal.methods.transfer import covariates, uncertainty
from jaxcausal.methods.transfer.blocks import coefficients
from jaxcausal.methods.transfer.contrast import build_contrast
from jaxcausal.methods.transfer.design import Design, build_design
from jaxcausal.methods.transfer.estimation import Estimation, estimate
from jaxcausal.methods.transfer.faults import design_fault
from jaxcausal.methods.transfer.fit import TransferFit
from jaxcausal.methods.transfer.likelihood import Likelihood, build_likelihood
from jaxcausal.methods.transfer.options import Options
from jaxcausal.methods.transfer.posterior import DynamicPosterior, new_seed
from jaxcausal.methods.transfer.settings import PRE_OUTCOME, PROPENSITY, Model, expand_factors
from jaxcausal.methods.transfer.start import centre, residuals
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, precise


class CausalTransfer(Options):
    """Causal Transfer (Li and Bühlmann 2022).

        outcome = baseline covariates @ b[t] + dose * effect covariates @ m[t] + noise

    Both sides get an intercept. `b` is a random walk, and each entry of `m` an autoregression.

    Args:
        baseline, effect: Names of covariates. "name" also stands for all indicators "name=level".
        estimand: "ate", "att", "sate" or "sarte".
        inference: "laplace" and "nuts" carry the parameters' uncertainty, and "mle" does not. "bootstrap"
            adds to "laplace" what resampling clusters shows beyond independent noise.
        robust: Down-weight outliers.
        weights: The covariate that holds each observation's relative precision.
        pre_period: Add to the baseline "pre_outcome", a unit's mean over this many times before treatment.
        propensity: Add to both sides "propensity", the score estimated from these covariates.
        baseline_trend, effect_trend: "walk", "drift" or "linear" (a local linear trend).
        baseline_seasons, effect_seasons: The length of a cycle in that side's intercept.
        period: Another name for `baseline_seasons`.
        unit_states: Give each unit its own baseline coefficients and noise.
        max_treated: With `unit_states` under `jit` or `vmap`, a bound on the treated units, to save work.
        clusters: For the bootstrap, the covariate that labels units' clusters. By default each is its own.
        link: "identity", "log" or "logit": the regression is for this function of the expected outcome.
        noise_df: Degrees of freedom of Student t noise.
        filter: "kalman", "unscented" or "particle". By default the simplest that suits the model.
        starts: How many starts the optimiser gets.
        draws, warmup, chains, particles, priors: For whatever is sampled. `priors` maps names of parameters
            to NumPyro distributions in the data's units.
        level: The probability of the intervals.

    Example:
        >>> method = jc.CausalTransfer(inference="mle")
        >>> jc.analyze(table, method, time="day", treated="store 0", start=32).fit.effect_terms
        ('intercept',)
    """

    def fit(self, panel: Panel, key: PRNGKeyArray) -> TransferFit:
        known = isinstance(panel, Panel) and not isinstance(panel.treatment, jax.core.Tracer)
        if not (self.unit_states and self.max_treated is None and known):
            return super().fit(panel, key)
        # Rounding up lets panels with about as many treated units share compiled code.
        treated = int((np.asarray(panel.treatment) != 0).any(axis=0).sum())
        return replaced(self, max_treated=1 if treated <= 1 else -(-treated // 4) * 4).fit(panel, key)

    def likelihood(self, panel: Panel) -> Likelihood:
        """The log-likelihood of the linear Gaussian model.

        Args:
            panel: The data.

        Returns:
            A function of parameters like `fit.params`. It is a pytree that holds the reduced data, so a
            call's cost does not grow with the units.

        Example:
            >>> likelihood = jc.CausalTransfer().likelihood(panel)
            >>> bool(jnp.isfinite(jax.jit(lambda params: likelihood(params))(trial.fit.params)))
            True
        """
        if self.link != "identity" or self.noise_df is not None or self.robust:
            raise ValueError("likelihood is for the linear Gaussian model: no link, noise_df or robust.")
        return _likelihood(self, panel)

    def _covariates_used(self, panel: Panel) -> Sequence[str]:
        derived, model = self._derive(panel)
        named = [name for name in (self.weights, self.clusters) if name]
        return (*model.baseline, *model.effect, *expand_factors(self.propensity, derived), *named)

    def _derive(self, panel: Panel) -> tuple[Panel, Model]:
        """The panel with the covariates that are built from it, and the regression on them."""
        baseline, effect = list(self.baseline), list(self.effect)

        def add(name: str, value: Array, *sides: list[str]) -> Panel:
            if name in panel.covariates:
                raise ValueError(f"The method builds the covariate {name!r} itself. Rename the panel's own.")
            for side in sides:
                side += [] if name in side else [name]
            return Panel(panel.outcome, panel.treatment, panel.covariates | {name: value})

        if self.pre_period is not None:
            panel = add(PRE_OUTCOME, covariates.pre_outcome(panel, self.pre_period), baseline)
        if self.propensity:
            score = covariates.propensity_score(panel, expand_factors(self.propensity, panel))
            panel = add(PROPENSITY, score[None], baseline, effect)
        expand_factors([name for name in (self.weights, self.clusters) if name], panel)
        if self.weights is not None and self.weights not in panel.covariates:
            raise ValueError(f"weights must name a covariate of numbers, but {self.weights!r} is a factor.")
        units = panel.outcome.shape[1]
        return panel, Model(
            baseline=expand_factors(baseline, panel),
            effect=expand_factors(effect, panel),
            weights=self.weights,
            link=self.link,
            pre_period=self.pre_period,
            baseline_trend=self.baseline_trend,
            effect_trend=self.effect_trend,
            baseline_seasons=self.baseline_seasons,
            effect_seasons=self.effect_seasons,
            joint_units=min(self.max_treated or units, units) if self.unit_states else None,
        )

    def _fit(self, panel: Panel, key: PRNGKeyArray) -> TransferFit:
        given = covariate_names(panel)
        panel, model = self._derive(panel)
        design, dtype = build_design(model, panel), panel.outcome.dtype
        search_key, sample_key, seed_key = jax.random.split(key, 3)
        found = estimate(self, model, design, search_key)
        points, samples = uncertainty.parameter_sets(self, found, sample_key)
        params = found.optimum.params
        if samples is not None:
            params = jax.tree.map(lambda x: x.mean((0, 1)), samples.posterior)
        params = params | {"noise_sd": found.likelihood.noise_sd(params)}
        noise_df = None if self.noise_df is None else jnp.asarray(self.noise_df, dtype)
        regression = DynamicPosterior(
            model=model,
            panel=panel,
            key_data=new_seed(seed_key),
            level=jnp.asarray(self.level, dtype),
            estimand=self.estimand,
            draws=self.draws,
            params=params,
            points=points,
            working=None if found.weights is None else tuple(found.working),  # type: ignore[arg-type]
            weights=found.weights,
            clusters=uncertainty.cluster_labels(panel, self.clusters)
            if self.inference == "bootstrap"
            else None,
            noise_df=noise_df,
            filter=self.filter,
            particles=self.particles,
        )
        effect, unit_effects = regression.summarise(
            design, build_contrast(design, self.estimand), found.likelihood
        )
        status = first_fault(
            fault(Status.INVALID_SETTING, False if noise_df is None else ~(noise_df > 0)),
            self._propensity_fault(panel, given),
            design_fault(model, panel, design, given),
            fault(Status.PERFECT_FIT, found.start.exact),
            Fault(found.optimum.status, jnp.int32(-1)),
        )
        paths = found.likelihood.smoothed(params)
        score = panel.covariates[PROPENSITY][0] if self.propensity else None
        reweighted = found.weights is not None and (self.robust or noise_df is not None)
        return TransferFit(
            *status,
            params,
            effect,
            unit_effects,
            regression,
            log_likelihood=found.optimum.log_likelihood,
            coefficients=_coefficients(found.likelihood, design, paths),
            residual_autocorrelation=_autocorrelation(found, design, paths),
            weights=jnp.where(design.used, found.weights, jnp.nan) if reweighted else None,  # type: ignore[arg-type]
            propensity=score,
            overlap=None if score is None else covariates.overlap(score, real_units(panel)),
            posterior=None if samples is None else samples.posterior,
            diagnostics=None if samples is None else samples.diagnostics,
        )

    def _propensity_fault(self, panel: Panel, given: tuple[str, ...]) -> Fault:
        names = expand_factors(self.propensity, panel)
        early = covariates.before_treatment(panel).at[0].set(True)[:, None]

        def is_unknown(name: str) -> Array:
            return ((jnp.isnan(panel.covariates[name]) | ~early).all(axis=0) & real_units(panel)).any()

        unknown = [name in names and is_unknown(name) for name in given]
        return fault(Status.MISSING_COVARIATE, jnp.array(unknown, bool))


@loops.program
@precise
def _likelihood(method: CausalTransfer, panel: Panel) -> Likelihood:
    panel, model = method._derive(panel)
    design = build_design(model, panel)
    return centre(build_likelihood(model, design, design.working), design, design.working)[0]


def _coefficients(likelihood: Likelihood, design: Design, paths: tuple) -> dict[str, Array]:
    baseline, effect = coefficients(likelihood.blocks, paths)
    baseline = baseline[:, : len(design.baseline_unit)] * design.baseline_unit[:, None]
    baseline = baseline.at[:, 0].add(design.centre)
    return {
        "baseline": baseline[..., 0] if likelihood.blocks[0].units is None else baseline,
        "effect": effect[:, : len(design.effect_unit)] * design.effect_unit,
    }


def _autocorrelation(found: Estimation, design: Design, paths: tuple) -> Array:
    errors = residuals(found.likelihood, design, found.working.values, paths)
    errors = jax.lax.stop_gradient(errors * jnp.sqrt(found.working.precision))
    squares = (errors**2).sum()
    return divide((errors[1:] * errors[:-1]).sum(), squares, squares > 0)
