"""statsforecast's side of the ARIMA benchmarks. It imports no JAX, so that worker processes start quickly."""

import warnings

from statsforecast.models import ARIMA


def fit(task):
    """The log-likelihood and BIC of one fit, with the forecast and its interval that an effect needs."""
    outcome, covariates, start, (p, q, seasonal_p, seasonal_q), forecast = task
    model = ARIMA(order=(p, 0, q), seasonal_order=(seasonal_p, 0, seasonal_q), season_length=7)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            model.fit(outcome[:start], covariates[:start])
        except (ValueError, RuntimeError):  # Its own search also passes over a candidate that fails.
            return float("nan"), float("nan")
        if forecast:
            model.predict(len(outcome) - start, covariates[start:], level=[95])
    return model.model_["loglik"], model.model_["bic"]
