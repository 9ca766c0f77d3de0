"""A dynamic factor model, by maximum likelihood."""

import math
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcausal.core.estimate import Estimate, from_moments
from jaxcausal.core.method import check_count
from jaxcausal.core.status import Status, fault, first_fault
from jaxcausal.core.types import Number
from jaxcausal.inference.factors.model import factor_space, normalised
from jaxcausal.inference.factors.starts import starting_space
from jaxcausal.inference.mle import search
from jaxcausal.inference.nuts import StateSpaceSamples, fit_nuts
from jaxcausal.inference.parameters import Params, as_floats
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import precise
from jaxcausal_kernels.statespace.forecasting import forecast
from jaxcausal_kernels.statespace.likelihood import likelihood_parts
from jaxcausal_kernels.statespace.model import StateSpace
from jaxcausal_kernels.statespace.smoothing import kalman_smoother
from jaxcausal_kernels.statespace.steps import prepare

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class FactorFit(eqx.Module):
    """The result of `fit_factors`. For a batch of fits, call its methods under `jax.vmap`.

    Attributes:
        params: "mean" and "error_sd" (series,), "loadings" (series, factor), "transition" (lag, factor,
            factor) and any "error_ar" (series,). The factors' shocks are standard normal,
            and series `i` loads on the first `i + 1` factors only, the last of them positively.
        factors: Given all the data, (time, factor).
        signal: The mean plus the factors' part, (time, series), in the gaps too.
        log_likelihood, aic, bic: Of the model. BIC counts the times.
        status, evaluations: As for `maximize`.
        culprit: The series at fault, or -1.

    Example:
        >>> common.factors.value.shape, common.params["loadings"].shape
        ((40, 1), (6, 1))
    """

    params: Params
    factors: Estimate
    signal: Estimate
    log_likelihood: Float[Array, ""]
    aic: Float[Array, ""]
    bic: Float[Array, ""]
    status: Int[Array, ""]
    culprit: Int[Array, ""]
    evaluations: Int[Array, ""]
    _observations: Float[Array, "time series"]
    _level: Float[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the data could be fitted, and the search converged."""
        return self.status == int(Status.OK)

    def build(self, params: Mapping[str, Array]) -> StateSpace:
        """The model at other parameters, as `fit_nuts` and `fit_mle` take it.

        Args:
            params: Any of them. The rest keep their values. Loadings above the diagonal are not read.

        Returns:
            The model. Its first states are the factors.

        Example:
            >>> common.build({}).design.shape
            (6, 1)
        """
        if unknown := set(params) - set(self.params):
            raise ValueError(f"The parameters are {sorted(self.params)}, and not {sorted(unknown)}.")
        chosen = self.params | dict(params)
        return factor_space(chosen | {"loadings": jnp.tril(chosen["loadings"])})

    def forecast(self, steps: int) -> Estimate:
        """Forecast the observations, taking the parameters as known.

        Args:
            steps: How many times ahead.

        Returns:
            An estimate for each step and series.

        Example:
            >>> common.forecast(3).value.shape
            (3, 6)
        """
        return _forecast(self, check_count("steps", steps))

    def sample(
        self, key: PRNGKeyArray, priors: Mapping[str, "Distribution"] | None = None, **options: Any
    ) -> StateSpaceSamples:
        """Sample the parameters with `fit_nuts`, starting from the fit.

        Args:
            key: Fixes all random draws.
            priors: For any of them. By default "transition" is standard normal and "error_ar" uniform. The
                rest are normal or half normal, with five times each series' standard deviation.
            options: Those of `fit_nuts`.

        Returns:
            The draws and their diagnostics.

        Example:
            >>> jax.eval_shape(lambda: common.sample(key, draws=50)).posterior["loadings"].shape
            (4, 50, 6, 1)
        """
        from numpyro.distributions import HalfNormal, Normal, Uniform

        data = self._observations
        spread, error = jnp.nanstd(data, axis=0), len(data) ** -0.5
        weak = {
            "mean": (Normal(jnp.nanmean(data, axis=0), 5 * spread), error * spread),
            "loadings": (
                Normal(0, 5 * spread[:, None]),
                error * self.params["error_sd"][:, None] + error * spread[:, None] / 10,
            ),
            "error_sd": (HalfNormal(5 * spread), error * spread / 2),
            "transition": (Normal(0, 1), error),
            "error_ar": (Uniform(-1, 1), error),
        }
        chosen, scale = ({name: weak[name][i] for name in self.params} for i in (0, 1))
        options.setdefault("scale", scale)
        return fit_nuts(self.build, self.params, data, chosen | dict(priors or {}), key, **options)


def fit_factors(
    observations: ArrayLike,
    factors: int = 1,
    *,
    order: int = 1,
    error_order: int = 0,
    level: ArrayLike = 0.95,
) -> FactorFit:
    """Fit series that share stationary factors, by maximum likelihood from principal components and EM.

        y[t] = mean + loadings @ f[t] + error[t]
        f[t] = transition[0] @ f[t - 1] + ... + standard normal shocks

    Args:
        observations: An array (time, series), in which NaN is missing. Difference series that trend.
        factors: How many.
        order: The lags of their vector autoregression.
        error_order: 0 for independent errors, or 1 for an AR(1) in each series.
        level: Of the intervals.

    Returns:
        The fit.

    Example:
        >>> common = jc.inference.fit_factors(panel.outcome[:, 1:7], factors=1)
        >>> bool(common.ok)
        True
    """
    data = as_floats(observations)
    sizes = (
        check_count("factors", factors),
        check_count("order", order),
        check_count("error_order", error_order, 0),
    )
    if data.ndim != 2 or data.shape[1] <= factors or len(data) <= (order + 1) * factors + order:
        raise ValueError(
            f"observations must have shape (time, series), with more than {factors} series and "
            f"{(order + 1) * factors + order} times for so many factors; got {data.shape}."
        )
    if error_order > 1:
        raise ValueError(f"error_order must be 0 or 1, got {error_order}.")
    return _fit(data, level, *sizes)


@partial(loops.program, static_argnums=(2, 3, 4))
@precise
def _fit(
    data: Float[Array, "time series"], level: Number, factors: int, order: int, error_order: int
) -> FactorFit:
    times, seen, level = len(data), ~jnp.isnan(data), jnp.asarray(level, data.dtype)
    space = starting_space(lax.stop_gradient(data), factors, order, error_order)
    optimum = search(
        lambda params: jnp.add(*likelihood_parts(prepare(factor_space(params), data))),
        space,
        standard_errors=False,
        max_evaluations=1000,
        tolerance=1e-6,
        rescale=False,
    )
    params, value = normalised(optimum.params), optimum.log_likelihood
    smoothed, loadings = kalman_smoother(factor_space(params), data), params["loadings"]
    mean, cov = smoothed.mean[:, :factors], smoothed.cov[:, :factors, :factors]
    count = sum(x.size for x in params.values()) - factors * (factors - 1) // 2
    found = first_fault(
        fault(Status.INFINITE_VALUE, jnp.isinf(data).any(axis=0)),
        fault(Status.ALL_MISSING, ~seen.any(axis=0)),
        fault(Status.SHORT_PRE_PERIOD, seen.sum(axis=0) <= factors + 1),
        fault(Status.CONSTANT_OUTCOME, jnp.nanmax(data, axis=0) == jnp.nanmin(data, axis=0)),
    )
    return FactorFit(
        params,
        from_moments(mean, jnp.diagonal(cov, axis1=1, axis2=2), level),
        from_moments(
            params["mean"] + mean @ loadings.T, jnp.einsum("sa,tab,sb->ts", loadings, cov, loadings), level
        ),
        value,
        2 * count - 2 * value,
        math.log(times) * count - 2 * value,
        jnp.where(found.status == Status.OK, optimum.status, found.status),
        found.culprit,
        optimum.evaluations,
        data,
        level,
    )


@partial(loops.program, static_argnums=1)
def _forecast(fit: FactorFit, steps: int) -> Estimate:
    ahead = forecast(fit.build({}), fit._observations, steps)
    return from_moments(ahead.mean, jnp.diagonal(ahead.cov, axis1=1, axis2=2), fit._level)
