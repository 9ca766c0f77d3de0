"""The methods do not check where their search ends. Checking, and going on from there, must gain nothing."""

from functools import partial
from unittest import mock

import jax
import numpy as np
import pytest

import jaxcausal as jc
from jaxcausal.inference import mle

pytestmark = [pytest.mark.study, pytest.mark.quick_compile]
NO_DYNAMICS = partial(jc.simulate.robust_synth, times=80, units=8, start=60)
CASES = {
    "transfer": (
        jc.CausalTransfer(["x_pre", "z"], ["x_pre", "g"], inference="mle"),
        jc.simulate.causal_transfer,
    ),
    "transfer, misspecified": (jc.CausalTransfer(inference="mle"), NO_DYNAMICS),
    "arima, overfitted": (jc.CausalArima((2, 0, 2), inference="mle"), NO_DYNAMICS),
    "arima": (
        jc.CausalArima((1, 0, 1), (1, 0, 1, 7), inference="mle"),
        partial(jc.simulate.causal_arima, times=200, start=170),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_checked_search_finds_no_higher_likelihood_at_any_scale(name):
    method, simulate = CASES[name]

    def fits():
        @jax.jit
        def one(key, scale):
            panel = simulate(key).panel
            fit = method.fit(jc.Panel(scale * panel.outcome, panel.treatment, panel.covariates), key)
            return fit.ok, fit.log_likelihood.sum()

        return np.array([one(jax.random.key(i), x) for i, x in enumerate(np.logspace(-4, 4, 100))]).T

    def checked(*arguments, **options):
        calls.append(options)
        return mle.search(*arguments, **options | {"rescale": True})

    (ok, own), calls = fits(), []
    jax.clear_caches()
    with mock.patch(f"jaxcausal.methods.{name.partition(',')[0]}.estimation.search", checked):
        _, best = fits()
    assert calls and ok.all()
    assert (best - own).max() < 1e-4
