import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpyro.distributions import HalfNormal
from scipy import optimize, stats

import jaxcausal as jc
from jaxcausal.inference import fit_structural
from jaxcausal.kernels import components as c
from tests.kernels import dense
from tests.support import assert_trees_close, count_compilations, member

pytestmark = [pytest.mark.slow, pytest.mark.quick_compile]
KEY = jax.random.key(0)
NILE = sm.datasets.nile.load_pandas().data["volume"]
SEASONAL = c.local_linear_trend(0.4, 0.05) + c.dummy_seasons(4, 0.2)


def simulated(component, seed, times=140):
    y = jc.kernels.simulate(component.state_space(1.0, initial_sd=1.0), jax.random.key(seed), times)[1][:, 0]
    return np.where(np.random.default_rng(seed).uniform(size=times) < 0.05, np.nan, y + 100)


@pytest.fixture(scope="module")
def nile():
    return fit_structural(c.level(), NILE)


def test_the_nile_gives_durbin_and_koopmans_figures(nile):
    assert nile.ok
    assert_trees_close(
        {name: sd**2 for name, sd in nile.params.items()}, {"level_sd": 1469.1, "observation_sd": 15099}, 1e-3
    )
    assert nile.aic == pytest.approx(2 * 633.4646 + 2 * 3, abs=1e-3)
    assert nile.bic == pytest.approx(2 * 633.4646 + 3 * np.log(100), abs=1e-3)
    found = {name: float(test.statistic) for name, test in nile.diagnostics(9).items()}
    assert found == pytest.approx(
        {"autocorrelation": 8.84, "normality": 0.05, "constant_variance": 0.61}, abs=0.01
    )
    largest = {name: 1871 + np.nanargmax(np.abs(x)) for name, x in nile.auxiliary_residuals.items()}
    assert largest == {"observation": 1913, "level": 1899}


def test_the_covariance_inverts_the_hessian_and_the_tests_have_their_laws(nile):
    def likelihood(sds):
        return jc.kernels.log_likelihood(
            nile.build(dict(zip(nile.params, sds, strict=True))), NILE.to_numpy()[:, None]
        )

    hessian = jax.jit(jax.hessian(likelihood))(jnp.array(list(nile.params.values())))
    np.testing.assert_allclose(nile.params_cov, np.linalg.inv(-hessian), rtol=1e-3)
    np.testing.assert_allclose(list(nile.standard_errors.values()), np.diag(nile.params_cov) ** 0.5)
    serial, normal, spread = map(
        nile.diagnostics(9).get, ["autocorrelation", "normality", "constant_variance"]
    )
    expected = (
        stats.chi2.sf(serial.statistic, 8),
        stats.jarque_bera(np.asarray(nile.residuals[1:]))[1],
        2 * stats.f.cdf(spread.statistic, 33, 33),
    )
    np.testing.assert_allclose([serial.p_value, normal.p_value, spread.p_value], expected)


def test_a_seasonal_fit_matches_statsmodels():
    y = simulated(SEASONAL, 1)
    fit, model = (
        fit_structural(SEASONAL, y),
        sm.tsa.UnobservedComponents(y, "lltrend", seasonal=4, use_exact_diffuse=True),
    )
    assert fit.ok and fit.log_likelihood > model.fit(disp=False).llf - 1e-6
    peer = model.smooth(
        [fit.params[f"{x}_sd"] ** 2 for x in ("observation", "trend_level", "trend_slope", "seasons")]
    )
    np.testing.assert_allclose([fit.log_likelihood, fit.aic], [peer.llf, peer.aic])
    for name, theirs in {
        "trend": peer.level,
        "level": peer.level,
        "slope": peer.trend,
        "seasons": peer.seasonal,
    }.items():
        assert_trees_close(
            (fit.components[name].value, fit.components[name].sd ** 2),
            (theirs.smoothed, theirs.smoothed_cov),
            1e-6,
            1e-7,
        )
    ahead, theirs = fit.forecast(8), peer.get_forecast(8)
    np.testing.assert_allclose(np.column_stack([ahead.lower, ahead.upper]), theirs.conf_int())

    paths, total = fit.simulate(KEY, 8, 20_000), fit.forecast(8, cumulative=True)
    np.testing.assert_allclose((paths.cumsum(axis=1).mean(axis=0) - total.value) / total.sd, 0, atol=0.03)
    np.testing.assert_allclose(paths.cumsum(axis=1).std(axis=0), total.sd, rtol=0.03)
    longer = fit.update([101.0, np.nan, 99.0])
    assert_trees_close(longer.params, fit.params)
    np.testing.assert_allclose(longer.forecast(8).value, peer.append([101.0, np.nan, 99.0]).forecast(8))


