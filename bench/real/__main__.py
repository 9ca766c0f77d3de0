"""`python -m bench.real [--from FOLDER] [METHOD ...]` runs the experiments and prints their tables.

With a folder, each method's intervals are kept there, so a run can be stopped and taken up again. A run of
every method rewrites the tables in docs/validation/calibration.md.
"""

import argparse
import functools
import io
from pathlib import Path

import numpy as np

import jaxcausal as jc
from bench import common
from bench.real import experiments, scoring, tables
from bench.real.experiments import DESIGNS, RECAST
from jaxcausal.core import registry
from jaxcausal.core.files import atomic

PAGE = Path(__file__).parents[2] / "docs/validation/calibration.md"
# Experiments a panel. Each calibrated one is some forty fits.
COUNTS = {"auto": 256, "synth": 256, "impact": 64, "did": 64, "arima": 16, "transfer": 24, "structural": 24}
COUNTS |= dict.fromkeys(scoring.PEERS, 16)
COUNTS |= dict.fromkeys(["completion", "imputation", "reg-arima", "spatial"], 8)
USUAL_COUNT, MOST_ELSEWHERE, RECAST_RUNS = 32, 64, 1000
BASELINE = "synth"
# Beyond one and five treated units.
FURTHER = {
    "largest": ("auto", "synth", "classic-synth", "sdid"),
    **dict.fromkeys(["growing", "slumped", "alike", "large"], ("auto", "synth")),
    "few": ("auto", "synth"),
    "many": ("auto", "synth"),
    "hard": ("auto", "synth"),
    "alone": ("auto", "arima", "reg-arima", "impact", "spatial"),
}


def describe(name):
    return registry.describe(registry.method_class(name))


@functools.cache
def drawn(design, panel):
    if design == "recast":
        return experiments.recast(RECAST_RUNS, **RECAST[panel])
    return experiments.draw(panel, DESIGNS[design], max(COUNTS.values()))


def intervals(name, calibrated, design, panel):
    data = drawn(design, panel)
    count = RECAST_RUNS if design == "recast" else COUNTS.get(name, USUAL_COUNT)
    if calibrated and design not in ("one", "five"):
        count = min(count, RECAST_RUNS // 2 if design == "recast" else MOST_ELSEWHERE)
    if name in scoring.PEERS:
        return scoring.peer(name, data, count)
    method = scoring.set_up(name, data)
    if calibrated and not registry.describe(method).calibrated:
        return scoring.ours(jc.Calibrated(method), data, min(count, MOST_ELSEWHERE))
    return scoring.ours(method, data, count)


@functools.cache
def kept(folder, *run):
    name, calibrated, *where = run
    if not (calibrated or name in (BASELINE, *scoring.PEERS) or describe(name).estimate_only):
        return kept(folder, name, True, *where)[3:]  # The calibrated fits hold the model's own.
    if folder is None:
        return intervals(*run)
    path = folder / f"{'-'.join(map(str, run))}.npy"
    if not path.exists():
        content = io.BytesIO()
        np.save(content, intervals(*run))
        with atomic(path) as stream:
            stream.write(content.getvalue())
    return np.load(path)


def runs(name):
    """Each (calibrated, design) that a method or peer takes part in."""
    if name in scoring.PEERS:
        return [(False, "one"), (False, "five")]
    further = [design for design, names in FURTHER.items() if name in names]
    if describe(name).calibrated:
        return [(True, design) for design in ("one", "five", *further, "recast")]
    found = [(calibrated, design) for calibrated in (True, False) for design in ("one", "five")]
    found += [(name != BASELINE, design) for design in further]
    return found + [(False, "recast")] * (name == BASELINE)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--from", dest="folder", type=Path)
    parser.add_argument("methods", nargs="*")
    arguments = parser.parse_args()
    if arguments.folder:
        arguments.folder.mkdir(parents=True, exist_ok=True)
    print(common.hardware(), end="\n\n", flush=True)
    rows = []
    for name in arguments.methods or dict.fromkeys([BASELINE, *registry.names(), *scoring.PEERS]):
        for calibrated, design in runs(name):
            for panel in RECAST if design == "recast" else experiments.panels_for(DESIGNS[design]):
                found = kept(arguments.folder, name, calibrated, design, panel)
                base = found if design == "alone" else kept(arguments.folder, BASELINE, False, design, panel)
                row = scoring.against(found, base, drawn(design, panel))
                rows.append(
                    {"method": name, "calibrated": calibrated, "design": design, "panel": panel, **row}
                )
    for label, table in tables.all_tables(rows).items():
        print(table, end="\n\n")
        if not arguments.methods:
            common.rewrite_table(PAGE, table, label)


if __name__ == "__main__":
    main()
