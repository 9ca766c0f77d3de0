"""The flags that every command which reads a table shares, and what they stand for."""

import argparse
import dataclasses
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from jaxcausal.cli import console
from jaxcausal.cli.settings import build_method, numbers, setting_names, split_names
from jaxcausal.core import registry
from jaxcausal.core.errors import DataError
from jaxcausal.reading.request import AGGREGATES, DATE_ORDERS, FREQUENCIES, Request

if TYPE_CHECKING:
    from jaxcausal.reading.dataset import Dataset


def add_command(
    subparsers: Any, name: str, summary: str, examples: str, usage: str | None = "%(prog)s FILE [options]"
) -> argparse.ArgumentParser:
    return subparsers.add_parser(
        name,
        help=summary,
        usage=usage,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=examples,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # An abbreviation would break when a later flag shares its start.
    )


def add_methods_flag(add: Callable[..., Any], names: list[str], meaning: str) -> None:
    text = f"{meaning}; may be repeated"
    add("--method", action="append", default=[], dest="methods", choices=names, metavar="NAME", help=text)


def add_method_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("method")
    names = registry.names()
    listed = f"{', '.join(names)} (default {registry.DEFAULT})"
    group.add_argument("--method", default=registry.DEFAULT, choices=names, metavar="NAME", help=listed)
    group.add_argument(
        "--set",
        action="append",
        default=[],
        dest="settings",
        metavar="NAME=VALUE",
        help="an argument of the method, such as order=1,0,1 or rank=2; may be repeated",
    )


def add_data_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="such as CSV, xlsx or Parquet; - for standard input")
    names: dict[str, Any] = {"action": "extend", "type": split_names, "default": [], "metavar": "A,B"}
    units: dict[str, Any] = {"action": "append", "default": [], "metavar": "NAME"}

    add = parser.add_argument_group("columns").add_argument
    add("--outcome", action="append", metavar="COL", help="what may have changed; estimate takes several")
    add("--time", metavar="COL", required=True, help="dates or numbers; or several columns, as in year,week")
    add("--unit", metavar="COL", help="the store, state or region; not needed for one series")
    add("--covariates", **names, help="further columns; text becomes indicators")
    add("--groups", **names, help="columns by which to report effects")
    add("--exclude", **units, help="a unit to leave out; may be repeated")
    add("--wide", action="store_true", help="every other column is a unit")
    add("--cluster", metavar="COL", help="the groups by which units were assigned, such as regions")
    add("--weight", metavar="COL", help="such as the population, by which units are averaged")
    add("--cost", metavar="COL", help="spend, for the return on its change")
    add("--exposure", metavar="COL", help="such as the population at risk; analyse the rate per unit of it")
    add("--holidays", **names, help="a country's code such as DE, dates, or NAME=DATE")
    add("--holiday-window", type=numbers(int), metavar="N[,N]", help="days before and after each holiday")
    add("--log", action="store_true", help="analyse the outcome's logarithm")

    add = parser.add_argument_group(
        "treatment (--treatment, --first-treated, or --start with --treated)"
    ).add_argument
    add("--treatment", metavar="COL", help="0/1, true/false, a dose or an arm's name, for each row")
    add("--untreated", metavar="VALUE", help="the value of --treatment that means none; the others are arms")
    add("--first-treated", metavar="COL", help="each unit's start, or 0 or empty for never")
    add(
        "--start",
        action="append",
        metavar="T",
        help="the first treated time; repeat with --end for campaigns",
    )
    add("--treated", **units, help="a treated unit; may be repeated")
    add("--end", action="append", metavar="T", help="the last treated time")

    add = parser.add_argument_group("rows").add_argument
    add(
        "--aggregate", choices=AGGREGATES, help="combine the rows of one unit and time, or of one --frequency"
    )
    add("--absent", choices=("missing", "zero"), help="what absent rows and dashes mean (default missing)")
    add("--since", metavar="T", help="leave out earlier times")
    add("--until", metavar="T", help="leave out later times")
    add(
        "--where",
        action="append",
        default=[],
        metavar="COL=VALUE",
        help="keep only such rows; may be repeated",
    )
    add(
        "--ignore",
        action="append",
        default=[],
        metavar="[UNIT@]T[..T]",
        help="take as missing; may be repeated",
    )
    add("--anticipation", type=int, metavar="N", help="keep N steps before each start out of the history")

    add = parser.add_argument_group("if the file is ambiguous").add_argument
    add("--date-order", choices=DATE_ORDERS, help="how to read 01/02/2024")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", metavar="NAME", help="such as cp1251 or shift_jis")
    add("--frequency", choices=FREQUENCIES, metavar="STEP", help=", ".join(FREQUENCIES))
    add("--timezone", metavar="ZONE", help="of local clock times, such as Europe/London")
    add("--sheet", metavar="NAME", help="the workbook's sheet, or the archive's file")


def add_run_flags(parser: argparse.ArgumentParser, out_help: str) -> None:
    group = parser.add_argument_group("results")
    group.add_argument("--level", type=float, metavar="P", help="of the intervals (default 0.95)")
    group.add_argument("--seed", type=int, default=0, metavar="N", help="of all random draws (default 0)")
    add_output_flags(group, out_help)


def add_output_flags(group: "argparse._ActionsContainer", out_help: str) -> None:
    group.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    group.add_argument("--out", metavar="DIR", help=out_help)
    group.add_argument("--no-cache", action="store_true", help="neither read nor write the compilation cache")


def requests_from(arguments: argparse.Namespace) -> list[Request]:
    """One for each outcome."""
    if arguments.file == "-" and (sys.stdin is None or sys.stdin.isatty()):
        raise DataError("FILE is -, but nothing is piped to standard input.")
    given = {field.name: getattr(arguments, field.name) for field in dataclasses.fields(Request)}
    return [Request(**given | {"outcome": name}) for name in dict.fromkeys(arguments.outcome or [None])]


def request_from(arguments: argparse.Namespace) -> Request:
    request, *others = requests_from(arguments)
    if others:
        raise DataError("This command takes one --outcome. Run it for each in turn.")
    return request


def method_and_data(
    arguments: argparse.Namespace, request: Request, *, needs_treatment: bool = True, source: Any = None
) -> tuple[Any, "Dataset"]:
    """Build the method, read the table for it and print the notices."""
    from jaxcausal.study.preparation import prepare

    method, matrices = build_method(arguments.method, arguments.settings, arguments.level)
    with console.progress("Reading"):
        method, data = prepare(
            source or arguments.file, method, request, needs_treatment=needs_treatment, **matrices
        )
    method, data = registry.describe(method).apply("settle", method, data, setting_names(arguments.settings))
    for notice in data.notices:
        console.say("note", notice)
    return method, data
