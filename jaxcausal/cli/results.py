"""What every command does with `--out` and with a fit that fails."""

import argparse
import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcausal.cli import console, folders
from jaxcausal.core.errors import FitError, MissingExtraError
from jaxcausal.core.files import atomic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxcausal.report.checks.check import Check

CHECK_FILES = "write the report, summary, table, JSON and plot here"


@contextlib.contextmanager
def fitting(arguments: argparse.Namespace, blank: dict[str, Any]) -> Iterator[None]:
    """Show progress. If the fit fails, `--json` prints `blank` with the status filled in."""
    from jaxcausal.report.writing import json_text

    try:
        with console.progress("Fitting"):
            yield
    except FitError as error:
        if arguments.json:
            console.show(json_text(blank | {"status": error.status}))
        raise


@contextlib.contextmanager
def unless_extra_is_missing(consequence: str) -> Iterator[None]:
    """A plot that cannot be drawn must not cost the result."""
    try:
        yield
    except MissingExtraError as error:
        console.say("warning", f"{consequence} {error}")


def write_png(path: Path, figure: "Figure") -> None:
    with atomic(path) as stream:
        figure.savefig(stream, format="png", dpi=150)


def report_check(arguments: argparse.Namespace, name: str, run: Callable[[], "Check"]) -> None:
    from jaxcausal.report.writing import json_text, write_text

    folder = folders.writable(arguments.out)
    with fitting(arguments, {"check": name, "status": None, "p_value": None, "table": None}):
        check = run()
    for warning in dict.fromkeys([*check._findings, *check.warnings]):
        console.say("warning", warning)
    with folders.rewritten(folder, name) as draft:
        if draft:
            write_text(draft / f"{name}.txt", check.summary() + "\n")
            check.to_json(draft / f"{name}.json")
            check.to_csv(draft / f"{name}.csv")
            with unless_extra_is_missing("No plot or report was written."):
                write_png(draft / f"{name}.png", check.plot())
                write_text(draft / f"{name}.html", check._page(arguments.command))
    if folder:
        console.say("note", f"The results are in {arguments.out}")
    console.show(json_text(check.to_dict()) if arguments.json else check.summary(with_warnings=False))
