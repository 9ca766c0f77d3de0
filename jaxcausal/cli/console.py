"""Results go to stdout; progress, notices and errors go to stderr."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

_QUIET_SECONDS = 2.0
_LOG_SECONDS = 15.0


def show(text: str) -> None:
    """Print a result, also on a console whose encoding lacks some of its characters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def say(kind: str, message: object) -> None:
    print(f"{kind}: {message}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress(task: str) -> Iterator[None]:
    """Show the seconds spent once a task proves long: in place on a terminal, now and then in a log."""
    done, began, live = threading.Event(), time.monotonic(), sys.stderr.isatty()

    def report() -> None:
        text, wait = "", _QUIET_SECONDS
        while not done.wait(wait):
            text, wait = f"{task} ... {time.monotonic() - began:.0f} s", 1.0 if live else _LOG_SECONDS
            print(f"\r{text}" if live else f"{text}\n", end="", file=sys.stderr, flush=True)
        if live and text:
            print("\r" + " " * len(text) + "\r", end="", file=sys.stderr, flush=True)

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield
    finally:
        done.set()
        reporter.join()
