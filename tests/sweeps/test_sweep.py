import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcausal as jc
from jaxcausal.core import chunks
from tests.support import assert_trees_close, count_compilations, member

KEY = jax.random.key(0)
GRID = {"scale": [1.0, 2.0, 3.0], "law": ["normal", "uniform"], "size": [2, 5]}
pytestmark = pytest.mark.quick_compile


def sample_mean(key, scale, law, size):
    draws = scale * getattr(jax.random, law)(key, (size,))
    return {"mean": draws.mean(), "range": jnp.stack([draws.min(), draws.max()]), "ok": draws[0] < 2}


def shifted(key, shift):
    return jax.random.normal(key) + shift


@pytest.fixture(scope="module")
def result():
    return jc.sweep(sample_mean, KEY, 50, GRID)


def test_each_cell_is_the_function_at_its_own_key(result):
    assert result.values["range"].shape == (3, 2, 2, 50, 2)
    for point, index in enumerate(np.ndindex(3, 2, 2)):
        arguments = [values[i] for values, i in zip(GRID.values(), index, strict=True)]
        expected = sample_mean(jax.random.fold_in(jax.random.fold_in(KEY, point), 17), *arguments)
        assert_trees_close(jax.tree.map(lambda leaf, index=index: leaf[index][17], result.values), expected)


@settings(max_examples=5)
@given(chunk_size=st.integers(1, 40), route=st.sampled_from(["loop", "vmap"]))
def test_results_do_not_depend_on_chunks_or_route(chunk_size, route):
    found = jc.sweep(shifted, KEY, 11, {"shift": [0, 5, 9]}, chunk_size=chunk_size, route=route)
    assert_trees_close(found.values, jc.sweep(shifted, KEY, 13, {"shift": [0, 5, 9]}).values[:, :11])


def test_numeric_axes_compile_once_and_structural_ones_once_a_value():
    jax.clear_caches()
    with count_compilations() as compiled:
        jc.sweep(sample_mean, KEY, 9, GRID | {"scale": np.linspace(1, 2, 7)}, chunk_size=5)
    assert sum("run_chunk" in name for name in compiled) == 4


@pytest.mark.parametrize("route", ["loop", "vmap"])
def test_an_equal_call_or_one_of_another_size_compiles_nothing(route, tmp_path):
    def run(replications, shifts, out=None):
        return jc.sweep(
            lambda key, shift: shifted(key, shift) ** 3,
            KEY,
            replications,
            {"shift": shifts},
            out,
            route=route,
        )

    run(4, [0.0])
    with count_compilations() as compiled:
        run(4, [0.0]), run(700, [0.0, 1.0]), run(9, [2.0], tmp_path), run(90, [2.0, 3.0], tmp_path)
    assert compiled == []


def test_a_kept_program_never_stands_for_a_function_that_has_changed():
    factor, table = [2.0], np.arange(3.0)

    def scaled(key):
        return factor[0] * jax.random.normal(key) + jax.random.choice(key, table)

    def called_back(key):
        return jax.pure_callback(lambda x: np.asarray(factor[0] * x), np.float64(0), jax.random.normal(key))

    before = [jc.sweep(x, KEY, 5).values for x in (scaled, called_back)]
    factor[0], table = 4.0, 2 * table
    assert_trees_close([jc.sweep(x, KEY, 5).values for x in (scaled, called_back)], [2 * x for x in before])


def test_paired_axes_share_their_draws_and_the_others_do_not():
    def draw(key, a, b):
        return jax.random.normal(key)

    grid, unpaired = (
        {"a": [1, 2], "b": ["x", "y", "z"]},
        jc.sweep(draw, KEY, 4, {"a": [1, 2], "b": ["x"]}).values,
    )
    np.testing.assert_array_equal(jc.sweep(draw, KEY, 4, grid, paired=["b"]).values, unpaired.repeat(3, 1))
    assert (jc.sweep(draw, KEY, 4, grid, paired=True).values == unpaired[0, 0]).all()
    assert len(np.unique(unpaired)) == 8


