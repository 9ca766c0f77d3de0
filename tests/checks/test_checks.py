"""The checks' logic is tested with a difference in means, whose law is known and which compiles at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxcausal as jc
from jaxcausal import checks
from jaxcausal.checks.trials import mean_where
from jaxcausal.core.effect import effect_from_moments
from jaxcausal.core.status import fault
from tests import support

pytestmark = pytest.mark.quick_compile
KEY = jax.random.key(0)
TIMES, UNITS = 60, 20


class Difference(jc.Method):
    """The treated mean less the controls', for independent noise of known size."""

    noise: float = 1.0
    level: float = 0.9

    def _fit(self, panel, key):
        treated, active = panel.treated.any(axis=0), panel.treated.any(axis=1)
        controls = ~treated & ~jnp.isnan(panel.outcome).all(axis=0)
        variance = jnp.full_like(
            panel.outcome[:, 0], self.noise**2 * (1 / treated.sum() + 1 / controls.sum())
        )
        effect = effect_from_moments(
            mean_where(panel.outcome, treated),
            mean_where(panel.outcome, controls),
            active,
            point_var=variance,
            cumulative_var=jnp.cumsum(variance * active),
            level=self.level,
        )
        return jc.Fit(*fault(jc.Status.NO_CONTROL, ~controls.any()), {}, effect, effect.overall)


def noise(seed=0):
    return np.random.default_rng(seed).normal(size=(TIMES, UNITS))


def treating(outcome, units=(0,), start=48, effect=0):
    treatment = np.zeros(outcome.shape)
    treatment[start:, list(units)] = 1
    return jc.Panel(outcome + effect * treatment, treatment)


def gap(outcome, unit, without=()):
    return outcome[:, unit] - np.delete(outcome, [unit, *without], axis=1).mean(axis=1)


def assert_rate(rejections, nominal):
    assert abs(np.mean(rejections) - nominal) < 3 * np.sqrt(nominal * (1 - nominal) / np.size(rejections))


@given(st.integers(0, 1000), st.integers(0, UNITS - 1), st.floats(0, 3))
def test_placebos_in_space_are_a_loop_over_the_controls(seed, treated, effect):
    panel = treating(noise(seed), [treated], effect=effect)
    result, outcome = checks.placebo_in_space(Difference(), panel, KEY), np.asarray(panel.outcome)
    gaps = np.array([gap(outcome, unit, [treated]) for unit in range(UNITS)])
    ratios = np.sqrt(np.mean(gaps[:, 48:] ** 2, axis=1) / np.mean(gaps[:, :48] ** 2, axis=1))
    np.testing.assert_array_equal(result.used, np.arange(UNITS) != treated)
    np.testing.assert_allclose(result.placebos.gap[result.used], np.delete(gaps, treated, axis=0), atol=1e-12)
    assert result.ok and float(result.p_value) == pytest.approx(np.mean(ratios >= ratios[treated]))


@pytest.mark.parametrize("units", [(0,), (2, 5, 11)])
@pytest.mark.study
def test_placebos_in_space_reject_at_their_level(units):
    results = (
        checks.placebo_in_space(Difference(), treating(noise(seed), units), KEY) for seed in range(300)
    )
    assert_rate([float(result.p_value) <= 0.1 for result in results], 0.1)


def test_poor_fits_can_be_left_out():
    outcome = noise()
    outcome[:, 7] *= 5
    result = checks.placebo_in_space(Difference(), treating(outcome, effect=3), KEY, max_pre_error=5.0)
    assert np.flatnonzero(~result.used).tolist() == [0, 7] and float(result.p_value) == pytest.approx(1 / 19)


def test_too_few_controls_for_the_level_are_reported_with_the_p_value():
    panel = treating(noise(), effect=5)
    assert checks.placebo_in_space(Difference(level=0.95), panel, KEY).ok
    result = checks.placebo_in_space(Difference(level=0.96), panel, KEY)
    assert result.status == jc.Status.TOO_FEW_PLACEBOS and float(result.p_value) == pytest.approx(0.05)
    # Drawing often makes no new assignments.
    assert checks.placebo_in_space(Difference(level=0.96), panel, KEY, draws=99).status == result.status
    assert (
        checks.placebo_in_space(Difference(), treating(noise(), range(UNITS)), KEY).status
        == jc.Status.NO_CONTROL
    )


def test_leaving_one_out():
    outcome = noise()
    result = checks.leave_one_out(Difference(), treating(outcome), KEY)
    expected = [gap(outcome, 0, [unit])[48:].mean() for unit in range(1, UNITS)]
    np.testing.assert_allclose(result.effects.value, [np.nan, *expected])


