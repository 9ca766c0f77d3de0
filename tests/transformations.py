"""What must hold of any function of one array, however a caller transforms it.

The meshes have every device. `JAX_NUM_CPU_DEVICES=2` makes two of a CPU.
"""

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jaxcausal as jc

SPLIT = PartitionSpec("items")
NOT_STANDARD = ("whole_loop", "unvmap", "pallas", "tpu_custom_call", "xla_cpu_small_call", "inlineable")


def _spread(items):
    """Each device gets two items."""
    mesh = jax.make_mesh((jax.device_count(),), ("items",))
    batch = np.resize(items, (2 * mesh.size, *items.shape[1:]))
    return mesh, jax.device_put(batch, NamedSharding(mesh, SPLIT))


def on_an_explicit_mesh(function, items):
    mesh, batch = _spread(items)
    found = jax.jit(jax.vmap(function))(batch)
    assert found.sharding.is_equivalent_to(NamedSharding(mesh, SPLIT), found.ndim)
    with jax.set_mesh(mesh):
        assert jax.typeof(jax.jit(jax.vmap(function)).trace(batch).out_info).sharding.spec[0] == "items"
    return np.asarray(found)[-2:]


def in_shard_map(function, items, **options):
    mesh, batch = _spread(items)
    mapped = jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=SPLIT, out_specs=SPLIT, **options)
    return np.asarray(jax.jit(mapped)(batch))[-2:]


def exported(function, items):
    """One program for three platforms, run on this one."""
    program = jax.export.export(jax.jit(function), platforms=["cpu", "cuda", "tpu"])(items[0])
    call = jax.jit(program.call)
    return np.stack([call(item) for item in items])


def in_plain_jax(function, items):
    with jc.plain():
        traced = jax.jit(jax.vmap(function)).trace(items)
        lowered = traced.lower()
    text = str(traced.jaxpr) + lowered.as_text()
    assert [name for name in NOT_STANDARD if name in text] == []
    return np.asarray(lowered.compile()(items))


# Each maps a function and a stack of two arguments to the two results.
WAYS = [in_plain_jax, on_an_explicit_mesh, in_shard_map, exported]
# The first derivative's mode, and the second's.
MODES = [
    pytest.param((jax.jacrev, jax.jacfwd), id="mixed"),
    pytest.param((jax.jacfwd, jax.jacfwd), id="forward_twice"),
    pytest.param((jax.jacrev, jax.jacrev), id="reverse_twice"),
]


def assert_two_derivatives_match(function, modes):
    """At zero, for a function of a number."""

    def first(step):
        slope = modes[0](function)(step)
        return slope, slope

    both = jax.jit(modes[1](first, has_aux=True))
    second, slope = both(0.0)
    # A short step drowns in a solver's tolerance, and a long one may cross a kink.
    steps = 1e-6, 1e-4, 1e-3, 2e-2
    slopes = [(function(x) - function(-x)) / (2 * x) for x in steps]
    seconds = [(both(x)[1] - both(-x)[1]) / (2 * x) for x in steps]
    assert any(np.allclose(slope, x, rtol=0.005, atol=1e-6) for x in slopes), (slope, slopes)
    assert any(np.allclose(second, x, rtol=0.01, atol=1e-5) for x in seconds), (second, seconds)
