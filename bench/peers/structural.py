"""statsmodels and ssfortran on structural and factor models. Each function times its own loop over series."""

import time
import warnings

import numpy as np
from statsmodels.tsa.api import DynamicFactor, DynamicFactorMQ, UnobservedComponents


def _timed(function, items):
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    found = [function(item) for item in items]
    return time.perf_counter() - start, np.array(found)


def _models(series, options):
    return [UnobservedComponents(y, **options, use_exact_diffuse=True) for y in series]


def likelihoods(series, options, sds):
    models = _models(series, options)
    models[0].loglike(np.square(sds))
    return _timed(lambda model: [model.loglike(np.square(sds))], models)


def fits(series, options):
    """The standard deviations found."""
    return _timed(lambda model: model.fit(disp=False).params ** 0.5, _models(series, options))


def weekly_fit_many(series):
    import ssfortran as ss

    models = [ss.StructuralModel(y, [ss.Irregular(), ss.Level(), ss.Seasonal(7)]) for y in series]
    seconds, (found,) = _timed(lambda batch: [[fit.llf] for fit in ss.fit_many(batch)], [models])
    return seconds, found


def factor_fits(panels, factors, error_order, by_em):
    """Neither model has means, so the panels come without."""

    def model(y):
        if not by_em:
            return DynamicFactor(y, factors, 1, error_order=error_order)
        return DynamicFactorMQ(
            y, factor_multiplicities=factors, idiosyncratic_ar1=bool(error_order), standardize=False
        )

    seconds, found = _timed(lambda y: model(y).fit(disp=False, cov_type="none").params, panels)
    # EM also estimates the first state, and reports a likelihood that takes it as known.
    return seconds, [[model(y).loglike(params)] for y, params in zip(panels, found, strict=True)]


def effects(series, options, start):
    """The mean gap from the forecast of the times from `start` on."""

    def effect(y):
        fit = _models([y[:start]], options)[0].fit(disp=False)
        return [np.nanmean(y[start:] - fit.get_forecast(len(y) - start).predicted_mean)]

    return _timed(effect, series)
