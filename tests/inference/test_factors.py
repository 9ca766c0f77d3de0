import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.tsa.statespace.dynamic_factor import DynamicFactor

import jaxcausal as jc
from jaxcausal.inference import fit_factors
from tests.support import assert_trees_close, count_compilations, member

pytestmark = pytest.mark.quick_compile


def simulated(seed, factors, series, error_ar=0.0, times=120):
    rng = np.random.default_rng(seed)
    paths, errors = rng.normal(size=(times, factors)), rng.normal(size=(times, series)) / 2
    for t in range(1, times):
        paths[t] += 0.7 * paths[t - 1]
        errors[t] += error_ar * errors[t - 1]
    y = 10 + paths @ rng.normal(size=(factors, series)) + errors
    return np.where(rng.uniform(size=y.shape) < 0.1, np.nan, y * np.arange(1, series + 1))


def as_statsmodels(fit):
    """Its parameters, for the series less their means."""
    params = fit.params
    transition = np.hstack(list(params["transition"]))
    return np.concatenate(
        [
            x.ravel()
            for x in (
                params["loadings"],
                params["error_sd"] ** 2,
                transition,
                params.get("error_ar", transition[:0]),
            )
        ]
    )


@pytest.mark.parametrize(("factors", "series", "order", "error_order"), [(1, 6, 1, 0), (2, 5, 2, 1)])
def test_it_ends_at_a_maximum_of_statsmodels_likelihood(factors, series, order, error_order):
    y = simulated(0, factors, series, 0.5 * error_order)
    fit = fit_factors(y, factors, order=order, error_order=error_order)
    model = DynamicFactor(
        y - np.asarray(fit.params["mean"]),
        factors,
        order,
        error_order=error_order,
        enforce_stationarity=False,
    )
    peer = model.smooth(as_statsmodels(fit), cov_type="none")
    assert fit.ok and (np.diag(fit.params["loadings"]) > 0).all()
    np.testing.assert_allclose(fit.log_likelihood, peer.llf, rtol=1e-9)
    assert (
        model.fit(as_statsmodels(fit), disp=False, maxiter=10, cov_type="none").llf
        < fit.log_likelihood + 1e-3
    )
    np.testing.assert_allclose(fit.factors.value, peer.smoothed_state[:factors].T, atol=1e-6)
    np.testing.assert_allclose(fit.forecast(3).value - fit.params["mean"], peer.forecast(3), atol=1e-6)


def test_a_series_at_fault_is_named_and_new_data_compile_nothing():
    y = simulated(1, 1, 6)
    fit_factors(y)
    with count_compilations() as compiled:
        fits = [fit_factors(np.where(np.arange(6) == 4, bad, y)) for bad in (np.nan, 1.0, np.inf)]
    assert compiled == []
    found = [(jc.Status(fit.status).name, int(fit.culprit)) for fit in fits]
    assert found == [("ALL_MISSING", 4), ("CONSTANT_OUTCOME", 4), ("INFINITE_VALUE", 4)]
    with pytest.raises(ValueError, match="more than 6 series"):
        fit_factors(y, 6)


@pytest.mark.study
def test_a_batch_in_float32_equals_a_loop():
    ys = np.stack([simulated(seed, 1, 6) for seed in range(3)])
    batch = jax.jit(jax.vmap(fit_factors))(ys.astype(np.float32))
    assert batch.ok.all() and batch.log_likelihood.dtype == jnp.float32
    for i, y in enumerate(ys):
        np.testing.assert_allclose(batch.log_likelihood[i], fit_factors(y).log_likelihood, atol=0.1, rtol=0)
        assert_trees_close(member(batch.params, i), fit_factors(y).params, 0.02, 0.02)


@pytest.mark.study
def test_the_posterior_lies_about_the_fit():
    fit = fit_factors(simulated(0, 1, 6))
    found = fit.sample(jax.random.key(0), draws=300, warmup=300, chains=1, states=False)
    assert found.diagnostics.max_r_hat < 1.1
    for name, draws in found.posterior.items():
        assert (np.abs(draws[0].mean(axis=0) - fit.params[name]) < draws[0].std(axis=0)).all()
