import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcausal as jc
from jaxcausal.core.status import Status
from tests import support

pytestmark = [pytest.mark.slow, pytest.mark.quick_compile]
TIMES, BEFORE, KEY = 80, 60, jax.random.key(0)
WEEK = np.array([2.0, -1.0, 0.0, -1.0])


def method(**options):
    return jc.CausalImpact(draws=250, seasons=4, **options)


def data(effect=5.0):
    """Units 0 and 1 are treated. They follow the covariate "price" and unit 2, but not unit 3."""
    rng = np.random.default_rng(0)
    price, outcome = rng.normal(size=(TIMES, 1)), 3 * rng.normal(size=(TIMES, 4))
    treatment = (np.arange(TIMES)[:, None] >= BEFORE) & (np.arange(4) < 2)
    shared = 50 + np.resize(WEEK, TIMES)[:, None] - 2 * price + 0.5 * outcome[:, 2:3]
    outcome[:, :2] = shared + outcome[:, :2] / 3
    return outcome + effect * treatment, treatment, price


def fit(outcome, treatment, price, key=KEY, **options):
    return method(**options).fit(jc.Panel(outcome, treatment, {"price": price}), key)


def test_a_panel_gives_its_effect_coefficients_and_components():
    outcome, treatment, price = data()
    found = fit(outcome, treatment, price)
    effect = found.effect
    assert found.ok and effect.overall.lower < 5 < effect.overall.upper < effect.overall.lower + 2
    np.testing.assert_allclose(effect.observed, outcome[:, :2].mean(axis=1))
    np.testing.assert_allclose(found.inclusion, [1, 0, 0, 1, 0], atol=0.15)
    np.testing.assert_allclose(found.coefficients.value, [-2, 0, 0, 0.5, 0], atol=0.2)
    np.testing.assert_allclose(found.components["seasons"], np.resize(WEEK, TIMES), atol=0.5)
    np.testing.assert_allclose(
        sum(found.components.values())[BEFORE:], effect.counterfactual[BEFORE:], atol=0.3
    )
    np.testing.assert_allclose(found.posterior["cumulative_effect"].mean(), effect.cumulative.value[-1])
    assert np.all(effect.cumulative.upper[:BEFORE] == 0)
    assert found.diagnostics.max_r_hat < 1.1


def test_forecasts_one_step_ahead_meet_the_paths_where_these_start():
    """A missing last outcome leaves the posterior of `gap=1`, but has a forecast and not a path."""
    outcome, treatment, price = data()
    path = fit(outcome, treatment, price, gap=1).effect
    outcome[BEFORE - 1, 0] = np.nan
    forecast = fit(outcome, treatment, price).effect
    sd = path.point.sd[BEFORE - 1]
    assert abs(forecast.counterfactual[BEFORE - 1] - path.counterfactual[BEFORE - 1]) < 0.2 * sd
    np.testing.assert_allclose(forecast.point.sd[BEFORE - 2], sd, rtol=0.2)


def test_intervals_hold_the_observation_noise_and_one_step_forecasts_cover():
    found = fit(*data())
    point = found.effect.point
    assert np.all(point.sd > 0.85 * found.params["observation_sd"])
    assert np.mean((point.lower < 0) & (point.upper > 0), where=np.arange(TIMES) < BEFORE) > 0.9


@given(st.floats(-1, 1), st.sampled_from([0.5, 0.8, 0.95, 0.99]), st.integers(0, 100))
def test_intervals_and_p_values_agree(effect, level, seed):
    found = fit(*data(effect), jax.random.key(seed), level=level).effect
    for estimate in (found.point, found.cumulative, found.average, found.relative, found.overall):
        support.assert_verdicts_agree(estimate, level)
    assert found.overall.p_value > 0


def test_a_relative_effect_keeps_its_sign_below_zero_and_is_undefined_near_it():
    outcome, treatment, price = data()
    relative = support.member(fit(outcome - 100, treatment, price).effect.relative, -1)
    assert 0.08 < relative.lower < relative.value < relative.upper < 0.12
    centred = fit(
        outcome - fit(outcome, treatment, price).effect.counterfactual[BEFORE:].mean(), treatment, price
    )
    assert centred.ok and np.isnan(centred.effect.relative.value[-1])


