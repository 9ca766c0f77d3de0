"""`Auto` on data whose truth is known. The conformance tests cover jit, vmap, float32 and devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcausal as jc
from bench.real import experiments, scoring
from jaxcausal.methods.auto import controls, seasons, smoothing
from jaxcausal.methods.auto.recipes import RECIPES

pytestmark = [pytest.mark.slow, pytest.mark.quick_compile]
KEY, METHOD = jax.random.key(0), jc.Auto()
TIMES, UNITS, START = 100, 12, 84
TIME = np.arange(TIMES)[:, None]


def schedule(*starts, units=UNITS):
    return 1.0 * (np.array([*starts, *[TIMES] * (units - len(starts))]) <= TIME)


def fit(outcome, treatment=None, method=METHOD, **covariates):
    return method.fit(jc.Panel(outcome, schedule(START) if treatment is None else treatment, covariates), KEY)


def world(seed=0, units=UNITS):
    """A common random walk, each unit's level, and noise."""
    rng = np.random.default_rng(seed)
    return (
        rng.normal(size=(TIMES, 1)).cumsum(axis=0),
        rng.uniform(20, 400, units),
        rng.normal(size=(TIMES, units)),
    )


def alone(series):
    return np.where(np.arange(UNITS) == 0, series, np.nan)


def assert_finds(found, truth, within):
    overall = found.effect.overall
    assert found.ok and overall.lower < truth < overall.upper < overall.lower + 2 * within, overall


def test_it_tells_additive_movements_from_proportional_ones():
    common, levels, noise = world()
    additive = fit(levels - 200 + 5 * common + 0.1 * noise + schedule(START))
    proportional = fit(levels * (1 + 0.03 * common + 0.001 * noise) + schedule(START))
    assert_finds(additive, 1, 0.2)
    assert_finds(proportional, 1, 0.5)
    shares = [x.choices.recipes[list(RECIPES).index("additive")] for x in (additive, proportional)]
    assert shares[0] > 0.5 and shares[1] < 0.1


def test_staggered_starts_with_gaps_give_each_units_effect():
    common, levels, noise = world(1)
    treatment, effects = schedule(60, 70, 70, 90), np.r_[1.0, 2, 3, 4, [0] * 8]
    outcome = np.where(world(2)[2] > 1.2, np.nan, levels + 3 * common + 0.1 * noise + effects * treatment)
    outcome[:30, 1] = outcome[50:, 7] = np.nan
    found, cells = fit(outcome, treatment), (treatment > 0) & ~np.isnan(outcome)
    truth = pd.DataFrame(np.where(cells, effects, np.nan)).mean(axis=1).mean()
    # With eight controls, the width depends on how they are dealt into placebos.
    dealt = [METHOD.fit(jc.Panel(outcome, treatment), jax.random.key(seed)) for seed in range(12)]
    lower, upper = np.array([(x.effect.overall.lower, x.effect.overall.upper) for x in dealt]).T
    assert found.ok and lower.max() < truth < upper.min() and np.median(upper - lower) < 0.8
    np.testing.assert_allclose(found.unit_effects.value[:4], effects[:4], atol=0.3)
    assert found.choices.weights[7] == 0


def test_one_series_with_a_season_and_a_trend():
    pattern = np.array([3, -1, 0, 4, -6, 1, -1])[TIME % 7]
    outcome = alone(-30 + 0.3 * TIME + pattern + 0.3 * world()[2]) + 2 * schedule(START)
    found, told = fit(outcome), fit(outcome, method=jc.Auto(period=1))
    assert_finds(found, 2, 1)
    assert found.params["period"] == 7 and found.choices.smoothers[1].sum() > 0.9
    assert told.params["period"] == 1 and told.effect.point.sd[-1] > 3 * found.effect.point.sd[-1]


