"""Sweeps that are killed, that race, and that span devices or a cluster."""

import json
import os
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream, protocol

import jaxcausal as jc
from jaxcausal.cli import main
from jaxcausal.study.sweep_config import read_config
from tests.support import assert_trees_close
from tests.sweeps import programs
from tests.tables.helpers import stores

ROOT = Path(__file__).parents[2]
KEY = jax.random.key(0)
CONFIG = """
replications = 12
[[simulator]]
name = "synth"
units = 12
times = 40
grid = { effect = [0.0, 5.0] }
[[method]]
name = "synth"
ridge = 0.0
grid = { rank = [2, 99] }
"""
pytestmark = [pytest.mark.slow, pytest.mark.quick_compile]


def start(*arguments, **environment):
    command = [sys.executable, "-m", "tests.sweeps.programs", *map(str, arguments)]
    return subprocess.Popen(command, cwd=ROOT, env=os.environ | environment)


def wait_for_chunks(folder, count, is_running):
    while len(list(folder.glob("chunk-*.npz"))) < count:
        assert is_running()
        time.sleep(0.002)


@pytest.fixture(scope="module")
def undisturbed():
    return programs.run_slow().values


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.study
def test_killed_at_random_points_and_resumed(tmp_path, undisturbed):
    for count in np.random.default_rng(0).integers(3, 20, size=3).cumsum():
        process = start("slow", tmp_path)
        wait_for_chunks(tmp_path, count, lambda process=process: process.poll() is None)
        process.kill()
        process.wait()
    assert len(list(tmp_path.glob("chunk-*.npz"))) < 100
    assert_trees_close(programs.run_slow(tmp_path).values, undisturbed, rtol=1e-5)


def test_a_shard_that_is_killed_loses_no_finished_chunk(tmp_path, undisturbed):
    killed, other = (start("shard", tmp_path, index) for index in (0, 1))
    while len(list(tmp_path.glob("chunk-*[02468].npz"))) < 3:
        assert killed.poll() is None
        time.sleep(0.002)
    killed.kill()
    assert (killed.wait(), other.wait()) == (-signal.SIGKILL, 0)
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("chunk-*.npz")}
    with pytest.warns(UserWarning, match="unfinished"):
        assert 212 <= jc.load(tmp_path).done.sum() == 4 * len(finished)
    with warnings.catch_warnings(action="error"):
        assert_trees_close(programs.run_slow(tmp_path, shard=(0, 2)).values, undisturbed, rtol=1e-5)
    assert {path: path.stat().st_mtime_ns for path in finished} == finished


@pytest.mark.study
def test_two_runs_share_a_folder(tmp_path, undisturbed):
    processes = [start("slow", tmp_path) for _ in range(2)]
    assert [process.wait() for process in processes] == [0, 0]
    assert_trees_close(jc.load(tmp_path).values, undisturbed, rtol=1e-5)


@pytest.mark.study
@pytest.mark.parametrize(("route", "names"), [("vmap", list(programs.METHODS)), ("loop", ["transfer"])])
def test_every_method_sharded_over_forced_devices_equals_plain_fits(route, names):
    assert start(route, *names, JAX_NUM_CPU_DEVICES="2", JAX_DISABLE_MOST_OPTIMIZATIONS="1").wait() == 0


def test_a_closure_and_the_settings_give_the_same_here_sharded_and_on_a_cluster(tmp_path, client):
    sharded = start("closure", tmp_path / "sharded.npz", JAX_NUM_CPU_DEVICES="2")
    here = programs.run_with_closure()
    np.testing.assert_allclose(here[0], np.random.default_rng(0).normal(size=1000).std(), rtol=1e-6)
    assert_trees_close(programs.run_with_closure(client), here)
    assert sharded.wait() == 0
    assert_trees_close(tuple(np.load(tmp_path / "sharded.npz").values()), here)