def test_false_starts_stay_within_the_history_and_count_their_overlap():
    outcome = noise()
    result = checks.placebo_in_time(Difference(), treating(outcome, effect=100), KEY, duration=6)
    starts = np.asarray(result.starts[result.used])
    assert result.ok and starts.tolist() == list(range(42, 23, -1))
    expected = [gap(outcome, 0)[start : start + 6].mean() for start in starts]
    np.testing.assert_allclose(result.effects.value[result.used], expected)
    assert float(result.independent_windows) == pytest.approx(4) and float(result.p_value) == pytest.approx(
        0.2
    )
    for duration, status in ((13, jc.Status.TOO_FEW_PLACEBOS), (25, jc.Status.SHORT_PRE_PERIOD)):
        assert (
            checks.placebo_in_time(Difference(), treating(outcome), KEY, duration=duration).status == status
        )


def test_false_starts_tell_honest_intervals_from_narrow_ones():
    def run(method):
        return support.stack(
            [checks.placebo_in_time(method, treating(noise(s)), KEY, duration=2) for s in range(40)]
        )

    honest, narrow = run(Difference()), run(Difference(noise=0.3))
    assert abs(honest.coverage.mean() - 0.9) < 3 * np.sqrt(0.09 / honest.independent_windows.sum())
    assert honest.poor_coverage.mean() < 0.1 and narrow.poor_coverage.mean() > 0.9


def grid(seed, **options):
    sets = np.arange(UNITS) < np.array([[1], [5]])
    options = {"effects": [0, 0.3, 0.6, 1.0, 2.0], "durations": [2, 6], "relative": False} | options
    return checks.power(Difference(), treating(noise(seed) + 10), KEY, candidates=sets, starts=4, **options)


@pytest.mark.study
def test_power_matches_the_closed_form_and_is_the_false_positive_rate_at_zero():
    results = support.stack([grid(seed) for seed in range(100)])
    np.testing.assert_array_equal(results.power[..., 0], results.false_positive_rate)
    error = np.sqrt(np.array([[1 + 1 / 19], [1 / 5 + 1 / 15]]) / [2, 6])
    shift, critical = np.asarray(results.effects[0]) / error[..., None], stats.norm.isf(0.05)
    # Four windows give the error's scale four degrees of freedom, over which the t's chance is averaged.
    scales = np.sqrt(stats.chi2.ppf(np.arange(0.5, 2000) / 2000, 4) / 4)
    expected = stats.t.cdf((shift - critical)[..., None] / scales, 4).mean(axis=-1)
    true = stats.norm.sf(critical - shift)
    expected[..., 0] = true[..., 0] = 0.1
    margin = 3.5 * np.sqrt(expected * (1 - expected) / 400) + 1 / 400
    np.testing.assert_array_less(np.abs(results.power.mean(axis=0) - expected), margin)
    np.testing.assert_allclose(results.power.mean(axis=0), true, atol=0.03)
    middling = (expected > 0.3) & (expected < 0.7)
    of_a_count = np.sqrt(true * (1 - true) / 4)
    np.testing.assert_allclose(results.standard_error.mean(0)[middling], of_a_count[middling], rtol=0.25)
    np.testing.assert_array_less(results.power.std(0)[middling], results.standard_error.mean(0)[middling])
    assert np.mean(results.rank[:, 1] == 1) > 0.8  # Five units see more than one.


def test_the_detectable_effect_is_where_power_reaches_the_target():
    result = grid(3, target=0.75)
    for power, found in zip(result.power.reshape(4, -1), result.minimum_detectable.ravel(), strict=True):
        np.testing.assert_array_equal(power[1:] >= 0.75, result.effects[1:] >= found)
    lifts = grid(3, effects=[0, 1e-4, 2e-4, 3e-4, 0.5], relative=True)
    assert np.all(lifts.power[..., -1] == 1) and np.all(lifts.power[..., 0] == lifts.false_positive_rate)
    assert np.all(np.diff(lifts.power[..., 1:]) > 0) and np.all(lifts.power[..., 1] < 0.2)
    assert grid(3, durations=[30, 40]).status == jc.Status.SHORT_PRE_PERIOD


def test_all_checks_share_one_compiled_fit_however_many_placebos_they_run():
    panel = treating(noise())
    checks.leave_one_out(Difference(), panel, KEY)
    with support.count_compilations() as compiled:
        checks.placebo_in_time(Difference(), panel, KEY, starts=7)
    assert compiled and not [name for name in compiled if "chunk" in name]
    with support.count_compilations() as compiled:
        checks.placebo_in_time(Difference(2.0, 0.8), treating(noise(1), [3, 4], 40), KEY, starts=7)
    assert not compiled


