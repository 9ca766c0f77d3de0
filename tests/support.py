"""Checks that the tests of every method share."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np


def stack(trees):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def member(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)


def as_float32(tree):
    return jax.tree.map(lambda x: x.astype(jnp.float32) if jnp.issubdtype(x.dtype, jnp.floating) else x, tree)


def assert_trees_close(actual, expected, rtol=1e-8, atol=1e-10):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for (path, got), want in zip(jax.tree.leaves_with_path(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(got, want, rtol=rtol, atol=atol, err_msg=jax.tree_util.keystr(path))


@contextlib.contextmanager
def count_compilations():
    """Yield a list that gains an entry for each program compiled inside the block."""
    compiled = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            compiled.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_verdicts_agree(estimate, level=0.95):
    """The interval excludes zero exactly where the p-value is below the level's complement."""
    lower, upper, p_value = (np.atleast_1d(x) for x in (estimate.lower, estimate.upper, estimate.p_value))
    known = ~np.isnan(p_value)
    assert np.all(lower[known] <= upper[known])
    np.testing.assert_array_equal(((lower > 0) | (upper < 0))[known], (p_value < 1 - level)[known])


def assert_accelerator_ready(function, *arguments):
    """The function lowers for GPUs and TPUs with no host callback and no low-precision product."""
    traced = jax.jit(function)
    text = "".join(
        jax.export.export(traced, platforms=[x])(*arguments).mlir_module() for x in ("cuda", "tpu")
    )
    assert "callback" not in text
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert [line for line in products if "HIGHEST" not in line] == []