def test_cases_cross_the_grid_and_get_a_column_an_argument(tmp_path):
    cases = [{"size": 2, "scale": 1.0}, {"size": 5, "scale": 3.0}, {"size": 2, "scale": 7.0}]
    found = jc.sweep(sample_mean, KEY, 6, {"law": GRID["law"]}, tmp_path, cases=cases)
    key = jax.random.fold_in(jax.random.fold_in(KEY, 3), 4)
    assert found.values["mean"][1, 1, 4] == pytest.approx(sample_mean(key, 3.0, "uniform", 5)["mean"])
    assert found.replay(4, case=1, law="uniform")["mean"] == pytest.approx(found.values["mean"][1, 1, 4])
    for table in (found.summary(), jc.load(tmp_path).summary()):
        assert table.iloc[3, :4].to_dict() == {"case": "size=5, scale=3.0", "law": "uniform", **cases[1]}
    assert list(jc.sweep(shifted, KEY, 2, [{"shift": 1}, {"shift": 4}]).summary()["shift"]) == [1, 4]
    named = jc.sweep(shifted, KEY, 2, cases={"low": {"shift": 1}, "high": {"shift": 4}}).to_xarray()
    assert named.sel(case="high")["shift"] == 4


def test_methods_go_by_their_names_or_else_by_their_options():
    def rank(key, method):
        return jax.random.normal(key) + (method.rank or 0)

    methods = {"small": jc.RobustSynth(rank=1), "usual": jc.RobustSynth()}
    named = jc.sweep(rank, KEY, 3, {"method": methods}, paired=True)
    assert list(named.summary()["method"]) == ["small", "usual"]
    np.testing.assert_allclose(named.values[0] - named.values[1], 1)
    looked_up = jc.sweep(
        lambda key, method: rank(key, methods[method]), KEY, 3, {"method": methods}, paired=True
    )
    np.testing.assert_array_equal(looked_up.values, named.values)
    listed = jc.sweep(
        lambda key, method: jax.random.normal(key), KEY, 2, {"method": [*methods.values(), jc.Auto()]}
    )
    assert list(listed.summary()["method"]) == ["RobustSynth(rank=1)", "RobustSynth()", "Auto"]


@pytest.mark.parametrize(
    ("function", "told"),
    [
        (lambda key: np.random.default_rng().normal() + jax.random.normal(key), "outside JAX"),
        (
            lambda key: (jax.random.split(key), np.random.default_rng(0).normal())[1],
            "do not depend on its key",
        ),
    ],
)
def test_draws_from_numpy_are_warned_of(function, told):
    with pytest.warns(UserWarning, match=told):
        jc.sweep(function, KEY, 3)


def test_a_long_output_is_said_to_be_left_out_and_is_in_the_dataset(tmp_path):
    found = jc.sweep(lambda key, sd: {"path": sd * jax.random.normal(key, (40,))}, KEY, 3, {"sd": [1, 2]})
    for table in (found.summary, found.to_frame):
        with pytest.warns(UserWarning, match="'path' is left out"):
            table()
    np.testing.assert_array_equal(
        found.to_xarray()["path"].sel(sd=2, replication=1), found.values["path"][1, 1]
    )
    found.report(tmp_path / "page.html")
    assert "Too long for a table" in (tmp_path / "page.html").read_text()


def test_a_cell_is_replayed_with_concrete_values(result):
    seen = []

    def noted(key, shift):
        seen.append(shift)
        return shifted(key, shift)

    found = jc.sweep(noted, KEY, 9, {"shift": [1.0, 2.0]})
    assert found.replay(7, shift=2.0) == pytest.approx(found.values[1, 7])
    assert float(seen[-1]) == 2
    assert_trees_close(
        result.replay(3, scale=2.0, law="uniform", size=2), member(result.values, (1, 1, 0, 3))
    )
    with pytest.raises(ValueError, match="Name a value of 'law', 'size'"):
        result.replay(3, scale=2.0)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)).values, found.values)


