import json
import os
import subprocess
import sys

import pytest

import jaxcausal as jc
from jaxcausal.cli import main
from jaxcausal.cli.settings import build_method
from jaxcausal.study import analysis
from jaxcausal.tables import FitError
from tests.tables.helpers import stores

pytestmark = pytest.mark.quick_compile

SYNTH = "--method synth --set rank=2 --set ridge=0 --outcome sales --time date --unit store"
TREATED = "--treated Aberdeen --start 2024-01-31"


@pytest.fixture
def file(tmp_path):
    stores().drop(index=5).to_csv(tmp_path / "sales.csv", index=False)
    return tmp_path / "sales.csv"


@pytest.fixture
def estimate(capsys, monkeypatch):
    """Run the command in this process, whose JAX settings it must leave alone."""
    monkeypatch.setattr("jaxcausal.cli.cache.use_cache", lambda **_: None)

    def run(path, line):
        code = main(["estimate", str(path), *line.split()])
        return code, *capsys.readouterr()

    return run


def python(*arguments, stdin=None, **environment):
    unset = ("JAX_COMPILATION_CACHE_DIR", "JAXCAUSAL_CACHE_DIR", "JAXCAUSAL_NO_CACHE")
    environment = {name: value for name, value in os.environ.items() if name not in unset} | environment
    return subprocess.run(
        [sys.executable, *arguments], input=stdin, env=environment, capture_output=True, text=True
    )


@pytest.mark.parametrize("command", [[], ["estimate"]])
def test_help_has_examples_and_imports_nothing_heavy(command):
    run = python("-X", "importtime", "-m", "jaxcausal", *command, "--help")
    assert run.returncode == 0 and "jaxcausal estimate sales.csv" in run.stdout
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "argparse" in imported and not imported & {"jax", "numpy", "pandas", "matplotlib"}


def test_json_is_all_of_stdout_and_the_folder_agrees(estimate, file, tmp_path):
    code, out, err = estimate(file, f"{SYNTH} {TREATED} --level 0.9 --json --out {tmp_path}/new/out")
    result = json.loads(out, parse_constant=pytest.fail)
    assert code == 0 and "note: 1 absent row" in err
    assert list(result)[:7] == ["method", "status", "level", "overall", "cumulative", "relative", "series"]
    assert list(result["relative"]) == ["value", "sd", "lower", "upper", "p_value"]
    assert result["level"] == 0.9 and result["overall"]["value"] == pytest.approx(10, abs=1)
    folder = tmp_path / "new/out"
    assert {"report.html", "effect.png", "series.csv", "weights.csv", "summary.txt"} < set(os.listdir(folder))
    assert jc.load(folder / "study.jaxcausal").to_dict() == result


def test_the_summary_is_the_default_and_log_reaches_the_fit(estimate, file):
    code, out, _ = estimate(file, f"{SYNTH} --treatment on --log")
    assert code == 0 and "fitted to log(sales)" in out
    assert float(out.split("Average effect")[1].split()[0]) == pytest.approx(10, abs=2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{TREATED} --outcome sale", "Did you mean 'sales'?"),
        ("--treated Aberdeen --start 2031-01-01", "outside the data"),
        ("--treated Aberdeen", "--start"),
        (f"{TREATED} --set rnak=2", "Did you mean 'rank'?"),
        (f"{TREATED} --set rank", "NAME=VALUE"),
        (f"{TREATED} --set rank=two", "'two'"),
        (f"{TREATED} --set rescale=flase", "true or false"),
        (f"{TREATED} --set noise=loud", "must be one of"),
        (f"{TREATED} --set rank=12", "rank is above"),
        (f"{TREATED} --level 95", "between 0 and 1"),
        (f"{TREATED} --level nan", "between 0 and 1"),
        (f"{TREATED} --seed -1", "--seed"),
        (f"{TREATED} --seed {2**63}", "at most"),
        (f"{TREATED} --method transfer --forecast 100001", "at most 100,000"),
        (f"{TREATED} --forecast 3", "--method transfer"),
        (f"{TREATED} --encoding klingon", "no text encoding"),
        (f"{TREATED} --out FILE/out", "Cannot use"),
    ],
)
def test_bad_input_exits_2_with_a_message(estimate, file, line, message):
    code, out, err = estimate(file, f"{SYNTH} --json {line}".replace("FILE", str(file)))
    assert (code, out) == (2, "") and message in err.splitlines()[-1]


