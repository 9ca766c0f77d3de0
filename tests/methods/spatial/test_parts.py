import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from scipy.sparse.csgraph import connected_components

import jaxcausal as jc
from jaxcausal.methods.spatial import graphs
from jaxcausal.methods.spatial.layout import lay_out
from jaxcausal.methods.spatial.packing import pack
from jaxcausal.methods.spatial.series import detrend, interpolate
from jaxcausal.methods.spatial.trend_test import compare
from jaxcausal.simulate.spatial import spatial_impact

pytestmark = pytest.mark.quick_compile

KEY = jax.random.key(0)


def panel_with(treated, units=6, **covariates):
    treatment = np.zeros((20, units))
    treatment[15:, treated] = 1
    return jc.Panel(np.ones((20, units)), treatment, {name: np.array([x]) for name, x in covariates.items()})


def layout_of(panel, **options):
    return jax.device_get(jax.jit(lay_out)(jc.SpatialImpact(**options), panel))


def test_the_simulation_is_the_papers():
    runs = jax.jit(jax.vmap(spatial_impact))(jax.random.split(KEY, 200))
    np.testing.assert_allclose(runs.truth["unit_effects"][0], [0, 1.06, 2.12, 3.18, 4.23], atol=0.005)
    assert runs.panel.treatment[0].sum(axis=0).tolist() == [20] * 5 + [0] * 10
    outcome = np.asarray(runs.panel.outcome)
    rest = outcome[..., :5] - outcome[..., 5:6] - 2 * outcome[..., 6:7] - runs.truth["effects"]
    rest = np.asarray(rest - rest.mean(axis=0))[:, 20:].reshape(-1, 5)
    expected = np.linalg.inv(runs.truth["noise_precision"][0]) + 0.01 / 0.36 * np.eye(5)
    np.testing.assert_allclose(np.cov(rest.T), expected, atol=0.012)
    np.testing.assert_allclose(outcome[..., 5:].var(), 1 / 0.64, rtol=0.02)


def test_distances_and_threshold_match_scipy():
    rng = np.random.default_rng(0)
    samples = np.clip(np.round(rng.normal(rng.normal(32, 4, (9, 1)), 6, (9, 200))), 0, 63).astype(int)
    counts = np.stack([np.bincount(row, minlength=64) for row in samples])

    def distance(lower, higher):
        return stats.ks_2samp(lower, higher, alternative="greater", method="asymp").statistic

    pool, sets = samples[1:].ravel(), range(1, 9)
    pairs = [distance(samples[i], samples[j]) for i in sets for j in sets if i != j]
    alone = np.array([distance(np.delete(samples, j, axis=0).ravel(), samples[j]) for j in range(9)])
    expected = distance(pool, samples[0]), distance(samples[0], pool), np.quantile(pairs, 0.95)
    got = jax.jit(compare)(np.stack([counts, counts]), samples.mean(axis=1), 0.95)
    np.testing.assert_allclose(got[:4], [*expected, np.mean(alone >= alone[0])])


@pytest.mark.parametrize("width", [0.0, 10.0])
def test_p_values_are_uniform_over_exchangeable_sets_even_when_distances_tie(width):
    rng = np.random.default_rng(0)
    means = rng.normal(128, 30, 31)
    samples = np.clip(rng.normal(means[:, None], width, (31, 100)), 0, 255).astype(int)
    counts = np.stack([np.bincount(row, minlength=256) for row in samples])
    turns = (np.arange(31)[:, None] + np.arange(31)) % 31
    results = jax.jit(jax.vmap(compare, (0, 0, None)))(np.stack([counts[turns]] * 2, 1), means[turns], 0.95)
    np.testing.assert_allclose(np.sort(results[:, 3:].T), np.tile(np.arange(1, 32) / 31, (3, 1)))


def test_detrending_removes_a_line_and_a_pattern_despite_gaps():
    rng, time = np.random.default_rng(0), np.arange(400)
    exact = 1e3 + 5.0 * time + np.array([40, -10, 0, -30])[time % 4]
    seen = (rng.random(400) > 0.2) & (time > 2) & (time < 380)
    result = jax.jit(detrend, static_argnums=2)(np.c_[exact, exact + rng.normal(size=400)], seen, 4)
    np.testing.assert_allclose(result.values[:, 0] * result.scale[0], 0, atol=1e-3)
    np.testing.assert_allclose(result.drift * result.scale, 5, atol=0.01)
    np.testing.assert_allclose(result.scale[1], 2**0.5, rtol=0.1)


@given(arrays(float, 9, elements=st.floats(-9, 9)), arrays(bool, 9).filter(np.any))
def test_interpolation_matches_numpy(values, seen):
    filled = jax.jit(interpolate)(np.where(seen, values, np.nan)[:, None])
    np.testing.assert_allclose(
        filled[:, 0], np.interp(range(9), np.flatnonzero(seen), values[seen]), atol=1e-12
    )


