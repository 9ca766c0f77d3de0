"""The code in the manual and the examples runs, and the manual's links lead somewhere."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from bench import readme

ROOT = Path(__file__).parents[1]
PAGES = sorted([ROOT / "README.md", *(ROOT / "docs").rglob("*.md")])
ARGUMENTS = {"many_placebos.py": ["64"]}
pytestmark = pytest.mark.quick_compile


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture
def as_a_user(tmp_path, monkeypatch):
    """In an empty folder, and in JAX's default precision until the code asks for another."""
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


# The docstrings' tests run the code in api.md.
@pytest.mark.study
@pytest.mark.parametrize(
    "page", [x for x in PAGES if code_of(x) and x.name != "api.md"], ids=lambda x: x.name
)
def test_page_runs(page, as_a_user):
    exec(compile("\n".join(code_of(page)), str(page), "exec"), {"__name__": "__main__"})


@pytest.mark.study
@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_example_runs(example, as_a_user, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(example), *ARGUMENTS.get(example.name, ())])
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out.strip()


@pytest.mark.study
def test_the_readmes_command_runs_as_printed(tmp_path):
    (script,) = re.findall(r"```sh\n([^`]*jaxcausal estimate[^`]*)```", (ROOT / "README.md").read_text())
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True)
    assert "Texas" in (tmp_path / "results" / "report.html").read_text()


def test_the_readmes_figures_are_the_benchmarks():
    assert [
        label for label, table in readme.tables().items() if table not in (ROOT / "README.md").read_text()
    ] == []


def test_links_resolve():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text())]
    assert [(page.name, link) for page, link in links if not (page.parent / link).exists()] == []