def test_several_series_equal_a_loop_and_a_bad_one_only_sets_its_status():
    good = [simulated(SEASONAL, seed) for seed in (2, 3)]
    few = np.where(np.arange(140) < 6, good[0], np.nan)
    bad = [good[0] * np.nan, np.ones(140), np.append(np.inf, good[0][1:]), few]
    batch = fit_structural(SEASONAL, np.column_stack(good + bad))
    assert [jc.Status(x).name for x in batch.status] == [
        "OK",
        "OK",
        "ALL_MISSING",
        "CONSTANT_OUTCOME",
        "INFINITE_VALUE",
        "SHORT_PRE_PERIOD",
    ]
    other = c.local_linear_trend(3.0, 2.0) + c.dummy_seasons(4, 1.0)
    fit_structural(SEASONAL, good[0])
    with count_compilations() as compiled:
        alone = fit_structural(other, good[1])
    assert compiled == []
    assert_trees_close(member(batch.params, 1), alone.params, 1e-4, 1e-5)
    np.testing.assert_allclose(batch.forecast(8).value[:, 1], alone.forecast(8).value, rtol=1e-5)
    assert batch.residuals.shape == batch.components["level"].sd.shape == (140, 6)
    assert "6 series of 140 times; 2 fitted" in str(batch)


@pytest.mark.study
def test_lanes_and_float32_reach_the_same_likelihoods():
    ys = np.stack([1e3 + simulated(SEASONAL, seed) for seed in range(64)]).astype(np.float32)
    double = fit_structural(SEASONAL, ys.T.astype(float))
    single = jax.jit(jax.vmap(lambda y: fit_structural(SEASONAL, y)))(ys)
    assert double.ok.all() and single.ok.all() and single.log_likelihood.dtype == jnp.float32
    np.testing.assert_allclose(single.log_likelihood, double.log_likelihood, atol=0.1, rtol=0)
    np.testing.assert_allclose(single.forecast(2).value, double.forecast(2).value.T, atol=0.1)


@pytest.mark.parametrize(
    ("true", "given"),
    [
        (c.level(0.1) + c.arma([1.1, -0.5], [0.3]), c.level() + c.arma([0.0, 0.0], [0.0])),
        pytest.param(
            c.damped_trend(0.3, 0.1) + c.cycle(25.0, 0.9),
            c.damped_trend() + c.cycle(12.0, 0.8),
            marks=pytest.mark.study,
        ),
    ],
    ids=["arma", "cycle"],
)
def test_coefficients_reach_the_maximum_that_a_search_from_the_truth_finds(true, given):
    y = simulated(true, 4, times=120)
    fit = fit_structural(given, y)
    truth = {name: value for term in true._terms for name, (_, value) in term.named().items()}
    start, unravel = jax.flatten_util.ravel_pytree(truth | {"observation_sd": 1.0})
    loss = jax.jit(lambda x: -jc.kernels.log_likelihood(fit.build(unravel(x)), y[:, None]))
    assert fit.ok
    assert fit.log_likelihood > -optimize.minimize(loss, start, method="Nelder-Mead").fun - 1e-4
    np.testing.assert_allclose(fit.log_likelihood, dense.posterior(fit.build({}), y[:, None])[0])


