"""Augmented and matched synthetic controls against their definitions in NumPy and SciPy."""

import numpy as np
import pytest
from scipy import optimize

import jaxcausal as jc
from tests.methods.panels.cases import KEY, TIMES, UNITS, analyze, as_table, outcomes, treatment

pytestmark = [
    pytest.mark.slow,
    pytest.mark.quick_compile,
    pytest.mark.filterwarnings("ignore::jaxcausal.StudyWarning"),
]


def simplex(design, target):
    weights = optimize.nnls(
        np.vstack([design - target[:, None], np.ones(design.shape[1])]), np.append(0 * target, 1)
    )[0]
    return weights / weights.sum()


def augmented(design, target, ridge):
    weights = simplex(design, target)
    return weights + design.T @ np.linalg.solve(
        design @ design.T + ridge * np.eye(len(design)), target - design @ weights
    )


@pytest.mark.parametrize("fixed_effects", [False, True])
@pytest.mark.parametrize("donors", [6, 22])
def test_weights_and_validation_errors_equal_a_refit_for_each_time(fixed_effects, donors):
    y, allowed = outcomes(3), np.arange(UNITS) < donors + 2
    y[:, :2] += (
        3 * np.sin(np.arange(TIMES))[:, None]
    )  # Outside the donors' hull, where the weights are unique.
    method = jc.AugmentedSynth([0.1, 3.0, 50.0], fixed_effects=fixed_effects, draws=0, donors=allowed)
    fit = method.fit(jc.Panel(y, treatment({0: 10, 1: 10})), KEY)
    table = y - fixed_effects * y[:10].mean(axis=0)
    table -= table[:, 2 : donors + 2].mean(axis=1, keepdims=True)
    design, target = table[:, 2 : donors + 2], table[:, :2].mean(axis=1)

    def error(time, ridge):
        others = np.delete(np.arange(10), time)
        return (target[time] - design[time] @ augmented(design[others], target[others], ridge)) ** 2

    expected = [np.mean([error(time, ridge) for time in range(10)]) for ridge in (0.1, 3, 50)]
    np.testing.assert_allclose(fit.params["validation_error"][10], expected, rtol=1e-6)
    weights = augmented(design[:10], target[:10], float(fit.params["ridge"][10]))
    np.testing.assert_allclose(fit.unit_weights[10, 2 : donors + 2], weights, atol=1e-7)
    np.testing.assert_allclose(fit.effect.point.value, target - design @ weights, atol=1e-7)


def matched(**options):
    return jc.ClassicSynth(predictors=["x:2001..2004", ("y", [2003, 2007]), "z"], placebos=0, **options)


def covariates():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(TIMES, UNITS)), rng.normal(size=UNITS)
    x[2, 5], x[:, 0] = np.nan, x[:, 0] + 2
    return {"x": x, "z": z}


def test_given_importances_match_the_windows_means_and_a_search_does_better():
    y, columns, importance = outcomes(), covariates(), np.array([4.0, 1, 2, 3])
    table = as_table(y, treatment({0: 10}), **columns)
    given, searched = (analyze(table, matched(importance=x)) for x in (importance, None))
    means = np.stack([np.nanmean(columns["x"][1:5], axis=0), y[3], y[7], columns["z"]])

    def weights_at(importance):
        scaled = means / means.std(axis=1, keepdims=True) * np.sqrt(importance)[:, None]
        return simplex(scaled[:, 1:], scaled[:, 0])

    weights, balance = weights_at(importance), given.to_frame("balance")
    np.testing.assert_allclose(given.fit.weights[0, 1:], weights, atol=1e-8)
    expected = np.column_stack(
        [means[:, 0], means[:, 1:] @ weights, means[:, 1:].mean(axis=1), importance / 10]
    )
    np.testing.assert_allclose(balance, expected)
    assert list(balance.index) == ["x from 2001 to 2004", "y 2003", "y 2007", "z"]
    tried = 10 ** np.random.default_rng(0).uniform(-1, 0, (300, 4))
    tried = tried[tried.max(axis=1) < 0.8 * tried.sum(axis=1)]
    assert searched.fit.params["loss"][0] <= min(
        np.mean((y[:10, 0] - y[:10, 1:] @ weights_at(x)) ** 2) for x in tried
    )


@pytest.mark.parametrize(
    ("predictor", "message"),
    [
        (("x", 2005, 2011), "'x from 2005 to 2011' reaches into the treatment.*2000 to 2009"),
        (("x", 1980), "'x 1980' is not among the data's times"),
        (("x", 2002), "'x 2002' has no value for '5'"),
        ("w", "no column 'w'"),
    ],
)
def test_a_predictor_that_cannot_be_used_is_named(predictor, message):
    with pytest.raises(jc.DataError, match=message):
        analyze(
            as_table(outcomes(), treatment({0: 10}), **covariates()), jc.ClassicSynth(predictors=[predictor])
        )


def test_a_late_units_covariate_is_not_filled_in_from_later_times():
    table = as_table(outcomes(), treatment({0: 10}), **covariates()).query("unit != 7 or year > 2005")
    with pytest.raises(jc.DataError, match="has no value for '7'"):
        analyze(table, matched())


def test_with_a_panel_windows_are_rows_and_a_unit_with_no_value_is_the_culprit():
    panel = jc.Panel(outcomes(), treatment({0: 10}), {"x": covariates()["x"]})
    fit = jc.ClassicSynth(predictors={"x": 2, "outcome": (0, 9)}, importance=[1, 1], placebos=0).fit(
        panel, KEY
    )
    assert (fit.status, fit.culprit) == (jc.Status.MISSING_PREDICTOR, 5)
    with pytest.raises(ValueError, match="rows from 0 to 13"):
        jc.ClassicSynth(predictors=[("x", 2002)]).fit(panel, KEY)


def test_of_many_exact_matches_the_best_for_the_outcome_is_taken():
    y, x = outcomes(), np.random.default_rng(3).normal(size=(1, UNITS))
    y[:, 0], x[:, 0] = y[:, 1:5].mean(axis=1), x[:, 1:5].mean()
    method = jc.ClassicSynth(predictors={"x": 2, "outcome": (0, 9)}, importance=[1, 1], placebos=0)
    fit = method.fit(jc.Panel(y, treatment({0: 12}), {"x": x}), KEY)
    np.testing.assert_allclose(fit.weights[0, 1:5], 0.25, atol=1e-4)


def test_a_long_historys_validation_errors_equal_a_refit_for_each_of_its_latest_times():
    y, start = np.random.default_rng(0).normal(size=(200, 6)), 190
    method = jc.AugmentedSynth([0.1, 50.0], draws=0)
    fit = method.fit(jc.Panel(y, (np.arange(200) >= start)[:, None] & (np.arange(6) == 0)), KEY)
    table = (y - y[:, 1:].mean(axis=1, keepdims=True))[:start]

    def error(time, ridge):
        others = np.delete(table, time, axis=0)
        return (table[time, 0] - table[time, 1:] @ augmented(others[:, 1:], others[:, 0], ridge)) ** 2

    expected = [np.mean([error(time, ridge) for time in range(start - 128, start)]) for ridge in (0.1, 50)]
    np.testing.assert_allclose(fit.params["validation_error"][start], expected, rtol=1e-6)
