from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcausal_kernels import loops
from jaxcausal_kernels.compiler import small_calls
from tests.support import assert_trees_close

pytestmark = pytest.mark.per_release

DATA = np.random.default_rng(0).normal(size=(30, 4))
MATRIX = np.random.default_rng(1).normal(size=(4, 4)) / 3
needs_tag = pytest.mark.skipif(not small_calls.NEEDED, reason="this JAX compiles small loops whole unasked")


def loss(scan, weights):
    def step(carry, row):
        state, count = carry
        state = jnp.tanh(MATRIX @ state * weights + row)
        return (state, count + 1), state @ state

    (state, count), sizes = scan(step, (weights, 0), DATA)
    return sizes.sum() / count + state[0]


@pytest.mark.parametrize(
    "transform",
    [lambda f: f, jax.grad, jax.jacfwd, jax.hessian, lambda f: jax.jacrev(jax.grad(f))],
    ids=["value", "reverse", "forward", "hessian", "reverse-reverse"],
)
def test_same_numbers_as_the_plain_scan(transform):
    weights = jnp.linspace(0.5, 1.5, 4)
    whole, plain = (jax.jit(transform(partial(loss, scan)))(weights) for scan in (loops.scan, jax.lax.scan))
    assert_trees_close(whole, plain, rtol=1e-12)


@pytest.mark.parametrize("batch", [3, 3000])
def test_batches_of_any_size(batch):
    weights = np.random.default_rng(2).normal(size=(batch, 4))
    whole, plain = (
        jax.jit(jax.vmap(jax.grad(partial(loss, scan))))(weights) for scan in (loops.scan, jax.lax.scan)
    )
    assert_trees_close(whole, plain, rtol=1e-10)


def test_large_arrays_are_computed_in_full():
    def run(scan, start):
        return scan(lambda x, _: (jnp.exp(-x) + jnp.sin(x[::-1]), None), start, length=3)[0]

    start = np.random.default_rng(3).uniform(size=(700, 700))
    assert_trees_close(*(jax.jit(partial(run, scan))(start) for scan in (loops.scan, jax.lax.scan)))


@needs_tag
def test_only_code_that_the_emitter_accepts_is_tagged():
    def tagged(function, argument):
        return "xla_cpu_small_call" in jax.jit(function).lower(argument).as_text()

    assert tagged(partial(loss, loops.scan), jnp.ones(4))
    assert not tagged(loops.whole(jnp.linalg.cholesky), jnp.eye(4))
    assert not tagged(jax.vmap(loops.whole(jnp.sum)), jnp.ones((3000, 40)))
