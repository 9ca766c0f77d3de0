"""Results go to stdout; progress, notices and errors go to stderr."""

import contextlib
import sys

from jaxcausal.core.waiting import waiting


def show(text: str) -> None:
    """Print a result, also on a console whose encoding lacks some of its characters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def say(kind: str, message: object) -> None:
    print(f"{kind}: {message}", file=sys.stderr, flush=True)


def progress(task: str) -> contextlib.AbstractContextManager[None]:
    """Show the seconds spent once a task proves long: in place on a terminal, now and then in a log."""
    return waiting(task, logged=True)
