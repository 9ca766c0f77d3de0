"""Keep compiled programs between runs."""

import argparse
import os
import warnings
from pathlib import Path

from jaxcausal.cli import console
from jaxcausal.cli.results import writable


def add_cache_flag(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument(
        "--no-cache", action="store_true", help="neither read nor write the compilation cache"
    )


def _cache_folder() -> Path:
    import platformdirs

    chosen = os.environ.get("JAXCAUSAL_CACHE_DIR") or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("jaxcausal", appauthor=False)


def use_cache(arguments: argparse.Namespace) -> None:
    """Call before the first compilation. A cache that cannot be used only costs time."""
    import jax

    wanted = not arguments.no_cache and os.environ.get("JAXCAUSAL_NO_CACHE", "") in ("", "0")
    if not wanted or not _usable(_cache_folder()):
        jax.config.update("jax_enable_compilation_cache", False)
        return
    jax.config.update("jax_compilation_cache_dir", str(_cache_folder()))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _usable(folder: Path) -> bool:
    try:
        writable(folder, 0o700)  # It holds code that will be run.
    except OSError as error:
        console.say(
            "note",
            f"Compiled code will not be kept, as {str(folder)!r} cannot be written ({error.strerror}). "
            "Set JAXCAUSAL_CACHE_DIR, or pass --no-cache.",
        )
        return False
    return True
