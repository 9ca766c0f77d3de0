"""Folders that are resumed, grown, shared by shards, or offered another function."""

import json
import shutil
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcausal as jc
from jaxcausal.sweeps.runner import Runner
from jaxcausal_kernels import loops
from tests.support import assert_trees_close
from tests.sweeps.test_sweep import KEY, sample_mean, shifted

pytestmark = pytest.mark.quick_compile


@pytest.fixture
def computed(monkeypatch):
    """The number of cells in each call of a program."""
    counts, compute = [], Runner.compute
    monkeypatch.setattr(Runner, "compute", lambda *x: counts.append(len(x[1])) or compute(*x))
    return counts


def upgrade(monkeypatch):
    monkeypatch.setattr("jaxcausal.cache.keys.machine", lambda: "another release")


def covering(critical):
    return lambda key: jnp.abs(jax.random.normal(key)) < critical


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
    with pytest.warns(UserWarning, match="32 of its 40 cells are missing or torn"):
        unfinished = jc.load(tmp_path)
    np.testing.assert_array_equal(unfinished.values.ravel(), np.r_[[np.nan] * 32, expected.ravel()[32:]])
    summary = unfinished.summary()
    assert (list(summary["done"]), len(unfinished.to_frame()), unfinished.failed.sum()) == ([0, 8], 8, 0)
    assert summary["value"][1] == pytest.approx(expected.ravel()[32:].mean())
    untouched = chunks[4].stat().st_mtime_ns
    np.testing.assert_array_equal(run(), expected)
    np.testing.assert_array_equal(jc.load(tmp_path).values, expected)
    assert chunks[4].stat().st_mtime_ns == untouched


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"key": jax.random.key(1)}, "key"),
        ({"replications": 4, "grid": {"shift": [1.0, 2.0]}}, "replications. To grow its grid, ask for 5"),
        ({"grid": {"shift": [2.0]}}, "grid. To grow it, keep '1.0' in 'shift'"),
        ({"paired": True}, "paired axes"),
        ({"fn": lambda key, shift: {"x": shifted(key, shift)}}, "outputs"),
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


@pytest.mark.parametrize("paired", [True, ["law"], False])
def test_a_folder_grows_by_its_new_cells_alone(tmp_path, computed, paired):
    def run(replications, scale, law, out=tmp_path):
        return jc.sweep(
            sample_mean, KEY, replications, {"scale": scale, "law": law, "size": [2]}, out, paired=paired
        )

    small = run(7, [1.0, 3.0], ["uniform"]).values["mean"]
    run(12, [1.0, 3.0], ["uniform"])
    grown = run(20, [3.0, 2.0, 1.0], ["normal", "uniform"])
    assert sum(computed) == 120
    np.testing.assert_array_equal(grown.values["mean"][[2, 0], 1:, :, :7], small)
    np.testing.assert_array_equal(jc.load(tmp_path).values["mean"], grown.values["mean"])
    np.testing.assert_array_equal(
        run(9, [2.0], ["normal"]).values["mean"], grown.values["mean"][1:2, :1, :, :9]
    )
    assert sum(computed) == 120
    assert grown.replay(3, scale=1.0, law="uniform")["mean"] == pytest.approx(small[0, 0, 0, 3])
    if paired is True:
        assert_trees_close(grown.values, run(20, [3.0, 2.0, 1.0], ["normal", "uniform"], None).values)
    else:  # No new point repeats another's draws.
        assert len(np.unique((grown.values["mean"][:, 1, 0].T / [3, 2, 1]).round(9))) == 60


@settings(max_examples=8)
@given(
    steps=st.lists(st.tuples(st.permutations(range(5)), st.integers(0, 9)), min_size=2, max_size=3),
    lost=st.integers(0, 50),
)
def test_any_growth_with_a_lost_chunk_equals_one_run(tmp_path_factory, steps, lost):
    folder, replications = tmp_path_factory.mktemp("grown"), 2
    for size, (order, more) in enumerate(steps, 2):
        chunks, replications = sorted(folder.glob("*.npz")), replications + more
        if chunks:
            chunks[lost % len(chunks)].unlink()
        arguments = shifted, KEY, replications, {"shift": [float(x) for x in order if x < size]}
        np.testing.assert_array_equal(
            jc.sweep(*arguments, folder, paired=True).values, jc.sweep(*arguments, paired=True).values
        )
    assert jc.load(folder).done.all()


def test_whole_numbers_may_be_joined_by_fractions_and_methods_by_others_of_their_class(tmp_path):
    def run(shifts, ranks, out=tmp_path):
        grid = {"shift": shifts, "method": [jc.RobustSynth(rank=x) for x in ranks]}
        return jc.sweep(
            lambda key, shift, method: method.rank * shifted(key, shift), KEY, 3, grid, out, paired=True
        )

    run([1, 2], [2])
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(run([1, 1.5, 2], [1, 2]).values, run([1, 1.5, 2], [1, 2], None).values)
    assert list(jc.load(tmp_path).summary()["method"][:2]) == ["RobustSynth(rank=1)", "RobustSynth(rank=2)"]