def test_methods_are_compared_on_the_same_false_starts():
    panel = treating(noise(), effect=2)
    result = checks.compare([Difference(), Difference(level=2.0)], panel, KEY, starts=7)
    alone = checks.placebo_in_time(Difference(), panel, KEY, starts=7)
    assert result.status.tolist() == [jc.Status.OK, jc.Status.INVALID_SETTING]
    np.testing.assert_allclose(
        [result.effects.value, result.rmse], [[alone.actual.value, np.nan], [alone.rmse, np.nan]]
    )
    with pytest.raises(ValueError, match="estimand"):
        checks.compare([jc.CausalTransfer()], panel, KEY)


@pytest.mark.study
def test_checks_work_under_jit_and_vmap_in_float32_and_lower_for_accelerators():
    def run(panel):
        space, time = (
            checks.placebo_in_space(Difference(), panel, KEY),
            checks.placebo_in_time(Difference(), panel, KEY),
        )
        return space.p_value, time.rmse

    expected = [run(treating(noise(seed), [seed])) for seed in range(2)]
    with jax.enable_x64(False):
        panels = support.stack([treating(noise(seed), [seed]) for seed in range(2)])
        found = jax.jit(jax.vmap(run))(panels)
        support.assert_accelerator_ready(run, support.member(panels, 0))
    support.assert_trees_close(found, support.stack(expected), rtol=1e-4)


def factors(seed):
    random = np.random.default_rng(seed)
    common = np.column_stack([np.full(TIMES, 5), random.normal(size=(TIMES, 2))])
    return common @ random.uniform(0.5, 1.5, (3, UNITS)) + 0.3 * random.normal(size=(TIMES, UNITS))


@pytest.mark.study
@pytest.mark.parametrize("method", [jc.RobustSynth(rank=3, ridge=0.0, level=0.9), jc.ClassicSynth(level=0.9)])
def test_conformal_inference_has_its_level_and_agrees_with_its_interval(method):
    results = support.stack(
        [checks.conformal(method, treating(factors(s), start=55), KEY) for s in range(150)]
    )
    rejected = np.asarray(results.p_value) <= 0.1 + 1e-9
    assert_rate(rejected, 0.1)
    np.testing.assert_array_equal((results.lower > 0) | (results.upper < 0), rejected)
    moved = checks.conformal(method, treating(factors(0), start=55, effect=2), KEY)
    np.testing.assert_allclose(
        [moved.lower, moved.upper], [results.lower[0] + 2, results.upper[0] + 2], atol=1e-6
    )
    assert float(moved.p_value) == pytest.approx(1 / TIMES)


@pytest.mark.parametrize(("start", "constant"), [(59, False), (54, True)])
def test_the_conformal_test_is_the_rank_among_cyclic_shifts(start, constant):
    outcome, method = factors(1), jc.RobustSynth(rank=3, ridge=0.0, level=0.9)
    result = checks.conformal(method, treating(outcome, start=start), KEY, constant=constant)
    centred = outcome - (outcome[:, 1:].min() + outcome[:, 1:].max()) / 2
    basis = np.linalg.svd(centred[:, 1:], full_matrices=False)[0][:, :3]
    for effect, p_value in zip(np.asarray(result.effects), np.asarray(result.p_values), strict=True):
        series = centred[:, 0] - effect * (np.arange(TIMES) >= start)
        residuals = series - basis @ basis.T @ series
        sums = np.abs([np.roll(residuals, shift)[start:].sum() for shift in range(TIMES)])
        assert p_value == pytest.approx(np.mean(sums >= sums[0]))


def test_conformal_inference_says_what_it_cannot_do():
    result = checks.conformal(jc.ClassicSynth(level=0.99), treating(factors(0), effect=9), KEY)
    assert result.status == jc.Status.TOO_FEW_PLACEBOS and result.upper - result.lower == np.inf
    treatment = np.arange(TIMES)[:, None] >= np.array([50, 55, *[TIMES] * (UNITS - 2)])
    result = checks.conformal(jc.ClassicSynth(level=0.9), jc.Panel(factors(0), treatment), KEY)
    assert (result.status, result.culprit) == (jc.Status.UNEQUAL_TREATMENT_TIMES, 1) and np.isnan(
        result.p_value
    )
    with pytest.raises(ValueError, match="RobustSynth or ClassicSynth"):
        checks.conformal(Difference(), treating(noise()), KEY)