def test_a_failed_fit_exits_1(estimate, file, monkeypatch):
    def fail(*_):
        raise FitError(jc.Status.NOT_CONVERGED.message, "not_converged")

    monkeypatch.setattr(analysis, "fit_study", fail)
    code, out, err = estimate(file, f"{SYNTH} {TREATED} --json")
    assert code == 1 and "did not converge" in err
    assert json.loads(out)["status"] == "not_converged" and json.loads(out)["overall"] is None


def test_settings_reach_the_constructor():
    method, _ = build_method("arima", ["order=1,0,1", "seasonal=(1, 0, 0, 7)", "intercept=false"], 0.8)
    assert (
        method.family == jc.CausalArima((1, 0, 1), (1, 0, 0, 7), intercept=False).family
        and method.level == 0.8
    )
    method, _ = build_method("transfer", ["baseline=2019, no", "effect=size", "pre-period=3", "estimand=att"])
    assert (method.baseline, method.effect, method.pre_period) == (("2019", "no"), ("size",), 3)
    method, files = build_method("spatial", ["graph=0,1,1,0", "pools=pools.csv"])
    assert method.graph.tolist() == [[False, True], [True, False]] and files == {"pools": "pools.csv"}


@pytest.mark.study
def test_the_geo_campaign_raised_sales(estimate, data_dir):
    line = "--method transfer --outcome sales --time date --unit geo --treatment treated --json --forecast 2"
    code, out, err = estimate(data_dir / "geo_experiment.csv", line)
    result = json.loads(out)
    assert code == 0 and "75 absent rows" in err and "pre_period=21" in err and "--end 2015-03-15" in err
    # The campaign cost 50,000 over 1,400 geo-days, and its published return is about 3.
    assert result["overall"]["lower"] > 0 and 2.5 < result["overall"]["value"] * 1400 / 50_000 < 3.5
    assert [row["time"] for row in result["forecast"]] == ["2015-04-08", "2015-04-09"]


# Every fit compiles, so a stand-in with one small program shows what JAX's own cache does for the checks.
_WITH_SMALL_FIT = """
import sys, jax
from jaxcausal.cli import main
from jaxcausal.study import analysis
from jaxcausal.cli.cache import use_cache
from jaxcausal.tables import load
from tests.tables.studies import FOLDER

def fit_study(*_):
    use_cache()
    jax.monitoring.register_event_listener(lambda event, **_: print(event, file=sys.stderr))
    jax.jit(lambda x: x * 3)(1.0)
    return load(FOLDER / "synth.jaxcausal")

analysis.fit_study = fit_study
sys.exit(main())
"""


@pytest.mark.study
def test_the_cache_is_reused_can_be_switched_off_and_may_be_unwritable(file, tmp_path):
    def run(*extra, **environment):
        line = ["-c", _WITH_SMALL_FIT, "estimate", "-", *f"{SYNTH} {TREATED}".split(), *extra]
        done = python(*line, stdin=file.read_text(), **environment)
        assert done.returncode == 0 and "Average effect" in done.stdout, done.stderr
        return done.stderr

    home = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": ""}
    assert "cache_hits" not in run(**home)
    assert list((tmp_path / "home").glob("**/jaxcausal/*cache"))
    assert "cache_hits" in run(**home)
    assert "cache_hits" not in run("--no-cache", **home)
    assert "cannot be written" in run(JAXCAUSAL_CACHE_DIR=str(file / "cache"))
