"""Parse the command line, run a subcommand, and turn its errors into messages and exit codes."""

import argparse
import atexit
import contextlib
import gc
import os
import re
import shlex
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from jaxcausal.cache import folder
from jaxcausal.cli import cache, checks, console, design, estimate, selftest, sweep, tune
from jaxcausal.core.errors import FitError, MissingExtraError
from jaxcausal.version import __version__

# Each has `register(subparsers)`, whose parser sets the default `run(arguments)`.
COMMANDS = (estimate, checks, tune, design, sweep, cache, selftest)

_EPILOG = """\
example:
  jaxcausal estimate sales.csv --outcome sales --time date --start 2024-03-01

'jaxcausal COMMAND --help' lists a command's options, with more examples.
Exit codes: 0 success, 1 a fit that failed, 2 bad input or usage."""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxcausal",
        description="What did this intervention do? Causal inference for time series and panels.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxcausal {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in COMMANDS:
        command.register(subparsers)
    return parser


def _with_dashed_values(words: list[str], parser: argparse.ArgumentParser) -> list[str]:
    """argparse takes "-0.1,-0.2" for a flag, and drops a unit called "--" unless it gains a space."""
    commands: Any = next(x.choices for x in parser._actions if isinstance(x.choices, dict))
    flags = commands[words[0]]._option_string_actions if words and words[0] in commands else {}
    joined: list[str] = []
    for word in words:
        is_value = word == "--" or (re.match(r"-[^-]|--\W", word) and word not in flags)
        if is_value and joined and joined[-1] in flags and flags[joined[-1]].nargs != 0:
            word = f"{joined.pop()}={word}"
        joined.append(re.sub(r"^(--[\w-]+)=--$", r"\1= --", word))
    return joined


def run(argv: Sequence[str] | None) -> int:
    if argv is None:  # The process is ours, and need not sweep its memory before it ends.
        atexit.register(gc.freeze)
    words = list(sys.argv[1:] if argv is None else argv)
    parser = build_parser()
    arguments = parser.parse_args(_with_dashed_values(words, parser))
    arguments.command = shlex.join(["jaxcausal", *words])
    token = folder.switched_off.set(getattr(arguments, "no_cache", False))
    try:
        with warnings.catch_warnings(), _rare_garbage_collection():
            warnings.showwarning = lambda message, *_, **__: console.say("warning", message)
            arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get("JAXCAUSAL_DEBUG"):
            raise
        message, code = _explain(error)
        console.say("error", message)
        return code
    finally:
        folder.switched_off.reset(token)
    return 0


@contextlib.contextmanager
def _rare_garbage_collection() -> Iterator[None]:
    """Importing and tracing make many lasting objects, which the collector would scan again and again."""
    usual = gc.get_threshold()
    gc.set_threshold(1_000_000)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _explain(error: Exception) -> tuple[str, int]:
    if isinstance(error, FitError):
        return str(error), 1
    if isinstance(error, ValueError | MissingExtraError):
        return str(error), 2
    if isinstance(error, OSError):
        return (f"Cannot use {str(error.filename)!r}: {error.strerror}." if error.filename else str(error)), 2
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "Out of memory. Use fewer draws, units or times.", 1
    return f"{type(error).__name__}: {error}\nThis is unexpected. JAXCAUSAL_DEBUG=1 shows the traceback.", 1
