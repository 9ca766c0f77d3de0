"""`jaxcausal sweep`."""

import argparse
import contextlib
import urllib.parse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcausal.cli import console, flags
from jaxcausal.cli.cache import add_cache_flag, use_cache
from jaxcausal.tables.errors import DataError, MissingExtraError, require

if TYPE_CHECKING:
    import pandas as pd

    from jaxcausal.tables.sweeping import SweepResult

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
    parser.add_argument("--out", metavar="DIR", help="keep chunks, tables and plots here; a rerun resumes")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster to run on")
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    add_cache_flag(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    use_cache(arguments)
    import jax
    import pandas as pd

    from jaxcausal.tables.sweep_config import read_config
    from jaxcausal.tables.sweeping import sweep
    from jaxcausal.tables.writing import csv_text, json_text, write_text

    config, tables = read_config(arguments.config), []
    out = Path(arguments.out).expanduser() if arguments.out else None
    with _client(arguments.scheduler) as client, jax.enable_x64(jax.default_backend() != "tpu"):
        key = jax.random.key(config.seed)
        for pair in config.pairs:
            try:  # A mistake in the last pair should not wait for the first to finish.
                jax.eval_shape(lambda pair=pair: pair(key, **{name: x[0] for name, x in pair.grid.items()}))
            except (TypeError, ValueError) as error:
                raise DataError(
                    f"Method {pair.method.label!r} on simulator {pair.simulator.label!r}: {error}"
                ) from error
        for pair in config.pairs:
            names = {"simulator": pair.simulator.label, "method": pair.method.label}
            console.say("note", "Method {method} on simulator {simulator}".format(**names))
            folder = out and out / "__".join(urllib.parse.quote(label, safe="") for label in names.values())
            result = sweep(pair, key, config.replications, pair.grid, folder, client, progress=True)
            tables.append(result.summary().assign(**names))
            if folder and pair.grid:
                _write_plot(result, folder)
    table = pd.concat(tables, ignore_index=True)
    axes = ["simulator", "method", *dict.fromkeys(name for pair in config.pairs for name in pair.grid)]
    measures = [*_MEASURES, "point_mse", "point_coverage", "point_width"]
    table = table[[*axes, *(f"{name}{suffix}" for name in measures for suffix in ("", "_mcse"))]]
    if out:
        write_text(out / "summary.csv", csv_text(table.set_index(axes)))
    if arguments.json:
        console.show(json_text({"replications": config.replications, "results": table.to_dict("records")}))
    else:
        console.show(_text(table, axes, config.replications))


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
    from jaxcausal.files import atomic
    from jaxcausal.report.sweep import grid_plot

    columns = [*result.grid, *(f"{name}{suffix}" for name in _MEASURES for suffix in ("", "_mcse"))]
    try:
        figure = grid_plot(result.summary()[columns], list(result.grid), None)
    except MissingExtraError as error:
        console.say("warning", f"No plot was written. {error}")
        return
    with atomic(folder / "grid.png") as stream:
        figure.savefig(stream, format="png", dpi=120)


def _text(table: "pd.DataFrame", axes: list[str], replications: int) -> str:
    from jaxcausal.report import formats

    rows = [
        [
            *("" if row[name] != row[name] else str(row[name]) for name in axes),
            *(
                f"{formats.number(row[name], 3)} ({formats.number(row[f'{name}_mcse'], 2)})"
                for name in _MEASURES
            ),
        ]
        for row in table.to_dict("records")
    ]
    note = f"The overall effect over {replications:,} replications; Monte Carlo standard errors in brackets."
    return formats.aligned([[*axes, *_MEASURES], *rows], left=len(axes)) + f"\n\n{note}"
