"""Sweeps that the tests run in other processes: `python -m tests.sweeps.programs slow FOLDER`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from distributed import Client

import jaxcausal as jc
from tests.support import assert_trees_close, member

GRID = {"scale": [1.0, 2.0]}


def slow(key, scale):
    """A few milliseconds a cell."""
    start = jax.random.normal(key, dtype=jnp.float32)
    return {
        "x": scale * jax.lax.fori_loop(0, 100_000, lambda _, x: jnp.sin(x) + start, start),
        "start": start,
    }


def run_slow(out=None, executor=None, shard=None):
    return jc.sweep(slow, jax.random.key(0), 200, GRID, out, executor, chunk_size=4, shard=shard)


def run_with_closure(executor=None):
    """Data that float32 would round to steps of 64, and draws that depend on two more settings."""
    data = jnp.asarray(1e9 + np.random.default_rng(0).normal(size=1000))

    def spread(key):
        return data.std(), jax.random.normal(key, (3,)), jax.random.normal(jax.random.key(1))

    with jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
        return jc.sweep(spread, jax.random.key(0, impl="threefry2x32"), 20, executor=executor).values


METHODS = {
    "transfer": lambda: jc.CausalTransfer(),
    "imputation": lambda: jc.BayesianImputation(draws=100),
    "arima": lambda: jc.CausalArima((1, 0, 0)),
    "reg-arima": lambda: jc.RegArima((1, 0, 0), inference="mle"),
    "synth": lambda: jc.RobustSynth(),
    "classic-synth": lambda: jc.ClassicSynth(),
    "impact": lambda: jc.CausalImpact(draws=200),
    "spatial": lambda: jc.SpatialImpact(graph=[[1]], draws=60, warmup=20, chains=1, test_draws=10),
}


def overall_effect(key, name):
    common, noise = jax.random.normal(key, (30, 1)), jax.random.normal(jax.random.fold_in(key, 1), (30, 6))
    treatment = (np.arange(30) >= 24)[:, None] & (np.arange(6) == 0)
    return METHODS[name]().fit(jc.Panel(common + 0.2 * noise + treatment, treatment), key).effect.overall


def sharded(route, names):
    """Sharding and the route, together, against one plain fit after another."""
    assert jax.device_count() == 2
    key = jax.random.key(0)
    found = jc.sweep(overall_effect, key, 3, {"name": names}, chunk_size=3, route=route).values
    for point, name in enumerate(names):
        for replication in range(3):
            expected = overall_effect(jax.random.fold_in(jax.random.fold_in(key, point), replication), name)
            assert np.isfinite(expected.value), name
            assert_trees_close(member(found, (point, replication)), expected, rtol=1e-3, atol=1e-6)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1] == "slow":
        run_slow(sys.argv[2], *map(Client, sys.argv[3:]))
    elif sys.argv[1] == "shard":
        run_slow(sys.argv[2], shard=(int(sys.argv[3]), 2))
    elif sys.argv[1] == "closure":
        np.savez(sys.argv[2], *run_with_closure())
    else:
        sharded(sys.argv[1], sys.argv[2:])