def test_a_regression_with_a_fixed_level_is_least_squares():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(43, 2))
    y = 3 + x[:40] @ [1, -2] + rng.normal(size=40)
    fit, peer = (
        fit_structural(c.level().fixed() + c.static_regression(x[:40]), y),
        sm.OLS(y, sm.add_constant(x[:40])).fit(),
    )
    found = fit.coefficients["regression"]
    assert_trees_close((found.value, found.sd), (peer.params[1:], peer.bse[1:]), 1e-4)
    np.testing.assert_allclose(
        fit.forecast(3, regressors=x[40:]).value, peer.predict(sm.add_constant(x[40:]))
    )
    with pytest.raises(ValueError, match="'regression' covers 40 times, but 43"):
        fit.forecast(3)
    x[7, 0] = np.nan
    assert (
        fit_structural(c.level().fixed() + c.static_regression(x[:40]), y).status
        == jc.Status.MISSING_COVARIATE
    )


@pytest.mark.study
def test_drifting_coefficients_lasting_seasons_and_a_users_own_component_are_fitted():
    x = np.random.default_rng(0).normal(0, 100, size=(64, 1))
    own = c.Component(jnp.array([[-1.0]]), jnp.ones(1), jnp.array([0.04]), (True,), (("flip", 1),))
    true = c.stationary_slope_trend(0.3, 0.2, persistence=0.5) + c.dynamic_regression(x, 0.004)
    true += own + c.dummy_seasons(3, 0.3, duration=2, times=64)
    y = simulated(true, 0, times=64)
    fit = fit_structural(true, y[:60], fixed="trend_persistence")
    assert fit.ok and fit.params["trend_persistence"] == 0.5 and "flip_sd" in fit.standard_errors
    score = jax.jit(jax.grad(lambda params: jc.kernels.log_likelihood(fit.build(params), y[:60, None])))(
        fit.params
    )
    assert all(abs(score[name] * error) < 0.01 for name, error in fit.standard_errors.items())
    longer = fit.update(y[60:])
    log_likelihood, mean, cov = dense.posterior(longer.build({}), y[:, None])
    np.testing.assert_allclose(longer.log_likelihood, log_likelihood)
    found = longer.coefficients["regression"]
    np.testing.assert_allclose(
        [found.value[0], found.sd[0] ** 2], [mean[-1, 3], cov[-1, 3, -1, 3]], rtol=1e-5
    )
    np.testing.assert_allclose(longer.components["slope"].value, mean[:, 1:3].sum(axis=1), atol=1e-6)