def test_a_seed_repeats_and_new_values_neither_compile_nor_leak():
    outcome, treatment, price = data()
    first = fit(outcome, treatment, price)
    gc.collect()
    arrays = len(jax.live_arrays())
    with support.count_compilations() as compiled:
        for shift in range(1, 6):
            options = {"gap": shift, "prior_level_sd": shift / 50, "expected_model_size": shift, "level": 0.9}
            assert fit(outcome + shift, np.roll(treatment, shift, axis=1), price, **options).ok
    gc.collect()
    assert compiled == [] and len(jax.live_arrays()) <= arrays
    support.assert_trees_close(fit(outcome, treatment, price), first, rtol=0, atol=0)
    assert (
        fit(outcome, treatment, price, jax.random.key(1)).effect.overall.value != first.effect.overall.value
    )


@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1e-3), (0.0, 1e-100), (0.0, 1e100)])
def test_an_almost_constant_or_extreme_outcome_gives_the_same_answer(shift, scale):
    outcome, treatment, price = data()
    expected, found = (fit(y, treatment, price).effect.overall for y in (outcome, shift + scale * outcome))
    np.testing.assert_allclose(
        [found.value / scale, found.sd / scale], [expected.value, expected.sd], atol=0.05
    )


def test_one_blip_in_a_constant_outcome_is_fitted():
    outcome, treatment, price = data()
    outcome[:, :2] = 7 + treatment[:, :2] + (np.arange(TIMES) == 20)[:, None]
    np.testing.assert_allclose(fit(outcome, treatment, price).effect.overall.value, 1, atol=0.1)


def test_outcomes_may_be_missing_anywhere():
    outcome, treatment, price = data()
    outcome[[0, 1, 30, BEFORE - 1, 65], 0] = outcome[[0, 40, 70, TIMES - 1], 2] = outcome[45:, 3] = np.nan
    found = fit(outcome, treatment, price)
    assert found.ok and abs(found.effect.overall.value - 5) < 0.7
    assert np.isnan(found.effect.point.value[65]) and np.isfinite(found.effect.counterfactual).all()
    np.testing.assert_allclose(
        found.effect.cumulative.value[-1], np.nansum(found.effect.point.value[BEFORE:])
    )
    np.testing.assert_array_equal(found.inclusion[3:], [1, 0])


def test_a_gap_and_times_after_the_window_are_neither_fitted_nor_measured():
    outcome, treatment, price = data()
    treatment[75:] = False
    expected = fit(outcome, treatment, price, gap=5).effect
    outcome[BEFORE - 5 : BEFORE, :2] = outcome[75:, :2] = 1000
    price[78] = np.nan
    found = fit(outcome, treatment, price, gap=5).effect
    support.assert_trees_close(found.cumulative, expected.cumulative)
    assert np.isnan(found.counterfactual[78])


def test_a_constant_covariate_is_left_out_and_a_lone_treated_unit_has_its_effect():
    outcome, treatment, price = data()
    treatment[:, 1] = False
    found = fit(outcome, treatment, np.full_like(price, 0.1))
    assert found.ok and found.inclusion[0] == found.coefficients.value[0] == 0
    np.testing.assert_array_equal(found.unit_effects.value, [found.effect.overall.value, *[np.nan] * 3])


@pytest.mark.parametrize(
    ("array", "where", "value", "status", "culprit"),
    [
        (0, np.s_[:BEFORE, :2], 0.1, Status.CONSTANT_OUTCOME, 0),
        (0, np.s_[2:BEFORE, 1], np.nan, Status.SHORT_PRE_PERIOD, 0),
        (0, np.s_[BEFORE:, 1], np.nan, Status.NO_TREATED_OUTCOME, -1),
        (0, np.s_[3, 2], np.inf, Status.INFINITE_VALUE, 2),
        (1, np.s_[BEFORE, 1], False, Status.UNEQUAL_TREATMENT_TIMES, 1),
        (1, np.s_[:, :2], True, Status.SHORT_PRE_PERIOD, 0),
        (1, np.s_[:], False, Status.NO_TREATED_UNIT, -1),
        (2, np.s_[70], np.nan, Status.MISSING_COVARIATE, 0),
    ],
)
def test_bad_data_set_a_status(array, where, value, status, culprit):
    arrays = data()
    arrays[array][where] = value
    found = fit(*arrays)
    assert (found.status, found.culprit) == (status, culprit)
    assert np.isnan(found.effect.overall.value)


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 2},
        {"chains": 1.5},
        {"inference": "mle"},
        {"trend": "cubic"},
        {"seasons": 0},
        {"season_duration": 2},
        {"cycles": (7, 7)},
        {"cycles": "week"},
        {"harmonics": 4, "cycles": 7},
        {"gap": -1},
        {"prior_level_sd": 0},
        {"priors": {"slope_sd": None}},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jc.CausalImpact(**options)