def test_the_memory_budget_bounds_a_chunk(tmp_path):
    def wide(key):
        return jnp.sort(jax.random.normal(key, (10_000,)))[0]

    jc.sweep(wide, KEY, 40, out=tmp_path, route="vmap", memory=1e6)
    assert 1 <= json.loads((tmp_path / "sweep.json").read_text())["chunk_size"] <= 1e6 / 80_000


@pytest.mark.parametrize(("backend", "replications"), [("cpu", 10_000), ("gpu", 10_000), ("gpu", 1_000)])
def test_a_folder_gets_several_chunks_for_few_more_cells_than_asked(
    tmp_path, monkeypatch, backend, replications
):
    lanes, cut = [], chunks.cut
    monkeypatch.setattr(
        chunks, "cut", lambda items, start, size: lanes.append(size) or cut(items, start, size)
    )
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    jc.sweep(shifted, KEY, replications, {"shift": [0.0]}, tmp_path, route="vmap")
    assert replications <= sum(lanes) <= 1.05 * replications
    assert len(list(tmp_path.glob("chunk-*.npz"))) >= 8


@pytest.mark.parametrize("route", ["loop", "vmap"])
def test_sums_of_a_product_are_right(route):
    """JAX 0.10.2 gets these wrong unless its fusion is switched off."""
    rng = np.random.default_rng(0)
    w, x = rng.normal(size=(5, 5)), rng.normal(size=(24_000, 5))
    found = jc.sweep(lambda key, c: (((c * w) @ x.T) ** 2).sum(0), KEY, 1, {"c": [1.0]}, route=route)
    np.testing.assert_allclose(found.values[0, 0], ((w @ x.T) ** 2).sum(0))


def test_sums_of_a_product_are_right_in_a_likelihood_of_the_users():
    rng = np.random.default_rng(0)
    w, x = rng.normal(size=(5, 5)), rng.normal(size=(24_000, 5))
    squares = ((w @ x.T) ** 2).sum(0)

    def log_likelihood(params):
        return -jnp.mean(((((params["c"] * w) @ x.T) ** 2).sum(0) - 4 * squares) ** 2)

    assert jc.inference.maximize(log_likelihood, {"c": 1.5}).params["c"] == pytest.approx(2, abs=1e-5)


def test_tables_count_failures_and_give_monte_carlo_errors(result):
    frame, summary = result.to_frame(), result.summary()
    assert list(frame) == ["scale", "law", "size", "replication", "mean", "ok", "range[0]", "range[1]"]
    cells = frame.query("scale == 3 and law == 'normal' and size == 5")
    row = summary.query("scale == 3 and law == 'normal' and size == 5").iloc[0]
    kept = cells["mean"][cells["ok"]]
    assert 0 < row["failures"] == pytest.approx(1 - cells["ok"].mean())
    assert [row["mean"], row["mean_mcse"]] == pytest.approx([kept.mean(), kept.std() / len(kept) ** 0.5])
    assert len(result.plot("mean").axes[0].containers) == 4
    roots = jc.sweep(lambda key, x: jnp.sqrt(x * jax.random.uniform(key)), KEY, 2, {"x": [-1.0, 1.0]})
    assert roots.failed.tolist() == [[1, 1], [0, 0]]


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="other names or shapes at \\{'size': 3\\}"):
        jc.sweep(lambda key, size: jnp.zeros(size), KEY, 2, {"size": [2, 3]})
    with pytest.raises(ValueError, match="grid\\['shift'\\] must list"):
        jc.sweep(shifted, KEY, 2, {"shift": 1.0})
    with pytest.raises(ValueError, match="chunk_size must be a whole number"):
        jc.sweep(shifted, KEY, 5, {"shift": [1.0]}, chunk_size=2.5)
    with pytest.raises(ValueError, match="paired names \\['method'\\]"):
        jc.sweep(shifted, KEY, 2, {"shift": [1.0]}, paired=["method"])
    with pytest.raises(ValueError, match="Name it with out="):
        jc.sweep(shifted, KEY, 2, {"shift": [1.0]}, shard=(0, 2))
    with pytest.raises(TypeError, match="shfit"):
        jc.sweep(shifted, KEY, 2, {"shfit": [1.0]})
