"""Staggered difference in differences against regressions, and its errors against the jackknife."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxcausal as jc
from tests import support
from tests.methods.panels.cases import KEY, treatment

pytestmark = [pytest.mark.slow, pytest.mark.quick_compile]
TIMES, UNITS = 6, 300
STARTS = np.repeat([2, 4, 6], 100)
TREATED = treatment(dict(enumerate(STARTS)), TIMES, UNITS)
DEFAULT = jc.StaggeredDiD()


def sample(seed=0, confounded=False):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=UNITS) - 0.15 * STARTS
    noise = rng.normal(size=(TIMES, UNITS)).cumsum(axis=0)
    return noise + confounded * np.arange(TIMES)[:, None] * x + TREATED * (6 - STARTS), x


@pytest.mark.parametrize("controls", ["never", "not-yet"])
def test_each_cell_is_a_regression_on_the_units_observed_at_both_times(controls):
    y = sample()[0]
    y[np.random.default_rng(1).random(y.shape) < 0.1] = np.nan
    cluster = np.arange(UNITS) // 4 * 10.0
    fit = jc.StaggeredDiD(controls, cluster="c").fit(jc.Panel(y, TREATED, {"c": cluster[None]}), KEY)
    for start, time, base in ((2, 3, 1), (2, 5, 1), (4, 2, 1), (4, 4, 3), (2, 1, 0)):
        members, change = start == STARTS, y[time] - y[base]
        used = (members | ((time if controls == "not-yet" else 5) < STARTS)) & ~np.isnan(change)
        options = {"groups": cluster[used].astype(int), "use_correction": False}
        ols = sm.OLS(change[used], sm.add_constant(1.0 * members[used])).fit("pinv", "cluster", options)
        cell = support.member(fit.group_time, (start, time))
        np.testing.assert_allclose([cell.value, cell.sd], [ols.params[1], ols.bse[1]])


def test_the_doubly_robust_estimate_follows_its_definition_and_its_errors_the_jackknife():
    y, x = sample(confounded=True)

    def fitted(y):
        return DEFAULT.fit(jc.Panel(y, TREATED, {"x": x[None]}), KEY)

    fit, used = fitted(y), STARTS != 4
    design, members, change = sm.add_constant(x[used]), STARTS[used] == 2, (y[4] - y[1])[used]
    residual = change - sm.OLS(change[~members], design[~members]).fit().predict(design)
    odds = np.exp(sm.Logit(members, design).fit(disp=0).fittedvalues)
    expected = residual[members].mean() - np.average(residual[~members], weights=odds[~members])
    assert fit.group_time.value[2, 4] == pytest.approx(expected, abs=1e-6)
    left_out = support.stack(
        [fitted(np.where(np.arange(UNITS) == i, np.nan, y)).aggregates for i in range(UNITS)]
    )
    for name, estimate in fit.aggregates.items():
        assert estimate.sd == pytest.approx(float(left_out[name].value.std()) * (UNITS - 1) ** 0.5, rel=0.04)


def test_bands_and_the_test_of_pretrends_hold_their_level():
    fits = jc.fit_many(
        DEFAULT, support.stack([jc.Panel(sample(seed)[0], TREATED) for seed in range(600)]), KEY
    )
    truth, bands = np.array([0, 0, 0, 3, 3, 4, 4]), support.member(fits.simultaneous, np.s_[:, 2:9])
    assert 0.92 < ((bands.lower < truth) & (truth < bands.upper)).all(axis=1).mean() < 0.975
    assert (fits.params["pretrend_df"] == 4).all() and stats.kstest(
        fits.params["pretrend_p_value"], "uniform"
    ).pvalue > 0.01
    support.assert_verdicts_agree(fits.simultaneous)


def test_a_unit_that_is_alone_is_taken_to_be_as_noisy_as_a_control():
    y = np.random.default_rng(0).normal(size=(TIMES, UNITS))
    fit = DEFAULT.fit(jc.Panel(y, treatment({0: 5}, TIMES, UNITS)), KEY)
    for estimate in (fit.effect.overall, fit.aggregates["simple"], support.member(fit.group_time, (5, 5))):
        assert estimate.sd == pytest.approx((y[5] - y[4])[1:].std(), rel=0.01)


def test_a_cohort_that_is_one_cluster_is_as_noisy_as_a_cluster_of_controls():
    y, state = np.random.default_rng(0).normal(size=(TIMES, 60)).repeat(5, axis=1), np.arange(UNITS) // 5
    treated = treatment(dict.fromkeys(range(5), 5), TIMES, UNITS)
    fit = jc.StaggeredDiD(cluster="c").fit(jc.Panel(y, treated, {"c": state[None]}), KEY)
    found = [fit.effect.overall.sd, fit.aggregates["group"].sd, fit.group_time.sd[5, 5], fit.by_event.sd[5]]
    np.testing.assert_allclose(found, (y[5] - y[4])[5:].std(), rtol=0.01)
    assert np.isnan(fit.params["pretrend_p_value"])


def test_a_unit_whose_treatment_has_ended_leaves_its_cohorts_cells():
    y, treated = sample()[0], TREATED.copy()
    treated[4:, :50] = False
    ended, absent = (
        DEFAULT.fit(jc.Panel(*x), KEY)
        for x in ((y, treated), (np.where(treated == TREATED, y, np.nan), TREATED))
    )
    support.assert_trees_close((ended.group_time, ended.sizes), (absent.group_time, absent.sizes))


def test_with_no_unit_never_treated_it_needs_later_cohorts_as_controls():
    panel = jc.Panel(sample()[0], treatment(dict(enumerate(np.minimum(STARTS, 5))), TIMES, UNITS))
    assert DEFAULT.fit(panel, KEY).status == jc.Status.NO_COMPARISON
    fit = jc.StaggeredDiD("not-yet").fit(panel, KEY)
    assert fit.ok and np.isnan(fit.effect.point.value).tolist() == [True, False, False, False, False, True]


def test_one_cluster_of_controls_and_a_missing_covariate_are_refused():
    y, x = sample()
    one = jc.StaggeredDiD(cluster="c").fit(
        jc.Panel(y, TREATED, {"c": np.minimum(np.arange(UNITS), 200.0)[None]}), KEY
    )
    x[7] = np.nan
    gappy = DEFAULT.fit(jc.Panel(y, TREATED, {"x": x[None]}), KEY)
    assert (one.status, gappy.status, gappy.culprit) == (
        jc.Status.TOO_FEW_CLUSTERS,
        jc.Status.MISSING_COVARIATE,
        0,
    )
    assert all(np.isnan(leaf).all() for leaf in jax.tree.leaves((one.group_time, one.by_event)))


def pretrend_test(starts, times):
    noise = np.random.default_rng(0).normal(size=(times, len(starts)))
    return DEFAULT.fit(jc.Panel(noise, np.arange(times)[:, None] >= starts), KEY).params


def test_the_test_of_pretrends_needs_enough_controls_and_passes_over_small_cohorts():
    few_controls = pretrend_test(np.repeat([22, 24], [285, 15]), 24)
    assert few_controls["pretrend_df"] == 1 and few_controls["pretrend_p_value"] > 0.01
    assert pretrend_test(np.r_[2:22, np.repeat([22, 24], [50, 230])], 24)["pretrend_df"] == 5


def test_a_lone_units_error_is_the_same_in_every_view_though_the_controls_dwindle():
    starts = np.repeat([1, 3, 6], [1, 279, 20])
    fit = jc.StaggeredDiD("not-yet").fit(jc.Panel(sample()[0], np.arange(TIMES)[:, None] >= starts), KEY)
    np.testing.assert_allclose(fit.effect.point.sd[1:3], fit.group_time.sd[1, 1:3])
    np.testing.assert_allclose(fit.by_event.sd[-3:-1], fit.group_time.sd[1, 4:])
