"""`jaxcausal selftest`."""

import argparse
import platform
from importlib import metadata
from typing import Any

from jaxcausal.cli import console, flags
from jaxcausal.core import registry
from jaxcausal.core.errors import DataError, FitError
from jaxcausal.version import __version__

_EXAMPLES = "examples:\n  jaxcausal selftest\n  jaxcausal selftest --method transfer --batch 4096"
_LINE = "{:<16} {:<22} {:>8} {:>8} {:>10}  {}"


def register(subparsers: Any) -> None:
    summary = "fit every method on each kind of device here, and compare with plain JAX on the CPU"
    parser = flags.add_command(subparsers, "selftest", summary, _EXAMPLES, usage=None)
    flags.add_methods_flag(parser.add_argument, list(registry.BUILT_IN), "only this")
    parser.add_argument("--batch", type=int, default=16, metavar="N", help="fits in a batch (default 16)")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from jaxcausal.study import selftest

    if arguments.batch < 2:
        raise DataError(f"--batch must be at least 2; got {arguments.batch}.")
    devices, failed = selftest.one_of_each_kind(), []
    console.show("Paste all from here to the last line into a bug report.\n```")
    console.show(_setup(devices))
    console.show(_LINE.format("method", "device", "alone", "batch", "fits/s", "").rstrip())
    for row in selftest.compare(arguments.methods or list(registry.BUILT_IN), devices, arguments.batch):
        figures = f"{row.alone:.1e}", f"{row.in_batch:.1e}", f"{row.rate:,.1f}"
        console.show(_LINE.format(row.method, row.device.device_kind, *figures, row.problem or "ok"))
        failed += [f"{row.method} on {row.device.device_kind}"] * bool(row.problem)
    console.show("'alone' and 'batch' are the largest differences from plain JAX, in standard errors.\n```")
    if failed:
        remedy = "Please report this. Meanwhile try JAXCAUSAL_PLAIN=1, or JAX_PLATFORMS=cpu."
        raise FitError(
            f"These did not agree with plain JAX on the CPU: {', '.join(failed)}. {remedy}", "selftest"
        )


def _setup(devices: list[Any]) -> str:
    from jaxcausal_kernels.loops import door

    libraries = ", ".join(
        f"{name} {metadata.version(name)}" for name in ("jax", "jaxlib", "equinox", "optax")
    )
    loops = "plain" if door.is_plain() or not door.compiler() else "tuned"
    lines = [f"jaxcausal {__version__} ({loops} loops), {libraries}"]
    lines += [f"Python {platform.python_version()} on {platform.platform()}"]
    for device in devices:
        version = " ".join(device.client.platform_version.split())
        lines += [f"{device.client.local_device_count()} x {device.device_kind} ({version})"]
    return "\n".join([*lines, ""])
