"""`Calibrated`, mostly around a difference in differences that is simple enough to reason about."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxcausal as jc
from jaxcausal.checks.calibration import placebos
from jaxcausal.checks.calibration.in_turn import calibrate_fit
from jaxcausal.core.method import replaced
from jaxcausal_kernels.linalg.masks import masked_mean
from jaxcausal_kernels.platforms import assumed_platform
from tests import support

pytestmark = [pytest.mark.slow, pytest.mark.quick_compile]
KEY = jax.random.key(0)
TIMES, UNITS, START = 48, 24, 40
TRACED = []


class Overconfident(jc.Method):
    """Each unit's change since before its start, less the controls'. Its own interval is far too narrow."""

    level: Any = 0.95

    def _fit(self, panel, key):
        TRACED.append(panel.outcome.shape)
        seen, treated = ~jnp.isnan(panel.outcome), panel.treated
        ever, active = treated.any(axis=0), treated.any(axis=1)
        common = masked_mean(panel.outcome, seen & ~ever, 1)[:, None]
        gaps = panel.outcome - common
        gaps -= masked_mean(gaps, seen & (treated.cumsum(axis=0) == 0), 0)
        shown = jnp.where(active[:, None], treated, ever) & seen
        observed, gap = (
            jnp.where(shown.any(1), masked_mean(x, shown, 1), jnp.nan) for x in (panel.outcome, gaps)
        )
        tiny = jnp.full_like(gap, 1e-6)
        effect = jc.extend.effect_from_moments(
            observed, observed - gap, active, point_var=tiny, cumulative_var=tiny, level=self.level
        )
        each = jnp.where(ever, masked_mean(gaps, treated & seen, 0), jnp.nan)
        return jc.Fit(*jc.extend.fault(jc.Status.OK, False), {}, effect, jc.Estimate(*[each] * 5))


METHOD = jc.Calibrated(Overconfident())


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=(count, TIMES, UNITS))


def schedule(*starts):
    return 1.0 * (np.arange(TIMES)[:, None] >= [*starts, *[TIMES] * (UNITS - len(starts))])


def panel_of(outcome, treatment=None):
    return jc.Panel(outcome, schedule(START) if treatment is None else treatment)


def fit_all(outcomes, treatment):
    return jc.fit_many(METHOD, jax.vmap(jc.Panel, (0, None))(outcomes, treatment), KEY)


def width(estimate):
    return np.asarray(estimate.upper - estimate.lower)


def test_the_estimates_are_the_methods_and_the_verdicts_agree():
    panel = panel_of(10 + noise(1)[0] + schedule(START))
    own, fit = Overconfident().fit(panel, KEY), METHOD.fit(panel, KEY)
    support.assert_trees_close(fit.model, own)
    for name in ("point", "cumulative", "average", "relative", "overall"):
        ours, theirs = getattr(fit.effect, name), getattr(own.effect, name)
        np.testing.assert_allclose(ours.value, theirs.value, atol=1e-12)
        assert np.ravel(width(ours))[-1] > 100 * np.ravel(width(theirs))[-1]
        support.assert_verdicts_agree(ours)
    np.testing.assert_allclose(width(fit.unit_effects)[0], width(fit.effect.overall))


def test_the_interval_is_students_on_the_stated_degrees_of_freedom():
    fit = METHOD.fit(panel_of(noise(1)[0]), KEY)
    overall, df = fit.effect.overall, float(fit.df)
    law = stats.t(df, float(overall.value), float(overall.sd) * np.sqrt(1 - 2 / df))
    np.testing.assert_allclose(law.interval(0.95), [overall.lower, overall.upper])
    assert 5 < df < fit.placebos == 40


def _scenarios():
    white, walk = noise(1000, 1), noise(1000, 2).cumsum(axis=1)
    sizes = np.geomspace(100, 1, UNITS)
    storm = np.where(np.arange(TIMES) >= START, 6, 1)[:, None]
    alone = np.where(np.arange(UNITS) == 0, 1, np.nan)
    return {
        "noise": (white, schedule(START)),
        "random walks": (walk, schedule(START)),
        "a storm after the start": (white * storm, schedule(START)),
        "the largest unit": (sizes * (20 + white), schedule(START)),
        "five units": (walk, schedule(*[START] * 5)),
        "more treated than controls": (white, schedule(*[START] * 16)),
        "staggered": (walk, schedule(30, 34, 38, 42)),
        "four controls": (np.where(np.arange(UNITS) < 5, walk, np.nan), schedule(START)),
        "no controls": (white * alone, schedule(START)),
        "gaps": (np.where(noise(1000, 3) > 1.3, np.nan, white), schedule(START)),
    }


@pytest.mark.study
@pytest.mark.parametrize("name", _scenarios())
def test_it_covers_where_the_method_does_not(name):
    fits = fit_all(*_scenarios()[name])
    effect = fits.effect
    assert fits.ok.all() and np.isfinite(width(effect.overall)).all()
    assert 0.003 < np.mean(effect.overall.p_value < 0.05) < 0.085
    for estimate in (effect.point, effect.cumulative):
        assert 0.003 < np.mean(estimate.p_value[:, START:] < 0.05) < 0.085


@pytest.mark.parametrize("treated", [1, 4])
def test_the_width_is_near_the_closed_form_for_white_noise(treated):
    fits = fit_all(noise(300), schedule(*[START] * treated))
    exact = np.sqrt((1 / treated + 1 / (UNITS - treated)) * (1 / START + 1 / (TIMES - START)))
    assert 1 < width(fits.effect.overall).mean() / (2 * 1.96 * exact) < 1.25


@given(st.floats(-50, 50), st.floats(1e-3, 1e3), st.sampled_from([(40,), (36,) * 5, (30, 35, 41, 41)]))
def test_a_constant_effect_moves_the_interval_and_a_change_of_units_scales_it(effect, factor, starts):
    outcome, treatment = 20 + noise(1)[0].cumsum(axis=0), schedule(*starts)
    plain, moved = (
        METHOD.fit(panel_of(x, treatment), KEY).effect
        for x in (outcome, factor * (outcome + effect * treatment))
    )
    assert float(moved.overall.lower / factor - plain.overall.lower) == pytest.approx(effect, abs=1e-7)
    for name in ("point", "cumulative"):
        np.testing.assert_allclose(
            width(getattr(moved, name)) / factor, width(getattr(plain, name)), rtol=1e-6
        )


@given(st.lists(st.integers(0, TIMES - 1), min_size=1, max_size=UNITS), st.integers(1, TIMES))
def test_no_placebo_sees_what_the_treatment_may_have_touched_or_repeats_in_time(starts, duration):
    touched = schedule(*starts)
    treatment = touched - schedule(*(start + duration for start in starts))
    panel = panel_of(touched, treatment)
    plan = placebos.plan(panel, ~panel.treated.any(axis=0), 40)
    shown, wanted = jax.vmap(placebos.altered, (None, 0))(panel, plan), np.asarray(plan.wanted[:-1])
    assert not np.any(shown.outcome[:-1][wanted] == 1) and shown.treated[:-1][wanted].any(axis=(1, 2)).all()
    support.assert_trees_close(support.member(shown, -1), panel)
    own = np.column_stack([plan.lag, plan.backwards])[np.asarray(plan.wanted & plan.own)]
    assert len(np.unique(own, axis=0)) == len(own)


def test_it_is_never_surer_than_the_placebos_allow():
    outcome = noise(1)[0] + 1e3 * schedule(START)
    fit = METHOD.fit(panel_of(outcome), KEY)
    assert fit.effect.overall.p_value == 1 / 41 == fit.effect.point.p_value.min()
    stricter = replaced(METHOD, level=0.99).fit(panel_of(outcome), KEY).effect.overall
    assert stricter.value == fit.effect.overall.value and stricter.lower == -np.inf and stricter.p_value == 1
    assert jc.Calibrated(Overconfident(), level=0.99).placebos == 200

    short = METHOD.fit(panel_of(np.where(np.arange(UNITS) < 3, outcome, np.nan), schedule(4)), KEY)
    assert short.ok and short.placebos < 19 and np.isinf(width(short.effect.point)).all()


def test_the_method_is_traced_once_and_other_data_compile_nothing():
    TRACED.clear()
    outcome = noise(1)[0, :, :9]
    METHOD.fit(panel_of(outcome, schedule(START)[:, :9]), KEY)
    assert TRACED == [(TIMES, 9)]
    other = panel_of(2 * outcome, schedule(30, 35)[:, :9])
    with support.count_compilations() as compiled:
        assert replaced(METHOD, level=0.9).fit(other, KEY).ok
    assert compiled == []


def test_calibrating_a_fit_afterwards_gives_the_same():
    panel = panel_of(noise(1)[0], schedule(38, 38, 40, 42))
    whole, later = (
        METHOD.fit(panel, KEY),
        calibrate_fit(
            Overconfident(),
            panel,
            np.ones(panel.outcome.shape[1], bool),
            KEY,
            Overconfident().fit(panel, KEY),
        ),
    )
    support.assert_trees_close(
        tuple(later), (whole.effect, whole.unit_effects, whole.placebos, whole.df, whole.cell_average)
    )


@pytest.mark.study
@pytest.mark.parametrize("platform", [None, "gpu"])
def test_a_float32_vmap_equals_a_loop_and_a_failed_fit_spares_the_rest(platform):
    outcomes = 10 + noise(3)
    outcomes[1, 3, 4], outcomes[2, 5, 2] = np.nan, np.inf
    panels = [panel_of(outcome) for outcome in outcomes]
    with assumed_platform(platform):
        fits = jax.jit(jax.vmap(METHOD.fit, (0, None)))(support.stack(support.as_float32(panels)), KEY)
    assert fits.status.tolist() == [0, 0, jc.Status.INFINITE_VALUE] and fits.df.dtype == jnp.float32
    for index in (0, 1):
        expected = METHOD.fit(panels[index], KEY).effect
        support.assert_trees_close(support.member(fits.effect, index), expected, rtol=2e-3, atol=1e-4)


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match=r"Call it, as in Overconfident\(\)"):
        jc.Calibrated(Overconfident)
    with pytest.raises(ValueError, match="placebos must be a whole number"):
        jc.Calibrated(Overconfident(), placebos=0)
