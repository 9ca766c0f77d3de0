"""The checks on a study and on the command line. All use one table's shape, and so one compiled fit."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from examples import placebo as example
from jaxcausal.cli import main
from jaxcausal.tables import DataError, StudyWarning, plan
from tests.checks.test_checks import Difference

pytestmark = [pytest.mark.slow, pytest.mark.quick_compile]
COLUMNS = {"outcome": "packs", "time": "year", "unit": "state"}
FLAGS = "--outcome packs --time year --unit state --treated s00 --start 1989"


def table(effect=-20):
    """The shape of the Proposition 99 data."""
    random = np.random.default_rng(0)
    outcome = 100 + np.cumsum(random.normal(0, 3, (31, 1)), axis=0) + random.normal(size=(31, 39))
    outcome[19:, 0] += effect
    frame = pd.DataFrame(outcome, range(1970, 2001), [f"s{unit:02}" for unit in range(39)])
    return frame.rename_axis(index="year", columns="state").stack().rename("packs").reset_index()


def study_of(method):
    return jc.analyze(table(), method, **COLUMNS, treated="s00", start=1989)


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxcausal.cli.cache.use_cache", lambda **_: None)
    table().to_csv(tmp_path / "packs.csv", index=False)

    def run(name, line):
        code = main([name, str(tmp_path / "packs.csv"), *f"{FLAGS} {line}".split()])
        return code, *capsys.readouterr()

    return run


@pytest.mark.study
def test_california_ranks_first_among_the_states(data_dir, tmp_path):
    check = example.main(data_dir / "prop99.csv", tmp_path / "placebos.png")
    frame = check.to_frame()
    assert len(frame) == 39 and frame.index[0] == "California" and frame["actual"].iloc[0]
    assert check.to_dict()["p_value"] == pytest.approx(1 / 39)
    assert "California ranks 1 of 39" in " ".join(check.summary().split())
    assert (tmp_path / "placebos.png").stat().st_size > 10_000


@pytest.mark.parametrize("kind", ["space", "time", "leave-one-out", "conformal"])
def test_each_kind_of_placebo_gives_json_a_table_and_a_plot(command, tmp_path, kind):
    code, output, _ = command("placebo", f"--method synth --kind {kind} --json --out {tmp_path}")
    result = json.loads(output)
    assert (code, result["check"], result["status"]) == (0, kind, "ok")
    assert 0 <= result["p_value"] < (0.35 if kind == "time" else 0.05)
    assert len(pd.read_csv(tmp_path / f"{kind}.csv")) == len(result["table"]) > 1
    assert (tmp_path / f"{kind}.png").exists()
    assert f"--kind {kind}" in (tmp_path / f"{kind}.html").read_text()


def test_compare_gives_a_reason_for_a_method_that_does_not_apply(command, tmp_path):
    line = (
        f"--method synth --method classic-synth --set classic-synth.donors=true,false --json --out {tmp_path}"
    )
    code, output, _ = command("compare", line)
    synth, classic = json.loads(output)["table"]
    assert code == 0 and synth["value"] == pytest.approx(-20, abs=1.5) and synth["placebo_rmse"] < 2
    assert classic["value"] is None and "39 units" in classic["reason"]
    assert "39 units" in (tmp_path / "compare.html").read_text()


def test_power_ranks_the_candidates():
    options = {"effects": [0, 0.005, 0.01, 0.02, 0.05], "durations": [2, 3], "target": 0.9}
    many = [f"s{unit:02}" for unit in range(1, 12)]
    check = plan(table(0), Difference(noise=1.5), **COLUMNS, candidates=["s00", many], **options)
    best, frame = check.to_dict()["designs"][0], check.to_frame()
    assert best["candidate"] == ", ".join(many) and 0.003 < best["minimum_detectable"] < 0.02
    zero = frame.xs(0, level="effect")
    assert len(frame) == 20 and (zero["power"] == zero["false_positive_rate"]).all()
    assert len(check.plot().axes) == 2 and "most sensitive design" in check.summary()


def test_a_study_warns_of_poor_coverage_and_of_too_few_placebos():
    with pytest.warns(StudyWarning, match="Coverage is poor"):
        check = study_of(Difference(noise=0.05)).placebo_in_time(duration=1)
    assert "Coverage is poor" in check.summary() and "Allowing for overlap" in " ".join(
        check.summary().split()
    )
    with pytest.warns(StudyWarning, match="too few placebos"):
        assert study_of(Difference(level=0.99)).placebo_in_space().to_dict()["status"] == "too_few_placebos"
    with warnings.catch_warnings(action="error"), pytest.raises(DataError, match="19 years is too short"):
        study_of(Difference()).placebo_in_time(duration=15)


@pytest.mark.parametrize(
    ("name", "line", "message"),
    [
        ("placebo", "--method synth --starts 9", "--starts needs --kind time"),
        ("placebo", "--method synth --draws 0", "(--draws) must be a whole number of at least 1"),
        ("placebo", "--method arima --kind conformal", "needs RobustSynth"),
        ("power", "--method synth --candidate s99", "no unit 's99'"),
        ("power", "--method synth --durations 40", "too short"),
        ("power", "--method synth --absolute", "--effects"),
        ("compare", "--set rank=2", "synth.rank=2"),
    ],
)
def test_bad_requests_are_explained(command, name, line, message):
    code, output, errors = command(name, line)
    assert (code, output) == (2, "") and message in errors
