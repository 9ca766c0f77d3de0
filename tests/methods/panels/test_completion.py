"""Matrix completion against its optimality conditions and a two-way regression."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import jaxcausal as jc
from tests.methods.panels.cases import KEY, TIMES, UNITS, as_table, outcomes, treatment

pytestmark = pytest.mark.quick_compile


def scattered(seed=0):
    """Treatment that comes and goes in every unit, and gaps."""
    rng, y = np.random.default_rng(seed), outcomes(seed)
    treated = rng.random(y.shape) < 0.15
    return np.where(rng.random(y.shape) < 0.1, np.nan, y + 2 * treated), treated


@pytest.mark.parametrize("max_rank", [None, 6])
@pytest.mark.parametrize("seed", range(3))
def test_the_residuals_are_a_subgradient_of_the_penalty(seed, max_rank):
    (y, treated), penalty = scattered(seed), 0.015
    fit = jc.MatrixCompletion(penalty, max_rank=max_rank, draws=0).fit(jc.Panel(y, treated), KEY)
    seen, completed = ~np.isnan(y) & ~treated, np.asarray(fit.completed)
    residual = np.where(seen, y - completed, 0) / (penalty * seen.sum() / 2)
    low = completed - completed.mean(axis=0) - completed.mean(axis=1)[:, None] + completed.mean()
    assert fit.ok and 0 < fit.params["rank"] < 6
    assert np.abs([*residual.sum(axis=0), *residual.sum(axis=1)]).max() < 1e-3
    assert np.linalg.norm(residual, 2) < 1.001
    assert np.sum(residual * low) == pytest.approx(np.linalg.norm(low, "nuc"), rel=1e-3)


def test_an_infinite_penalty_imputes_from_a_two_way_regression():
    y, treated = scattered()
    fit, table = jc.MatrixCompletion(np.inf, draws=0).fit(jc.Panel(y, treated), KEY), as_table(y, treated)
    expected = smf.ols("y ~ C(unit) + C(year)", table.query("~on")).fit().predict(table)
    np.testing.assert_allclose(fit.completed.ravel(), expected)
    assert fit.aggregates["simple"].value == pytest.approx((table["y"] - expected)[table["on"]].mean())


@pytest.mark.parametrize("holdout", ["scattered", "blocks"])
def test_cross_validation_finds_the_factor_with_no_unit_never_treated(holdout):
    y, treated = scattered()
    treated[0] |= ~treated.any(axis=0)
    fit = jc.MatrixCompletion(holdout=holdout).fit(jc.Panel(y, treated), KEY)
    error, simple = fit.params["validation_error"], fit.aggregates["simple"]
    assert (
        fit.params["penalty"] == fit.params["penalties"][np.nanargmin(error)]
        and np.nanmin(error) < error[0] / 4
    )
    assert fit.params["errors"] == 1 and abs(simple.value - 2) < 3 * simple.sd < 0.6


def test_groups_that_share_no_time_are_refused():
    apart = (np.arange(TIMES)[:, None] < 7) == (np.arange(UNITS) < 12)
    panel = jc.Panel(np.where(apart, np.nan, outcomes()), treatment({0: 11}))
    assert jc.MatrixCompletion(0.01, draws=0).fit(panel, KEY).status == jc.Status.DISCONNECTED
