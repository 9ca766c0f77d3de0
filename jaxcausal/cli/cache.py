"""`jaxcausal cache`, and the other commands' use of the cache."""

import argparse
import warnings
from typing import Any

from jaxcausal.cache import folder
from jaxcausal.cli import console, flags
from jaxcausal.core import registry
from jaxcausal.core.errors import DataError, StudyWarning, counted

_EXAMPLES = """\
examples:
  jaxcausal cache
  jaxcausal cache clear
  Compile ahead for a year of days in 50 stores:
    jaxcausal cache warm --times 365 --units 50 --method auto --method synth"""
_LEAST_TIMES = 12


def register(subparsers: Any) -> None:
    summary = "show, clear or warm the compiled programs that are kept"
    parser = flags.add_command(subparsers, "cache", summary, _EXAMPLES, usage=None)
    parser.add_argument("action", nargs="?", default="show", choices=("show", "clear", "warm"))
    add = parser.add_argument_group("warm").add_argument
    add("--times", type=int, metavar="N", help="how many times the data will have (default 100)")
    add("--units", type=int, metavar="N", help="and how many units (default 20)")
    flags.add_methods_flag(add, registry.names(), f"at its defaults (default {registry.DEFAULT})")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    sizes = {name: size for name in ("times", "units") if (size := getattr(arguments, name)) is not None}
    if arguments.action == "warm":
        _warm(arguments.methods or [registry.DEFAULT], **sizes)
    elif sizes or arguments.methods:
        raise DataError("--times, --units and --method are for 'jaxcausal cache warm'.")
    elif arguments.action == "clear":
        folder.prune(0)
    kept = [status.st_size for status in folder.entries().values()]
    console.show(
        f"{folder.location()}\n{counted(len(kept), 'program')}, {sum(kept) / 1e6:,.1f} MB of at most "
        f"{folder.limit() / 1e6:,.0f}{'' if folder.is_wanted() else ', switched off by JAXCAUSAL_NO_CACHE'}"
    )


def _warm(names: list[str], times: int = 100, units: int = 20) -> None:
    """Analyse random walks of that size."""
    if times < _LEAST_TIMES or units < 1:
        raise DataError(f"--times must be at least {_LEAST_TIMES}, and --units at least 1.")
    if problem := folder.obstacle() if folder.is_wanted() else "JAXCAUSAL_NO_CACHE is set":
        raise DataError(f"Nothing would be kept, as {problem}.")
    import numpy as np
    import pandas as pd

    from jaxcausal.study.analysis import analyze

    common, own = np.split(np.random.default_rng(0).normal(size=(times, 1 + units)), [1], axis=1)
    table = pd.DataFrame(100 + common.cumsum(axis=0) + own).add_prefix("unit ").assign(time=range(times))
    for name in names:
        with console.progress(f"Warming {name}"), warnings.catch_warnings():
            warnings.simplefilter("ignore", StudyWarning)
            method = registry.method_class(name)()
            analyze(table, method, time="time", treated="unit 0", start=times * 3 // 4).summary()


def use_cache(*, for_every_program: bool = True) -> None:
    """Call before compiling. JAX's own cache keeps the programs that are not a study's fit or calibration.

    It must be off for those two, since a program that came from it cannot be stored again.
    """
    import jax

    from jaxcausal_kernels.loops.door import compiler

    if folder.is_wanted() and (problem := folder.obstacle()):
        console.say(
            "note",
            f"Compiled code will not be kept, as {problem}. Set JAXCAUSAL_CACHE_DIR, or pass --no-cache.",
        )
        folder.switched_off.set(True)
    is_on = for_every_program and folder.is_wanted()
    jax.config.update("jax_enable_compilation_cache", is_on)
    if is_on:
        jax.config.update("jax_compilation_cache_dir", str(folder.location()))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        folder.prune(folder.limit())
    if internals := compiler():  # JAX reads these settings once, and may have done so already.
        internals.reset_compilation_cache()
