"""What an ARIMA fit holds, and the checks of its residuals."""

from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy import special
from jaxtyping import Array, Bool, Float, Int

from jaxcausal.core.method import Fit, check_count
from jaxcausal.core.types import Axes
from jaxcausal.inference.diagnostics import Diagnostics
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide


class Candidates(eqx.Module):
    """The models that the order search compared. One that was not tried, or failed, has NaN scores."""

    order: Int[Array, "unit candidate 3"]
    seasonal: Int[Array, "unit candidate 4"]
    drift: Bool[Array, "unit candidate"]
    log_likelihood: Float[Array, "unit candidate"]
    aic: Float[Array, "unit candidate"]
    aicc: Float[Array, "unit candidate"]
    bic: Float[Array, "unit candidate"]


class ResidualChecks(eqx.Module):
    """Whether each unit's residuals look like Gaussian white noise.

    Row `k` of `acf`, `ljung_box` and `p_value` is lag `k + 1`; the test covers all lags up to that one, and
    its p-value is NaN until there are more lags than ARMA coefficients. Plot `sorted_residuals` against
    `normal_quantiles`; both end in NaN where there are fewer residuals than times.
    """

    acf: Float[Array, "lag unit"]
    ljung_box: Float[Array, "lag unit"]
    p_value: Float[Array, "lag unit"]
    sorted_residuals: Float[Array, "time unit"]
    normal_quantiles: Float[Array, "time unit"]


class ArimaFit(Fit):
    """The fit of `CausalArima` or `RegArima`. Each treated unit has its own model; the others hold NaN.

    `params` and `standard_errors` have a first axis of units. Their keys are "ar", "ma", "seasonal_ar" and
    "seasonal_ma" (unit, lag), "coefficients" (unit, covariate; in sorted order), "intercept", "drift",
    "sigma" and, for `RegArima`, "shift" (unit,). A term that the model lacks is 0, with standard error 0.

    `order` is (p, d, q) and `seasonal` is (P, D, Q, period). `log_likelihood` and the criteria are totals
    over the treated units. `residuals` are the standardised one-step errors of the fitted times.
    `candidates` is None unless an order was searched for. `posterior`, with the keys of `params` and axes
    (chain, draw, unit, ...), and `diagnostics` are None unless `inference="nuts"`.
    """

    standard_errors: dict[str, Array]
    order: Int[Array, "unit 3"]
    seasonal: Int[Array, "unit 4"]
    log_likelihood: Float[Array, ""]
    aic: Float[Array, ""]
    aicc: Float[Array, ""]
    bic: Float[Array, ""]
    counterfactuals: Float[Array, "time unit"]
    residuals: Float[Array, "time unit"]
    candidates: Candidates | None
    posterior: dict[str, Array] | None
    diagnostics: Diagnostics | None
    _free_gaps: Float[Array, " time"] | None = None

    _axes: ClassVar[Axes] = {
        **dict.fromkeys(["params", "standard_errors", "order", "seasonal", "candidates"], "unit"),
        "counterfactuals": "time unit",
        "residuals": "time unit",
        "_free_gaps": "time",
    }

    def residual_checks(self, lags: int = 24) -> ResidualChecks:
        """Autocorrelations, Ljung-Box tests and normal quantiles. For a batch of fits use `jax.vmap`."""
        if self.residuals.ndim != 2:
            raise ValueError("residual_checks takes one fit. For a batch use jax.vmap.")
        terms = self.order[:, 0] + self.order[:, 2] + self.seasonal[:, 0] + self.seasonal[:, 2]
        return _check_residuals(self.residuals, terms, check_count("lags", lags))


@partial(loops.program, static_argnums=2)
def _check_residuals(
    residuals: Float[Array, "time unit"], terms: Int[Array, " unit"], lags: int
) -> ResidualChecks:
    times, dtype = len(residuals), residuals.dtype
    seen = ~jnp.isnan(residuals)
    count = seen.sum(axis=0).astype(dtype)
    centred = jnp.where(seen, residuals - jnp.nanmean(residuals, axis=0), 0)
    both = jnp.stack([centred, seen.astype(dtype)], axis=1)
    padded = jnp.pad(both, ((0, lags), (0, 0), (0, 0)))
    lag = jnp.arange(1, lags + 1)
    sums = jax.lax.map(lambda k: (both * jax.lax.dynamic_slice_in_dim(padded, k, times)).sum(axis=0), lag)
    acf, pairs = sums[:, 0] / jnp.square(centred).sum(axis=0), sums[:, 1]
    # With gaps, the number of pairs at a lag takes the place of n - lag.
    statistic = count * (count + 2) * jnp.cumsum(divide(acf**2, pairs, pairs > 0), axis=0)
    df = (jnp.cumsum(pairs > 0, axis=0) - terms).astype(dtype)
    p_value = jnp.where(df > 0, special.gammaincc(jnp.maximum(df, 1) / 2, statistic / 2), jnp.nan)
    rank = jnp.arange(times, dtype=dtype)[:, None] + 0.5
    quantiles = jnp.where(rank < count, special.ndtri(rank / count), jnp.nan)
    return ResidualChecks(acf, statistic, p_value, jnp.sort(residuals, axis=0), quantiles)
