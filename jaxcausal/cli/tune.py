"""`jaxcausal tune`."""

import argparse
import dataclasses
import itertools
import shlex
from typing import TYPE_CHECKING, Any

from jaxcausal.cli import cache, flags, results
from jaxcausal.cli.settings import build_method, parsed_settings
from jaxcausal.core.errors import DataError

if TYPE_CHECKING:
    from jaxcausal.report.checks.check import Check

_EXAMPLES = """\
examples:
    jaxcausal tune smoking.csv --method synth --outcome packs --time year --unit state \\
        --treated California --start 1989 --grid rank=1,2,4 --grid ridge=0.01,0.1,1

  Semicolons part values that hold commas:
    jaxcausal tune sales.csv --method arima --outcome sales --time date \\
        --start 2024-03-01 --grid 'order=1,0,0;0,1,1'"""


def register(subparsers: Any) -> None:
    parser = flags.add_command(subparsers, "tune", "choose a method's options on placebos", _EXAMPLES)
    flags.add_method_flags(parser)
    flags.add_data_flags(parser)
    add = parser.add_argument_group("candidates").add_argument
    add("--grid", action="append", required=True, metavar="NAME=A,B", help="values to try; may be repeated")
    add("--placebos", type=int, default=40, metavar="N", help="the most to use (default 40)")
    add("--no-drop", action="store_true", help="run clear losers to the end too")
    flags.add_run_flags(parser, results.CHECK_FILES)
    parser.set_defaults(run=run)


def _values(axis: str) -> list[str]:
    """Each as `--set` takes it."""
    name, _, text = axis.partition("=")
    if not (values := [x.strip() for x in text.split(";" if ";" in text else ",") if x.strip()]):
        raise DataError(f"--grid takes NAME=A,B, such as --grid rank=1,2,4; got {axis!r}.")
    return [f"{name}={value}" for value in values]


def run(arguments: argparse.Namespace) -> None:
    candidates = list(itertools.product(*map(_values, arguments.grid)))
    for candidate in candidates:  # A mistake should not wait for the table.
        build_method(arguments.method, [*arguments.settings, *candidate], arguments.level)
    cache.use_cache()
    method, data = flags.method_and_data(arguments, flags.request_from(arguments))
    from jaxcausal.reading.arrays import to_panel
    from jaxcausal.reading.options import key_of
    from jaxcausal.reading.precision import double_precision, origin_of
    from jaxcausal.study.checking import with_origin
    from jaxcausal.study.tuning import tune

    def check() -> "Check":
        grid = [parsed_settings(arguments.method, candidate) for candidate in candidates]
        with double_precision():
            panel, key = to_panel(data, origin_of(method, data)), key_of(arguments.seed)
            tuned = tune(method, panel, grid, key, placebos=arguments.placebos, drop=not arguments.no_drop)
        chosen = " ".join(f"--set {shlex.quote(x)}" for x in candidates[tuned._best])
        found = dataclasses.replace(
            tuned._check, _finding=f"{tuned._check._finding} To use it, pass {chosen}."
        )
        return with_origin(found, method, data, arguments.seed)

    results.report_check(arguments, "tune", check)
