"""What the paper describes beyond its base model. Options are combined, to compile few programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpyro import distributions
from scipy.linalg import block_diag

import jaxcausal as jc
from bench.transfer_geo import paper_panel
from jaxcausal.methods.transfer import covariates
from tests.methods.transfer_oracle import Oracle, assert_effect_is

KEY = jax.random.key(0)
pytestmark = [pytest.mark.quick_compile, pytest.mark.study]


def small_panel(seed=0, times=20, units=6, start=8, treated=2):
    rng = np.random.default_rng(seed)
    treatment = (np.arange(times) >= start)[:, None] & (np.arange(units) >= units - treated)
    outcome = 0.1 * rng.normal(size=(times, 1)).cumsum(axis=0) + 0.2 * rng.normal(size=(times, units))
    return rng, outcome, treatment.astype(float)


def test_unit_states_with_weights_and_doses_match_the_dense_posterior():
    rng, outcome, treatment = small_panel(treated=1)
    treatment *= rng.uniform(1, 3, treatment.shape)
    z, weights = rng.normal(size=outcome.shape), rng.uniform(0.5, 2, outcome.shape)
    outcome = outcome + rng.normal(size=6) * (1 + z) + 0.7 * treatment
    outcome[5, 2] = outcome[12, 5] = np.nan
    panel = jc.Panel(outcome, treatment, {"z": z, "w": weights})
    fit = jc.CausalTransfer(["z"], unit_states=True, weights="w", inference="mle").fit(panel, KEY)
    oracle = Oracle(panel, fit.params, ["z"], [], unit_states=True, weights=weights)
    assert fit.ok
    assert fit.regression.model.joint_units == 1
    np.testing.assert_allclose(fit.log_likelihood, oracle.log_likelihood, atol=1e-3)
    moments = oracle.moments(oracle.effect[:, 5] * treatment[:, 5:])
    assert_effect_is(fit.effect, moments)
    np.testing.assert_allclose(fit.effect_per_dose().value[-1], moments[2][-1] / treatment.sum(), rtol=1e-4)
    rows = oracle.baseline[15, 1] + treatment[15, 5] * oracle.effect[15, 1]
    expected = rows @ oracle.mean[15], (rows @ oracle.cov[15, :, 15] @ rows + oracle.noise_var[15, 1]) ** 0.5
    imputed = fit.potential_outcomes()[1]
    np.testing.assert_allclose([imputed.value[15, 1], imputed.sd[15, 1]], expected, rtol=1e-4)


def test_trends_and_seasons_match_statsmodels_and_are_forecast():
    _, outcome, treatment = small_panel(times=60, start=20, treated=3)
    t = np.arange(66)[:, None]
    effect = 1 + 0.05 * (t - 20) + 0.5 * np.sin(np.pi * t / 2)
    outcome = outcome + 0.1 * t[:60] + np.cos(2 * np.pi * t[:60] / 3) + treatment * effect[:60]
    options = {
        "baseline_trend": "drift",
        "baseline_seasons": 3,
        "effect_trend": "linear",
        "effect_seasons": 4,
    }
    fit = jc.CausalTransfer(**options, inference="mle").fit(jc.Panel(outcome, treatment), KEY)
    ahead = fit.forecast(6).point
    assert np.abs((ahead.value - effect[60:, 0]) / ahead.sd).max() < 3
    assert ahead.sd.max() < 0.2

    # statsmodels supplies each side's structure.
    sides = [
        sm.tsa.UnobservedComponents(outcome[:, 0], trend, freq_seasonal=[{"period": period}])
        for trend, period in (("lldtrend", 3), ("lltrend", 4))
    ]
    for side, name in zip(sides, ("baseline", "effect"), strict=True):
        side.update(np.r_[1, fit.params[f"{name}_sd"] ** 2])
    noise = block_diag(*(x["selection"] @ x["state_cov"] @ x["selection"].T for x in sides))
    on_effect = np.r_[0 * sides[0]["design"][0], sides[1]["design"][0]]
    design = np.r_[sides[0]["design"][0], 0 * sides[1]["design"][0]] + treatment[..., None] * on_effect
    model = jc.kernels.StateSpace(
        transition=block_diag(*(x["transition"] for x in sides)),
        design=design,
        state_cov=noise,
        observation_var=np.full(6, fit.params["noise_sd"] ** 2),
        initial_cov=1e4 * np.eye(len(noise)),
    )
    smoothed = jc.kernels.kalman_smoother(model, outcome)
    np.testing.assert_allclose(fit.effect.point.value[20:], (smoothed.mean @ on_effect)[20:], atol=1e-3)
    np.testing.assert_allclose(
        fit.effect.point.sd[20:], np.sqrt(on_effect @ smoothed.cov @ on_effect)[20:], 1e-2
    )


def test_the_robust_fit_finds_outliers_and_ignores_them():
    simulation = jc.simulate.causal_transfer(KEY, times=80)
    clean, rng = simulation.panel, np.random.default_rng(0)
    wild = rng.uniform(size=clean.outcome.shape) < 0.05
    dirty = jc.Panel(
        clean.outcome + wild * rng.choice([-3, 3], wild.shape), clean.treatment, clean.covariates
    )
    method = jc.CausalTransfer(["x_pre", "z"], ["x_pre", "g"], robust=True, inference="mle")
    fits = [method.fit(panel, KEY) for panel in (clean, dirty)]
    errors = [np.mean((fit.effect.point.value - simulation.effect) ** 2) for fit in fits]
    assert errors[1] < 2 * errors[0] < 1e-3
    assert (fits[1].weights[wild] == 0).all()
    assert fits[1].weights[~wild].mean() > 0.98
    assert fits[1].params["noise_sd"] == pytest.approx(0.1, rel=0.06)


def test_the_bootstrap_sees_lasting_differences_between_clusters():
    rng, outcome, treatment = small_panel(times=30, units=80, start=0, treated=40)
    cluster = np.arange(80) // 2
    level = np.arange(80) % 4
    factor = {f"size={k}": (level == k)[None] for k in (1, 2, 3)}
    outcome = outcome + rng.normal(size=40)[cluster] + level + treatment
    panel = jc.Panel(outcome, treatment, {"cluster": cluster[None], **factor})
    fit = jc.CausalTransfer(["size"], inference="bootstrap", clusters="cluster").fit(panel, KEY)
    design = np.c_[treatment[0], np.eye(4)[level]]
    peer = sm.OLS(outcome.mean(axis=0), design).fit(cov_type="cluster", cov_kwds={"groups": cluster})
    assert fit.baseline_terms == ("intercept", "size=1", "size=2", "size=3")
    assert fit.effect.overall.value == pytest.approx(peer.params[0], abs=0.02)
    assert fit.effect.overall.sd == pytest.approx(peer.bse[0], rel=0.15)
    assert fit.residual_autocorrelation > 0.8


def test_propensity_and_pre_period_remove_confounding():
    rng, outcome, _ = small_panel(times=12, units=400)
    x = rng.normal(size=(1, 400))
    chosen = rng.uniform(size=400) < 1 / (1 + np.exp(-x[0]))
    treatment = (np.arange(12) >= 6)[:, None] & chosen
    panel = jc.Panel(
        outcome + 3 * rng.normal(size=400) + x * (np.arange(12) >= 6)[:, None] + treatment,
        treatment,
        {"x": x},
    )
    fit = jc.CausalTransfer(propensity=["x"], pre_period=4, inference="mle").fit(panel, KEY)
    np.testing.assert_allclose(
        fit.propensity, sm.Logit(chosen, sm.add_constant(x[0])).fit(disp=0).predict(), atol=2e-3
    )
    np.testing.assert_allclose(
        fit.regression.panel.covariates["pre_outcome"][0], panel.outcome[2:6].mean(axis=0)
    )
    assert x[0, chosen].mean() - x[0, ~chosen].mean() > 0.6
    assert fit.effect.overall.value == pytest.approx(1, abs=0.07)
    assert fit.overlap > 0.9
    separated = jc.Panel(panel.outcome, treatment, {"x": x + 5 * chosen})
    assert covariates.overlap(covariates.propensity_score(separated, ["x"]), np.ones(400, bool)) < 0.2


def test_a_log_link_gives_effects_on_the_outcomes_scale():
    rng, _, treatment = small_panel(times=30, units=16, treated=8)
    x = rng.uniform(size=(1, 16))
    untreated = np.exp(1 + 2 * x + 0.05 * rng.normal(size=(30, 1)).cumsum(axis=0))
    outcome = untreated * np.exp(0.3 * treatment) + 0.5 * rng.normal(size=untreated.shape)
    fit = jc.CausalTransfer(["x"], link="log").fit(jc.Panel(outcome, treatment, {"x": x}), KEY)
    truth = (untreated[8:] * np.expm1(0.3)).mean()
    assert abs(fit.effect.overall.value - truth) < 3 * fit.effect.overall.sd < 0.1 * truth
    assert fit.effect.relative.value[-1] == pytest.approx(np.expm1(0.3), abs=0.02)
    assert fit.params["noise_sd"] == pytest.approx(0.5, rel=0.1)


def test_a_transferred_effect_under_a_link_meets_the_baseline_of_its_own_dates():
    rng, _, treatment = small_panel(times=30, units=16, treated=8)
    untreated = np.exp(2 + 0.05 * np.arange(30))[:, None]
    outcome = untreated * np.exp(0.3 * treatment) + 0.1 * rng.normal(size=treatment.shape)
    fit = jc.CausalTransfer(link="log", inference="mle", draws=50).fit(jc.Panel(outcome, treatment), KEY)
    found = fit.transfer({}, start=22).point.value
    np.testing.assert_allclose(found[22:], untreated[22:, 0] * np.expm1(0.3), rtol=0.03)


def test_the_particle_filter_matches_kalman_on_light_tails_and_beats_it_on_heavy_ones():
    rng, outcome, treatment = small_panel(times=30, units=10, treated=5)
    outcome = outcome + treatment * (1 + 0.1 * rng.normal(size=(30, 1)).cumsum(axis=0))
    wild = outcome.copy()
    wild[[10, 15, 20], 9] += 15
    exact, misled = (
        jc.CausalTransfer(inference="mle").fit(jc.Panel(y, treatment), KEY) for y in (outcome, wild)
    )
    light, heavy = (
        jc.CausalTransfer(inference="mle", noise_df=df).fit(jc.Panel(y, treatment), KEY).effect
        for y, df in ((outcome, 1e4), (wild, 4.0))
    )
    expected = jax.tree.map(lambda x: x[8:], exact.effect.point)
    assert np.abs((light.point.value[8:] - expected.value) / expected.sd).max() < 0.4
    assert light.overall.sd == pytest.approx(float(exact.effect.overall.sd), rel=0.15)
    assert abs(heavy.overall.value - exact.effect.overall.value) < 0.05
    assert abs(misled.effect.overall.value - exact.effect.overall.value) > 0.3


@pytest.mark.nuts
def test_nuts_matches_quadrature_under_the_users_priors():
    rng, outcome, treatment = small_panel(times=40, treated=3)
    panel = jc.Panel(outcome + treatment * (1 + 0.1 * rng.normal(size=(40, 1)).cumsum(axis=0)), treatment)
    supports = {
        "noise_sd": (0.14, 0.27),
        "baseline_sd": (0, 0.25),
        "effect_sd": (0, 0.3),
        "persistence": (0.9, 1.0),
    }
    priors = {name: distributions.Uniform(*support) for name, support in supports.items()}
    method = jc.CausalTransfer(inference="nuts", priors=priors, chains=2)
    fit = method.fit(panel, KEY)
    assert fit.ok
    assert fit.diagnostics.max_r_hat < 1.05
    grid = np.meshgrid(*(low + (high - low) * (np.arange(12) + 0.5) / 12 for low, high in supports.values()))
    points = {name: x.reshape(-1, *fit.params[name].shape) for name, x in zip(supports, grid, strict=True)}
    weights = jax.nn.softmax(jax.jit(lambda f, x: jax.lax.map(f, x))(method.likelihood(panel), points))
    for name, values in points.items():
        mean = weights @ values
        sd = jnp.sqrt(weights @ (values - mean) ** 2)
        assert abs(fit.posterior[name].mean() - mean) < 0.2 * sd


def test_the_geo_experiment_of_section_3_4(data_dir):
    panel, campaign = paper_panel(pd.read_csv(data_dir / "geo_experiment.csv", parse_dates=["date"]))
    method = jc.CausalTransfer(["x_pre"], effect_trend="linear", weights="weight", level=0.9)
    point = method.fit(panel, KEY).effect.point
    assert panel.outcome.shape[1] == 84
    assert np.mean(point.p_value[~campaign] >= 0.1) >= 0.8
    assert (point.lower[campaign] > 0).all()