@pytest.mark.study
def test_covariates_are_used_and_a_missing_one_is_named():
    driver, _, noise = world()
    outcome, treatment = 50 + 4 * driver + 0.2 * noise[:, :1] + schedule(START)[:, :1], schedule(START)[:, :1]
    found = fit(outcome, treatment, area=[[3.0]], driver=driver)
    assert_finds(found, 1, 1)
    np.testing.assert_allclose(found.choices.coefficients, [0, 4], atol=0.2)
    failed = fit(outcome, treatment, area=[[3.0]], driver=np.where(TIME == 5, np.nan, driver))
    assert (failed.status, failed.culprit) == (jc.Status.MISSING_COVARIATE, 1)


@pytest.mark.study
def test_hundreds_of_units_of_which_many_are_treated():
    common, levels, noise = world(units=600)
    treatment = schedule(*[START] * 200, units=600)
    assert_finds(fit(levels * (1 + 0.02 * common + 0.01 * noise) + treatment, treatment), 1, 0.3)


def test_a_unit_with_no_history_is_named_and_donors_can_be_barred():
    outcome = 10 + world()[2]
    failed = fit(outcome, schedule(START, 0))
    assert (failed.status, failed.culprit) == (jc.Status.SHORT_PRE_PERIOD, 1)
    spoilt = outcome + 100 * schedule(TIMES, START)
    barred = fit(spoilt, method=jc.Auto(donors=np.arange(UNITS) != 1))
    assert barred.choices.weights[1] == 0
    assert_finds(barred, 0, 1)


@given(st.integers(0, 99), st.floats(-20, 20), st.floats(1e-6, 1e9))
def test_a_constant_effect_moves_the_interval_and_a_change_of_units_scales_it(seed, effect, factor):
    common, levels, noise = world(seed)
    outcome, treatment = levels * (1 + 0.02 * common) + noise, schedule(*[START] * (1 + seed % 5))
    plain, moved = (
        fit(x, treatment).effect.overall for x in (outcome, factor * (outcome + effect * treatment))
    )
    bounds = np.array([moved.lower, moved.upper]) / factor - effect
    np.testing.assert_allclose(bounds, [plain.lower, plain.upper], atol=1e-6)


def test_the_period_is_the_shortest_that_serves_and_noise_has_none():
    find, rng, time = (
        jax.jit(jax.vmap(seasons.find_period, (0, None))),
        np.random.default_rng(0),
        np.arange(400),
    )
    noise, daily, weekly = rng.normal(size=(20, 400)), 3 * rng.normal(size=6)[time % 6], 4 * (time % 42 < 12)
    cases = {1: noise, 6: daily + noise + 0.1 * time, 42: daily + weekly + noise}
    for period, series in [*cases.items(), (1, noise.cumsum(axis=1))]:
        assert np.mean(find(series, time < 380) == period) >= 0.85, period


def test_the_ridge_matches_a_direct_solve():
    rng = np.random.default_rng(0)
    design, target, penalties = rng.normal(size=(30, 5)), rng.normal(size=30), rng.uniform(1, 9, 5)
    inverse = np.linalg.inv(design.T @ design + np.diag(penalties))
    solution, df, _ = jax.jit(controls._ridge)(design, target, penalties)
    np.testing.assert_allclose(solution, inverse @ design.T @ target)
    np.testing.assert_allclose(df, np.trace(design @ inverse @ design.T))


def test_the_running_means_match_pandas():
    values = world()[2][:, :2]
    seen = (np.arange(TIMES) % 5) != 3
    means = smoothing._running_means(jnp.asarray(values), jnp.asarray(seen))
    expected = (
        pd.DataFrame(values).where(pd.Series(seen), axis=0).ewm(alpha=smoothing.RATES[2], ignore_na=True)
    )
    np.testing.assert_allclose(means[..., 2], expected.mean())


