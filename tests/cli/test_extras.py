"""A feature whose optional package is absent names its extra, and costs no result."""

import json
import sys

import pytest

from jaxcausal.cli import main
from jaxcausal.study import analysis
from tests.tables.helpers import stores
from tests.tables.studies import saved

ESTIMATE = "--method synth --outcome sales --time date --unit store --treatment on --json"
SWEEP = b'simulator = { name = "synth", units = 8, times = 30 }\nmethod = { name = "classic-synth" }'


@pytest.fixture(autouse=True)
def without_extras(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxcausal.cli.cache.use_cache", lambda **_: None)
    for package in ("matplotlib", "openpyxl", "pyarrow.parquet", "arviz", "distributed"):
        monkeypatch.setitem(sys.modules, package, None)


@pytest.mark.parametrize(
    ("content", "line", "extra"),
    [
        (b"PK\x03\x04", f"estimate file {ESTIMATE}", "excel"),
        (b"PAR1\x15", f"estimate file {ESTIMATE}", "parquet"),
        (SWEEP, "sweep file --scheduler unused", "dask"),
    ],
    ids=["excel", "parquet", "dask"],
)
def test_the_command_names_the_extra(tmp_path, capsys, content, line, extra):
    (tmp_path / "file").write_bytes(content)
    assert main(line.split()) == 2
    output, errors = capsys.readouterr()
    assert not output and f"extra {extra!r}" in errors


def test_out_keeps_all_but_the_plots(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(analysis, "fit_study", lambda *_: saved("synth"))
    stores().to_csv("file", index=False)
    assert main(f"estimate file {ESTIMATE} --out out".split()) == 0
    output, errors = capsys.readouterr()
    assert json.loads(output) == saved("synth").to_dict() and "extra 'plot'" in errors
    assert {path.suffix for path in (tmp_path / "out").iterdir()} == {".txt", ".json", ".csv", ".jaxcausal"}


def test_a_study_names_the_extra():
    study = saved("impact")
    for use, extra in (
        (study.plot, "plot"),
        (lambda: study.report("x.html"), "plot"),
        (study.to_arviz, "arviz"),
    ):
        with pytest.raises(ImportError, match=f"extra {extra!r}"):
            use()
