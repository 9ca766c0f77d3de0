"""The routes that draw paths: the bootstrap, the log transform and NUTS."""

import jax
import numpy as np
import pytest
from numpyro import distributions
from scipy import linalg, stats

import jaxcausal as jc
from jaxcausal.inference.bootstrap import correlated_normals, resample, shared_correlation
from tests.methods.arima_support import KEY, assert_fails, autoregression, fit, make_panel
from tests.support import assert_verdicts_agree

pytestmark = [pytest.mark.quick_compile, pytest.mark.study]


def test_resampling_picks_each_centred_residual_equally_often():
    drawn = resample(np.array([5.0, np.nan, -1.0, 2.0]), jax.random.normal(KEY, (6000,)))
    values, counts = np.unique(drawn, return_counts=True)
    assert values.tolist() == [-3, 0, 3]
    assert stats.chisquare(counts).pvalue > 0.01


def test_the_correlation_of_shocks_is_recovered():
    keys = jax.random.split(KEY, 4)
    shared = jax.random.normal(keys[0], (5000,))
    shocks = np.stack([correlated_normals(key, shared, 0.4) for key in keys[1:]], axis=1)
    shocks[::3, 0] = np.nan
    assert shared_correlation(shocks) == pytest.approx(0.4, abs=0.04)


def test_bootstrap_of_a_random_walk_keeps_its_variance_and_its_skew():
    steps = np.random.default_rng(0).exponential(size=200) - 1
    outcome = steps.cumsum()
    outcome[185] = np.nan
    result = fit(jc.CausalArima((0, 1, 0), inference="bootstrap", draws=4000), make_panel(outcome, 180))
    point, sigma = result.effect.point, steps[1:180].std()
    horizons = np.delete(np.arange(1, 21), 5)
    np.testing.assert_allclose(point.sd[179 + horizons], sigma * horizons**0.5, rtol=0.06)
    exact = sigma * np.minimum.outer(horizons, horizons).sum() ** 0.5 / 19
    assert result.effect.overall.sd == pytest.approx(exact, rel=0.05)
    assert point.value[180] - point.lower[180] > 2 * (point.upper[180] - point.value[180])
    assert_verdicts_agree(result.effect.average)


def test_bootstrap_of_a_shift_matches_least_squares():
    outcome = np.random.default_rng(1).normal(size=120) + 2 * (np.arange(120) >= 90)
    result = fit(jc.RegArima((0, 0, 0), inference="bootstrap", draws=4000), make_panel(outcome, 90))
    error = result.params["sigma"][0] * (1 / 90 + 1 / 30) ** 0.5
    assert result.effect.overall.value == pytest.approx(outcome[90:].mean() - outcome[:90].mean(), abs=0.02)
    assert result.effect.overall.sd == pytest.approx(error, rel=0.05)


def test_log_transform_carries_each_draw_back():
    """White noise has a log-t predictive law. Unit 1 is a multiple of unit 0; unit 2 is untreated."""
    logs = 3 + 0.5 * np.random.default_rng(2).normal(size=40)
    outcome, method = np.exp(logs)[:, None] * [1, 3, -1], jc.CausalArima((0, 0, 0), log=True, draws=19990)
    result = fit(method, make_panel(outcome, [15, 15, 99]))
    predictive = stats.t(14, logs[:15].mean(), logs[:15].std(ddof=1) * (1 + 1 / 15) ** 0.5)
    point, observed = result.effect.point, 2 * np.exp(logs[15:])
    for bound, tail in ((point.upper, 0.025), (point.lower, 0.975)):
        assert np.log((observed - bound[15:]) / 2).mean() == pytest.approx(predictive.ppf(tail), abs=0.02)
    mean = 2 * predictive.expect(np.exp, lb=-2, ub=8)
    assert result.effect.counterfactual[15:].mean() == pytest.approx(mean, rel=0.01)
    np.testing.assert_allclose(
        result.unit_effects.value, np.array([0.5, 1.5, np.nan]) * result.effect.overall.value
    )
    outcome[4, 1] = 0
    assert_fails(fit(method, make_panel(outcome, [15, 15, 99])), jc.Status.NONPOSITIVE_OUTCOME, 1)


@pytest.mark.nuts
def test_nuts_samples_the_posterior_under_the_users_priors():
    outcome, x = autoregression(5, times=60)
    priors = {"ar": distributions.Normal(0.0, 0.3), "coefficients": distributions.Normal(1.5, 0.2)}
    method = jc.CausalArima((1, 0, 0), inference="nuts", priors=priors, draws=1000, warmup=200, chains=2)
    result = fit(method, make_panel(outcome, 50, x=x))
    assert result.posterior["ar"].shape == (2, 1000, 1, 1)
    assert result.diagnostics.max_r_hat < 1.02
    assert result.diagnostics.min_ess > 500
    assert result.diagnostics.divergences == 0

    # The dense Gaussian on a grid of the autoregression and log sigma. A vague prior stands for the flat one.
    design, rows = np.hstack([np.ones_like(x), x]), []
    prior_mean, prior_cov = np.array([10, 1.5]), np.diag([1e5, 0.04])
    targets = np.vstack([np.eye(2), design[50:].mean(axis=0)])
    residual, weights = outcome[:50, 0] - design[:50] @ prior_mean, np.outer([0, 0, 0.1], np.arange(60) >= 50)
    for ar in np.linspace(-0.3, 0.95, 30):
        for sigma in np.geomspace(0.6, 1.8, 20):
            noise = sigma**2 * linalg.toeplitz(ar ** np.arange(60)) / (1 - ar**2)
            cov = (noise + design @ prior_cov @ design.T)[:50, :50]
            link = (targets @ prior_cov @ design.T + weights @ noise)[:, :50]
            solved = np.linalg.solve(cov, np.column_stack([residual, link.T]))
            height = -(np.linalg.slogdet(cov)[1] + residual @ solved[:, 0] + (ar / 0.3) ** 2) / 2
            variances = np.diag(
                targets @ prior_cov @ targets.T + weights @ noise @ weights.T - link @ solved[:, 1:]
            )
            rows.append([height, ar, sigma, *(targets @ prior_mean + link @ solved[:, 0]), 0, 0, *variances])
    table = np.array(rows)
    shares = np.exp(table[:, 0] - table[:, 0].max())
    means = np.average(table[:, 1:6], axis=0, weights=shares)
    sds = np.average((table[:, 1:6] - means) ** 2 + table[:, 6:], axis=0, weights=shares) ** 0.5

    draws, overall = (
        [result.posterior[name] for name in ("ar", "sigma", "intercept", "coefficients")],
        result.effect.overall,
    )
    found = [*(values.mean() for values in draws), outcome[50:].mean() - overall.value]
    np.testing.assert_array_less(np.abs(np.array(found) - means) / sds, 0.12)
    np.testing.assert_allclose([*(values.std() for values in draws), overall.sd], sds, rtol=0.08)
