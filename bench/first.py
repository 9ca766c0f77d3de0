"""Whole commands on Prop 99, beside release 0.3.0: `python -m bench.first [METHOD ...]`.

It needs the repository's history. Every method on the newest JAX rewrites its table in docs/validation.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from bench import common
from jaxcausal.core.registry import BUILT_IN

ROOT, RELEASE = Path(__file__).parents[1], "bbaf29e"
COLUMNS = {"outcome": "packs", "time": "year", "unit": "state", "treated": "California", "start": 1989}
HEADER = ("method", "empty cache, s", "repeated, s", "a second `analyze`, s", "compiled for a larger table")
# The summary is what fits a named method's placebos.
_TWO_ANALYSES = f"""
import sys, time, pandas, jaxcausal
from jaxcausal.core.registry import method_class
table, method, seconds = pandas.read_csv(sys.argv[1]), method_class(sys.argv[2])(), []
for _ in range(4):
    began = time.perf_counter()
    jaxcausal.analyze(table, method, **{COLUMNS!r}).summary()
    seconds.append(time.perf_counter() - began)
print(min(seconds[1:]))
"""


def write_tables(folder):
    """The first lacks a year and a state."""
    table = pd.read_csv(common.data_folder() / "prop99.csv")[["state", "year", "packs"]]
    table[(table["state"] != "Wyoming") & (table["year"] < 2000)].to_csv(folder / "first.csv", index=False)
    table.to_csv(folder / "larger.csv", index=False)


def python(source, cache, *arguments):
    """Seconds, and the finished process."""
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name} | {
        "PYTHONPATH": os.pathsep.join([str(source), str(source / "kernels")]),
        "JAXCAUSAL_CACHE_DIR": str(cache),
        "JAX_LOG_COMPILES": "1",
    }
    line, began = [sys.executable, *arguments], time.perf_counter()
    done = subprocess.run(line, env=environment, cwd=source, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-2000:]
    return time.perf_counter() - began, done


def checked_out(folder):
    """The release's source. Both it and ours get their bytecode."""
    release = folder / RELEASE
    subprocess.run(["git", "clone", "-q", "--no-checkout", ROOT, release], check=True)
    subprocess.run(["git", "-C", release, "checkout", "-q", RELEASE], check=True)
    for source in (ROOT, release):
        python(source, folder, "-m", "compileall", "-q", "jaxcausal", "kernels")
    return release


def measure(sources, method, folder):
    """For each source the seconds in the columns' order, and what the first compiles for a larger table."""
    flags = [f"--{name}={value}" for name, value in (COLUMNS | {"method": method}).items()]

    def estimate(source, file):
        return python(source, caches / source.name, "-m", "jaxcausal", "estimate", folder / file, *flags)

    with tempfile.TemporaryDirectory() as name:
        caches = Path(name)
        # The two take turns, so that a slow spell of the machine falls on both.
        cold, *repeats = ([estimate(source, "first.csv")[0] for source in sources] for _ in range(4))
        second = [
            python(source, caches / source.name, "-c", _TWO_ANALYSES, folder / "first.csv", method)[1].stdout
            for source in sources
        ]
        compiled = estimate(sources[0], "larger.csv")[1].stderr.count("Finished XLA compilation")
    return [cold, list(map(min, *repeats)), list(map(float, second))], compiled


def main(chosen):
    lines = [f"{common.hardware()}.", "", *map(common.table_line, (HEADER, ["---"] * len(HEADER)))]
    print(*lines, sep="\n", flush=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_tables(folder)
        sources = ROOT, checked_out(folder)
        for method in chosen or BUILT_IN:
            pairs, compiled = measure(sources, method, folder)
            cells = [f"{new:.2f} (**{new / old:.2f}**)" for new, old in pairs]
            lines.append(common.table_line([f"`{method}`", *cells, str(compiled)]))
            print(lines[-1], flush=True)
    if not chosen and not common.IS_OLDEST_JAX:
        common.rewrite_table(ROOT / "docs/validation/benchmarks.md", "\n".join(lines), "first answers")


if __name__ == "__main__":
    main(sys.argv[1:])
