"""Synthetic difference in differences against the paper's definitions, solved by SciPy and statsmodels."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import optimize

import jaxcausal as jc
from tests.methods.panels.cases import KEY, TIMES, UNITS, as_table, outcomes, simple, treatment

pytestmark = [pytest.mark.slow, pytest.mark.quick_compile]
DEFAULT, JACKKNIFE, BARE = jc.SyntheticDiD(), jc.SyntheticDiD(errors="jackknife"), jc.SyntheticDiD(draws=0)


def simplex(design, target, ridge):
    """With an intercept, by sequential quadratic programming."""
    size = design.shape[1]
    found = optimize.minimize(
        lambda x: np.sum((x[0] + design @ x[1:] - target) ** 2) + ridge * x[1:] @ x[1:],
        np.full(size + 1, 1 / size),
        method="SLSQP",
        bounds=[(None, None)] + [(0, 1)] * size,
        constraints={"type": "eq", "fun": lambda x: x[1:].sum() - 1},
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    return found.x[1:]


def by_definition(treated, donors, start):
    noise_var = np.diff(donors[:start], axis=0).var(ddof=1)
    units = simplex(
        donors[:start], treated[:start].mean(axis=1), treated[start:].size ** 0.5 * noise_var * start
    )
    times = simplex(donors[:start].T, donors[start:].mean(axis=0), 0)
    gap = treated.mean(axis=1) - donors @ units
    return units, times, gap - times @ gap[:start]


def test_each_cohort_has_the_papers_weights_and_the_averages_follow():
    y = outcomes()
    fit = DEFAULT.fit(jc.Panel(y, treatment()), KEY)
    paths = {}
    for start, members in ((8, y[:, :3]), (11, y[:, 3:5])):
        units, times, paths[start] = by_definition(members, y[:, 5:], start)
        np.testing.assert_allclose(fit.unit_weights[start, 5:], units, atol=1e-5)
        np.testing.assert_allclose(fit.time_weights[start, :start], times, atol=1e-5)
    assert fit.aggregates["simple"].value == pytest.approx(
        (3 * paths[8][8:].sum() + 2 * paths[11][11:].sum()) / 24, abs=1e-4
    )
    assert fit.effect.point.value[9] == pytest.approx(paths[8][9], abs=1e-4)
    assert fit.by_event.value[TIMES] == pytest.approx(0.6 * paths[8][9] + 0.4 * paths[11][12], abs=1e-4)


def test_placebo_errors_of_one_unit_are_the_spread_of_every_donors_estimate():
    y = outcomes()
    fit = DEFAULT.fit(jc.Panel(y, treatment({0: 10})), KEY)
    without = jc.SyntheticDiD(draws=0, donors=np.arange(UNITS) > 0)
    placebos = [simple(without, y, treatment({unit: 10})) for unit in range(1, UNITS)]
    assert fit.params["errors"] == 0 and fit.effect.overall.sd == pytest.approx(np.std(placebos))


def test_the_jackknife_leaves_out_each_unit_at_fixed_weights():
    y, treated = outcomes(), treatment()
    fit = JACKKNIFE.fit(jc.Panel(y, treated), KEY)

    def without(unit):
        kept, gaps = np.arange(UNITS) != unit, np.full(y.shape, np.nan)
        for start, members in ((8, [0, 1, 2]), (11, [3, 4])):
            weights, changes = fit.unit_weights[start] * kept, y - fit.time_weights[start] @ y
            gaps[:, members] = changes[:, members] - (changes @ weights / weights.sum())[:, None]
        gaps = np.where(treated & kept, gaps, np.nan)
        return np.nanmean(gaps), np.nanmean(gaps[8:], axis=1).mean()

    expected = np.std([without(unit) for unit in range(UNITS)], axis=0) * (UNITS - 1) ** 0.5
    np.testing.assert_allclose([fit.aggregates["simple"].sd, fit.effect.overall.sd], expected)


def test_the_bootstrap_of_plain_differences_has_the_two_sample_variance():
    y, treated = outcomes(), treatment(dict.fromkeys(range(12), 9))
    fit = jc.SyntheticDiD(weights="none", draws=2000).fit(jc.Panel(y, treated), KEY)
    change = y[9:].mean(axis=0) - y[:9].mean(axis=0)
    assert fit.params["errors"] == 1 and fit.effect.overall.value == pytest.approx(
        change[:12].mean() - change[12:].mean()
    )
    assert fit.effect.overall.sd == pytest.approx(
        np.sqrt((change[:12].var() + change[12:].var()) / 12), rel=0.08
    )


def test_covariates_take_the_coefficients_of_a_two_way_regression_on_untreated_cells():
    rng, treated = np.random.default_rng(1), treatment()
    x, fixed = rng.normal(size=(TIMES, UNITS)) + treated, rng.normal(size=(1, UNITS))
    y = outcomes() + 2 * x
    y[3, 7] = np.nan
    fit = BARE.fit(jc.Panel(y, treated, {"fixed": fixed, "x": x}), KEY)
    slope = smf.ols("y ~ x + C(unit) + C(year)", as_table(y, treated, x=x).query("~on")).fit().params["x"]
    np.testing.assert_allclose(fit.params["coefficients"], [np.nan, slope])
    assert fit.aggregates["simple"].value == pytest.approx(simple(BARE, y - slope * x, treated), abs=2e-3)
    assert np.isinf(fit.effect.overall.upper) and fit.effect.overall.p_value == 1


def test_gaps_in_a_large_members_history_do_not_move_the_estimate():
    y = outcomes(factor=0) + 1000 * (np.arange(UNITS) == 0)
    gappy = y.copy()
    gappy[[2, 7, 6], [0, 0, 3]] = np.nan
    assert simple(DEFAULT, gappy, treatment()) == pytest.approx(simple(DEFAULT, y, treatment()), abs=0.1)


def test_with_fewer_donors_than_times_the_time_weights_are_the_most_even_perfect_fit():
    y = np.random.default_rng(0).normal(size=(TIMES, UNITS))
    fit = jc.SyntheticDiD(draws=0, donors=np.arange(UNITS) < 4).fit(jc.Panel(y, treatment({0: 11})), KEY)
    contrasts = y[:, 2:4] - y[:, 1:2]
    expected = np.linalg.pinv(np.vstack([contrasts[:11].T, np.ones(11)])) @ np.append(
        contrasts[11:].mean(axis=0), 1
    )
    np.testing.assert_allclose(fit.time_weights[11, :11], expected, atol=1e-5)


def test_errors_that_the_units_do_not_allow_are_refused():
    one, most = (jc.Panel(outcomes(), treatment(dict.fromkeys(range(n), 9))) for n in (1, 20))
    assert JACKKNIFE.fit(one, KEY).status == jc.Status.TOO_FEW_TREATED
    failed = jc.SyntheticDiD(errors="placebo", weights="none").fit(most, KEY)
    assert failed.status == jc.Status.TOO_FEW_DONORS and np.isnan(failed.aggregates["simple"].value)


def test_the_jackknife_claims_nothing_where_one_donor_has_all_the_weight():
    trends = np.r_[[300] * 5, 3, np.zeros(UNITS - 6)]
    fit = JACKKNIFE.fit(jc.Panel(outcomes() + np.arange(TIMES)[:, None] * trends, treatment()), KEY)
    assert fit.ok and fit.unit_weights[8, 5] == pytest.approx(1) and fit.effect.overall.upper == np.inf
