"""Install the last commit as a new user would, in clean environments outside the checkout, and use it.

A wheel is installed without extras, and a git URL with matplotlib beside it. Each runs every method. Only the
standard library is needed to start this: `make test-install`. With the argument `lowest`, it instead installs
the working tree with the lowest version allowed of each dependency: `make test-lowest`.
"""

import csv
import json
import os
import random
import subprocess
import sys
import tempfile
import tomllib
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EFFECT = 10
METHODS = (
    "auto",
    "transfer",
    "arima",
    "reg-arima",
    "synth",
    "classic-synth",
    "impact",
    "spatial",
    "imputation",
    "sdid",
    "augmented-synth",
    "did",
    "completion",
    "structural",
)
DATA = "--outcome sales --time week --unit store --treatment offer"
SWEEP = """
replications = 4
simulator = { name = "synth", units = 8, times = 30, grid = { effect = [0.0, 1.0] } }
method = { name = "classic-synth" }
"""
WITHOUT_EXTRAS = """
import jaxcausal as jc

columns = {"outcome": "sales", "time": "week", "unit": "store", "treatment": "offer"}
study, sampled = jc.analyze("sales.csv", jc.ClassicSynth(), **columns), jc.load("impact/study.jaxcausal")
for extra, use in ("plot", study.plot), ("plot", lambda: study.report("x.html")), ("arviz", sampled.to_arviz):
    try:
        use()
    except ImportError as error:
        assert f"extra {extra!r}" in str(error), error
    else:
        raise AssertionError(f"{use} ran without the extra {extra}")
"""


def run(*command: object, code: int = 0) -> subprocess.CompletedProcess[str]:
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True)
    if done.returncode != code or "Traceback" in done.stderr:
        sys.exit(f"{' '.join(done.args)} ended with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done


def passed(claim: str, holds: bool, evidence: object = "") -> None:
    if not holds:
        sys.exit(f"FAILED: {claim}\n{evidence}")
    print(f"ok: {claim}", flush=True)


def environment(home: Path) -> Path:
    """Make an empty environment and a folder with data, go there, and return the folder of its programs."""
    venv.create(home / "env", with_pip=True)
    os.chdir(home)
    draw, level = random.Random(0).gauss, 0.0
    with open("sales.csv", "w", newline="") as stream:
        rows = csv.writer(stream)
        rows.writerow(["week", "store", "sales", "offer"])
        for week in range(1, 61):
            level = 0.5 * level + draw(0, 1)
            for store in range(12):
                offer = int(store < 4 and week > 50)
                rows.writerow([week, f"s{store}", f"{100 + level + draw(0, 1) + EFFECT * offer:.2f}", offer])
    return home / "env" / "bin"


def check_contents(wheel: Path, source: Path) -> None:
    held = zipfile.ZipFile(wheel).namelist()
    packaged = {name for name in held if ".dist-info/" not in name}
    tracked = run("git", "-C", source, "ls-files", "jaxcausal", "kernels").stdout.split()
    wanted = {name.removeprefix("kernels/") for name in tracked}
    passed("the wheel holds both packages whole and nothing else", packaged == wanted, packaged ^ wanted)
    passed("the wheel holds the licence", any(name.endswith("/LICENSE") for name in held))


def check_methods(programs: Path, *, plots: bool) -> None:
    for method in METHODS:
        line = f"estimate sales.csv --method {method} {DATA} --json --out {method}"
        done = run(programs / "jaxcausal", *line.split())
        found = json.loads(done.stdout)["overall"]["value"]
        passed(f"{method} finds the effect of {EFFECT}: {found:.2f}", abs(found - EFFECT) < 3)
        written = set(os.listdir(method))
        drawn = {"report.html", "effect.png"} <= written if plots else "extra 'plot'" in done.stderr
        passed(
            f"{method} writes its results and {'its report' if plots else 'names the extra for a report'}",
            drawn and {"result.json", "series.csv", "study.jaxcausal"} <= written,
            f"{written}\n{done.stderr}",
        )


def check_missing_extras(programs: Path) -> None:
    # These are just enough to tell the format.
    with zipfile.ZipFile("sales.xlsx", "w") as workbook:
        workbook.writestr("[Content_Types].xml", "")
    Path("sales.parquet").write_bytes(b"PAR1\x15")
    Path("sweep.toml").write_text(SWEEP)
    for line, extra, code in (
        (f"estimate sales.xlsx --method synth {DATA}", "excel", 2),
        (f"estimate sales.parquet --method synth {DATA}", "parquet", 2),
        ("sweep sweep.toml --scheduler unused", "dask", 2),
        ("sweep sweep.toml --out runs", "plot", 0),
        (f"placebo sales.csv --method classic-synth {DATA} --out placebos", "plot", 0),
    ):
        done = run(programs / "jaxcausal", *line.split(), code=code)
        named = f"extra {extra!r}" in done.stderr and bool(done.stdout) == (code == 0)
        passed(f"{' '.join(line.split()[:2])} names the extra {extra}", named, done.stderr)
    passed("their tables are kept", Path("runs/summary.csv").exists() and Path("placebos/space.csv").exists())
    run(programs / "python", "-c", WITHOUT_EXTRAS)
    print("ok: Python fits without extras, and names those for plots, reports and ArviZ")


def main(folder: Path) -> None:
    run("git", "clone", ROOT, folder / "source")

    print("A wheel, without extras", flush=True)
    programs = environment(folder / "from-wheel")
    run(programs / "pip", "wheel", "--no-deps", "--wheel-dir", "dist", folder / "source")
    (wheel,) = Path("dist").glob("*.whl")
    check_contents(wheel, folder / "source")
    run(programs / "pip", "install", wheel)
    check_methods(programs, plots=False)
    check_missing_extras(programs)

    print("A git URL, with matplotlib", flush=True)
    programs = environment(folder / "from-git")
    run(programs / "pip", "install", f"git+{ROOT.as_uri()}", "matplotlib")
    check_methods(programs, plots=True)


def lowest(folder: Path) -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    pins = [
        line.replace(">=", "==")
        for line in (*project["dependencies"], *project["optional-dependencies"]["plot"])
    ]
    print("The lowest versions:", *pins, flush=True)
    programs = environment(folder / "lowest")
    run(programs / "pip", "install", "--editable", ROOT, *pins)
    check_methods(programs, plots=True)
    run(programs / "jaxcausal", *f"estimate sales.csv --method arima --set inference=nuts {DATA}".split())
    print("ok: NUTS runs")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ.pop("PYTHONPATH", None)
        os.environ["JAXCAUSAL_CACHE_DIR"] = f"{scratch}/cache"  # A second install need not compile again.
        (lowest if sys.argv[1:] == ["lowest"] else main)(Path(scratch))