@pytest.mark.study
def test_vmap_over_data_and_settings_equals_a_loop():
    panels = [jc.Panel(*data(effect)[:2], {"price": data()[2]}) for effect in (0.0, 5.0)]
    guesses, keys = [0.01, 0.1], jax.random.split(KEY)
    batch = jax.jit(jax.vmap(lambda panel, guess, key: method(prior_level_sd=guess).fit(panel, key)))(
        support.stack(panels), jnp.array(guesses), keys
    )
    for i, panel in enumerate(panels):
        support.assert_trees_close(
            support.member(batch, i), method(prior_level_sd=guesses[i]).fit(panel, keys[i]), 1e-4, 1e-5
        )


@pytest.mark.study
@pytest.mark.parametrize("inference", ["gibbs", "nuts"])
def test_float32_is_kept_and_the_fit_lowers_for_accelerators(inference):
    panel = support.as_float32(jc.Panel(*data()[:2], {"price": data()[2]}))
    run = jax.jit(method(inference=inference, trend="stationary_slope", cycles=9.5).fit)
    dtypes = {leaf.dtype.name for leaf in jax.tree.leaves(run.eval_shape(panel, KEY))}
    assert dtypes == {"float32", "int32", "bool"}
    support.assert_accelerator_ready(lambda panel, key: run(panel, key).effect.overall.lower, panel, KEY)


@pytest.mark.study
def test_a_drifting_coefficient_and_a_fractional_cycle_are_followed():
    rng, time = np.random.default_rng(0), np.arange(120)
    x, wave = rng.normal(size=120), 2 * np.sin(2 * np.pi * time / 17.3)
    y = np.interp(time, [0, 70], [1, 4]) * x + wave + 0.3 * rng.normal(size=120) + 3 * (time >= 100)
    panel = jc.Panel(y[:, None], (time >= 100)[:, None], {"x": x[:, None]})
    found = jc.CausalImpact(draws=250, dynamic_regression=True, cycles=17.3, harmonics=1).fit(panel, KEY)
    assert found.coefficients.lower[0] < 4 < found.coefficients.upper[0] < 4.7
    assert found.effect.overall.lower < 3 < found.effect.overall.upper < 4
    np.testing.assert_allclose(found.components["cycle_17.3"], wave, atol=0.4)


@pytest.mark.study
def test_missing_times_before_the_first_outcome_do_not_hold_back_a_slope():
    """As in R, the model starts at the first outcome."""
    time = np.arange(200)
    y = time + np.random.default_rng(0).normal(size=200) + 5 * (time >= 190)
    late = np.where(time < 170, np.nan, y)
    method = jc.CausalImpact(draws=4000, trend="linear")
    padded, moved = (
        method.fit(jc.Panel(values[:, None], treated[:, None]), KEY)
        for values, treated in [(late, time >= 190), (np.roll(late, 30), (time >= 20) & (time < 30))]
    )
    assert abs(padded.effect.overall.value - moved.effect.overall.value) < 0.25 * moved.effect.overall.sd
    np.testing.assert_allclose(padded.effect.overall.sd, moved.effect.overall.sd, rtol=0.12)
    np.testing.assert_allclose(padded.components["trend"][170:], moved.components["trend"][:30], atol=0.5)


@pytest.mark.study
def test_float32_without_x64_agrees_with_float64():
    outcome, treatment, price = data()
    expected = fit(outcome + 1e4, treatment, price).effect.overall
    with jax.enable_x64(False):
        found = jax.device_get(fit(outcome + 1e4, treatment, price).effect.overall)
    assert found.value.dtype == np.float32
    np.testing.assert_allclose([found.value, found.sd], [expected.value, expected.sd], atol=0.05)
