"""C-ARIMA and REG-ARIMA on simulated data."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxcausal as jc
from jaxcausal.methods.arima.factors import partials_from_angles, stationary_process
from jaxcausal.methods.arima.objective import scaled_log_likelihood
from jaxcausal.methods.arima.search import given_model
from jaxcausal.methods.arima.units import split_panel
from jaxcausal.simulate.arima import causal_arima
from jaxcausal_kernels import loops
from tests.methods.arima_support import KEY, assert_fails, autoregression, fit, make_panel
from tests.support import (
    as_float32,
    assert_accelerator_ready,
    assert_trees_close,
    assert_verdicts_agree,
    member,
)

pytestmark = [pytest.mark.slow, pytest.mark.quick_compile]

METHOD = jc.CausalArima(order=(1, 0, 0))
Y, X = autoregression(0)
Z = np.cos(np.arange(80.0))[:, None]


def series(outcome=Y, start=60, end=np.inf, x=X, z=Z):
    return make_panel(outcome, start, end, x=x, z=z)


def with_gaps(values, *rows):
    values = values.copy()
    values[list(rows)] = np.nan
    return values


def test_finds_a_level_shift():
    result = fit(METHOD, series(Y + 5 * (np.arange(80) >= 60)[:, None]))
    assert result.ok
    assert 2 < result.effect.overall.lower < 5 < result.effect.overall.upper < 8
    assert result.params["coefficients"][0] == pytest.approx(np.array([2, 0]), abs=0.4)
    np.testing.assert_array_equal(result.effect.cumulative.value[:60], 0)
    for estimate in (result.effect.point, result.effect.cumulative, result.effect.overall):
        assert_verdicts_agree(estimate)


def dense_autoregression(outcome, design, start, angle):
    """The profile and restricted log-likelihoods, and the average effect with its squared scale."""
    seen, time = ~np.isnan(outcome), np.arange(len(outcome))
    past, future = seen & (time < start), seen & (time >= start)
    y, df, weights = outcome[past], past.sum() - design.shape[1], future / future.sum()
    cov = linalg.toeplitz(np.sin(angle) ** time) / np.cos(angle) ** 2
    precision = np.linalg.inv(cov[past][:, past])
    information = design[past].T @ precision @ design[past]
    beta = np.linalg.solve(information, design[past].T @ precision @ y)
    residual, link = y - design[past] @ beta, weights @ cov[:, past]
    scale, log_det = residual @ precision @ residual / df, np.linalg.slogdet(precision)[1]
    lever = weights @ design - link @ precision @ design[past]
    variance = weights @ cov @ weights - link @ precision @ link
    return (
        (log_det - past.sum() * np.log(scale)) / 2,
        (log_det - np.linalg.slogdet(information)[1] - df * np.log(scale)) / 2,
        outcome[future].mean() - weights @ design @ beta - link @ precision @ residual,
        scale * (variance + lever @ np.linalg.solve(information, lever)),
    )


def test_default_interval_matches_the_dense_gaussian_at_the_sigma_points():
    outcome = with_gaps(Y, 10, 11, 65)
    dense = partial(dense_autoregression, outcome[:, 0], np.hstack([np.ones_like(X), X, Z]), 60)
    best = optimize.minimize_scalar(lambda angle: -dense(angle)[0], bounds=(0, 1.5)).x
    sd = 0.01 / (2 * dense(best)[0] - dense(best - 0.01)[0] - dense(best + 0.01)[0]) ** 0.5
    nodes, masses = np.array([0, -1, 1]) * 5**0.5, np.array([0.8, 0.1, 0.1])
    _, heights, gaps, variances = np.transpose([dense(best + sd * node) for node in nodes])
    shares = masses * np.exp(heights - heights[0]) / stats.norm.pdf(nodes)
    squared = np.average(variances + (gaps - gaps[0]) ** 2, weights=shares)
    overall = fit(METHOD, series(outcome)).effect.overall
    assert overall.value == pytest.approx(gaps[0], abs=1e-3)
    assert overall.upper - overall.value == pytest.approx(stats.t.ppf(0.975, 54) * squared**0.5, rel=2e-3)


@pytest.mark.parametrize("ar", [0.6, 0.8])
def test_default_interval_holds_its_share_of_the_exact_predictive_on_short_persistent_series(ar):
    angles, held = np.arcsin(np.linspace(-0.19, 0.99, 60)), []
    for seed in range(6):
        outcome, x = autoregression(seed, ar=ar)
        dense = partial(dense_autoregression, outcome[:, 0], np.hstack([np.ones_like(x), x, Z]), 60)
        _, heights, gaps, variances = np.transpose([dense(angle) for angle in angles])
        overall, law = fit(METHOD, series(outcome, x=x)).effect.overall, stats.t(57, gaps, variances**0.5)
        inside = law.cdf(overall.upper) - law.cdf(overall.lower)
        held.append(np.average(inside, weights=np.exp(heights - heights.max())))
    assert 0.945 < np.mean(held) < 0.975


@pytest.mark.parametrize("rows", [(), (7, 8)], ids=["complete", "gaps"])
def test_the_optimisers_gradients_match_finite_differences(rows):
    slope, finite_difference = objective_slopes(series(with_gaps(Y, *rows)))
    np.testing.assert_allclose(slope, finite_difference, rtol=1e-6)


@jax.jit
def objective_slopes(panel):
    """In the coefficient alone, which takes the quick route, and then in the data."""
    family, terms = METHOD.family, jnp.array([1, 0, 0, 0])
    unit = member(split_panel(panel, shift=False, log=False)[0], 0)
    arranged = given_model(family, unit, terms).series

    def value(angle, tilt=None):
        model = stationary_process(family, partials_from_angles(family, terms, angle[None]))
        if tilt is None:
            return scaled_log_likelihood(model, arranged, family=family)
        moved = {name: getattr(arranged, name) + tilt * Z**2 for name in ("levels", "differenced")}
        return scaled_log_likelihood(model, arranged._replace(**moved), family=family)

    angle, steps = jnp.array(0.3), 1e-5 * jnp.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    up, down = jnp.split(jax.lax.map(lambda step: value(angle + step[0], step[1]), steps), 2)
    return jnp.stack([jax.grad(value)(angle), jax.grad(value, 1)(angle, 0.0)]), (up - down) / 2e-5


@given(st.floats(-6, 6), st.floats(-100, 100), st.floats(-5, 5), st.integers(30, 75))
def test_effects_follow_the_outcomes_unit_and_any_added_effect(exponent, offset, effect, start):
    scale, treated = 10.0**exponent, (np.arange(80) >= start)[:, None]
    plain = fit(METHOD, series(start=start)).effect.overall
    moved = fit(
        METHOD, series(scale * (Y + offset + effect * treated), start, x=X / scale + 1)
    ).effect.overall
    assert moved.value / scale == pytest.approx(plain.value + effect, abs=1e-5)
    assert moved.sd / scale == pytest.approx(plain.sd, rel=1e-4)


def test_times_after_treatment_ends_do_not_enter_the_fit():
    later = np.arange(70, 80)
    ended, changed = (
        fit(METHOD, series(end=70)),
        fit(METHOD, series(with_gaps(Y, *later), x=with_gaps(X, *later))),
    )
    assert_trees_close((ended.params, ended.effect.overall), (changed.params, changed.effect.overall))
    np.testing.assert_allclose(ended.effect.point.value[70:], fit(METHOD, series()).effect.point.value[70:])


def test_float32_agrees_with_float64():
    panel = series(Y + 1000, x=X + 100)
    single, double = fit(METHOD, as_float32(panel)), fit(METHOD, panel)
    assert {x.dtype for x in jax.tree.leaves(single) if x.dtype.kind == "f"} == {np.dtype("float32")}
    assert_trees_close(single.effect.average, double.effect.average, rtol=5e-3, atol=2e-3)
    assert_fails(fit(METHOD, as_float32(series(z=0.3 * X + 0.7))), jc.Status.COLLINEAR_COVARIATE, 1)


upper_bound_gradient = loops.program(jax.grad(lambda panel: METHOD.fit(panel, KEY).effect.overall.upper))


@pytest.mark.study
@pytest.mark.parametrize("rows", [(), (7, 8, 66)], ids=["complete", "gaps"])
def test_gradients_of_the_effect_match_finite_differences(rows):
    panel, rng = series(with_gaps(Y, *rows)), np.random.default_rng(1)
    moves = {name: rng.normal(size=Y.shape) for name in ("outcome", "x")}

    def upper_bound(step):
        moved = series(panel.outcome + step * moves["outcome"], x=X + step * moves["x"])
        return fit(METHOD, moved).effect.overall.upper

    gradient = upper_bound_gradient(panel)
    slope = np.vdot(gradient.outcome, moves["outcome"]) + np.vdot(gradient.covariates["x"], moves["x"])
    assert slope == pytest.approx((upper_bound(1e-3) - upper_bound(-1e-3)) / 2e-3, rel=1e-3)


@pytest.mark.parametrize(
    ("panel", "status", "culprit"),
    [
        (series(np.where(np.arange(80)[:, None] < 60, 0.1, Y)), jc.Status.CONSTANT_OUTCOME, 0),
        (series(z=np.full_like(Z, 0.1)), jc.Status.CONSTANT_COVARIATE, 1),
        (series(x=np.arange(80) >= 60), jc.Status.CONSTANT_COVARIATE, 0),
        (series(z=0.3 * X + 0.7), jc.Status.COLLINEAR_COVARIATE, 1),
        (series(z=with_gaps(Z, 70)), jc.Status.MISSING_COVARIATE, 1),
        (series(start=6), jc.Status.SHORT_PRE_PERIOD, 0),
        (series(start=0), jc.Status.SHORT_PRE_PERIOD, 0),
        (series(3 * X - Z + 1), jc.Status.PERFECT_FIT, -1),
        (series(start=80), jc.Status.NO_TREATED_UNIT, -1),
    ],
)
def test_bad_data_set_a_status_that_names_the_cause(panel, status, culprit):
    assert_fails(fit(METHOD, panel), status, culprit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": (1, 0)}, r"order must be \(p, d, q\)"),
        ({"order": (1, -1, 0)}, "d in order must be a whole number"),
        ({"seasonal": (1, 0, 1)}, r"\(P, D, Q, period\)"),
        ({"seasonal": (1, 0, 1, 1)}, "period of at least 2"),
        ({"seasonal": (1, 0, 1, 7), "period": 12}, "only one"),
        ({"period": 52.18}, "period must be a whole number"),
        ({"differences": (0, 1)}, "Give a period"),
        ({"order": (0, 2, 1), "drift": True}, "removes a drift"),
        ({"criterion": "hqic"}, "criterion must be one of"),
        ({"inference": "exact"}, "inference must be one of"),
        ({"priors": {"ar": None}}, "priors need"),
        ({"priors": {"phi": None}, "inference": "nuts"}, "parameters are"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jc.CausalArima(**options)


@pytest.mark.study
def test_a_panel_averages_its_treated_units_at_their_own_starts():
    outcomes, starts = with_gaps(autoregression(3, units=3)[0], (62,)), np.array([60, 99, 50])
    outcomes[70, 0] = np.nan
    result = fit(METHOD, series(outcomes, starts))
    first, last = (fit(METHOD, series(outcomes[:, [unit]], starts[unit])) for unit in (0, 2))
    points = np.stack([np.where(x.effect.active, x.effect.point.value, np.nan) for x in (first, last)])
    known = (np.arange(80) >= 50) & (np.arange(80) != 62)
    np.testing.assert_allclose(result.effect.point.value[known], np.nanmean(points[:, known], axis=0))
    assert_trees_close(member(result.unit_effects, 2).sd, last.effect.overall.sd, rtol=0.01)
    np.testing.assert_allclose(
        result.unit_effects.value, [first.effect.overall.value, np.nan, last.effect.overall.value]
    )
    assert result.log_likelihood == pytest.approx(first.log_likelihood + last.log_likelihood)
    assert np.isnan(result.params["ar"][1, 0])
    outcomes[:, 2] = 1
    assert_fails(fit(METHOD, series(outcomes, starts)), jc.Status.CONSTANT_OUTCOME, 2)


def test_units_that_move_together_do_not_narrow_the_interval():
    one, copies = fit(METHOD, series()), fit(METHOD, series(np.tile(Y, 3)))
    assert_trees_close(copies.effect.average, one.effect.average, rtol=1e-6)
    outcomes, x = autoregression(4, units=3)
    apart = fit(METHOD, series(outcomes, x=x))
    assert apart.effect.overall.sd == pytest.approx(np.linalg.norm(apart.unit_effects.sd) / 3, rel=0.1)


def test_reg_arima_matches_statsmodels_with_a_dose():
    dose = np.where((np.arange(80) >= 50) & (np.arange(80) < 72), 1 + np.arange(80) % 2, 0.0)[:, None]
    outcome, method = with_gaps(Y + 3 * dose, 20, 55), jc.RegArima((1, 0, 0), inference="mle")
    result = fit(method, jc.Panel(outcome, dose, {"x": X}))
    columns = np.hstack([np.ones_like(X), dose, X])[:72]
    expected = SARIMAX(outcome[:72], columns, order=(1, 0, 0)).fit(disp=False, cov_type="approx")
    assert result.log_likelihood == pytest.approx(expected.llf, abs=1e-4)
    shift, error = result.params["shift"][0], result.standard_errors["shift"][0]
    assert shift == pytest.approx(expected.params[1], abs=1e-3)
    given_errors_model = np.linalg.inv(np.linalg.inv(expected.cov_params())[:3, :3])
    assert error == pytest.approx(given_errors_model[1, 1] ** 0.5, rel=1e-3)
    mean_dose = np.delete(dose[50:72], 5).mean()
    assert (result.effect.overall.value, result.effect.overall.sd) == pytest.approx(
        (shift * mean_dose, error * mean_dose)
    )
    assert_fails(fit(method, jc.Panel(outcome, dose, {"x": 2 * dose})), jc.Status.COLLINEAR_COVARIATE, 0)


@pytest.mark.study
@pytest.mark.parametrize(
    "method",
    [jc.CausalArima(period=4, inference="bootstrap"), jc.RegArima((1, 1, 0), log=True)],
    ids=["search", "shift"],
)
def test_lowers_for_accelerators(method):
    assert_accelerator_ready(method.fit, as_float32(series(np.tile(Y, 2))), KEY)


def test_the_papers_simulation():
    simulate = jax.jit(jax.vmap(lambda key, irregular: causal_arima(key, shift=0.25, irregular=irregular)))
    runs = simulate(jax.random.split(KEY, 400), np.arange(400) == 0)
    untreated = np.asarray(runs.truth["counterfactual"])
    np.testing.assert_allclose(runs.panel.outcome[..., 0], untreated + runs.effect)
    shares = runs.effect / untreated
    np.testing.assert_allclose(shares[1], 0.25 * runs.panel.treatment[1, :, 0])
    assert (shares[0, 910], shares[0, 911], shares[0].max()) == pytest.approx((0, 0.1, 0.4))
    errors = (
        untreated - 200 - 0.7 * runs.panel.covariates["x1"][..., 0] - 2 * runs.panel.covariates["x2"][..., 0]
    )
    model = SARIMAX(np.asarray(errors[0]), order=(1, 0, 1), seasonal_order=(1, 0, 1, 7))
    state = model.filter([0.7, 0.6, 0.6, 0.5, 25.0])
    assert state.standardized_forecasts_error.std() == pytest.approx(1, abs=0.07)
    assert errors[:, 0].var() == pytest.approx(state.forecasts_error_cov[0, 0, 0], rel=0.25)