def test_shards_fill_one_folder_and_grow_it(tmp_path, computed):
    for replications in (30, 50):
        arguments = shifted, KEY, replications, {"shift": [0.0, 1.0]}
        shares = [jc.sweep(*arguments, tmp_path, shard=(i, 3)).done.mean() for i in (2, 0, 1)]
        assert 0 < shares[0] < shares[1] < shares[2] == 1
        assert sum(computed) == 2 * replications
    np.testing.assert_array_equal(jc.load(tmp_path).values, jc.sweep(*arguments).values)
    with pytest.raises(ValueError, match="i from 0 to n - 1"):
        jc.sweep(*arguments, tmp_path, shard=(3, 3))


def test_an_edit_is_noticed_though_it_changes_no_stored_cell(tmp_path):
    data = np.zeros(1000)

    def with_data(key):
        return jnp.asarray(data).max() * 1e-30 + jax.jit(covering(9.0))(key)

    jc.sweep(covering(8.0), KEY, 4, out=tmp_path / "literal")
    jc.sweep(with_data, KEY, 4, out=tmp_path / "array")
    data[500] = 1
    for function, folder in ((covering(9.0), "literal"), (with_data, "array")):
        with pytest.raises(ValueError, match="function, whose code or constants have changed"):
            jc.sweep(function, KEY, 8, out=tmp_path / folder)
    assert jc.sweep(lambda key: covering(8.0)(key), KEY, 6, out=tmp_path / "literal").values.all()


@pytest.mark.parametrize("has_compiler", [True, False])
def test_an_edit_that_no_trace_shows_is_found_by_its_results(tmp_path, monkeypatch, has_compiler):
    if not has_compiler:
        monkeypatch.setattr(loops, "compiler", lambda: None)

    def run(factor):
        return jc.sweep(
            lambda key: jax.pure_callback(lambda x: factor * x, np.float64(0), jax.random.normal(key)),
            KEY,
            5,
            out=tmp_path,
        )

    np.testing.assert_array_equal(run(2).values, run(2).values)
    with pytest.raises(ValueError, match="differs in its function"):
        run(3)


def test_another_release_resumes_and_still_notices_an_edit(tmp_path, monkeypatch, computed):
    jc.sweep(covering(1.96), KEY, 300, out=tmp_path)
    upgrade(monkeypatch)
    with pytest.raises(ValueError, match="differs in its function"):
        jc.sweep(covering(1.645), KEY, 300, out=tmp_path)
    with warnings.catch_warnings(action="error"):
        grown = jc.sweep(covering(1.96), KEY, 400, out=tmp_path)
    np.testing.assert_array_equal(grown.values, jc.sweep(covering(1.96), KEY, 400).values)
    computed.clear()
    jc.sweep(covering(1.96), KEY, 400, out=tmp_path)
    assert computed == []


def test_an_edit_that_comes_with_an_upgrade_and_moves_no_result_is_warned_of(tmp_path, monkeypatch):
    jc.sweep(covering(8.0), KEY, 5, out=tmp_path)
    upgrade(monkeypatch)
    with pytest.warns(UserWarning, match="has other source"):
        jc.sweep(covering(9.0), KEY, 5, out=tmp_path)


def scored(key, method, noise):
    simulation = jc.simulate.robust_synth(key, units=8, times=30, noise=noise)
    return jc.score(method.fit(simulation.panel, key), simulation.effect)


def test_a_version_1_folder_of_scores_grows_though_scores_have_gained_outputs(tmp_path):
    """Release 0.3.0 wrote it, with the first noise and five replications."""
    folder = shutil.copytree(Path(__file__).parent / "version1-scores", tmp_path / "sweep")
    stored, files = jc.load(folder), {x: x.read_bytes() for x in folder.iterdir()}
    methods = [jc.RobustSynth(rank=rank, ridge=0.1) for rank in (1, 2)]
    with warnings.catch_warnings(action="error"):
        grown = jc.sweep(scored, KEY, 8, {"method": methods, "noise": [0.5, 1.0]}, folder)
    assert {x: x.read_bytes() for x in files} == files
    np.testing.assert_array_equal(grown.values["bias"][:, :1, :5], stored.values["bias"])
    counts = jc.load(folder).performance().query("noise == 0.5").groupby("measure")["replications"].max()
    assert (counts["bias"], counts["model_se"]) == (8, 3)


def test_a_version_2_folder_opens_and_grows(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "version2", tmp_path / "sweep")
    stored = jc.load(folder)
    assert (stored.grid, stored.paired, stored.done.all()) == ({"shift": [0.0, 5.0, 10.0]}, ("shift",), True)
    grown = jc.sweep(shifted, KEY, 6, stored.grid, folder, paired=True).values
    assert_trees_close(grown, jc.sweep(shifted, KEY, 6, stored.grid, paired=True).values)
    np.testing.assert_array_equal(grown[:, :4], stored.values)
