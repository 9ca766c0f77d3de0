"""Replications of Model 1, each simulated, fitted with the default intervals and scored."""

import os

import jax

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


if __name__ == "__main__":
    common.main(replications, cores)
