import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcausal as jc
from jaxcausal.core import chunks
from tests.support import assert_trees_close, count_compilations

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
    with count_compilations() as compiled:
        jc.sweep(sample_mean, KEY, 9, GRID | {"scale": np.linspace(1, 2, 7)}, chunk_size=5)
    assert sum("run_chunk" in name for name in compiled) == 4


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
    assert jc.sweep(lambda key, x: jnp.sqrt(x), KEY, 2, {"x": [-1.0, 1.0]}).failed.tolist() == [
        [1, 1],
        [0, 0],
    ]


def test_a_rerun_computes_only_missing_and_torn_chunks(tmp_path):
    def run():
        return jc.sweep(shifted, KEY, 20, {"shift": [0.0, 1.0]}, tmp_path, chunk_size=8).values

    expected, chunks = run(), sorted(tmp_path.glob("*.npz"))
    chunks[0].unlink()
    chunks[1].write_bytes(chunks[1].read_bytes()[:100])
    flipped = bytearray(chunks[2].read_bytes())
    flipped[flipped.index(expected.ravel()[20].tobytes())] ^= 1
    chunks[2].write_bytes(flipped)
    shutil.copy(chunks[4], chunks[3])
    with pytest.raises(ValueError, match="missing or torn"):
        jc.load(tmp_path)
    untouched = chunks[4].stat().st_mtime_ns
    np.testing.assert_array_equal(run(), expected)
    np.testing.assert_array_equal(jc.load(tmp_path).values, expected)
    assert chunks[4].stat().st_mtime_ns == untouched


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"key": jax.random.key(1)}, "key"),
        ({"replications": 6}, "replications"),
        ({"grid": {"shift": [2.0]}}, "grid"),
        ({"fn": lambda key, shift: shifted(key, shift) * 1.001}, "function"),
    ],
)
def test_another_sweeps_folder_is_refused(tmp_path, change, named):
    arguments = {"fn": shifted, "key": KEY, "replications": 5, "grid": {"shift": [1.0]}, "out": tmp_path}
    jc.sweep(**arguments)
    with pytest.raises(ValueError, match=f"another sweep: it differs in its {named}"):
        jc.sweep(**arguments | change)


def test_a_version_1_folder_opens_and_resumes_but_a_newer_one_does_not(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "version1", tmp_path / "sweep")
    stored = jc.load(folder)
    assert stored.grid == {"shift": [0.0, 10.0]}
    assert_trees_close(stored.values, jc.sweep(shifted, KEY, 3, stored.grid).values)
    next(folder.glob("*.npz")).unlink()
    assert_trees_close(jc.sweep(shifted, KEY, 3, stored.grid, folder).values, stored.values)
    manifest = folder / "sweep.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 99}))
    with pytest.raises(ValueError, match="newer jaxcausal"):
        jc.load(folder)


def test_a_folder_of_another_release_keeps_its_cells_when_the_results_have_moved(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "version1", tmp_path / "sweep")
    stored = jc.load(folder)
    (folder / "chunk-000001.npz").unlink()
    with pytest.warns(UserWarning, match="begun by jaxcausal 0.1.0"):
        resumed = jc.sweep(lambda key, shift: shifted(key, shift) + 1, KEY, 3, stored.grid, folder)
    np.testing.assert_allclose(np.ravel(resumed.values - stored.values), [0, 0, 0, 0, 1, 1], atol=1e-12)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="other names or shapes at \\{'size': 3\\}"):
        jc.sweep(lambda key, size: jnp.zeros(size), KEY, 2, {"size": [2, 3]})
    with pytest.raises(ValueError, match="grid\\['shift'\\] must list"):
        jc.sweep(shifted, KEY, 2, {"shift": 1.0})
    with pytest.raises(ValueError, match="chunk_size must be a whole number"):
        jc.sweep(shifted, KEY, 5, {"shift": [1.0]}, chunk_size=2.5)
    with pytest.raises(TypeError, match="shfit"):
        jc.sweep(shifted, KEY, 2, {"shfit": [1.0]})
