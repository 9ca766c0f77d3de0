"""`python -m bench.devices [JOB ...]`: the compilers' figures for an H100 and a TPU v5e.

A run of every job rewrites the table in docs/accelerators.md. With `--time`, the batches are instead run and
timed on whichever device JAX finds.
"""

import argparse
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax

import jaxcausal as jc
from bench import common
from bench.devices.jobs import BATCH, JOBS, KEY
from jaxcausal.core.workers import core_count

PAGE = Path(__file__).parents[2] / "docs" / "accelerators.md"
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
_NO_DEVICE = {
    "JAX_PLATFORMS": "cpu",
    # Tuning would run kernels.
    "XLA_FLAGS": "--xla_gpu_autotune_level=0 --xla_gpu_enable_triton_gemm=false",
    # Without these, the TPU's library asks a cloud's metadata server where it is.
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
}
_NO_NETWORK = ("unshare", "--map-root-user", "--net")


def offline(function, *arguments):
    """Call a function of `compilers` in a fresh process with no network."""
    program = (
        f"import json; from bench.devices.compilers import *; print(json.dumps({function}(*{arguments!r})))"
    )
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command = [*_NO_NETWORK, sys.executable, "-c", program]
    run = subprocess.run(command, env=environment | _NO_DEVICE, stdout=subprocess.PIPE, check=True)
    return json.loads(run.stdout.splitlines()[-1])


def row(name):
    lengths = offline("count_passes", name)
    gpu, tpu = (offline("figures", name, platform, lengths) for platform in ("gpu", "tpu"))
    numbers = [gpu[x] for x in ("kernels", "waits", "gigabytes", "seconds")]
    numbers += [tpu[x] for x in ("cycles", "gigabytes", "seconds")]
    return common.table_line([JOBS[name].title, *(common.figure(x, 3 if x > 1 else 2) for x in numbers)])


def compile_all(names):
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
    def timings(job):
        method, panels = job.method(), jax.jit(job.panels, static_argnums=0)(batch)
        first, _ = common.timed(lambda: jc.fit_many(method, panels, KEY))
        seconds, fits = common.warm(lambda: jc.fit_many(method, panels, KEY), 2)
        return job.title, first, 1e3 * seconds / batch, int((~fits.ok).sum())

    print(f"{common.hardware()}. Batches of {batch} in float32.\n")
    with jax.enable_x64(False):
        rows = [timings(JOBS[name]) for name in names or JOBS]
    common.print_table(("job", "first call, s", "ms a fit", "failed"), rows)


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.devices", description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--time", action="store_true", help="run on this machine's device")
    parser.add_argument("--batch", type=int, default=BATCH, help="with --time, the number of fits")
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - set(JOBS):
        parser.error(f"No job {sorted(unknown)}; choose from {list(JOBS)}.")
    time_all(arguments.jobs, arguments.batch) if arguments.time else compile_all(arguments.jobs)


if __name__ == "__main__":
    main()
