import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import jaxcausal as jc
from tests.methods.transfer_oracle import columns
from tests.support import (
    as_float32,
    assert_verdicts_agree,
)

KEY = jax.random.key(0)
pytestmark = pytest.mark.quick_compile
TERMS = (["x_pre", "z"], ["x_pre", "g"])
METHOD = jc.BayesianImputation(*TERMS, draws=8000)


@pytest.fixture(scope="module")
def panel():
    panel = jax.jit(lambda: jc.simulate.causal_transfer(KEY, times=4, pre_period=1).panel)()
    return jc.Panel(panel.outcome.at[2, 3].set(jnp.nan), panel.treatment, panel.covariates)


def regression(panel, t):
    baseline, effect = (columns(panel, names)[t] for names in TERMS)
    dose = np.asarray(panel.treatment[t])[:, None]
    fitted = sm.OLS(np.asarray(panel.outcome[t]), np.c_[baseline, dose * effect], missing="drop").fit()
    return fitted, baseline, effect, dose


@pytest.mark.study
def test_the_ate_follows_least_squares_student_t(panel):
    fit = METHOD.fit(panel, KEY)
    total_var = 0
    for t in range(1, 5):
        fitted, _, effect, _ = regression(panel, t)
        test = fitted.t_test(np.r_[0, 0, 0, effect.mean(axis=0)])
        found = [fit.effect.point.lower[t], fit.effect.point.upper[t]]
        np.testing.assert_allclose(found, test.conf_int()[0], atol=0.15 * test.sd.item())
        np.testing.assert_allclose(fit.params["effect"][t], fitted.params[3:])
        total_var += test.sd.item() ** 2 * fitted.df_resid / (fitted.df_resid - 2)
    assert fit.effect.cumulative.sd[-1] == pytest.approx(total_var**0.5, rel=0.04)
    assert_verdicts_agree(fit.effect.relative)
    new_unit = fit.cate({"x_pre": 0.3, "g": 1}).point
    assert abs(new_unit.value[4] - fitted.params[3:] @ [1, 0.3, 1]) < 0.05 * new_unit.sd[4]


@pytest.mark.study
def test_the_sate_has_the_predictive_law_in_float32(panel):
    with jax.enable_x64(False):
        point = (
            jc.BayesianImputation(*TERMS, estimand="sate", draws=8000)
            .fit(as_float32(panel), KEY)
            .effect.point
        )
    fitted, baseline, effect, dose = regression(panel, 4)
    sign = 1 - 2 * dose
    loadings = (sign * np.c_[baseline, (1 - dose) * effect]).mean(axis=0)
    variance = (loadings @ fitted.cov_params() @ loadings + fitted.scale / 20) * 14 / 12
    assert point.value.dtype == jnp.float32
    assert (
        abs(point.value[4] - loadings @ fitted.params + (sign[:, 0] * panel.outcome[4]).mean())
        < 0.05 * point.sd[4]
    )
    assert point.sd[4] == pytest.approx(variance**0.5, rel=0.04)


def test_a_time_with_too_few_units_is_named(panel):
    sparse = jc.Panel(
        panel.outcome.at[3, 5:].set(jnp.nan).at[3, :5].set(1.0), panel.treatment, panel.covariates
    )
    bad = METHOD.fit(sparse, KEY)
    assert (bad.status, bad.culprit) == (jc.Status.TOO_FEW_UNITS, 3)


def test_the_estimate_is_least_squares_where_the_draws_have_no_mean(panel):
    treated = np.flatnonzero(panel.treatment[4])
    kept = np.r_[treated[[0, 1, -2, -1]], np.flatnonzero(panel.treatment[4] == 0)[[0, 1, -1]]]
    row = jnp.full(20, jnp.nan).at[kept].set(panel.outcome[4, kept])
    thin = jc.Panel(panel.outcome.at[4].set(row), panel.treatment, panel.covariates)
    fitted, _, effect, _ = regression(thin, 4)
    assert fitted.df_resid == 1
    found = METHOD.fit(thin, KEY).effect
    np.testing.assert_allclose(found.point.value[4], effect.mean(axis=0) @ fitted.params[3:])
    np.testing.assert_allclose(found.overall.value, found.point.value[1:].mean())


def test_nothing_is_imputed_at_a_time_with_no_regression(panel):
    blank = jc.Panel(panel.outcome.at[3].set(jnp.nan), panel.treatment, panel.covariates)
    untreated = METHOD.fit(blank, KEY).potential_outcomes()[0]
    assert all(np.isnan(leaf[3]).all() for leaf in jax.tree.leaves(untreated))
    fitted, baseline, _, dose = regression(panel, 4)
    expected = np.where(dose[:, 0], baseline @ fitted.params[:3], panel.outcome[4])
    np.testing.assert_allclose(untreated.value[4], expected)