def test_a_large_closure_is_sent_once(client):
    data, sizes = np.random.default_rng(0).normal(size=500_000), []
    sending = client._send_to_scheduler

    def note_size(message):
        sizes.append(len(b"".join(map(bytes, protocol.dumps(message)))))
        return sending(message)

    with mock.patch.object(client, "_send_to_scheduler", note_size):
        found = jc.sweep(lambda key: jax.random.choice(key, data), KEY, 40, executor=client, chunk_size=1)
    assert np.isin(found.values, data).all()
    assert data.nbytes < sum(sizes) < 1.2 * data.nbytes


def test_the_workers_hardware_chooses_the_route(tmp_path, client, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jc.sweep(jax.random.normal, KEY, 1000, out=tmp_path, executor=client)
    manifest = json.loads((tmp_path / "sweep.json").read_text())
    assert (manifest["setting"][1:], manifest["chunk_size"]) == (["cpu", "loop"], 64)


@pytest.mark.parametrize(
    ("name", "told"), [("jax.__version__", "JAX"), ("jaxcausal.core.workers.__version__", "jaxcausal")]
)
def test_a_worker_with_another_release_is_refused(client, monkeypatch, name, told):
    monkeypatch.setattr(name, "0.0.1")
    with pytest.raises(RuntimeError, match=f"A worker has {told} .* but this process has 0.0.1"):
        jc.sweep(jax.random.normal, KEY, 2, executor=client)


@pytest.mark.study
def test_fits_checks_and_plans_run_on_a_cluster(client):
    method, columns = jc.ClassicSynth(), {"outcome": "sales", "time": "date", "unit": "store"}
    study = jc.analyze(stores(), method, **columns, treatment="on")
    panels = jax.vmap(lambda key: jc.simulate.robust_synth(key, units=6, times=30).panel)(
        jax.random.split(KEY, 19)
    )
    jobs = (
        lambda **where: jc.fit_many(method, panels, KEY, **where),
        lambda **where: study.placebo_in_time(starts=3, **where).result,
        lambda **where: (
            jc.plan(stores(0), method, **columns, treated="Bath", effects=[0.1], starts=3, **where).result
        ),
    )
    for job in jobs:
        with warnings.catch_warnings(action="ignore"), get_task_stream(client) as stream:
            assert_trees_close(job(executor=client), job(), rtol=1e-6)
        assert len(stream.data) > 3


@pytest.mark.study
def test_a_cluster_that_loses_a_worker_and_then_its_client_keeps_every_finished_chunk(
    tmp_path, undisturbed, client
):
    process = start("slow", tmp_path, client.scheduler.address)
    wait_for_chunks(tmp_path, 10, lambda: process.poll() is None)
    os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)
    wait_for_chunks(tmp_path, len(list(tmp_path.glob("chunk-*.npz"))) + 10, lambda: process.poll() is None)
    process.kill()
    process.wait()
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("chunk-*.npz")}
    assert len(finished) < 100
    assert_trees_close(programs.run_slow(tmp_path, client).values, undisturbed, rtol=1e-5)
    assert {path: path.stat().st_mtime_ns for path in finished} == finished


def test_a_cluster_that_loses_a_worker(tmp_path, undisturbed, client):
    client.wait_for_workers(2)
    workers = client.run(os.getpid)
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(programs.run_slow, tmp_path, client)
        wait_for_chunks(tmp_path, 10, lambda: not running.done())
        os.kill(next(iter(workers.values())), signal.SIGKILL)
        assert not running.done()
        assert_trees_close(running.result().values, undisturbed, rtol=1e-5)


