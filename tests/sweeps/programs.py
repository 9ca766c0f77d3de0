"""Sweeps that the tests run in other processes: `python -m tests.sweeps.programs slow FOLDER`."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcausal as jc

GRID = {"scale": [1.0, 2.0]}


def slow(key, scale):
    """A few milliseconds a cell."""
    start = jax.random.normal(key, dtype=jnp.float32)
    return {
        "x": scale * jax.lax.fori_loop(0, 100_000, lambda _, x: jnp.sin(x) + start, start),
        "start": start,
    }


def run_slow(out=None, executor=None):
    return jc.sweep(slow, jax.random.key(0), 200, GRID, out, executor, chunk_size=4)


def fits(key, noise):
    simulation = jc.simulate.causal_transfer(key, times=12, units=8, noise=noise)
    return jc.score(
        jc.CausalTransfer(["x_pre"], inference="mle").fit(simulation.panel, key), simulation.effect
    )


def run_fits():
    return jc.sweep(fits, jax.random.key(0), 7, {"noise": [0.1, 0.2]}, chunk_size=5)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1] == "slow":
        run_slow(sys.argv[2])
    else:
        np.savez(sys.argv[2], devices=jax.device_count(), **run_fits().values)
