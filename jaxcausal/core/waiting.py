"""One line that says what is being waited for, and for how long."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Iterator

_QUIET_SECONDS = 1.0
_LOG_SECONDS = 15.0

_tasks: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("tasks", default=None)


def is_watched() -> bool:
    """Whether stderr is a terminal or a notebook, where a line can be rewritten."""
    return sys.stderr is not None and (
        sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    )


@contextlib.contextmanager
def waiting(task: str, *, logged: bool = False) -> Iterator[None]:
    """Name the innermost task once the wait proves long. A `logged` one also writes to a log now and then."""
    with contextlib.ExitStack() as stack:
        if (tasks := _tasks.get()) is None:
            tasks = []
            stack.callback(_tasks.reset, _tasks.set(tasks))
            if logged or is_watched():
                stack.enter_context(_reporting(tasks))
        tasks.append(task)
        stack.callback(tasks.pop)
        yield


@contextlib.contextmanager
def _reporting(tasks: list[str]) -> Iterator[None]:
    done, began, live = threading.Event(), time.monotonic(), is_watched()

    def report() -> None:
        width, wait = 0, _QUIET_SECONDS if live else 2 * _QUIET_SECONDS
        while not done.wait(wait):
            text = f"{''.join(tasks[-1:])} ... {time.monotonic() - began:.0f} s"
            width, wait = max(width, len(text)), _QUIET_SECONDS if live else _LOG_SECONDS
            print(f"\r{text:{width}}" if live else f"{text}\n", end="", file=sys.stderr, flush=True)
        if live and width:
            print("\r" + " " * width + "\r", end="", file=sys.stderr, flush=True)

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield
    finally:
        done.set()
        reporter.join()