def test_the_summary_and_the_plot_show_the_fit(nile):
    assert all(x in str(nile) for x in ("100 observations", "-633.46", "level_sd", "38.33", "Ljung-Box"))
    figure = nile.plot()
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), nile.components["level"].value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fixed": ["noise"]}, r"the parameters are \['level_sd', 'observation_sd'\]"),
        ({"fixed": "observation_sd"}, "Give one"),
        ({"fixed": {"level_sd": [1, 2]}}, "must have shape"),
        ({"level": 95}, "between 0 and 1"),
        ({"observations": np.ones((3, 2, 2))}, r"\(time,\) or \(time, series\)"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit_structural(**{"components": c.level(), "observations": NILE} | arguments)


@pytest.mark.study
def test_sampling_a_fit_or_its_components_gives_the_posterior_on_a_grid(nile):
    priors, y = {"level_sd": HalfNormal(100.0), "observation_sd": HalfNormal(300.0)}, NILE.to_numpy()
    level, noise = (x.ravel() for x in np.meshgrid(np.arange(1.0, 160, 2), np.arange(60.0, 200, 2)))
    values = jax.vmap(lambda a, b: jc.kernels.log_likelihood(c.level(a).state_space(b), y[:, None]))(
        level, noise
    )
    expected = jax.nn.softmax(values - (level / 100) ** 2 / 2 - (noise / 300) ** 2 / 2) @ level
    for found in (
        nile.sample(KEY, priors, chains=2),
        jc.inference.fit_nuts(c.level(), nile.params, y, priors, KEY, chains=2),
    ):
        assert found.posterior["level_sd"].mean() == pytest.approx(expected, abs=2.5)


def _unemployment(log_gdp):
    """KFAS's models, with their variances and log-likelihoods."""

    def trend(level, slope):
        return c.local_linear_trend(level**0.5, slope**0.5)

    regression = c.static_regression(log_gdp)
    everything = trend(0.01, 0.06) + c.cycle(10.0, 1, 0.01) + c.dummy_seasons(4, 0.01) + regression
    return [
        (c.level().fixed(), 2.127438969, -365.5289923),
        (c.level(0.1182174646**0.5), 0, -70.96771641),
        (c.level(0.1182078808**0.5), 4.256647886e-06, -70.97242557),
        (trend(0.1184499547, 0), 0, -73.46798576),
        (trend(0.01008704925, 0.0609176081), 1.339852549e-06, -31.15640107),
        (trend(0, 0.0753064234342), 0.0008824099119, -31.92261408),
        (trend(0, 0.08054724989), 0, -32.05607557),
        (c.cycle(10.0, 1, 0.1**0.5), 37.57197079, -656.6568684),
        (c.dummy_seasons(4, 0.1**0.5), 38.17043009, -655.3337155),
        (regression, 2.215438082, -371.7966543),
        (trend(0, 0.0609) + c.autoregressive([0.9592], 0.0097**0.5), 0, -31.15629379),
        (everything + c.autoregressive([0.2], 0.1**0.5), 1e-4, -105.8936568),
    ]


def test_likelihoods_match_kfas(data_dir):
    table = pd.read_csv(data_dir / "statespace" / "us_unemployment.csv")
    for component, noise, expected in _unemployment(np.log(table[["realgdp"]].to_numpy())):
        model = component.state_space(noise**0.5)
        found = jc.kernels.log_likelihood(model, table[["unemp"]].to_numpy())
        # KFAS leaves the constant out for each diffuse state.
        assert found + sum(model.diffuse) * np.log(2 * np.pi) / 2 == pytest.approx(expected, abs=1e-6)


@pytest.mark.study
def test_published_fits_are_reproduced(data_dir):
    deaths = pd.read_csv(data_dir / "statespace" / "alcohol.csv").iloc[:39]
    fit = fit_structural(
        c.local_linear_trend(), deaths.deaths_40_49 / deaths.population_40_49, fixed={"trend_slope_sd": 0}
    )
    assert fit.log_likelihood + np.log(2 * np.pi) == pytest.approx(-108.9734, abs=1e-4)
    last = [
        x[-1] for name in ("level", "slope") for x in (fit.components[name].value, fit.components[name].sd)
    ]
    np.testing.assert_allclose(last, [54.7532, 2.1705, 0.8409, 0.3446], atol=1e-3)

    roads = pd.read_csv(data_dir / "statespace" / "seatbelt_logs.csv")
    model = (
        c.level()
        + c.trigonometric_seasons(12, 6, name="seasons")
        + c.static_regression(roads[["log_petrol", "law"]].to_numpy())
    )
    fit = fit_structural(model, roads.log_drivers)
    np.testing.assert_allclose(
        np.square(list(fit.params.values())), [0.000267692, 0.00378627, 1.16213e-06], rtol=2e-3
    )
    found = fit.coefficients["regression"]
    np.testing.assert_allclose([found.value, found.sd], [[-0.2914, -0.23773], [0.09832, 0.046318]], rtol=1e-3)
    assert np.isnan(fit.residuals).sum() == 14
