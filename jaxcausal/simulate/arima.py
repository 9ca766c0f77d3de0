"""The simulation of Menchetti, Cipollini and Mealli (2021, section 4.1)."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxcausal.core.method import check_count
from jaxcausal.core.panel import Panel
from jaxcausal.simulate.simulation import Simulation
from jaxcausal_kernels.structured import arma

# The irregular effect as (days since the start, share of the untreated outcome). The paper gives its shape
# in words and a figure: 10% at once, a steady rise to 40%, a decline, and a second rise near the end.
_IRREGULAR = ((0, 0.10), (65, 0.40), (150, 0.05), (183, 0.25))


def causal_arima(
    key: PRNGKeyArray,
    *,
    shift: ArrayLike = 0.1,
    irregular: ArrayLike = False,
    times: int = 1095,
    start: ArrayLike = 911,
    intercept: ArrayLike = 200.0,
    noise: ArrayLike = 5.0,
    ar: ArrayLike = 0.7,
    ma: ArrayLike = 0.6,
    seasonal_ar: ArrayLike = 0.6,
    seasonal_ma: ArrayLike = 0.5,
    period: int = 7,
) -> Simulation:
    """One daily series: a regression on "x1" and "x2" with stationary ARIMA(1,0,1)(1,0,1) errors.

    Args:
        key: Fixes all random draws.
        shift: The share of its untreated value by which the outcome rises. The paper tries 0.01, 0.1, 0.25,
            0.5 and 1.
        irregular: Use instead a share that rises and falls.
        times, start: The series' length, and the index of its first treated time.
        intercept: The paper prints none, but its percentage errors imply one near 200.
        noise: The innovations' standard deviation.
        ar, ma, seasonal_ar, seasonal_ma, period: The errors' process.

    Returns:
        The simulation. `truth` holds the "counterfactual" and the "coefficients".

    Example:
        >>> jax.jit(jc.simulate.causal_arima)(key).panel.outcome.shape
        (1095, 1)
    """
    times, period = check_count("times", times, 2), check_count("period", period, 2)
    first, second, shocks = jax.random.normal(key, (3, times))
    time = jnp.arange(1, times + 1, dtype=shocks.dtype)
    x1, x2 = 0.01 * time + 0.02 * first, jnp.sin(0.01 * time) + 0.5 * second

    def polynomial(regular: ArrayLike, seasonal: ArrayLike) -> jax.Array:
        left, right = (jnp.array([1, value], time.dtype) for value in (regular, seasonal))
        return arma.multiply(left, right, period)

    lags = polynomial(jnp.negative(ar), jnp.negative(seasonal_ar))
    process = arma.Process(arma.resize(-lags[1:], len(lags)), polynomial(ma, seasonal_ma))
    gains = arma.stationary_gains(process.ar, arma.stationary_column(process), times)
    errors = arma.forecast_errors(process.ar, gains, jnp.ones(times, bool), shocks[:, None])[:, 0]
    coefficients = jnp.array([0.7, 2.0], time.dtype)
    untreated = intercept + coefficients[0] * x1 + coefficients[1] * x2 + noise * errors

    elapsed = time - 1 - start
    share = jnp.where(irregular, jnp.interp(elapsed, *jnp.array(_IRREGULAR, time.dtype).T), shift)
    effect = jnp.where(elapsed >= 0, share * untreated, 0)
    panel = Panel(
        (untreated + effect)[:, None], (elapsed >= 0)[:, None], {"x1": x1[:, None], "x2": x2[:, None]}
    )
    return Simulation(panel, effect, {"counterfactual": untreated, "coefficients": coefficients})
