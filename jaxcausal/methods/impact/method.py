"""The method and its result."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcausal.core import estimate
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.method import Fit, Method, check_choice, check_count, check_level, season_length
from jaxcausal.core.panel import Panel
from jaxcausal.core.status import Status, fault, first_fault
from jaxcausal.core.types import Axes, Number
from jaxcausal.inference.diagnostics import Diagnostics, diagnose
from jaxcausal.inference.nuts import check_sizes
from jaxcausal.methods.impact.counterfactual import Draws, decompose, estimate_effect
from jaxcausal.methods.impact.gibbs import sample_chain
from jaxcausal.methods.impact.horseshoe import sample_horseshoe
from jaxcausal.methods.impact.priors import SdPrior, check_priors, make_priors
from jaxcausal.methods.impact.regression import spike_and_slab
from jaxcausal.methods.impact.series import Series, to_series
from jaxcausal.methods.impact.structure import Structure
from jaxcausal_kernels import loops
from jaxcausal_kernels.draws import noise
from jaxcausal_kernels.linalg.basics import safe_sqrt

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_DEFAULT_RUN = {"gibbs": (100, 1), "nuts": (500, 2)}  # Warm-up draws and chains.


class ImpactFit(Fit):
    """The result of `CausalImpact.fit`, on the scale of the data.

    The regressors are the covariates in sorted order and then every unit of the panel. One that is not used
    (a treated unit, a constant) has `inclusion` and coefficient 0. `components` maps "trend", "regression",
    and any "seasons" and "cycle_PERIOD" to what each adds to the counterfactual. `posterior` holds draws,
    each (chain, draw, ...), of the standard deviations, "coefficients" and "cumulative_effect"; `params`
    holds the means of the standard deviations.
    """

    inclusion: Float[Array, " regressor"]
    coefficients: Estimate
    components: dict[str, Float[Array, " time"]]
    posterior: dict[str, Float[Array, "chain draw ..."]]
    diagnostics: Diagnostics

    _axes: ClassVar[Axes] = {
        "inclusion": "regressor",
        "coefficients": "regressor",
        "components": "time",
        "posterior": "_ _ regressor",
    }


class CausalImpact(Method[ImpactFit]):
    """Forecast the mean of the treated units from a trend, seasons, the covariates and the control units.

    Args:
        draws: Draws kept from each chain.
        warmup: Draws discarded first; 100 for Gibbs and 500 for NUTS unless given.
        chains: 1 for Gibbs and 2 for NUTS unless given.
        inference: "gibbs", with a spike-and-slab regression, or "nuts", with a regularised horseshoe.
        trend: "level", "linear" or "stationary_slope".
        seasons, period: Either gives the number of seasons, such as 7 for days of the week.
        season_duration: How many times each season lasts.
        cycles: Periods of trigonometric seasons, which may be long or fractional.
        harmonics: The number of waves in each cycle, or one number for all; by default up to 3.
        dynamic_regression: Let the coefficients drift, and select none.
        gap: How many times just before treatment are neither fitted nor measured.
        prior_level_sd: A guess at the level's step, as a share of the outcome's pre-period s.d.
        prior_level_weight: How many observations that guess is worth. Use 0.1 if the level may wander.
        expected_model_size: How many regressors are expected to matter.
        priors: NumPyro distributions that replace the priors of the named parameters, in the same unit.
        level: The probability of the intervals.

    Example:
        >>> study = jc.analyze(table, jc.CausalImpact(draws=200), time="day", treated="store 0", start=32)
        >>> round(float(study.fit.effect.overall.value))
        2
    """

    draws: int = eqx.field(static=True)
    warmup: int = eqx.field(static=True)
    chains: int = eqx.field(static=True)
    inference: str = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)
    gap: Number
    prior_level_sd: Number
    prior_level_weight: Number
    expected_model_size: Number
    priors: dict[str, "Distribution"]
    level: Number

    def __init__(
        self,
        *,
        draws: int = 1000,
        warmup: int | None = None,
        chains: int | None = None,
        inference: str = "gibbs",
        trend: str = "level",
        seasons: int | None = None,
        season_duration: int = 1,
        cycles: float | Sequence[float] = (),
        harmonics: int | Sequence[int] | None = None,
        dynamic_regression: bool = False,
        gap: ArrayLike = 0,
        prior_level_sd: ArrayLike = 0.01,
        prior_level_weight: ArrayLike = 32.0,
        expected_model_size: ArrayLike = 3.0,
        priors: Mapping[str, "Distribution"] | None = None,
        level: ArrayLike = 0.95,
        period: int | None = None,
    ):
        seasons = season_length("seasons", seasons, period)
        self.inference = check_choice("inference", inference, tuple(_DEFAULT_RUN))
        usual_warmup, usual_chains = _DEFAULT_RUN[inference]
        self.draws, self.warmup, self.chains = check_sizes(
            draws, usual_warmup if warmup is None else warmup, usual_chains if chains is None else chains
        )
        self.structure = Structure.checked(
            trend, seasons, season_duration, cycles, harmonics, dynamic_regression
        )
        self.gap = gap if isinstance(gap, jax.Array) else check_count("gap", gap, 0)
        self.prior_level_sd = _check_positive("prior_level_sd", prior_level_sd)
        self.prior_level_weight = _check_positive("prior_level_weight", prior_level_weight)
        self.expected_model_size = _check_positive("expected_model_size", expected_model_size)
        self.priors = check_priors(priors, self.structure)
        self.level = check_level(level)

    def _fit(self, panel: Panel, key: PRNGKeyArray) -> ImpactFit:
        series, found = to_series(panel, self.gap)
        seeds = noise.seeds(key, self.chains + 1)
        draws, inclusion, divergences = self._sample(series, key, seeds[1:])
        effect, totals = estimate_effect(series, self.structure, draws, seeds[0], self.level)
        typical = jax.tree.map(lambda x: x.mean(axis=-1), (draws.params, draws.coefficients))
        components, last_mean, last_var = decompose(series, self.structure, *typical)

        posterior = {
            name: x * (1 if name == "slope_persistence" else series.scale) for name, x in draws.params.items()
        }
        means = {name: x.mean() for name, x in posterior.items()}
        posterior = jax.tree.map(self._by_chain, posterior | {"cumulative_effect": totals})
        diagnostics = diagnose(posterior, divergences)

        def in_data_units(values: Array) -> Array:
            return _with_every_unit(values * series.scale / series.regressor_scales, panel)

        if self.structure.dynamic:
            last = slice(len(last_mean) - len(series.usable), None)
            value, sd = (
                in_data_units(jnp.where(series.usable, x[last], 0)) for x in (last_mean, safe_sqrt(last_var))
            )
            coefficients = estimate.from_moments(value, sd**2, self.level)
            inclusion = series.usable.astype(value.dtype)
        else:
            static = in_data_units(draws.coefficients.T)
            posterior["coefficients"] = self._by_chain(static)
            coefficients = estimate.from_draws(static, self.level)

        positive = jnp.array([self.prior_level_sd, self.prior_level_weight, self.expected_model_size]) > 0
        valid = positive.all() & (self.gap >= 0)
        treated = panel.treated.any(axis=0)
        return ImpactFit(
            *first_fault(fault(Status.INVALID_SETTING, ~valid), found),
            params=means,
            effect=effect,
            unit_effects=estimate.masked(effect.overall, treated & (treated.sum() == 1)),
            inclusion=_with_every_unit(inclusion, panel),
            coefficients=coefficients,
            components=components,
            posterior=posterior,
            diagnostics=diagnostics,
        )

    def _by_chain(self, values: Float[Array, "draw *shape"]) -> Float[Array, "chain draw *shape"]:
        return values.reshape(self.chains, self.draws, *values.shape[1:])

    def _sample(self, series: Series, key: PRNGKeyArray, seeds: Array) -> tuple[Draws, Array, ArrayLike]:
        """The draws of one chain after another, each regressor's inclusion, and the count of divergences."""
        level_prior = SdPrior(self.prior_level_sd, self.prior_level_weight)
        priors = make_priors(self.structure, level_prior, series.usable.any(), self.priors)
        if self.inference == "nuts":
            sizes = {"draws": self.draws, "warmup": self.warmup, "chains": self.chains}
            return sample_horseshoe(series, self.structure, priors, self.expected_model_size, key, **sizes)
        count = self.structure.static_regressors(series)
        regression = spike_and_slab(series, count, self.expected_model_size)
        chain = partial(sample_chain, series, self.structure, priors, regression, self.draws, self.warmup)
        draws = loops.join_blocks(loops.map_in_lanes(chain, seeds))
        return draws, (draws.coefficients != 0).mean(axis=-1, dtype=series.outcome.dtype), 0


def _with_every_unit(values: Float[Array, "*draw regressor"], panel: Panel) -> Array:
    """A lone unit is never among the sampler's regressors, but has its place in the results."""
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, int(panel.outcome.shape[1] == 1))])


def _check_positive(name: str, value: Any) -> Any:
    if isinstance(value, jax.Array):
        return value
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" or not 0 < value < np.inf:
        raise ValueError(f"{name} must be a positive number, got {value!r}.")
    return float(value)
