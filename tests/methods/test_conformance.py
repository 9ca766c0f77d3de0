"""What holds for every registered method, and for the one in `examples/`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.core import padding, registry
from jaxcausal.core.method import replaced
from jaxcausal_kernels.platforms import assumed_platform
from tests import support
from tests.methods.conformance import EFFECT, KEY, NAMES, START, TIMES, UNITS, panels, quick_method

pytestmark = [
    pytest.mark.per_release,
    pytest.mark.quick_compile,
    pytest.mark.filterwarnings("ignore::jaxcausal.StudyWarning"),
]


@pytest.fixture(scope="module", params=NAMES)
def name(request):
    yield request.param
    jax.clear_caches()


@pytest.fixture(scope="module")
def method(name):
    return quick_method(name)


def headline(fit):
    return fit.status, jnp.stack([fit.effect.overall.value, fit.effect.overall.sd])


def assert_like_single_fits(method, statuses, found):
    expected = support.stack([headline(method.fit(panel, KEY)) for panel in panels()])
    np.testing.assert_array_equal(statuses, expected[0])
    # Rounding sends a sampler down another path, so there the allowance is Monte Carlo error.
    allowance = (0.25 if registry.describe(method).draws_at_random else 0.02) * expected[1][:2, 1:]
    assert np.all(np.abs(found[:2] - expected[1][:2]) < allowance), (found, expected[1])


@pytest.fixture(scope="module")
def study(method):
    table = pd.DataFrame(np.asarray(panels()[0].outcome)).add_prefix("unit ").assign(day=range(TIMES))
    return jc.analyze(table, method, time="day", treated="unit 0", start=START)


def test_it_finds_the_effect_and_its_verdicts_agree(method):
    fit = method.fit(panels()[0], KEY)
    assert fit.ok and fit.culprit == -1 and fit.unit_effects.value.shape == (UNITS,)
    assert abs(fit.effect.overall.value - EFFECT) < 3 * fit.effect.overall.sd < EFFECT
    for estimate in (fit.effect.point, fit.effect.cumulative, fit.effect.average, fit.effect.overall):
        support.assert_verdicts_agree(estimate)


def test_gaps_and_another_start_level_or_key_compile_nothing(method):
    good, other, key = panels()[0], replaced(method, level=0.8), jax.random.key(1)
    complete, later = method.fit(good, KEY), jc.Panel(good.outcome, good.treatment.at[START].set(0))
    with support.count_compilations() as compiled:
        gappy, moved = other.fit(panels()[1], key), other.fit(later, key)
    assert compiled == [] and gappy.ok and moved.effect.active.sum() == TIMES - START - 1
    assert abs(gappy.effect.overall.value - complete.effect.overall.value) < complete.effect.overall.sd
    support.assert_verdicts_agree(gappy.effect.point, 0.8)


def test_bad_data_set_a_status_and_blank_the_effect(method):
    good, status = panels()[0], jc.Status
    cases = [
        (panels()[2], status.INFINITE_VALUE, 3),
        (jc.Panel(good.outcome, good.treatment.at[4, 0].set(np.nan)), status.MISSING_TREATMENT, 0),
        (jc.Panel(np.nan * good.outcome, good.treatment), status.ALL_MISSING, -1),
        (
            jc.Panel(jnp.where(good.treated, np.nan, good.outcome), good.treatment),
            status.NO_TREATED_OUTCOME,
            -1,
        ),
    ]
    for panel, *expected in cases:
        fit = method.fit(panel, KEY)
        assert [fit.status, fit.culprit] == expected
        assert np.isnan(fit.effect.overall.value) and np.isnan(fit.unit_effects.value).all()


@pytest.mark.slow
def test_a_jitted_vmap_equals_a_loop_and_a_failed_fit_spares_the_rest(method):
    fits = jax.jit(jax.vmap(method.fit, (0, None)))(support.stack(panels()), KEY)
    assert fits.ok.tolist() == [True, True, False]
    for index, panel in enumerate(panels()[:2]):
        support.assert_trees_close(support.member(fits, index), method.fit(panel, KEY), rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_float32_without_x64_agrees_with_float64(method):
    with jax.enable_x64(False):
        found = support.stack([headline(method.fit(support.as_float32(x), KEY)) for x in panels()])
    assert found[1].dtype == jnp.float32
    assert_like_single_fits(method, *found)


def test_float32_is_not_widened(method):
    shapes = jax.eval_shape(method.fit, support.as_float32(panels()[0]), KEY)
    assert jnp.dtype("float64") not in {leaf.dtype for leaf in jax.tree.leaves(shapes)}


@pytest.mark.slow
def test_it_lowers_for_accelerators(method):
    support.assert_accelerator_ready(method.fit, support.as_float32(panels()[0]), KEY)


@pytest.mark.study
@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_the_forms_that_a_device_would_run_equal_a_loop(method, platform):
    batch = support.stack(support.as_float32(panels()))
    with assumed_platform(platform):
        found = jax.jit(jax.vmap(lambda panel: headline(method.fit(panel, KEY))))(batch)
    assert_like_single_fits(method, *found)


@pytest.mark.slow
def test_a_study_is_saved_loaded_and_reported(name, study, tmp_path):
    study.save(tmp_path / "study")
    loaded = jc.load(tmp_path / "study")
    assert type(loaded.method) is type(study.method) and loaded.to_dict()["method"] == name
    support.assert_trees_close((loaded.method, loaded.fit), (study.method, study.fit), rtol=0, atol=0)
    loaded.report(tmp_path / "report.html")
    assert f"<h1>{registry.describe(study.method).title}" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_studys_padded_fit_equals_the_plain_one(study):
    """`test_padding.py` tries further options and panels."""
    assert padding.size_class(TIMES) > TIMES and padding.size_class(UNITS) > UNITS
    plain = study.method.fit(jax.tree.map(jnp.asarray, study.panel), jax.random.key(study.seed))
    support.assert_trees_close(study.fit, plain, rtol=1e-6, atol=1e-7)


@pytest.mark.study
def test_the_checks_take_it(study):
    description = registry.describe(study.method)
    in_space, in_time = study.placebo_in_space().result, study.placebo_in_time(starts=3, duration=5).result
    assert in_space.used.sum() == UNITS - 1 and in_space.rank == 1
    assert in_time.used.all() and in_time.rmse < EFFECT / 2
    assert in_time.actual.value == pytest.approx(study.fit.effect.overall.value, abs=0.05)
    if description.residuals:
        assert study.conformal().result.lower > 0
    if description.donors:
        allowed = replaced(study.method, **{description.donors: np.arange(UNITS) < 4})
        assert dataclasses.replace(study, method=allowed).leave_one_out().result.used.sum() == 3
