"""What the benchmarks share. Run each as `python -m bench.NAME [PART ...]` on an otherwise idle machine."""

import contextlib
import json
import multiprocessing
import os
import platform
import re
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import jax

from jaxcausal.core.files import atomic
from jaxcausal.core.workers import core_count

jax.config.update("jax_enable_x64", True)

IS_OLDEST_JAX = jax.__version_info__ < (0, 11)
_ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"], "1"
)


def hardware():
    device = jax.devices()[0]
    return (
        f"{core_count()} {platform.machine()} cores, {jax.device_count()} x {device.device_kind}, "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )


def data_folder():
    if "JAXCAUSAL_DATA" not in os.environ:
        sys.exit("This benchmark needs the reference data: set JAXCAUSAL_DATA to its folder.")
    return Path(os.environ["JAXCAUSAL_DATA"])


def first(batch, count):
    """The first members of a batch; the whole of it is not copied."""
    return jax.tree.map(lambda leaf: leaf if len(leaf) == count else leaf[:count], batch)


def timed(function):
    """Seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def warm(function, repeats=3):
    """The fastest of a few calls after a first one, and the result."""
    jax.block_until_ready(function())
    return min((timed(function) for _ in range(repeats)), key=lambda run: run[0])


@contextlib.contextmanager
def peer_pool():
    """A single-threaded process a core, which is how a NumPy peer does best."""
    context = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, _ONE_THREAD), ProcessPoolExecutor(core_count(), context) as pool:
        yield pool


def in_fresh_process(module, function, *arguments):
    """Call a function with nothing compiled yet. Returns its JSON-able result and the peak GB of memory."""
    program = (
        f"import json, {module} as module; from bench.peers import peak_gigabytes; "
        f"print(json.dumps([module.{function}(*{arguments!r}), peak_gigabytes()]))"
    )
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    run = subprocess.run([sys.executable, "-c", program], env=environment, stdout=subprocess.PIPE, check=True)
    return tuple(json.loads(run.stdout.splitlines()[-1]))


def figure(value, digits=2):
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def rewrite_table(page, table, label=r"\w+"):
    """Replace what stands between a page's two marks."""
    marks = rf"(<!-- {label} table -->\n).*?(\n<!-- end -->)"
    text, found = re.subn(marks, lambda old: old[1] + table + old[2], page.read_text(), flags=re.S)
    if not found:
        raise ValueError(f"{page} has lost the comments that mark the place of its table.")
    with atomic(page) as stream:
        stream.write(text.encode())


def table_line(cells):
    return "| " + " | ".join(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |"


def print_table(header, rows):
    """A Markdown table, as the docs show it."""
    print(*map(table_line, (header, ["---"] * len(header), *rows)), "", sep="\n", flush=True)


def main(*parts):
    """Run the parts named on the command line, or all of them."""
    by_name = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"No part {sorted(unknown)}; choose from {list(by_name)}.")
    print(hardware(), end="\n\n", flush=True)
    for name in sys.argv[1:] or by_name:
        by_name[name]()


def run_modules(modules):
    """Run each to its end, whether or not an earlier one fails."""
    failed = []
    for module in modules:
        print(f"## {module}\n", flush=True)
        if subprocess.run([sys.executable, "-m", module], check=False).returncode:
            failed.append(module)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
