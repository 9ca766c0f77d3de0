"""Replications of Model 1, each simulated, fitted with the default intervals and scored."""

import contextlib
import json
import os
import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxcausal as jc
from bench import common


def replicate(key):
    data_key, fit_key = jax.random.split(key)
    simulation = jc.simulate.causal_transfer(data_key)
    method = jc.CausalTransfer(["x_pre", "z"], ["x_pre", "g"])
    return jc.score(method.fit(simulation.panel, fit_key), simulation.effect)


def run(count, usable):
    """Seconds with compilation, failures and pointwise coverage."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:usable])
    seconds, result = common.timed(lambda: jc.sweep(replicate, jax.random.key(0), count))
    return seconds, int(result.failed.sum()), float(result.summary()["point_coverage"][0])


def _table(runs):
    rows = []
    for count, usable in runs:
        figures, peak = common.in_fresh_process("bench.sweep", "run", count, usable)
        rows.append([count, usable, *figures, peak])
    common.print_table(["replications", "cores", "seconds", "failed", "coverage", "peak GB"], rows)


def replications():
    _table([(1000, 2), (10_000, 2)])


def cores():
    _table([(3000, 1), (3000, 2)])


def run_cheap(count, megabytes, on_cluster):
    """Seconds and chunks. The scheduler shares this process with the client."""
    data = np.random.default_rng(0).normal(size=max(megabytes * 125_000, 1))
    with contextlib.ExitStack() as stack:
        client, folder = None, stack.enter_context(tempfile.TemporaryDirectory())
        if on_cluster:
            from distributed import Client

            client = stack.enter_context(Client(n_workers=2, threads_per_worker=1, dashboard_address=None))
        seconds, _ = common.timed(
            lambda: jc.sweep(
                partial(jax.random.choice, a=data),
                jax.random.key(0),
                count,
                None,
                folder,
                client,
                route="vmap",
            )
        )
        manifest = json.loads((Path(folder) / "sweep.json").read_text())
    return seconds, manifest["chunks"]


def scale():
    rows = []
    for case in (100_000, 0, False), (1_000_000, 0, False), (10_000, 50, True), (100_000, 50, True):
        figures, peak = common.in_fresh_process("bench.sweep", "run_cheap", *case)
        rows.append([*case, *figures, peak])
    common.print_table(["replications", "closure, MB", "on Dask", "seconds", "chunks", "peak GB"], rows)


if __name__ == "__main__":
    common.main(replications, cores, scale)
