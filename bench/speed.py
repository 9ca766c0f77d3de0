"""Every race against a peer, as one table: `python -m bench.speed [MODULE ...]`.

A run of them all rewrites this JAX's table in docs/validation. That of JAX 0.10 is shorter.
"""

import importlib
import math
import multiprocessing
import sys
from pathlib import Path

from bench import common
from bench.common import figure
from bench.peers import peak_gigabytes

MODULES = ("structural", "counts", "transfer", "arima", "impact", "synth", "panels", "spatial", "checks")
PAGE = Path(__file__).parents[1] / "docs/validation/benchmarks.md"
HEADER = (
    "job",
    "peer",
    "ms a fit",
    "peer's ms",
    "warm ratio",
    "first call, s",
    "ahead from fit",
    "peak GB (a peer process)",
    "growth (peer's)",
    "accuracy",
)


# One row for each kind of fit is run again on ten times the data, and on JAX 0.10 with all the engine's.
MAIN_ROWS = (
    "likelihood on one core, hourly, 25 states",
    "structural fit, weekly, 7 states",
    "Causal Transfer, default",
    "C-ARIMA, default",
    "CausalImpact, 5 covariates",
    "synthetic control, 100 x 2,000, with its interval",
    "synthetic DiD, 200 x 130",
    "classic control, 200 x 130",
    "matrix completion, tuned, rank 10",
    "staggered DiD, 20,000 x 10",
    "spatial model, whole fit of 400 sweeps",
)
COLUMNS = (0, 4, 5) if common.IS_OLDEST_JAX else range(len(HEADER))


def races(module):
    return importlib.import_module(f"bench.races.{module}").RACES


def measure(module, title, scale):
    """Run in a fresh process, so that the first call compiles everything."""
    race = races(module)[title](scale)
    first, _ = common.timed(lambda: race.ours(1))
    seconds, ours = common.warm(lambda: race.ours(race.count), 3 if scale == 1 else 1)
    peak = peak_gigabytes()
    with common.peer_pool() as pool:
        peer_seconds, theirs = race.theirs(pool)
        workers = multiprocessing.active_children()
        peer_peak = max((peak_gigabytes(worker.pid) for worker in workers), default=0)
    verdict = race.judge(ours, theirs)
    return {
        "peer": race.peer,
        "first": first,
        "seconds": seconds / race.count,
        "peer_seconds": float(peer_seconds),
        "worth": float(verdict.worth),
        "accuracy": verdict.text,
        "peak": peak,
        "peer_peak": peer_peak,
    }


def break_even(first, seconds, peer_seconds):
    """The fewest fits that we finish sooner, compilation counted; the peer's start-up is not."""
    if first < peer_seconds:
        return 1
    return math.floor((first - seconds) / (peer_seconds - seconds)) + 1 if seconds < peer_seconds else None


def row(module, title):
    def at_scale(scale):
        return common.in_fresh_process("bench.speed", "measure", module, title, scale)[0]

    small, large = at_scale(1), title in MAIN_ROWS and not common.IS_OLDEST_JAX and at_scale(10)
    equal_work = small["peer_seconds"] * small["worth"]
    ahead = break_even(small["first"], small["seconds"], equal_work)
    growth = large and [figure(large[side] / small[side]) for side in ("seconds", "peer_seconds")]
    return [
        title,
        small["peer"],
        figure(1e3 * small["seconds"], 3),
        figure(1e3 * small["peer_seconds"], 3),
        f"**{figure(equal_work / small['seconds'], 3)}**",
        f"{small['first']:.1f}",
        figure(ahead) if ahead else "never",
        f"{small['peak']:.2f}" + (f" ({small['peer_peak']:.2f})" if small["peer_peak"] else ""),
        "{} ({})".format(*growth) if growth else "",
        small["accuracy"],
    ]


def main(chosen):
    if unknown := set(chosen) - set(MODULES):
        sys.exit(f"No module {sorted(unknown)}; choose from {list(MODULES)}.")

    def line(cells):
        return common.table_line(cells[column] for column in COLUMNS)

    lines = [f"{common.hardware()}.", "", line(HEADER), line(["---"] * len(HEADER))]
    print(*lines, sep="\n", flush=True)
    for module in chosen or MODULES:
        for title in (
            x for x in races(module) if x in MAIN_ROWS or module == "structural" or not common.IS_OLDEST_JAX
        ):
            lines.append(line(row(module, title)))
            print(lines[-1], flush=True)
    if not chosen:
        common.rewrite_table(PAGE, "\n".join(lines), "speed, JAX 0.10" if common.IS_OLDEST_JAX else "speed")


if __name__ == "__main__":
    main(sys.argv[1:])