@given(st.lists(st.tuples(st.integers(0, 7), st.integers(0, 7)), max_size=8))
def test_regions_are_the_connected_components(edges):
    graph = np.zeros((8, 8), bool)
    for edge in edges:
        graph[edge] = True
    count, labels = connected_components(graph, directed=False)
    assert set(graphs.connected_regions(graph)) == {tuple(np.flatnonzero(labels == i)) for i in range(count)}


def test_small_regions_get_a_batch_of_their_own_only_when_it_pays():
    assert graphs.batches_by_size([1, 3, 2]) == [[1, 2, 0]]
    assert graphs.batches_by_size([1] * 5 + [15, 12]) == [[5, 6], [0, 1, 2, 3, 4]]


def test_without_a_graph_test_units_fill_even_regions():
    regions = layout_of(panel_with(np.arange(3, 20), units=40)).batches[0]
    assert [row[row >= 0].tolist() for row in regions] == [list(range(8)), list(range(8, 17)), []]
    assert layout_of(panel_with([1, 4]), univariate=True, max_treated=3).batches[0].tolist() == [
        [0],
        [1],
        [-1],
    ]


def test_a_traced_count_that_does_not_fit_is_a_status():
    panel = panel_with([1, 4])
    assert layout_of(panel, graph=np.ones((3, 3))).fault.status == jc.Status.WRONG_GRAPH_SIZE
    assert layout_of(panel, max_treated=1).fault.status == jc.Status.TOO_MANY_TREATED


def test_a_traced_graph_is_one_region():
    layout = jax.jit(lambda graph: lay_out(jc.SpatialImpact(graph=graph), panel_with([1, 4])))(jnp.eye(2))
    assert layout.batches[0].tolist() == [[0, 1]]


def test_known_graphs_and_columns_keep_their_regions_inside_jit():
    panel = panel_with([1, 4], state=[0, 1, 0, 0, 2, 0])

    def regions():
        methods = jc.SpatialImpact(graph=np.eye(2)), jc.SpatialImpact(region="state").for_panel(panel)
        return [lay_out(method, panel).batches[0] for method in methods]

    assert [batch.shape for batch in jax.eval_shape(regions)] == [(2, 1), (2, 1)]


def test_packed_arrays_come_back_in_their_types_and_nan_is_blank():
    tree = np.arange(12, dtype=np.float32).reshape(2, 3, 2), np.int32([[7], [8]]), np.array([True, True])
    blanked = jax.jit(lambda x: jax.tree.map(lambda y: y.at[1].set(jnp.nan), pack(x, 1)).unpack())(tree)
    for got, original, blank in zip(blanked, tree, (np.nan, -1, False), strict=True):
        np.testing.assert_array_equal(got[0], original[0], strict=True)
        np.testing.assert_array_equal(got[1], blank)


def test_graphs_and_pools_come_from_columns():
    panel = panel_with([0, 2, 3], state=[7, 7, 8, 7, 8, 9], x=[0, np.nan, 3, 6, 0, 0], y=[0, 0, 4, 8, 0, 0])
    regional = jc.SpatialImpact(region="state", regional_pools=True).for_panel(panel)
    assert regional.graph.astype(int).tolist() == [[1, 0, 1], [0, 1, 0], [1, 0, 1]]
    assert [np.flatnonzero(row).tolist() for row in jax.jit(lay_out)(regional, panel).pools] == [
        [1],
        [4],
        [1],
    ]
    assert regional._covariates_used(panel) == ["x", "y"]
    near = jc.SpatialImpact(coordinates=["x", "y"], distance=5).for_panel(panel)
    assert near.graph.astype(int).tolist() == [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
    np.testing.assert_array_equal(near.for_panel(panel).graph, near.graph)
    london_and_paris = np.array([[51.507, -0.128], [48.857, 2.352]])
    assert [graphs.within_distance(london_and_paris, km, "haversine")[0, 1] for km in (340, 347)] == [
        False,
        True,
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"graph": np.ones((2, 3))}, "graph must be square"),
        ({"graph": np.ones((3, 3))}, r"graph has shape \(3, 3\).*2 are treated"),
        ({"graph": np.ones((9, 9))}, "graph has shape"),
        ({"graph": [[1, np.nan], [0, 1]]}, r"graph\[0, 1\] is missing"),
        ({"pools": np.ones((2, 3))}, "pools has shape"),
        ({"max_treated": 1}, "max_treated is 1"),
        ({"coordinates": ["x"]}, "coordinates and distance"),
        ({"coordinates": "x", "distance": 1}, "'x' is missing.*column 4"),
        ({"region": "state"}, "no covariate 'state'"),
        ({"regional_pools": True}, "needs region"),
        ({"slope": "flat"}, "slope must be one of"),
        ({"seasons": 1}, "seasons must be"),
        ({"draws": 5, "chains": 2}, "at least counterfactuals"),
        ({"spike_variances": [0.1, -1]}, "spike_variances must be"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jc.SpatialImpact(**options).fit(panel_with([1, 4], x=[0, 0, 0, 0, np.nan, 0]), KEY)


def test_columns_cannot_be_read_under_jit():
    with pytest.raises(ValueError, match="for_panel"):
        jax.eval_shape(jc.SpatialImpact(region="state").fit, panel_with([1], state=[0] * 6), KEY)
