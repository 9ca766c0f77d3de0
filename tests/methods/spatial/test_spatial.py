import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcausal as jc
from jaxcausal.simulate.spatial import spatial_impact
from tests import support

pytestmark = pytest.mark.study

KEY = jax.random.key(1)
LINE = np.abs(np.subtract.outer(range(5), range(5))) <= 1
QUICK = {"draws": 200, "warmup": 50, "chains": 2, "test_draws": 50, "spike_variances": [1e-5, 1e-3, 0.02]}
METHOD = jc.SpatialImpact(graph=LINE, pools=np.ones((5, 10)), seasons=7, **QUICK)


def unoptimised(function):
    """For programs that run once or twice, where compiling is nearly all of the cost."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


@pytest.fixture(scope="module")
def simulation():
    return jax.device_get(jax.jit(spatial_impact)(jax.random.key(0)))


@pytest.fixture(scope="module")
def data(simulation):
    """Copies of the outcome and the treatment, and a covariate that is only noise."""
    noise = np.random.default_rng(0).normal(size=(100, 1))
    return lambda: (np.array(simulation.panel.outcome), np.array(simulation.panel.treatment), noise.copy())


def panel_of(outcome, treatment, covariate):
    return jc.Panel(outcome, treatment, {"z": covariate})


def run(*arrays, **changes):
    return jax.device_get(dataclasses.replace(METHOD, **changes).fit(panel_of(*arrays), KEY))


@pytest.fixture(scope="module")
def fit(data):
    return run(*data())


def assert_covers(estimate, truth):
    assert np.all((estimate.lower[: len(truth)] < truth) & (truth < estimate.upper[: len(truth)]))


def test_the_papers_effects_are_recovered(simulation, fit):
    assert fit.ok
    truth = simulation.truth["unit_effects"]
    assert_covers(fit.unit_effects, truth)
    np.testing.assert_allclose(fit.unit_effects.value[:5], truth, atol=0.6)
    assert np.isnan(fit.unit_effects.value[5:]).all()
    np.testing.assert_allclose(fit.effect.overall.value, fit.unit_effects.value[:5].mean())
    np.testing.assert_allclose(fit.params["average_effect"], fit.unit_effects.value[:5])
    for estimate in (fit.effect.point, fit.effect.cumulative, fit.by_unit.average):
        support.assert_verdicts_agree(estimate)
    assert np.mean(fit.by_unit.point.p_value[:, :80] < 0.05) < 0.05
    assert fit.diagnostics.r_hat["average_effect"].max() < 1.1


def test_emvs_recovers_one_two_and_the_zeros(data, fit):
    for result in (fit, run(*data(), annealing=1.0)):
        np.testing.assert_array_equal(result.selection.candidates, np.tile(np.arange(5, 16), (5, 1)))
        np.testing.assert_array_equal(result.selection.selected, np.tile(np.arange(11) < 2, (5, 1)))
        np.testing.assert_allclose(result.params["coefficients"][:, :2], [[1, 2]] * 5, atol=0.2)
        assert not result.params["coefficients"][:, 2:].any()
    selection, at = fit.selection, fit.selection.chosen[0]
    assert at == selection.score[0].argmax()
    assert np.all(np.diff(selection.threshold) > 0)
    np.testing.assert_array_equal(
        np.abs(selection.path[:, at]) >= selection.threshold[0, at], selection.selected
    )


def test_draws_respect_the_graph_and_are_stable(simulation, fit):
    assert fit.posterior["persistence"].shape == (2, 200, 5, 5)
    assert np.abs(np.linalg.eigvals(fit.posterior["persistence"])).max() < 1
    assert not fit.posterior["noise_precision"][..., ~LINE].any()
    np.testing.assert_allclose(fit.params["noise_precision"], simulation.truth["noise_precision"], rtol=0.6)


def test_the_trend_test_finds_effects_in_either_direction(data, fit):
    test = fit.trend_test
    assert np.isnan(test.p_value[:, :80]).all() and not test.significant[:, :80].any()
    assert test.significant[2:, -1].all() and not test.significant[0, -1]
    assert np.all(test.increase[2:, -1] > 0.95) and np.all(test.decrease[2:, -1] < 0.01)
    outcome, treatment, z = data()
    outcome[80:, 4] -= 9
    fallen = run(outcome, treatment, z).trend_test
    assert fallen.decrease[4, -1] > 0.95 and fallen.p_increase[4, -1] == 1
    np.testing.assert_allclose([fallen.p_decrease[4, -1], fallen.p_value[4, -1]], 1 / 31)
    # The fall moves its neighbour's trend, but must not move its neighbour's verdict.
    assert np.abs(fallen.increase - test.increase)[3, 80:].max() > 0.1
    np.testing.assert_array_equal(fallen.p_value[:4], test.p_value[:4])


def test_a_horizon_ignores_later_outcomes(data, fit):
    outcome, treatment, z = data()
    outcome[90:, :5] += 50
    earlier = (jax.tree.map(lambda x: x[:, :90], f.trend_test) for f in (run(outcome, treatment, z), fit))
    support.assert_trees_close(*earlier)


def test_gaps_and_untreated_periods_need_no_new_program(simulation, data, fit):
    outcome, treatment, z = data()
    outcome[:, :5] -= simulation.truth["effects"]
    treatment[:] = 0
    treatment[40:50, :5] = treatment[70:80, :3] = 1
    outcome += 3 * treatment
    outcome[np.random.default_rng(0).random(outcome.shape) < np.where(np.arange(15) < 5, 0.1, 0.01)] = np.nan
    outcome[:5, 1] = outcome[45] = np.nan
    panel = panel_of(*(x[:, ::-1] for x in (outcome, treatment, z)))
    with support.count_compilations() as compiled:
        gappy = dataclasses.replace(METHOD, level=0.99, state_scale=0.05).fit(panel, KEY)
    assert compiled == []
    gappy = jax.device_get(gappy)
    assert gappy.ok
    np.testing.assert_array_equal(gappy.test_units, np.arange(10, 15))
    assert_covers(gappy.by_unit.overall, np.full(5, 3.0))
    assert np.isnan(gappy.effect.point.value[45]) and np.isfinite(gappy.effect.counterfactual).all()
    np.testing.assert_array_equal(np.isnan(gappy.trend_test.p_value), treatment[:, 4::-1].T == 0)
    # Outcomes on both sides pin the counterfactual down far better than a forecast does.
    assert gappy.effect.overall.sd < fit.effect.overall.sd / 2


@settings(max_examples=3)
@given(st.floats(-6, 6), st.floats(-100, 100), st.floats(-1, 1))
def test_units_origins_and_straight_lines_do_not_matter(data, fit, log_scale, origin, slope):
    outcome, treatment, z = data()
    scales = 10 ** (log_scale * np.linspace(-1, 1, 15))
    moved = run((outcome + origin + slope * np.arange(100)[:, None]) * scales, treatment, z)
    np.testing.assert_allclose(moved.unit_effects.upper / scales, fit.unit_effects.upper, rtol=1e-5)
    unexplained = slope * (1 - fit.params["coefficients"].sum(axis=1))
    np.testing.assert_allclose(
        moved.params["slope_mean"] / scales[:5], fit.params["slope_mean"] + unexplained, atol=1e-5
    )


def test_pools_and_covariates_decide_the_candidates(data):
    outcome, treatment, _ = data()
    pools = np.ones((5, 10))
    pools[0, 0] = pools[1, 4:] = 0
    outcome[60:, 9] = np.nan
    pooled = run(outcome, treatment, outcome[:, 5:6], pools=pools)
    # The covariate repeats the first control, and comes before it. The fifth has too many gaps.
    assert set(pooled.selection.candidates[0]) == {6, 7, 8, 10, 11, 12, 13, 14, 15, -1}
    assert set(pooled.selection.candidates[1]) == {6, 7, 8, 15, -1}
    np.testing.assert_allclose(pooled.params["coefficients"][pooled.selection.candidates == 15], 1, atol=0.2)


@pytest.mark.parametrize(
    ("array", "where", "value", "status", "culprit"),
    [
        (0, np.s_[:, 3], np.random.default_rng(1).normal(size=100), "NO_CONTROL_SELECTED", 3),
        (0, np.s_[:, 2], 7.0, "CONSTANT_OUTCOME", 2),
        (0, np.s_[:75, 1], np.nan, "SHORT_PRE_PERIOD", 1),
        (0, np.s_[3, 8], np.inf, "INFINITE_VALUE", 8),
        (1, np.s_[:], 0, "NO_TREATED_UNIT", -1),
        (2, np.s_[3], np.nan, "MISSING_COVARIATE", 0),
        (2, np.s_[:80], 0, "CONSTANT_COVARIATE", 0),
    ],
)
def test_bad_data_name_the_culprit(data, array, where, value, status, culprit):
    arrays = data()
    arrays[array][where] = value
    failed = run(*arrays)
    assert (jc.Status(failed.status).name, failed.culprit) == (status, culprit)
    assert np.isnan(failed.by_unit.overall.value).all() and not failed.trend_test.significant.any()


def test_bad_settings_and_exact_fits_fail(data):
    lopsided = LINE.copy()
    lopsided[2, 4] = True
    failed = run(*data(), graph=lopsided)
    assert (failed.status, failed.culprit) == (jc.Status.ASYMMETRIC_GRAPH, 2)
    assert run(*data(), slab_variance=0.01).status == jc.Status.INVALID_SETTING
    outcome, treatment, _ = data()
    assert run(outcome, treatment, 2 * outcome[:, :1]).status == jc.Status.PERFECT_FIT


def test_vmap_equals_a_loop(data):
    outcome, treatment, z = data()
    treatment[75:, 1] = 1
    panels = [panel_of(*data()), panel_of(outcome, treatment, z)]
    # Both sides are compiled alike, since optimisation changes the last bit of a normal draw.
    batch = unoptimised(jax.vmap(jc.SpatialImpact.fit, (None, 0, None)))(METHOD, support.stack(panels), KEY)
    fit_one = unoptimised(jc.SpatialImpact.fit)
    support.assert_trees_close(batch, support.stack([fit_one(METHOD, x, KEY) for x in panels]), 1e-5, 1e-7)


def test_float32_agrees_at_a_large_mean(data, fit):
    outcome, treatment, z = data()
    shapes = jax.eval_shape(METHOD.fit, support.as_float32(panel_of(outcome, treatment, z)), KEY)
    assert jnp.dtype("float64") not in {leaf.dtype for leaf in jax.tree.leaves(shapes)}
    # Rounding soon parts the two chains, so one pair would differ by its Monte Carlo error.
    keys, fit_single = [jax.random.key(seed) for seed in (1, 2, 3)], unoptimised(jc.SpatialImpact.fit)
    with jax.enable_x64(False):
        singles = [fit_single(METHOD, panel_of(outcome + 1e4, treatment, z), key) for key in keys]
    assert all(single.ok for single in singles)
    np.testing.assert_array_equal(singles[0].selection.selected, fit.selection.selected)
    single, double = (
        jax.tree.map(lambda *x: np.mean(x, axis=0), *(one.unit_effects for one in fits))
        for fits in (singles, [METHOD.fit(panel_of(*data()), key) for key in keys])
    )
    np.testing.assert_allclose(single.value, double.value, atol=0.06)
    np.testing.assert_allclose(single.sd, double.sd, rtol=0.15)


def test_regions_are_independent_and_a_random_walk_slope_is_less_sure(simulation, fit):
    graph = np.eye(15, dtype=bool)
    graph[np.ix_([0, 2, 4, 9], [0, 2, 4, 9])] = graph[np.ix_([1, 3], [1, 3])] = True
    method = jc.SpatialImpact(graph=graph, slope="random_walk", plug_in=True, max_treated=6, **QUICK)
    walk = jax.device_get(unoptimised(jc.SpatialImpact.fit)(method, simulation.panel, KEY))
    assert walk.ok
    assert walk.test_units.tolist() == [0, 1, 2, 3, 4, -1]
    assert walk.region.tolist() == [0, 1, 0, 1, 0, -1]
    assert_covers(walk.unit_effects, simulation.truth["unit_effects"])
    assert np.all(walk.unit_effects.sd[:5] > 1.5 * fit.unit_effects.sd[:5])
    np.testing.assert_allclose(walk.effect.overall.value, walk.unit_effects.value[:5].mean())
    assert not np.ptp(walk.posterior["coefficients"][:, :, :5], axis=(0, 1)).any()
    assert not walk.posterior["noise_precision"][:, :, [1, 3], 2:].any()
    assert "persistence" not in walk.posterior


def test_it_lowers_for_accelerators_with_the_batches_vmapped(data):
    method = jc.SpatialImpact(graph=np.kron(np.eye(3), np.ones((2, 2)))[:5, :5], seasons=7, **QUICK)
    support.assert_accelerator_ready(method.fit, panel_of(*data()), KEY)
