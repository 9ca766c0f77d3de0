"""A run that is stopped leaves no traceback, and no folder with the files of two runs."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from jaxcausal.cli import folders


def write(folder, text, *names):
    with folders.rewritten(folder, "estimate") as draft:
        for name in names:
            (draft / name).parent.mkdir(exist_ok=True)
            (draft / name).write_text(text)


def visible(folder):
    files = (
        x for x in folder.rglob("*") if x.is_file() and not x.relative_to(folder).parts[0].startswith(".")
    )
    return {x.relative_to(folder).as_posix(): x.read_text() for x in files}


def test_a_new_run_replaces_the_last_whole_and_spares_other_files(tmp_path):
    write(tmp_path, "old", "a.txt", "b.csv", "edited.csv", "sales/c.png")
    (tmp_path / "edited.csv").write_text("mine")
    (tmp_path / "notes.txt").write_text("mine")
    write(tmp_path, "new", "a.txt", "d.csv")
    assert visible(tmp_path) == {"a.txt": "new", "d.csv": "new", "edited.csv": "mine", "notes.txt": "mine"}


def test_a_folder_of_an_earlier_release_loses_its_tables(tmp_path):
    (tmp_path / "result.json").write_text(json.dumps({"tables": {"weights": []}}))
    for name in ("weights.csv", "weights.png", "mine.csv"):
        (tmp_path / name).write_text("old")
    write(tmp_path, "new", "result.json")
    assert visible(tmp_path) == {"result.json": "new", "mine.csv": "old"}


def test_a_list_that_points_outside_the_folder_removes_nothing(tmp_path):
    write(tmp_path, "old", "kept.txt")
    (tmp_path / "out").mkdir()
    listed = (tmp_path / ".jaxcausal-estimate.json").read_text().replace("kept", "../kept")
    (tmp_path / "out/.jaxcausal-estimate.json").write_text(listed)
    write(tmp_path / "out", "new", "a.txt")
    assert (tmp_path / "kept.txt").exists()


@pytest.mark.parametrize("renames", range(6))
@pytest.mark.parametrize("signal", ["SIGKILL", "SIGTERM"])
def test_no_moment_of_death_mixes_two_runs(tmp_path, renames, signal):
    write(tmp_path, "old", "a", "b")
    program = f"""
import itertools, os, pathlib, signal
from jaxcausal.cli import folders
count, replace = itertools.count(), os.replace
def dying(*paths):
    if next(count) == {renames}:
        os.kill(os.getpid(), signal.{signal})
    replace(*paths)
os.replace = dying
with folders.rewritten(pathlib.Path({str(tmp_path)!r}), "estimate") as draft:
    for name in "ac":
        (draft / name).write_text("new")
"""
    subprocess.run([sys.executable, "-c", program])
    assert len(set(visible(tmp_path).values())) <= 1
    assert signal == "SIGKILL" or visible(tmp_path) == {"a": "new", "c": "new"}


def test_a_run_that_fails_leaves_the_last(tmp_path):
    write(tmp_path, "old", "a")
    with pytest.raises(KeyboardInterrupt), folders.rewritten(tmp_path, "estimate") as draft:
        (draft / "a").write_text("new")
        raise KeyboardInterrupt
    assert visible(tmp_path) == {"a": "old"} and len(os.listdir(tmp_path)) == 2


@pytest.mark.parametrize("module", ["argparse", "jaxcausal.cli.estimate", "jaxlib", "pandas"])
def test_ctrl_c_during_an_import_prints_one_line(module):
    program = f"""
import os, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
class Interrupting:
    def find_spec(self, name, *_):
        if name == {module!r}:
            os.kill(os.getpid(), signal.SIGINT)
sys.meta_path.insert(0, Interrupting())
from jaxcausal.cli import main
sys.exit(main())
"""
    words = ["estimate", str(Path(__file__)), "--outcome", "y", "--time", "t", "--start", "1"]
    run = subprocess.run([sys.executable, "-c", program, *words], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (130, "error: Interrupted.\n")
