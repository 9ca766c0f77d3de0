"""The method and its result."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcausal.estimate import Estimate
from jaxcausal.inference.diagnostics import Diagnostics
from jaxcausal.inference.nuts import check_sizes
from jaxcausal.method import Fit, Method, check_choice, check_level
from jaxcausal.methods.impact.structure import Structure
from jaxcausal.panel import Panel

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


class CausalImpact(Method[ImpactFit]):
    """Forecast the mean of the treated units from a trend, seasons, the covariates and the control units.

    Args:
        draws: Draws kept from each chain.
        warmup: Draws discarded first; 100 for Gibbs and 500 for NUTS unless given.
        chains: 1 for Gibbs and 2 for NUTS unless given.
        inference: "gibbs", with a spike-and-slab regression, or "nuts", with a regularised horseshoe.
        trend: "level", "linear" or "stationary_slope".
        seasons: The number of seasons, such as 7 for days of the week.
        season_duration: How many times each season lasts.
        cycles: Periods of trigonometric seasons, which may be long or fractional.
        harmonics: The number of waves in each cycle, or one number for all; by default up to 3.
        dynamic_regression: Let the coefficients drift, and select none.
        gap: How many times just before treatment are neither fitted nor measured.
        prior_level_sd: A firm guess at the level's step, as a share of the outcome's pre-period s.d.
        expected_model_size: How many regressors are expected to matter.
        priors: NumPyro distributions that replace the priors of the named parameters, in the same unit.
        level: The probability of the intervals.
    """

    draws: int = eqx.field(static=True)
    warmup: int = eqx.field(static=True)
    chains: int = eqx.field(static=True)
    inference: str = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)
    gap: Any
    prior_level_sd: Any
    expected_model_size: Any
    priors: dict[str, Any]
    level: Any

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
        expected_model_size: ArrayLike = 3.0,
        priors: Mapping[str, Any] | None = None,
        level: ArrayLike = 0.95,
    ):
        self.inference = check_choice("inference", inference, tuple(_DEFAULT_RUN))
        usual_warmup, usual_chains = _DEFAULT_RUN[inference]
        self.draws, self.warmup, self.chains = check_sizes(
            draws, usual_warmup if warmup is None else warmup, usual_chains if chains is None else chains
        )
        self.structure = Structure.checked(
            trend, seasons, season_duration, cycles, harmonics, dynamic_regression
        )
        self.gap = gap
        self.prior_level_sd = prior_level_sd
        self.expected_model_size = expected_model_size
        self.priors = dict(priors or {})
        self.level = check_level(level)

    def _fit(self, panel: Panel, key: PRNGKeyArray) -> ImpactFit:
        raise NotImplementedError
