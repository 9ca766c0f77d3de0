"""Sweeps that are killed, that race, and that span devices or a cluster."""

import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

import jaxcausal as jc
from jaxcausal.cli import main
from tests.support import assert_trees_close
from tests.sweeps import programs

ROOT = Path(__file__).parents[2]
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
pytestmark = pytest.mark.quick_compile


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


def test_killed_at_random_points_and_resumed(tmp_path, undisturbed):
    for count in np.random.default_rng(0).integers(3, 20, size=3).cumsum():
        process = start("slow", tmp_path)
        wait_for_chunks(tmp_path, count, lambda process=process: process.poll() is None)
        process.kill()
        process.wait()
    assert len(list(tmp_path.glob("chunk-*.npz"))) < 100
    assert_trees_close(programs.run_slow(tmp_path).values, undisturbed, rtol=1e-5)


def test_two_runs_share_a_folder(tmp_path, undisturbed):
    processes = [start("slow", tmp_path) for _ in range(2)]
    assert [process.wait() for process in processes] == [0, 0]
    assert_trees_close(jc.load(tmp_path).values, undisturbed, rtol=1e-5)


@pytest.mark.parametrize(("route", "names"), [("vmap", list(programs.METHODS)), ("loop", ["transfer"])])
def test_every_method_sharded_over_forced_devices_equals_plain_fits(route, names):
    assert start(route, *names, JAX_NUM_CPU_DEVICES="2", JAX_DISABLE_MOST_OPTIMIZATIONS="1").wait() == 0


def test_a_cluster_that_loses_a_worker(tmp_path, undisturbed, client):
    workers = client.run(os.getpid)
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(programs.run_slow, tmp_path, client)
        wait_for_chunks(tmp_path, 10, lambda: not running.done())
        os.kill(next(iter(workers.values())), signal.SIGKILL)
        assert not running.done()
        assert_trees_close(running.result().values, undisturbed, rtol=1e-5)


def test_the_command_reports_each_measure_and_resumes_on_a_cluster(tmp_path, capsys, client):
    (tmp_path / "study.toml").write_text(CONFIG)
    command = ["sweep", str(tmp_path / "study.toml"), "--out", str(tmp_path / "runs"), "--no-cache"]
    assert main([*command, "--json"]) == 0
    rows = json.loads(capsys.readouterr().out)["results"]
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
    assert main([*command, "--scheduler", client.scheduler.address]) == 0
    assert "Monte Carlo standard errors" in capsys.readouterr().out
    assert (tmp_path / "runs" / "summary.csv").read_text().count("\n") == table.count("\n") == 5


def test_an_axis_of_whole_numbers_stays_whole_beside_a_method_that_lacks_it(tmp_path, capsys, monkeypatch):
    def scores_of_zero(pair, key, replications, grid, *_, **__):
        names = ("bias", "mse", "coverage", "width", "power", "point_mse", "point_coverage", "point_width")
        zeros = np.zeros((*map(len, grid.values()), replications))
        return jc.SweepResult(dict.fromkeys(names, zeros), grid, replications)

    monkeypatch.setattr("jaxcausal.tables.sweeping.sweep", scores_of_zero)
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
