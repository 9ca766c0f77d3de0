"""Warm default batches beside release 0.3.0: `python -m bench.release [JOB ...]`. It needs the history.

Each side lives in a process of its own, and they take turns, since the machine's speed drifts.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from bench import common
from bench.first import ROOT, checked_out

ROUNDS = 9
# Each makes a method and a batch, with names that both releases have.
JOBS = {
    "transfer": """
from bench.transfer import TERMS, panels_of
job = jc.CausalTransfer(*TERMS), panels_of(64, times=300)""",
    "arima": """
from bench.races.arima import GIVEN, panels
job = GIVEN, panels(128)""",
    "auto": """
from bench.real.experiments import recast
job = jc.Auto(), jax.vmap(jc.Panel)(*recast(16, geos=20, before=140, after=20)[:2])""",
}
_SERVER = """
import sys, time, jax, jaxcausal as jc
jax.config.update("jax_enable_x64", True)
{}
for _ in sys.stdin:
    began = time.perf_counter()
    overall = jax.block_until_ready(jc.fit_many(*job, jax.random.key(0))).effect.overall
    seconds = (time.perf_counter() - began) / len(overall.value)
    print(seconds, overall.value.mean(), overall.sd.mean(), flush=True)
"""


def _start(source, job):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(source), str(source / "kernels")])}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, "-c", _SERVER.format(JOBS[job])], cwd=source, env=environment, **pipes
    )


def _run(*servers):
    """Each one's seconds a fit, mean estimate and mean error."""
    for server in servers:
        print(file=server.stdin, flush=True)
    return [tuple(map(float, server.stdout.readline().split())) for server in servers]


def main():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        sources = ROOT, checked_out(Path(folder))
        for job in sys.argv[1:] or JOBS:
            with _start(sources[0], job) as ours, _start(sources[1], job) as theirs:
                _run(ours, theirs)
                new, old = map(min, zip(*(_run(ours) + _run(theirs) for _ in range(ROUNDS)), strict=True))
            assert abs(new[1] - old[1]) < 1e-3 * old[2] and abs(new[2] / old[2] - 1) < 0.02
            rows.append(
                [
                    f"`{job}`",
                    *(common.figure(1e3 * x[0], 3) for x in (new, old)),
                    f"**{new[0] / old[0]:.2f}**",
                ]
            )
    print(common.hardware(), end="\n\n")
    common.print_table(["method", "ms a fit", "0.3.0", "ratio"], rows)


if __name__ == "__main__":
    main()
