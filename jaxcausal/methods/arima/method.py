"""The two ARIMA methods and their options."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from jaxcausal.method import Method, check_choice, check_level
from jaxcausal.methods.arima.orders import Family, model_family
from jaxcausal.methods.arima.result import ArimaFit
from jaxcausal.panel import Panel


class _Arima(Method[ArimaFit]):
    family: Family = eqx.field(static=True)
    inference: str = eqx.field(static=True)
    log: bool = eqx.field(static=True)
    draws: int = eqx.field(static=True)
    warmup: int = eqx.field(static=True)
    chains: int = eqx.field(static=True)
    priors: dict[str, Any]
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
        priors: Mapping[str, Any] | None = None,
        level: float = 0.95,
    ):
        self.family = model_family(
            order, seasonal, period, intercept, drift, differences, criterion, max_order, max_terms
        )
        self.inference = check_choice("inference", inference, ("laplace", "mle", "bootstrap", "nuts"))
        self.log = bool(log)
        self.draws, self.warmup, self.chains = draws, warmup, chains
        self.priors = dict(priors or {})
        self.level = check_level(level)

    def _fit(self, panel: Panel, key: PRNGKeyArray) -> ArimaFit:
        raise NotImplementedError


class CausalArima(_Arima):
    """Forecast each treated unit from its pre-period by regression on every covariate with ARIMA errors."""

    _fits_shift = False


class RegArima(_Arima):
    """Fit the treatment as one more regressor, so the effect is a level shift."""

    _fits_shift = True
