"""What the ARIMA tests share."""

import jax
import numpy as np
from scipy import signal

import jaxcausal as jc

KEY = jax.random.key(0)


def fit(method, panel):
    return jax.device_get(method.fit(panel, KEY))


def make_panel(outcome, start, end=np.inf, times=None, **covariates):
    """Columns are padded with missing values to `times`, so that series can share compiled code."""

    def padded(values):
        values = np.asarray(values, float).reshape(len(values), -1)
        return np.pad(values, ((0, (times or len(values)) - len(values)), (0, 0)), constant_values=np.nan)

    outcome = padded(outcome)
    time = np.arange(len(outcome))[:, None] + np.zeros_like(outcome)
    return jc.Panel(outcome, (time >= start) & (time < end), {k: padded(v) for k, v in covariates.items()})


def autoregression(seed, times=80, units=1, ar=0.6):
    """Outcomes with AR(1) errors, and the covariate they depend on."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(times, 1))
    errors = signal.lfilter([1], [1, -ar], rng.normal(size=(times + 50, units)), axis=0)[50:]
    return 10 + 2 * x + errors, x


def assert_fails(result, status, culprit=-1):
    assert (jc.Status(int(result.status)), int(result.culprit)) == (status, culprit)
    assert np.isnan(result.effect.overall.value)
