"""The table of the compilers' figures, and that of timings on a real device."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax

from bench import common
from bench.devices import offline
from bench.devices.jobs import BATCH, JOBS
from jaxcausal.core.workers import core_count

PAGE = Path(__file__).parents[2] / "docs/validation/devices.md"
HEADER = (
    "job",
    "H100: kernels in sequence",
    "waits for the host",
    "GB",
    "compiling, CPU s",
    "TPU: cycles a fit",
    "GB",
    "compiling, CPU s",
)


def _compiler(function, *arguments):
    """Call a function of `compilers` in a fresh process with no network."""
    program = (
        f"import json; from bench.devices.compilers import *; print(json.dumps({function}(*{arguments!r})))"
    )
    run = offline.run(program, stdout=subprocess.PIPE, check=True)
    return json.loads(run.stdout.splitlines()[-1])


def row(name):
    lengths = _compiler("count_passes", name)
    gpu, tpu = (_compiler("figures", name, platform, lengths) for platform in ("gpu", "tpu"))
    numbers = [gpu[x] for x in ("kernels", "waits", "gigabytes", "seconds")]
    numbers += [tpu[x] for x in ("cycles", "gigabytes", "seconds")]
    return common.table_line([JOBS[name].title, *(common.figure(x, 3 if x > 1 else 2) for x in numbers)])


def _check(names):
    if unknown := set(names) - set(JOBS):
        sys.exit(f"No job {sorted(unknown)}; choose from {list(JOBS)}.")


def compile_all(names):
    _check(names)
    lines = [f"Batches of {BATCH} in float32, JAX {jax.__version__}.", ""]
    lines += map(common.table_line, (HEADER, ["---"] * len(HEADER)))
    print(*lines, sep="\n", flush=True)
    with ThreadPoolExecutor(core_count()) as pool:
        for line in pool.map(row, names or JOBS):
            lines.append(line)
            print(line, flush=True)
    if not names:
        common.rewrite_table(PAGE, "\n".join(lines))


def time_all(names, batch):
    _check(names)
    batch = batch or BATCH

    def timings(job):
        panels = jax.jit(job.panels, static_argnums=0)(batch)
        first, _ = common.timed(lambda: job.fit_all(panels))
        seconds, fits = common.warm(lambda: job.fit_all(panels), 2)
        return job.title, first, 1e3 * seconds / batch, int((~fits.ok).sum())

    print(f"{common.hardware()}. Batches of {batch} in float32.\n")
    with jax.enable_x64(False):
        rows = [timings(JOBS[name]) for name in names or JOBS]
    common.print_table(("job", "first call, s", "ms a fit", "failed"), rows)
