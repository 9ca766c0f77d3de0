"""Fits with a family, against published estimates and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpyro.distributions import Uniform
from scipy import stats

import jaxcausal as jc
from jaxcausal.core.method import replaced
from jaxcausal.inference import fit_mle, fit_nuts, fit_structural
from jaxcausal.kernels import Binomial, NegativeBinomial, Poisson, StudentT
from jaxcausal.kernels import components as c

pytestmark = [pytest.mark.slow, pytest.mark.quick_compile]
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def alcohol(data_dir):
    return pd.read_csv(data_dir / "statespace" / "alcohol.csv").query("year <= 2007")


def test_polio_agrees_with_admb(data_dir):
    table = pd.read_csv(data_dir / "statespace" / "polio.csv")
    t = table["t"].to_numpy()
    x = np.column_stack([t**0, t / 1000, *(f(2 * np.pi * t / p) for p in (12, 6) for f in (np.cos, np.sin))])

    def build(params):
        return c.autoregressive(params["rho"], params["sd"]).state_space(0.0, offset=x @ params["b"])

    start, bounds = {"b": np.zeros(6), "rho": 0.3, "sd": 0.3}, {"rho": (-1, 1), "sd": "positive"}
    fit = fit_mle(build, start, table["cases"].to_numpy(), family=Poisson(), constraints=bounds)
    found, errors = (np.hstack([x[name] for name in start]) for x in (fit.params, fit.standard_errors))
    theirs = np.array([0.27, 2.76, 0.15, 0.16, 0.13, 0.13, 0.19, 0.15])
    published = [0.242, -3.81, 0.162, -0.482, 0.413, -0.0109, 0.627, 0.538]
    assert fit.ok and np.all(np.abs(found - published) < theirs / 20)
    np.testing.assert_allclose(errors[:-1], theirs[:-1], atol=0.006)  # The last is 0.13 here.


def test_alcohol_deaths_agree_with_kfas(alcohol):
    parts = c.local_linear_trend(1.0, 0.0) + c.arma([], [], name="white")
    counts = {"family": Poisson(), "exposure": alcohol["population_40_49"]}
    fit = fit_structural(parts, alcohol["deaths_40_49"], fixed="trend_slope_sd", **counts)
    variances = [fit.params[name] ** 2 for name in ("trend_level_sd", "white_sd")]
    np.testing.assert_allclose(variances, [0.00316852, 0.002506342], rtol=0.002)
    assert fit.ok and "Poisson" in fit.summary() and len(fit.plot().axes) == 5


@pytest.mark.study
def test_four_age_groups_reach_kfass_likelihood(alcohol):
    deaths, people = (alcohol.filter(like=x).to_numpy(float) for x in ("deaths", "population"))
    one, none, lower = np.eye(4), np.zeros((4, 4)), np.tril_indices(4)

    def build(params):
        level, white = (
            x @ x.T for x in (jnp.zeros((4, 4)).at[lower].set(params[x]) for x in ("level", "white"))
        )
        return jc.kernels.StateSpace(
            transition=np.block([[one, one, none], [none, one, none], [none] * 3]),
            design=np.hstack([one, none, one]),
            state_cov=jax.scipy.linalg.block_diag(level, none, white),
            observation_var=np.zeros(4),
            initial_cov=jax.scipy.linalg.block_diag(none, none, white),
            diffuse=[True] * 8 + [False] * 4,
        )

    start = dict.fromkeys(["level", "white"], (0.03 * one + 0.01)[lower])
    fit = fit_mle(build, start, deaths, family=Poisson(), exposure=people)
    # KFAS leaves log(2 pi) / 2 out for each diffuse state.
    assert fit.log_likelihood + 4 * np.log(2 * np.pi) == pytest.approx(-704.8052, abs=0.01)


@pytest.mark.parametrize("family", [Poisson(), Binomial()])
def test_a_static_model_is_the_generalised_linear_one(family):
    rng = np.random.default_rng(0)
    x, n = np.column_stack([np.ones(60), rng.normal(size=60)]), rng.integers(0, 30, 60)
    y, kept = rng.binomial(n, 0.2 + 0.1 * np.tanh(x[:, 1])), n > 0
    if isinstance(family, Poisson):
        theirs, size = sm.GLM(y[kept], x[kept], sm.families.Poisson(), exposure=n[kept]), "exposure"
    else:
        theirs, size = sm.GLM(np.column_stack([y, n - y])[kept], x[kept], sm.families.Binomial()), "trials"
    ours = fit_structural(c.static_regression(x), y, family=family, **{size: n}).coefficients["regression"]
    np.testing.assert_allclose([ours.value, ours.sd], [theirs.fit().params, theirs.fit().bse], rtol=1e-5)


@pytest.fixture(scope="module")
def batch():
    rng = np.random.default_rng(1)
    exposure = rng.uniform(50, 150, (120, 4))
    mean = 0.2 * exposure * np.exp(0.05 * rng.normal(size=exposure.shape).cumsum(axis=0))
    y = rng.poisson(mean * rng.gamma(10, 0.1, mean.shape)).astype(float)
    y[[5, 6, 50], 0], y[8, 2], y[:, 3] = np.nan, 2.5, 0
    return y, exposure, fit_structural(c.level(), y, family=NegativeBinomial(), exposure=exposure)


def test_a_batch_finds_the_dispersion_and_names_bad_series(batch):
    fit = batch[2]
    assert fit.status.tolist() == [0, 0, jc.Status.INVALID_COUNT, jc.Status.CONSTANT_OUTCOME]
    for name, truth in {"observation_dispersion": 0.1, "level_sd": 0.05}.items():
        assert np.all(np.abs(fit.params[name] - truth)[:2] < 2.5 * fit.standard_errors[name][:2])


def test_forecasts_are_whole_and_follow_the_predictive_law(batch):
    fit = jax.tree.map(lambda leaf: leaf[1], batch[2])
    fit = replaced(fit, _in_columns=False)
    found, paths = (
        fit.forecast(3, exposure=[100, 200, 50]),
        fit.simulate(KEY, 3, 4000, exposure=[100, 200, 50]),
    )
    level, shape = fit.components["level"], 1 / float(fit.params["observation_dispersion"])
    sd = np.sqrt(level.sd[-1] ** 2 + 2 * fit.params["level_sd"] ** 2)
    means = 200 * np.exp(stats.norm.ppf((np.arange(2000) + 0.5) / 2000, level.value[-1], sd))
    cdf = stats.nbinom.cdf(np.arange(400)[:, None], shape, shape / (shape + means)).mean(axis=1)
    np.testing.assert_allclose([found.lower[1], found.upper[1]], cdf.searchsorted([0.025, 0.975]), atol=2)
    assert (
        found.value[1]
        == pytest.approx(means.mean(), rel=1e-3)
        == pytest.approx(float(paths[:, 1].mean()), rel=0.03)
    )
    assert all(np.array_equal(x, np.round(x)) for x in (found.lower, found.upper, paths))


@pytest.mark.study
def test_an_update_equals_a_fit_to_all_at_the_same_parameters(batch):
    y, exposure, fit = batch
    longer = fit.update(y[:5], exposure=exposure[:5])
    params = {name: x[1] for name, x in fit.params.items()}
    y, exposure = (np.append(x[:, 1], x[:5, 1]) for x in (y, exposure))
    whole = fit_structural(c.level(), y, family=NegativeBinomial(), exposure=exposure, fixed=params)
    assert longer.log_likelihood[1] == pytest.approx(float(whole.log_likelihood))


@pytest.mark.study
def test_outliers_barely_move_a_student_t_fit():
    rng = np.random.default_rng(0)
    level = 0.2 * rng.normal(size=150).cumsum()
    y = level + rng.standard_t(4, 150) + 30 * (np.arange(150) % 25 == 12)
    fits = fit_structural(c.level(), y, family=StudentT()), fit_structural(c.level(), y)
    robust, normal = (np.sqrt(np.mean((x.components["level"].value - level) ** 2)) for x in fits)
    assert fits[0].ok and robust < 0.45 < 1 < normal and fits[0].params["observation_df"] == 4


@pytest.mark.study
def test_draws_move_the_maximum_to_that_of_the_exact_likelihood():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(1.2 * rng.normal(size=30)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    sds = np.linspace(0.5, 2, 1501)
    exact = np.log(
        stats.poisson.pmf(y[:, None, None], np.exp(sds[:, None] * nodes)) @ weights / weights.sum()
    ).sum(0)
    plain, corrected = (
        fit_structural(c.arma([], []), y, family=Poisson(), draws=x, key=KEY) for x in (0, 20_000)
    )
    errors = [abs(x.log_likelihood - exact.max()) for x in (plain, corrected)]
    assert corrected.ok and errors[1] < errors[0] / 2 and corrected.effective_draws > 1000
    assert corrected.params["arma_sd"] == pytest.approx(sds[exact.argmax()], abs=0.02)


@pytest.mark.study
def test_nuts_agrees_with_bssm(data_dir):
    y = pd.read_csv(data_dir / "statespace" / "bssm_poisson.csv").iloc[:, -1].to_numpy(float)
    prior = Uniform(0, 2 * np.log(np.maximum(0.1, y)).std(ddof=1))

    def build(params):
        return c.local_linear_trend(params["level"], params["slope"]).state_space(0.0, initial_sd=0.1**0.5)

    start = {"level": 0.1, "slope": 0.02}
    found = fit_nuts(
        build, start, y, dict.fromkeys(start, prior), KEY, draws=750, warmup=300, chains=2, family=Poisson()
    )
    means = [*(found.posterior[x].mean() for x in start), *found.states[:, :, [0, -1], 0].mean(axis=(0, 1))]
    np.testing.assert_array_less(
        np.abs(np.array(means) - [0.0925, 0.017, -0.085, 2.614]), [0.012, 0.002, 0.03, 0.025]
    )