@pytest.mark.study
def test_the_command_reports_each_measure_and_resumes_on_a_cluster(tmp_path, capsys, client):
    (tmp_path / "study.toml").write_text(CONFIG)
    command = ["sweep", str(tmp_path / "study.toml"), "--out", str(tmp_path / "runs"), "--no-cache"]
    assert main([*command, "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["results"]
    assert "The sweep ran 4 settings" in (tmp_path / "runs" / "sweep.html").read_text()
    assert [(row["simulator.effect"], row["method.rank"], row["failures"]) for row in rows] == [
        (0, 2, 0),
        (0, 99, 1),
        (5, 2, 0),
        (5, 99, 1),
    ]
    assert rows[0]["power"] < 0.3 < rows[2]["power"] == 1
    assert abs(rows[2]["bias"]) < 4 * rows[2]["bias_mcse"]
    assert rows[1]["coverage"] is None

    table = (tmp_path / "runs" / "summary.csv").read_text()
    next((tmp_path / "runs").glob("*/chunk-000001.npz")).unlink()
    assert main([*command, "--scheduler", client.scheduler.address, "--route", "vmap"]) == 0
    assert "Monte Carlo standard errors" in capsys.readouterr().out
    assert (tmp_path / "runs" / "summary.csv").read_text().count("\n") == table.count("\n") == 5


def test_the_command_pairs_its_methods_shards_and_keeps_an_unpaired_folders_draws(tmp_path, capsys):
    (tmp_path / "study.toml").write_text(CONFIG.replace("[2, 99]", "[2, 2]"))

    def biases(folder, *flags):
        assert (
            main(
                [
                    "sweep",
                    str(tmp_path / "study.toml"),
                    "--out",
                    str(tmp_path / folder),
                    "--no-cache",
                    "--json",
                    *flags,
                ]
            )
            == 0
        )
        rows = json.loads(capsys.readouterr().out)["results"]
        return rows and [row["bias"] for row in rows]

    assert biases("new", "--shard", "1/2") is None
    paired = biases("new", "--shard", "0/2")
    assert paired[0] == paired[1] != paired[2] == paired[3]
    (pair,) = read_config(tmp_path / "study.toml").pairs
    unpaired = jc.sweep(pair, KEY, 12, pair.grid, tmp_path / "old" / "synth__synth")
    assert biases("old") == pytest.approx(list(unpaired.summary()["bias"]))


def test_an_axis_of_whole_numbers_stays_whole_beside_a_method_that_lacks_it(tmp_path, capsys, monkeypatch):
    def scores_of_zero(pair, key, replications, grid, *_, **__):
        names = ("bias", "mse", "coverage", "width", "power", "point_mse", "point_coverage", "point_width")
        zeros = np.zeros((*map(len, grid.values()), replications))
        return jc.SweepResult(dict.fromkeys(names, zeros), grid, replications)

    monkeypatch.setattr("jaxcausal.study.sweeping.sweep", scores_of_zero)
    (tmp_path / "study.toml").write_text(CONFIG + '[[method]]\nname = "classic-synth"')
    assert main(["sweep", str(tmp_path / "study.toml"), "--no-cache", "--json"]) == 0
    ranks = [row["method.rank"] for row in json.loads(capsys.readouterr().out)["results"]]
    assert json.dumps(ranks) == "[2, 99, 2, 99, null, null]"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("units", "unit", "no option 'unit'"),
        ("= 12\n[[s", "= 1.5\n[[s", "replications"),
        ("= 12\n[[s", "= 12\nseed = -1\n[[s", "at least 0"),
        ("ridge = 0.0", 'noise = "loud"', "Method 'synth' on simulator 'synth': noise must be"),
        ("[[method]]", "[[methods]]", "'methods'"),
        ("[0.0, 5.0]", "5.0", "must give lists"),
        ("ridge =", "ridge", "not valid TOML"),
    ],
)
def test_a_bad_config_is_explained(tmp_path, capsys, old, new, message):
    (tmp_path / "study.toml").write_text(CONFIG.replace(old, new))
    assert main(["sweep", str(tmp_path / "study.toml"), "--no-cache"]) == 2
    assert message in capsys.readouterr().err
