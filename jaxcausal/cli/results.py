"""What every command does with `--out` and with a fit that fails."""

import argparse
import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcausal.cli import console
from jaxcausal.core.errors import FitError, MissingExtraError
from jaxcausal.core.files import atomic

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def out_folder(arguments: argparse.Namespace) -> Path | None:
    """Call before a long run, to find out early that its results have nowhere to go."""
    return writable(Path(arguments.out).expanduser()) if arguments.out else None


def writable(folder: Path, mode: int = 0o777) -> Path:
    """Make the folder and try it, or raise OSError."""
    folder.mkdir(mode=mode, parents=True, exist_ok=True)
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        error.filename = str(folder)
        raise
    return folder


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
