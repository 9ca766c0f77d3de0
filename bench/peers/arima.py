"""statsforecast's side of the ARIMA benchmarks. It imports no JAX, so that worker processes start quickly.

Its `ARIMA` class spends most of a fit chasing a tolerance that finite differences cannot reach. Its function
`Arima`, with a looser one and well-scaled columns, finds the same maximum in a fifth of the time.
"""

import warnings

import numpy as np
from statsforecast.arima import Arima, forecast_arima
from statsforecast.models import AutoARIMA

PERIOD = 7
_TOLERANCE = 1e-4


def _scaled(outcome, covariates, start):
    """Columns that give every parameter a curvature near one, and the outcome's new unit."""
    unit, centred = 3 * outcome[:start].std(), covariates - covariates[:start].mean(axis=0)
    basis = np.linalg.inv(np.linalg.qr(centred[:start], mode="r")) * start**0.5
    return (outcome - outcome[:start].mean()) / unit, centred @ basis, unit


def _scores(model, count, unit):
    return model["loglik"] - count * np.log(unit), model["bic"] + 2 * count * np.log(unit)


def fit(task):
    """The log-likelihood, BIC and average effect of one fit. A forecast comes with its interval."""
    outcome, covariates, start, (p, q, seasonal_p, seasonal_q), forecast = task
    outcome, covariates, unit = _scaled(outcome, covariates, start)
    # With a coefficient fixed, here an idle column's, it skips an SVD that costs the square of the length.
    covariates = np.pad(covariates, ((0, 0), (0, 1)))
    fixed = np.append(np.full(p + q + seasonal_p + seasonal_q + covariates.shape[1], np.nan), 0)
    options = {"method": "CSS-ML", "tol": _TOLERANCE, "fixed": fixed}
    seasonal = {"order": (seasonal_p, 0, seasonal_q), "period": PERIOD}
    with warnings.catch_warnings(action="ignore"):
        try:
            model = Arima(outcome[:start], (p, 0, q), seasonal, covariates[:start], **options)
        except (ValueError, RuntimeError):  # Its own search also passes over a candidate that fails.
            return np.nan, np.nan, np.nan
        effect = np.nan
        if forecast:
            ahead = forecast_arima(model, len(outcome) - start, level=[95], xreg=covariates[start:])
            effect = unit * np.mean(outcome[start:] - ahead["mean"])
    return *_scores(model, start, unit), effect


def search_stepwise(task):
    """Its quickest search, which ranks some of the orders by an approximate likelihood."""
    outcome, covariates, start = task
    outcome, covariates, unit = _scaled(outcome, covariates, start)
    outcome += 10  # Or it would drop the intercept, which centring has already estimated.
    model = AutoARIMA(d=0, D=0, ic="bic", season_length=PERIOD, approximation=True)
    with warnings.catch_warnings(action="ignore"):
        model.fit(outcome[:start], covariates[:start])
        model.predict(len(outcome) - start, covariates[start:], level=[95])
    return _scores(model.model_, start, unit)