@pytest.mark.study
def test_on_real_panels_it_holds_and_beats_the_robust_control(data_dir):
    rows = []
    for panel in ("cps_unemployment", "penn_log_gdp", "cps_log_wage"):
        drawn = experiments.draw(panel, experiments.DESIGNS["one"], 64, seed=5)
        rows.append(scoring.against(*(scoring.ours(x, drawn, 64) for x in (METHOD, jc.RobustSynth())), drawn))
    mean = pd.DataFrame(rows).mean()
    assert mean["answered"] == 1 and mean["misses"] < 0.07 and mean["error"] < 0.9 and mean["score"] < 0.9


@pytest.mark.study
def test_each_units_covariate_is_its_own_and_a_constant_one_is_never_fitted():
    (common, _, noise), treatment = world(), schedule(START, START)
    price = world(1)[2] + world(1)[1] / 10 + 5 * (TIME >= START)
    outcome = np.where(schedule(TIMES, 90) > 0, np.nan, 100 + common + 2 * price + 0.2 * noise)
    tax = np.where(TIME < START, 0.1, 0.2)
    found = fit(outcome, treatment, price=price, tax=tax, vat=tax + 0 * price)
    assert_finds(found, 0, 0.7)
    np.testing.assert_allclose(found.unit_effects.value[:2], 0, atol=0.5)
    np.testing.assert_allclose(found.choices.coefficients, [2, 0, 0], atol=0.1)

    # One unit's own price rises, which would pass for an effect of 8 on it.
    rise = 4 * schedule(START)
    risen = fit(outcome + 2 * rise, treatment, price=price + rise, tax=tax, vat=tax + 0 * price)
    np.testing.assert_allclose(risen.unit_effects.value[:2], 0, atol=0.5)


def _awkward_panels():
    rng, unit = np.random.default_rng(0), np.arange(UNITS)
    noise, shocks = rng.normal(size=(60, TIMES, UNITS)), rng.normal(size=(60, TIMES, 1)).cumsum(axis=1)
    return {
        "all are treated in the end": (99 + noise + 3 * shocks, schedule(*[70, 80, 90] * 4)),
        "the largest has three times": ((20 + noise) * np.geomspace(100, 1, UNITS), schedule(3, 3, 3)),
        "most leave at once": (
            np.where(schedule(TIMES, *[START + 1] * 4) > 0, np.nan, noise),
            schedule(*[START] * 5),
        ),
        "it enters late": (np.where((TIME < START - 3) & (unit < 2), np.nan, noise), schedule(START, START)),
        "the control enters late": (
            np.where((unit > 1) | (TIME < START - 1) & (unit == 1), np.nan, noise),
            schedule(START),
        ),
        "most controls are dead": (np.where(unit < 4, 20 + noise, 0), schedule(START)),
        "the series starts late": (np.where(TIME < 66, np.nan, alone(noise)), schedule(START)),
    }


@pytest.mark.study
@pytest.mark.parametrize("name", _awkward_panels())
def test_it_covers_on_awkward_panels(name):
    outcomes, treatment = _awkward_panels()[name]
    panels = jax.vmap(jc.Panel, (0, None))(outcomes, treatment)
    overall = jc.fit_many(METHOD, panels, KEY).effect.overall
    assert np.isfinite(overall.upper).all() and np.mean(overall.p_value < 0.05) < 0.12


def test_cohorts_that_share_a_wave_keep_their_own_levels():
    """Each unit wanders by steps of 1. From its wave's start, its level would be off by about 4."""
    rng, starts = np.random.default_rng(0), np.r_[100 + 10 * np.arange(12), [220] * 12]
    time = np.arange(220)[:, None]
    on = (time >= starts) & (time < starts + 2)
    outcome = 100 + rng.normal(size=(220, 1)).cumsum(axis=0) + rng.normal(size=on.shape).cumsum(axis=0)
    found = jc.Auto(placebos=1).fit(jc.Panel(outcome + 2 * on, on), jax.random.key(0)).unit_effects.value
    assert np.sqrt(np.mean((found[:12] - 2) ** 2)) < 2
