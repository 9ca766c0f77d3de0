"""Whole commands on Prop 99, beside release 0.2.0: `python -m bench.first [METHOD ...]`.

It needs the repository's history. A run of every method rewrites this JAX's table in docs/benchmarks.md.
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

ROOT, RELEASE = Path(__file__).parents[1], "1d4c01e"
RELEASED = ("synth", "classic-synth", "transfer", "arima", "reg-arima", "impact", "spatial", "imputation")
COMMAND = "--outcome packs --time year --unit state --treated California --start 1989"
HEADER = (
    "method",
    "empty cache, s",
    "repeated, s",
    "one more year, s",
    "one more state, s",
    "compiled for those",
)


def write_tables(folder):
    """The first lacks a year and a state, and the second a state."""
    table = pd.read_csv(common.data_folder() / "prop99.csv")
    fewer = table[table["state"] != "Wyoming"]
    for name, rows in {"first": fewer[fewer["year"] < 2000], "longer": fewer, "wider": table}.items():
        rows[["state", "year", "packs"]].to_csv(folder / f"{name}.csv", index=False)


def run(source, method, file, cache):
    """Seconds, and how many programs were compiled."""
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name} | {
        "PYTHONPATH": os.pathsep.join([str(source), str(source / "kernels")]),
        "JAXCAUSAL_CACHE_DIR": str(cache),
        "JAX_LOG_COMPILES": "1",
    }
    line = [sys.executable, "-m", "jaxcausal", "estimate", file, "--method", method, *COMMAND.split()]
    began = time.perf_counter()
    done = subprocess.run(line, env=environment, cwd=source, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-2000:]
    return time.perf_counter() - began, done.stderr.count("Finished XLA compilation")


def measure(source, method, folder, *later):
    """The first table with an empty cache, the best of three repeats of it, and then each of the `later`."""
    with tempfile.TemporaryDirectory() as cache:
        runs = [run(source, method, folder / f"{name}.csv", cache) for name in (*["first"] * 4, *later)]
    seconds, compiled = zip(*runs, strict=True)
    return [seconds[0], min(seconds[1:4]), *seconds[4:]], sum(compiled[1:])


def main(chosen):
    lines = [f"{common.hardware()}.", "", *map(common.table_line, (HEADER, ["---"] * len(HEADER)))]
    print(*lines, sep="\n", flush=True)
    with tempfile.TemporaryDirectory() as name:
        folder, before = Path(name), {}
        write_tables(folder)
        subprocess.run(["git", "clone", "-q", "--no-checkout", ROOT, folder / "release"], check=True)
        subprocess.run(["git", "-C", folder / "release", "checkout", "-q", RELEASE], check=True)
        for source in (ROOT, folder / "release"):
            subprocess.run(
                [sys.executable, "-m", "compileall", "-q", source / "jaxcausal", source / "kernels"]
            )
        for method in chosen or BUILT_IN:
            rival = method if method in RELEASED else "synth"
            if rival not in before:
                seconds, _ = measure(folder / "release", rival, folder, "longer")
                before[rival] = [*seconds, seconds[-1]]  # Any new shape costs it alike.
            seconds, compiled = measure(ROOT, method, folder, "longer", "wider")
            cells = [
                f"{new:.1f} (**{new / old:.2f}**)" for new, old in zip(seconds, before[rival], strict=True)
            ]
            title = f"`{method}`" + ("" if rival == method else " †")
            lines.append(common.table_line([title, *cells, str(compiled)]))
            print(lines[-1], flush=True)
    if not chosen:
        marker = "first answers, " + ("JAX 0.10" if common.IS_OLDEST_JAX else "newest JAX")
        common.rewrite_table(ROOT / "docs" / "benchmarks.md", "\n".join(lines), marker)


if __name__ == "__main__":
    main(sys.argv[1:])
