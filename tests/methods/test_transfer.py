"""The base model. Tests share one shape and few static settings, as each new one compiles for seconds."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcausal as jc
from jaxcausal.methods.transfer import design
from tests.methods.transfer_oracle import Oracle, assert_effect_is
from tests.support import (
    as_float32,
    assert_trees_close,
    assert_verdicts_agree,
    count_compilations,
    member,
    stack,
)

KEY = jax.random.key(0)
pytestmark = [pytest.mark.slow, pytest.mark.quick_compile]
TERMS = (["x_pre", "z"], ["x_pre", "g"])
PLUG_IN = jc.CausalTransfer(*TERMS, inference="mle")
TIMES, UNITS = 30, 12
simulate = jax.jit(
    lambda key: jc.simulate.causal_transfer(key, times=24, pre_period=6, units=UNITS, intercept=2)
)


def edited(panel, outcome=None, treatment=None, **covariates):
    return jc.Panel(
        panel.outcome if outcome is None else outcome,
        panel.treatment if treatment is None else treatment,
        panel.covariates | covariates,
    )


@pytest.fixture(scope="module")
def panel():
    """With missing values, one late starter, one unit that stops, and a pause for everybody."""
    panel = simulate(KEY).panel
    outcome, treatment = np.array(panel.outcome), np.array(panel.treatment)
    first, *_, last = np.flatnonzero(treatment[-1])
    treatment[:12, first] = treatment[22:, last] = treatment[17] = 0
    truth = simulate(KEY).truth
    outcome = np.where(treatment, truth["treated"], truth["untreated"])
    outcome[np.random.default_rng(0).uniform(size=outcome.shape) < 0.08] = np.nan
    outcome[9] = np.nan
    return edited(panel, outcome, treatment)


@pytest.fixture(scope="module")
def fit(panel):
    return PLUG_IN.fit(panel, KEY)


@pytest.fixture(scope="module")
def oracle(panel, fit):
    return Oracle(panel, fit.params, *TERMS)


def test_ate_and_likelihood_match_the_dense_posterior(fit, oracle):
    assert fit.ok
    np.testing.assert_allclose(fit.log_likelihood, oracle.log_likelihood, atol=1e-4)
    assert_effect_is(fit.effect, oracle.moments(oracle.average_effect(np.ones((TIMES, UNITS)))))
    np.testing.assert_allclose(fit.coefficients["baseline"], oracle.mean[:, :3], atol=1e-4)
    assert (fit.effect.cumulative.value[:6] == 0).all()
    for summary in (fit.effect.point, fit.effect.cumulative, fit.effect.relative, fit.unit_effects):
        assert_verdicts_agree(summary)


def test_no_nearby_parameters_are_more_likely(panel, fit, oracle):
    for name, value in fit.params.items():
        for step in (-0.003, 0.003):
            moved = Oracle(panel, fit.params | {name: value + step}, *TERMS)
            assert moved.log_likelihood < oracle.log_likelihood + 1e-4


def test_an_effect_is_carried_back_to_first_treated_times_with_no_outcome(panel):
    point = PLUG_IN.fit(edited(panel, panel.outcome.at[6:8].set(jnp.nan)), KEY).effect.point
    np.testing.assert_allclose(point.value[6:8], point.value[8], rtol=1e-5)
    assert point.value[8] > 0.5
    assert point.sd[6] >= point.sd[8] > 0


def test_unit_effects_match(panel, fit, oracle):
    unit = np.flatnonzero(panel.treatment[10])[-1]
    times = np.asarray(panel.treatment[:, unit])
    *_, total, sd = oracle.moments(oracle.effect[:, unit] * times[:, None] / times.sum())
    np.testing.assert_allclose(
        [fit.unit_effects.value[unit], fit.unit_effects.sd[unit]], [total[-1], sd[-1]], 1e-4
    )
    np.testing.assert_array_equal(np.isnan(fit.unit_effects.value), ~panel.treated.any(axis=0))


@pytest.mark.study
def test_groups_match(panel, fit, oracle):
    g = np.asarray(panel.covariates["g"][0]) == 1
    high, low = (oracle.average_effect(np.broadcast_to(flags, (TIMES, UNITS))) for flags in (g, ~g))
    assert_effect_is(fit.mcate(g), oracle.moments(high))
    assert_effect_is(fit.group_difference(g, ~g), oracle.moments(high - low))
    assert np.isnan(fit.group_difference(g, np.zeros(UNITS, bool)).overall.value)
    assert np.isnan(fit.mcate(np.zeros(UNITS, bool)).overall.value)


@pytest.mark.study
def test_cate_and_its_transfer_to_another_start(fit, oracle):
    new = {"x_pre": 0.4, "g": 1.0}
    loadings = np.array([0, 0, 0, 1, 0.4, 1]) * np.ones((TIMES, 1))
    assert_effect_is(fit.cate(new), oracle.moments(loadings * np.asarray(fit.effect.active)[:, None]))
    later = fit.transfer(new, start=10)
    learned = oracle.moments(loadings * (np.arange(TIMES) >= 6)[:, None])
    assert_effect_is(later, [np.roll(values, 4) for values in learned])
    assert later.active.tolist() == [False] * 10 + [True] * 20
    earlier = fit.transfer(new, start=3)
    np.testing.assert_allclose(
        earlier.point.value[-1], oracle.mean[-1, 3:] * fit.params["persistence"] ** 3 @ loadings[0, 3:], 1e-4
    )


def test_sate_att_and_sample_forecast_match(panel, fit, oracle):
    def asking(estimand):
        regression = dataclasses.replace(fit.regression, estimand=estimand)
        return dataclasses.replace(fit, regression=regression)

    sample = jc.CausalTransfer(*TERMS, inference="mle", estimand="sate").fit(panel, KEY)
    assert_effect_is(sample.effect, oracle.sample_effect())

    def longer(values, future):
        return np.concatenate([values, np.broadcast_to(future, (3, UNITS))])

    z = longer(panel.covariates["z"], 0.2)
    grown = edited(panel, longer(panel.outcome, np.nan), longer(panel.treatment, panel.treatment[-1]), z=z)
    ahead = Oracle(grown, fit.params, *TERMS)
    mean, sd, *_ = ahead.sample_effect()
    found = sample.forecast(3, covariates={"z": 0.2}).point
    assert_trees_close((found.value, found.sd), (mean[-3:], sd[-3:]), rtol=1e-4)
    future = (np.arange(TIMES + 3) >= TIMES)[:, None]
    assert_effect_is(asking("att").forecast(3), ahead.moments(ahead.average_effect(ahead.dose * future)))


def test_imputed_outcomes_match(panel, fit, oracle):
    for estimate, dose in zip(fit.potential_outcomes(), (0, 1), strict=True):
        rows, t = oracle.baseline[20] + dose * oracle.effect[20], 20
        seen = ~np.isnan(panel.outcome[t]) & (panel.treatment[t] == dose)
        variance = np.diag(rows @ oracle.cov[t, :, t] @ rows.T) + oracle.noise_var[t]
        np.testing.assert_allclose(
            estimate.value[t], np.where(seen, panel.outcome[t], rows @ oracle.mean[t]), 1e-5
        )
        np.testing.assert_allclose(estimate.sd[t], np.sqrt(variance) * ~seen, 1e-4)


def test_sarte_follows_algorithm_2(panel, oracle):
    found = jc.CausalTransfer(*TERMS, inference="mle", estimand="sarte", draws=2000).fit(panel, KEY).effect
    rng, t = np.random.default_rng(0), 20
    states = rng.multivariate_normal(oracle.mean[t], oracle.cov[t, :, t], 20_000)
    outcomes = []
    for dose in (0, 1):
        drawn = states @ (oracle.baseline[t] + dose * oracle.effect[t]).T
        drawn += rng.normal(size=drawn.shape) * np.sqrt(oracle.noise_var[t])
        outcomes.append(
            np.where(~np.isnan(panel.outcome[t]) & (panel.treatment[t] == dose), panel.outcome[t], drawn)
        )
    ratios = (outcomes[1] / outcomes[0] - 1).mean(axis=1)
    assert abs(found.point.value[t] - ratios.mean()) < 0.1 * ratios.std()
    assert found.point.sd[t] == pytest.approx(ratios.std(), rel=0.07)


@given(
    scale=st.floats(-6, 9), shift=st.floats(-1e4, 1e4), x_scale=st.floats(-6, 6), dose=st.floats(0.01, 100)
)
def test_results_do_not_depend_on_the_units_of_measurement(panel, fit, scale, shift, x_scale, dose):
    outcome, x_pre = (panel.outcome + shift) * 10**scale, panel.covariates["x_pre"] * 10**x_scale
    found = PLUG_IN.fit(edited(panel, outcome, panel.treatment * dose, x_pre=x_pre), KEY).effect.cumulative
    expected = fit.effect.cumulative
    assert_trees_close(
        (found.value / 10**scale, found.sd / 10**scale), (expected.value, expected.sd), rtol=1e-3
    )


def test_each_fault_has_its_status_and_compiles_nothing(panel, fit):
    def with_cell(values, value):
        return jnp.asarray(values).at[3, 4].set(value)

    ones, x_pre = jnp.ones((TIMES, UNITS)), panel.covariates["x_pre"]
    cases = [
        (edited(panel, treatment=0 * ones), jc.Status.NO_TREATED_UNIT, -1),
        (edited(panel, treatment=ones), jc.Status.NO_CONTROL, -1),
        (edited(panel, z=3 * ones), jc.Status.CONSTANT_COVARIATE, 2),
        (edited(panel, g=1 - 2 * x_pre), jc.Status.COLLINEAR_COVARIATE, 0),
        (edited(panel, z=panel.treatment), jc.Status.COLLINEAR_COVARIATE, 2),
        (edited(panel, with_cell(panel.outcome, jnp.inf)), jc.Status.INFINITE_VALUE, 4),
        (edited(panel, z=with_cell(panel.covariates["z"], -jnp.inf)), jc.Status.INFINITE_VALUE, 4),
        (edited(panel, z=with_cell(panel.covariates["z"], jnp.nan)), jc.Status.MISSING_COVARIATE, 2),
        (edited(panel, treatment=with_cell(panel.treatment, jnp.nan)), jc.Status.MISSING_TREATMENT, 4),
        (edited(panel, jnp.nan * ones), jc.Status.ALL_MISSING, -1),
        (edited(panel, jnp.where(panel.treated, jnp.nan, panel.outcome)), jc.Status.NO_TREATED_OUTCOME, -1),
        (edited(panel, 5 * ones), jc.Status.CONSTANT_OUTCOME, np.argmax(panel.treated.any(axis=0))),
        (edited(panel, 2 * panel.covariates["z"]), jc.Status.PERFECT_FIT, -1),
    ]
    with count_compilations() as compiled:
        fits = [jc.CausalTransfer(*TERMS, inference="mle", level=0.9).fit(bad, KEY) for bad, *_ in cases]
    assert compiled == []
    assert [(jc.Status(int(x.status)), int(x.culprit)) for x in fits] == [case[1:] for case in cases]
    assert all(np.isnan(x.effect.overall.value) for x in fits)


def test_a_batch_of_fits_refuses_a_question_for_one(fit):
    batch = stack([fit, fit])
    with pytest.raises(ValueError, match="batch of fits"):
        batch.mcate(np.ones(UNITS, bool))


@pytest.mark.study
def test_default_intervals_cover_and_float32_agrees():
    simulations = jax.vmap(simulate)(jax.random.split(KEY, 150))
    panels = eqx.tree_at(lambda x: x.outcome, simulations.panel, simulations.panel.outcome + 1000)
    with jax.enable_x64(False):
        fits = jc.fit_many(jc.CausalTransfer(*TERMS), as_float32(panels), KEY)
    assert fits.ok.all()
    assert fits.effect.overall.value.dtype == jnp.float32
    truth, point = simulations.effect[:, 6:], jax.tree.map(lambda x: x[:, 6:], fits.effect.point)
    assert 0.92 < np.mean((point.lower < truth) & (truth < point.upper)) < 0.985
    assert 0.02 < np.mean(fits.effect.point.p_value[:, :6] < 0.05) < 0.08
    doubles = stack([PLUG_IN.fit(member(panels, i), KEY) for i in range(20)])
    assert np.median(np.abs(fits.log_likelihood[:20] - doubles.log_likelihood)) < 0.02
    assert (
        np.abs(
            (fits.effect.overall.value[:20] - doubles.effect.overall.value) / doubles.effect.overall.sd
        ).max()
        < 0.3
    )
    assert point.sd[:20].mean() > 1.05 * doubles.effect.point.sd[:, 6:].mean()


@pytest.mark.study
def test_gradient_of_the_effect_matches_differences(panel):
    def overall(outcome):
        estimate = PLUG_IN.fit(edited(panel, outcome), KEY).effect.overall
        return estimate.value + 5 * estimate.sd

    gradient = jax.jit(jax.grad(overall))(panel.outcome)
    move = np.random.default_rng(0).normal(size=gradient.shape)
    slope = (overall(panel.outcome + 2e-3 * move) - overall(panel.outcome - 2e-3 * move)) / 4e-3
    assert (gradient * move).sum() == pytest.approx(float(slope), rel=0.02)


def test_slabs_of_time_give_the_same_likelihood(panel, fit, monkeypatch):
    monkeypatch.setattr(design, "_SLAB_ELEMENTS", 7 * 6 * UNITS)
    likelihood = jc.CausalTransfer(*TERMS).likelihood(panel)
    np.testing.assert_allclose(jax.jit(lambda: likelihood(fit.params))(), fit.log_likelihood)


def test_bad_arguments_are_named(panel, fit):
    with pytest.raises(ValueError, match="no covariate 'price'"):
        jc.CausalTransfer(["price"]).fit(panel, KEY)
    with pytest.raises(ValueError, match="estimand must be one of"):
        jc.CausalTransfer(estimand="late")
    with pytest.raises(ValueError, match="needs filter='particle'"):
        jc.CausalTransfer(noise_df=4, filter="kalman")
    with pytest.raises(ValueError, match="effect's covariates"):
        fit.cate({"x_pre": 0.5})
    with pytest.raises(ValueError, match="covariate 'z' must have shape"):
        edited(panel, z=np.ones(UNITS))
