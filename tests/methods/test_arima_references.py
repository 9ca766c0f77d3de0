"""Against R's arima, auto.arima and CausalArima, and against statsmodels."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.seasonal import STL
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.stattools import acf
from statsmodels.tsa.stattools import kpss as statsmodels_kpss

import jaxcausal as jc
from jaxcausal.methods.arima.differences import kpss, seasonal_strength
from tests.methods.arima_support import assert_fails, autoregression, fit, make_panel
from tests.support import assert_trees_close, count_compilations

pytestmark = [pytest.mark.quick_compile, pytest.mark.study]

AIRLINE = jc.CausalArima((0, 1, 1), (0, 1, 1, 12), inference="mle")
SEATBELTS = jc.CausalArima((1, 0, 0), (0, 1, 1, 12), inference="mle")
SEARCH = jc.CausalArima(period=12)
COOKIE_COVARIATES = ["dec_sun", "hol", "mon", "price", "sat", "sun", "thr", "tue", "wed"]


@pytest.fixture(scope="module")
def airline(data_dir):
    """The 144 months, then twelve that only give the forecast something to be compared with."""
    passengers = np.log(pd.read_csv(data_dir / "airpassengers.csv").passengers.to_numpy())
    return np.append(passengers, passengers[-12:])


def seatbelts(data_dir, missing=()):
    frame = pd.read_csv(data_dir / "seatbelts.csv")
    drivers = np.log(frame.drivers.where(~frame.index.isin(missing)))
    return make_panel(drivers, 169, log_petrol=np.log(frame.PetrolPrice))


def cookies(data_dir):
    frame = pd.read_csv(data_dir / "carima_cookie_sales.csv")
    panel = make_panel(np.log(frame.sales), frame.treated.argmax(), **frame[COOKIE_COVARIATES])
    return panel, {date: row for row, date in enumerate(frame.date)}


def in_r_names(values, covariates):
    named = dict(zip(covariates, values["coefficients"][0], strict=True)) | {
        "intercept": values["intercept"][0]
    }
    for key, prefix in (("ar", "ar"), ("ma", "ma"), ("seasonal_ar", "sar"), ("seasonal_ma", "sma")):
        named |= {f"{prefix}{lag + 1}": value for lag, value in enumerate(values[key][0])}
    return named


def assert_matches_r(result, expected, start, covariates=()):
    params, errors = (in_r_names(values, covariates) for values in (result.params, result.standard_errors))
    for name, value in expected["coef"].items():
        assert params[name] == pytest.approx(value, abs=2e-3)
        assert errors[name] == pytest.approx(expected["se"][name], rel=0.02)
    assert result.log_likelihood == pytest.approx(expected["loglik"], abs=0.01)
    assert result.aic == pytest.approx(expected["aic"], abs=0.02)
    ahead = slice(start, start + 12)
    np.testing.assert_allclose(result.effect.counterfactual[ahead], expected["forecast"], rtol=1e-4)
    np.testing.assert_allclose(result.effect.point.sd[ahead], expected["forecast_se"], rtol=1e-3)


def assert_matches_corrected_sd(result, expected, rows):
    convention = expected["sigma2_df_corrected"] ** 0.5 / result.params["sigma"][0]
    assert result.bic == pytest.approx(expected["bic"], abs=0.02)
    for name, corrected in expected["corrected_sd"].items():
        point, average, row = result.effect.point, result.effect.average, rows(name)
        assert average.value[row] == pytest.approx(expected["effects"][name]["avg"], abs=1e-3)
        assert point.sd[row] * convention == pytest.approx(corrected["sd.tau"], rel=2e-3)
        assert average.sd[row] * convention == pytest.approx(corrected["sd.avg"], rel=2e-3)


def test_airline(airline, reference):
    assert_matches_r(fit(AIRLINE, make_panel(airline, 144)), reference["arima_airpassengers"], 144)


@pytest.mark.parametrize("name", ["seatbelts", "seatbelts_missing"])
def test_seatbelts(data_dir, reference, name):
    expected = reference[f"arima_{name}"]
    result = fit(SEATBELTS, seatbelts(data_dir, expected.get("missing_index0", ())))
    assert_matches_r(result, expected, 169, ["log_petrol"])
    exact = reference["arima_exact_loglik_at_r_estimates"][name]["exact_loglik"]
    assert result.log_likelihood == pytest.approx(exact, abs=1e-4)


def test_seatbelts_effects_allow_for_differencing(data_dir, reference):
    result = fit(SEATBELTS, seatbelts(data_dir))
    assert_matches_corrected_sd(result, reference["causalarima_seatbelts"], lambda h: 168 + int(h[1:]))


def test_airline_placebo_is_not_significant(airline, reference):
    panel = make_panel(airline[:144], 120, times=156)
    result = fit(AIRLINE, panel)
    assert_matches_corrected_sd(result, reference["causalarima_airline_placebo"], lambda h: 119 + int(h[1:]))
    assert result.effect.overall.p_value > 0.2
    assert fit(SEARCH, panel).effect.overall.p_value > 0.2


def test_cookies_give_the_papers_effects(data_dir, reference):
    (panel, rows), expected = cookies(data_dir), reference["causalarima_cookie_d0"]
    result = fit(jc.CausalArima(expected["order"]), panel)
    averages = [float(result.effect.average.value[rows[date]]) for date in expected["effects"]]
    assert [round(value, 2) for value in averages] == reference["carima_paper_table4_item7"]["avg"]
    assert result.log_likelihood == pytest.approx(expected["loglik"], abs=0.01)
    params = in_r_names(result.params, COOKIE_COVARIATES)
    assert {name: params[name] for name in expected["coef"]} == pytest.approx(expected["coef"], abs=2e-3)


def test_cookies_differenced_with_days_missing_after_the_start(data_dir, reference):
    panel, rows = cookies(data_dir)
    result = fit(jc.CausalArima((0, 1, 1), inference="mle"), panel)
    assert_matches_corrected_sd(result, reference["causalarima_cookie"], rows.get)


def test_gaps_among_the_first_values_match_a_diffuse_filter(airline):
    outcome = airline.copy()
    outcome[[0, 1, 5, 13, 14, 17, 60, 143]] = np.nan
    result = fit(AIRLINE, make_panel(outcome, 144))
    model = SARIMAX(outcome[:144], order=(0, 1, 1), seasonal_order=(0, 1, 1, 12), use_exact_diffuse=True)
    params = result.params
    found = np.array([params["ma"][0, 0], params["seasonal_ma"][0, 0], params["sigma"][0] ** 2])
    forecast = model.filter(found).get_forecast(12)
    np.testing.assert_allclose(result.effect.counterfactual[144:], forecast.predicted_mean, rtol=1e-7)
    np.testing.assert_allclose(result.effect.point.sd[144:], forecast.se_mean, rtol=1e-5)
    for step in np.vstack([np.diag(found), -np.diag(found)]) / 200:
        assert model.loglike(found + step) < model.loglike(found)


def test_a_season_never_observed_matters_only_if_its_effect_is_needed(airline):
    outcome = airline.copy()
    outcome[3::12] = np.nan
    result = fit(AIRLINE, make_panel(outcome, 144))
    assert result.ok
    np.testing.assert_array_equal(np.isnan(result.effect.counterfactual[144:]), np.arange(12) == 3)
    outcome[147] = airline[147]
    assert_fails(fit(AIRLINE, make_panel(outcome, 144)), jc.Status.SHORT_PRE_PERIOD, 0)


@pytest.mark.parametrize("missing", [(), (2, 40, 41)])
def test_a_covariate_that_differencing_removes_is_named(data_dir, missing):
    january = (np.arange(192) % 12 == 0)[:, None] + (np.arange(192) % 12 == 2)[:, None]
    panel = seatbelts(data_dir, missing)
    result = fit(SEATBELTS, jc.Panel(panel.outcome, panel.treatment, {"log_petrol": january}))
    assert_fails(result, jc.Status.COLLINEAR_COVARIATE, 0)


def test_float32_without_x64_on_a_differenced_series_with_gaps(data_dir, reference):
    expected = reference["arima_seatbelts_missing"]
    with jax.enable_x64(False):
        result = fit(SEATBELTS, seatbelts(data_dir, expected["missing_index0"]))
    assert result.effect.overall.value.dtype == np.float32
    assert_matches_r(result, expected, 169, ["log_petrol"])


def test_search_selects_the_airline_order(airline, reference):
    result, expected = fit(SEARCH, make_panel(airline, 144)), reference["auto_arima_airpassengers"]
    assert (result.order.tolist(), result.seasonal.tolist()) == ([[0, 1, 1]], [[0, 1, 1, 12]])
    table = jax.tree.map(lambda leaf: np.asarray(leaf[0]), result.candidates)
    assert np.isfinite(table.bic).sum() == expected["n_models"]
    label = "ARIMA({},{},{})({},{},{})[{}]".format
    best = {label(*table.order[i], *table.seasonal[i]): table.bic[i] for i in np.argsort(table.bic)[:5]}
    assert best == pytest.approx(expected["top5_bic"], abs=0.02)
    assert result.bic == pytest.approx(np.nanmin(table.bic), abs=1e-3)


def test_search_finds_other_orders_without_compiling_again():
    noise = np.random.default_rng(0).normal(size=156)
    fit(SEARCH, make_panel(noise, 144))
    panels = [make_panel(values, 144) for values in (noise, np.cumsum(noise + 0.5), noise.cumsum().cumsum())]
    with count_compilations() as compiled:
        white, drifting, twice = (fit(SEARCH, panel) for panel in panels)
    assert compiled == []
    assert [x.order[0].tolist() for x in (white, drifting, twice)] == [[0, 0, 0], [0, 1, 0], [0, 2, 0]]
    assert drifting.params["drift"][0] == pytest.approx(noise[1:144].mean() + 0.5)
    # White noise has a closed form: the two-sample t interval with the pre-period's variance.
    margin = stats.t.ppf(0.975, 143) * noise[:144].std(ddof=1) * (1 / 144 + 1 / 12) ** 0.5
    assert white.effect.overall.upper == pytest.approx(noise[144:].mean() - noise[:144].mean() + margin)


def test_a_model_has_the_same_interval_whether_given_or_found(airline):
    panel = make_panel(airline, 144)
    given, found = fit(jc.CausalArima((0, 1, 1), (0, 1, 1, 12)), panel), fit(SEARCH, panel)
    assert_trees_close(given.effect.overall, found.effect.overall, rtol=1e-3)


def test_search_reports_data_that_no_candidate_fits():
    assert_fails(fit(SEARCH, make_panel(np.full(156, 0.1), 144)), jc.Status.CONSTANT_OUTCOME, 0)
    assert_fails(fit(SEARCH, make_panel(np.arange(156.0) ** 0.5, 3)), jc.Status.SHORT_PRE_PERIOD, 0)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.InterpolationWarning")
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("amplitude", [0.0, 2.0, 6.0])
def test_differencing_tests_match_statsmodels(amplitude):
    values = autoregression(2, times=144)[0][:, 0] + amplitude * np.sin(np.arange(144) * np.pi / 6)
    padded, known = np.append(values, np.zeros(30)), np.arange(174) < 144
    assert jax.jit(kpss)(padded, known) == pytest.approx(statsmodels_kpss(values, nlags=2)[0])
    parts = STL(values, period=12, seasonal=11, seasonal_deg=0).fit()
    strength = 1 - parts.resid.var() / (parts.resid + parts.seasonal).var()
    assert jax.jit(seasonal_strength, static_argnums=2)(padded, known, 12) == pytest.approx(
        strength, abs=0.04
    )


def test_residual_checks_match_statsmodels(airline):
    result = fit(AIRLINE, make_panel(airline, 144))
    checks, residuals = result.residual_checks(24), np.asarray(result.residuals[13:144, 0])
    assert np.isfinite(result.residuals).sum() == 131
    expected = acorr_ljungbox(residuals, 24, model_df=2)
    np.testing.assert_allclose(checks.acf[:, 0], acf(residuals, nlags=24)[1:], atol=1e-10)
    np.testing.assert_allclose(checks.ljung_box[:, 0], expected.lb_stat)
    np.testing.assert_allclose(checks.p_value[:, 0], expected.lb_pvalue)
    np.testing.assert_allclose(checks.sorted_residuals[:131, 0], np.sort(residuals))
    np.testing.assert_allclose(checks.normal_quantiles[:131, 0], stats.norm.ppf((np.arange(131) + 0.5) / 131))
