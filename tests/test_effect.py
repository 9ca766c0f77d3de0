import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxcausal.core import estimate
from jaxcausal.core.effect import effect_from_draws, effect_from_moments, effect_from_steps
from tests.support import assert_trees_close, assert_verdicts_agree

ACTIVE = np.array([False, False, True, True, True, False])
from_moments, from_draws = jax.jit(effect_from_moments), jax.jit(effect_from_draws)
one_from_moments, one_from_draws = jax.jit(estimate.from_moments), jax.jit(estimate.from_draws)


def both_summaries(observed, counterfactual, sd, level=0.95, draws=200):
    counted = ACTIVE & ~np.isnan(observed)
    variances = {"point_var": np.full(6, sd**2), "cumulative_var": sd**2 * counted.cumsum()}
    paths = counterfactual + sd * np.random.default_rng(0).normal(size=(draws, 6))
    return (
        from_moments(observed, np.full(6, counterfactual), ACTIVE, level=level, **variances),
        from_draws(observed, paths, ACTIVE, level=level),
    )


@given(df=st.floats(1, 500), level=st.floats(0.5, 0.999), value=st.floats(-6, 6))
def test_student_t_matches_scipy(df, level, value):
    found = one_from_moments(np.array(value), np.array(4.0), level, df)
    np.testing.assert_allclose([found.lower, found.upper], stats.t.interval(level, df, value, 2), atol=1e-6)
    np.testing.assert_allclose(found.p_value, 2 * stats.t.sf(abs(value) / 2, df), atol=1e-7)


@given(shift=st.floats(-3, 3), base=st.sampled_from([-20.0, 0.5, 20.0]), level=st.floats(0.5, 0.99))
def test_intervals_and_p_values_agree(shift, base, level):
    for effect in both_summaries(np.full(6, base + shift), base, 1.0, level):
        for summary in (effect.point, effect.cumulative, effect.average, effect.relative, effect.overall):
            assert_verdicts_agree(summary, level)


def test_draws_and_moments_tell_the_same_story():
    observed = np.array([10.0, 10.5, 11, np.nan, 12, 10])
    exact, sampled = both_summaries(observed, 10.0, 1.0, draws=100_000)
    np.testing.assert_allclose(exact.cumulative.value, [0, 0, 1, 1, 3, 3])
    assert exact.overall.value == 1.5
    assert_trees_close(sampled, exact, rtol=0.02, atol=0.02)


def test_paths_drawn_step_by_step_give_the_effect_of_the_stored_ones():
    moves, observed = np.random.default_rng(0).normal(size=(6, 200)), np.array([9, 10, 11, np.nan, 12, 10])
    paths = np.vstack([np.full(200, np.nan), 10 + moves[1:].cumsum(axis=0)])

    @jax.jit
    def by_steps(moves, first):
        def step(values, t):
            return (values + moves[t],) * 2

        return effect_from_steps(observed, step, np.full(200, 10.0), ACTIVE, level=0.9, first=first)

    effect, totals = by_steps(moves, 1)
    assert_trees_close(effect, from_draws(observed, paths.T, ACTIVE, level=0.9))
    assert np.isnan(effect.point.value[0]) and effect.cumulative.upper[0] == 0
    np.testing.assert_allclose(totals, 23 - paths[2] - paths[4])


def test_relative_effect_keeps_its_sign_and_is_undefined_near_zero():
    for effect in both_summaries(np.full(6, -9.0), -10.0, 0.1):
        assert 0 < effect.relative.lower[-1] < 0.1 < effect.relative.upper[-1]
    for effect in both_summaries(np.full(6, 5.0), 0.1, 1.0):
        assert np.isnan(effect.relative.value[-1])


@pytest.mark.parametrize(("count", "lower"), [(1000, 25), (20, -np.inf)])
def test_draws_give_no_zero_p_value_and_no_unearned_bound(count, lower):
    found = one_from_draws(np.random.default_rng(0).permutation(np.arange(1.0, count + 1)), 0.95)
    assert found.p_value == pytest.approx(2 / (count + 1))
    assert found.lower == lower
