"""`StructuralImpact`, against regressions, statsmodels' forecasts and published counts."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxcausal as jc
from bench import counts as rare
from jaxcausal.kernels import components as c
from tests import support

pytestmark = [pytest.mark.quick_compile, pytest.mark.filterwarnings("ignore::jaxcausal.StudyWarning")]
KEY, TIME = jax.random.key(0), np.arange(72)
AFTER = TIME >= 60
LINE = {"trend": "straight", "ar": 0}
MONTHLY = {"outcome": "y", "time": "month", "start": "2020-01"}


def lone(y, **covariates):
    return jc.Panel(y[:, None], AFTER[:, None], {name: x[:, None] for name, x in covariates.items()})


def test_a_straight_line_gives_the_regressions_prediction_interval():
    rng = np.random.default_rng(0)
    x = rng.normal(size=72)
    y, design = 50 + 0.2 * TIME + 3 * x + rng.normal(size=72), np.column_stack([TIME**0, TIME, x])
    fit, ols = jc.StructuralImpact(**LINE).fit(lone(y, x=x), KEY), sm.OLS(y[:60], design[:60]).fit()
    total = design[60:].sum(axis=0)
    np.testing.assert_allclose(fit.effect.counterfactual, design @ ols.params, rtol=1e-8)
    np.testing.assert_allclose(sum(fit.components.values()), fit.effect.counterfactual)
    np.testing.assert_allclose(
        [*fit.coefficients.value, *fit.coefficients.sd], [ols.params[2], ols.bse[2]], 1e-3
    )
    sd = np.sqrt((total @ ols.cov_params() @ total + 12 * ols.scale) * 57 / 55)
    np.testing.assert_allclose(fit.effect.cumulative.sd[-1], sd, rtol=0.01)


@pytest.mark.study
def test_a_users_components_forecast_as_statsmodels_does_and_are_saved(tmp_path):
    rng = np.random.default_rng(1)
    y = rng.normal(size=72).cumsum() + 3 * np.sin(TIME * np.pi / 2) + rng.normal(size=72)
    method = jc.StructuralImpact(components=c.level() + c.dummy_seasons(4).fixed())
    study = jc.analyze(
        pd.DataFrame({"t": TIME, "y": y}), method, outcome="y", time="t", start=60, calibrate=False
    )
    model = sm.tsa.UnobservedComponents(
        y[:60], "llevel", seasonal=4, stochastic_seasonal=False, use_exact_diffuse=True
    )
    theirs, effect = model.fit(disp=False).get_forecast(12), study.fit.effect
    np.testing.assert_allclose(effect.counterfactual[60:], theirs.predicted_mean, atol=1e-3)
    widening = effect.point.sd[60:] / theirs.se_mean
    assert np.all((widening > 1) & (widening < 1.15))  # For the parameters' uncertainty.
    study.save(tmp_path / "study")
    loaded = jc.load(tmp_path / "study")
    support.assert_trees_close(loaded.method.fit(loaded.panel, KEY).effect, effect, rtol=1e-5)


@pytest.mark.study
def test_aic_finds_the_model_that_made_the_data():
    rng, method = np.random.default_rng(2), jc.StructuralImpact(period=12)
    noise, wave = rng.normal(size=72), 3 * np.cos(TIME * np.pi / 6)
    cases = {
        ("slope", "season"): 0.2 * TIME + wave + noise,
        ("moving level", "season", "finer season"): 4 * (TIME % 12 == 0)
        + 2 * noise.cumsum()
        + 20 * (TIME % 3),
    }
    for expected, y in cases.items():
        features, aic = method.fit(lone(y), KEY).candidates
        assert {name for name, on in features.items() if on[aic.argmin()]} == set(expected)


@pytest.fixture(scope="module")
def infections():
    rng = np.random.default_rng(3)
    days = np.linspace(2000, 4000, 72).round()
    y = rng.poisson(days * 0.004 * np.where(AFTER, 0.5, 1))
    return pd.DataFrame({"month": pd.date_range("2015-01", periods=72, freq="MS"), "y": y, "days": days})


def test_poisson_counts_give_the_regressions_rate_ratio(infections, tmp_path):
    method = jc.StructuralImpact(**LINE, period=1, family="poisson")
    study = jc.analyze(infections, method, **MONTHLY, exposure="days", calibrate=False)
    y, days, design = infections["y"].to_numpy(), infections["days"].to_numpy(), sm.add_constant(TIME)
    glm = sm.GLM(y[:60], design[:60], sm.families.Poisson(), exposure=days[:60]).fit()
    mean = days[60:] * np.exp(design[60:] @ glm.params)
    slope, ratio = mean @ design[60:], study.fit.rate_ratio
    np.testing.assert_allclose(ratio.value, y[60:].sum() / mean.sum(), rtol=1e-6)
    sd = np.sqrt(slope @ glm.cov_params() @ slope + mean.sum())
    np.testing.assert_allclose(study.fit.effect.cumulative.sd[-1], sd, rtol=1e-5)
    assert ratio.lower < 0.5 < ratio.upper < 1 and study.verdict.relative.upper == pytest.approx(
        ratio.upper - 1
    )
    support.assert_verdicts_agree(study.fit.effect.point)
    text = " ".join(study.summary().split())
    assert (
        f"rate ratio is {ratio.value:.2f}" in text
        and f"{mean.sum() - y[60:].sum():.0f} events prevented" in text
    )
    assert "small counts" not in text and "Poisson counts, per days" in text
    study.report(tmp_path / "report.html")
    assert "Standardised one-step errors" in (tmp_path / "report.html").read_text()


@pytest.mark.study
def test_successes_of_several_units_are_pooled_beside_their_controls():
    rng = np.random.default_rng(4)
    trials, treated = rng.integers(100, 300, (72, 6)), AFTER[:, None] & (np.arange(6) < 2)
    chance = 1 / (1 + np.exp(1 - np.sin(TIME / 2)[:, None]))
    y = rng.binomial(trials, chance + 0.1 * treated).astype(float)
    y[[5, 64], [3, 4]] = np.nan
    method = jc.StructuralImpact(trend="constant", ar=0, trials="n")
    overall = method.fit(jc.Panel(y, treated, {"n": trials}), KEY).effect.overall
    assert overall.lower < 0.1 * trials[treated].mean() < overall.upper and overall.sd < 2.5
    y[9, 1] = 301
    fit = method.fit(jc.Panel(y, treated, {"n": trials}), KEY)
    assert (fit.status, fit.culprit) == (jc.Status.INVALID_COUNT, 9)


@pytest.mark.parametrize(
    ("column", "value", "options", "message"),
    [
        ("y", -1, {"family": "poisson"}, "at 2015-04-01, -1, is negative"),
        ("y", 2.5, {"family": "negative-binomial"}, "at 2015-04-01, 2.5, is not a whole"),
        ("days", 1, {"trials": "days"}, "at 2015-04-01, .* above its trials, 'days'"),
        ("days", 0, {"exposure": "days"}, "at 2015-04-01, .* no positive 'days'"),
    ],
)
def test_an_impossible_cell_is_named(infections, column, value, options, message):
    table = infections.assign(**{column: infections[column].where(TIME != 3, value)})
    with pytest.raises(jc.DataError, match=message):
        jc.analyze(table, jc.StructuralImpact(**options), **MONTHLY)


@pytest.mark.study
def test_sicilys_fall_is_that_of_the_poisson_regression(data_dir):
    method = jc.StructuralImpact(trend="linear", period=12, family="poisson", exposure="stdpop")
    columns = {"outcome": "aces", "time": ["year", "month"], "treatment": "smokban", "calibrate": False}
    study = jc.analyze(data_dir / "statespace" / "sicily.csv", method, **columns)
    assert (
        study.verdict.relative.value == pytest.approx(-0.106, abs=0.02) and study.verdict.relative.upper < 0
    )


@pytest.mark.study
@pytest.mark.parametrize("design", ["Poisson, falling rate", "overdispersed, falling rate"])
def test_its_own_intervals_cover_on_rare_events(design):
    fitted, *covers, found = rare.shares(*rare.DESIGNS[design])
    assert fitted == 1 and all(0.92 <= x <= 0.98 for x in covers)
    assert found >= 0.6 or "overdispersed" in design
