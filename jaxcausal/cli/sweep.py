"""`jaxcausal sweep`."""

import argparse
import contextlib
import re
import urllib.parse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcausal.cli import cache, console, flags, folders, results
from jaxcausal.core.errors import DataError, counted, require

if TYPE_CHECKING:
    import pandas as pd

    from jaxcausal.study.sweep_result import SweepResult

_MEASURES = ("bias", "mse", "coverage", "width", "power", "failures")
_EXAMPLES = """\
example:
  jaxcausal sweep study.toml --out runs

  where study.toml crosses each simulator with each method:
    replications = 500

    [[simulator]]
    name = "transfer"            # or arima, synth, spatial
    times = 100
    grid = { noise = [0.1, 0.2] }

    [[method]]
    name = "transfer"
    baseline = ["x_pre", "z"]
    effect = ["x_pre", "g"]
    grid = { inference = ["mle", "laplace"] }"""


def register(subparsers: Any) -> None:
    parser = flags.add_command(subparsers, "sweep", "measure methods on simulated data", _EXAMPLES)
    parser.usage = "%(prog)s CONFIG.toml [options]"
    parser.add_argument("config", metavar="CONFIG.toml", help="the simulators, methods and grids")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster to run on")
    parser.add_argument(
        "--route",
        choices=("auto", "loop", "vmap"),
        default="auto",
        help="fits in turn or as lanes; by default as suits the hardware that computes them",
    )
    parser.add_argument("--shard", type=_shard, metavar="I/N", help="compute part I of N, from 0, into --out")
    flags.add_output_flags(parser, "keep chunks, tables and plots here; a rerun resumes, or adds to them")
    parser.set_defaults(run=run)


def _shard(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"(\d+)/(\d+)", text)):
        raise argparse.ArgumentTypeError(f"give two numbers, as in 0/8; got {text!r}")
    return int(found[1]), int(found[2])


def run(arguments: argparse.Namespace) -> None:
    cache.use_cache()
    import jax
    import numpy as np
    import pandas as pd

    from jaxcausal.reading.precision import double_precision
    from jaxcausal.report.sweeps.page import sweep_page
    from jaxcausal.report.writing import csv_text, json_text, write_text
    from jaxcausal.study.sweep_config import read_config
    from jaxcausal.study.sweeping import sweep

    with double_precision():
        config, tables = read_config(arguments.config), []
        missing = 0
        out, key = folders.writable(arguments.out), jax.random.key(config.seed)
        with _client(arguments.scheduler) as client:
            for pair in config.pairs:
                names = {"simulator": pair.simulator.label, "method": pair.method.label}
                console.say("note", "Method {method} on simulator {simulator}".format(**names))
                folder = out and out / "__".join(urllib.parse.quote(x, safe="") for x in names.values())
                running = {"route": arguments.route, "progress": True, "shard": arguments.shard}
                paired = _paired(pair.method_axes, folder)
                result = sweep(
                    pair, key, config.replications, pair.grid, folder, client, paired=paired, **running
                )
                missing += int(np.sum(~result.done))
                # As objects, whole numbers stay whole beside the blanks of pairs that lack their axis.
                tables.append(result.summary().astype(dict.fromkeys(pair.grid, object)).assign(**names))
                if folder and pair.grid and not missing:
                    _write_plot(result, folder)
    if missing:
        console.say(
            "note",
            f"Other shards have {counted(missing, 'cell')} left. For the tables, then run without --shard.",
        )
        if arguments.json:
            console.show(json_text({"replications": config.replications, "results": None}))
        return
    table = pd.concat(tables, ignore_index=True)
    axes = ["simulator", "method", *dict.fromkeys(name for pair in config.pairs for name in pair.grid)]
    table = table[[*axes, *_with_errors([*_MEASURES, "point_mse", "point_coverage", "point_width"])]]
    if out:
        write_text(out / "summary.csv", csv_text(table.set_index(axes)))
        with results.unless_extra_is_missing("No report was written."):
            page = sweep_page(
                table[[*axes, *_with_errors(_MEASURES)]], axes, config.replications, arguments.command
            )
            write_text(out / "sweep.html", page)
    if arguments.json:
        console.show(json_text({"replications": config.replications, "results": table.to_dict("records")}))
    else:
        console.show(_text(table, axes, config.replications))


def _paired(axes: list[str], folder: Path | None) -> list[str]:
    """A folder that an earlier release began keeps its draws."""
    from jaxcausal.sweeps.folder import Folder

    if axes and folder and (stage := Folder(folder).last_stage()) and not stage.paired:
        console.say("note", f"In {folder} the method's settings get different data. A new folder pairs them.")
        return []
    return axes


def _client(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    distributed = require("distributed", "dask", "--scheduler")
    try:
        return distributed.Client(address, timeout=15)
    except (OSError, ValueError) as error:
        raise DataError(
            f"No Dask scheduler answers at {address!r}. Check the address, and that it runs."
        ) from error


def _write_plot(result: "SweepResult", folder: Path) -> None:
    from jaxcausal.report.sweeps.plots import grid_plot

    summary = result.summary()[[*result.grid, *_with_errors(_MEASURES)]]
    with results.unless_extra_is_missing("No plot was written."):
        results.write_png(folder / "grid.png", grid_plot(summary, list(result.grid)))


def _with_errors(measures: Sequence[str]) -> list[str]:
    return [f"{name}{suffix}" for name in measures for suffix in ("", "_mcse")]


def _text(table: "pd.DataFrame", axes: list[str], replications: int) -> str:
    import pandas as pd

    from jaxcausal.report import formats

    def line(row: dict[Any, Any]) -> list[str]:
        labels = ["" if pd.isna(row[name]) else str(row[name]) for name in axes]
        return labels + [formats.with_error(row[name], row[f"{name}_mcse"]) for name in _MEASURES]

    rows = list(map(line, table.to_dict("records")))
    note = f"The overall effect over {replications:,} replications; Monte Carlo standard errors in brackets."
    return formats.aligned([[*axes, *_MEASURES], *rows], left=len(axes)) + f"\n\n{note}"
