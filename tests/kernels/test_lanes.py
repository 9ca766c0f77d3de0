"""A batch in lanes, and each platform's forms of a loop, against JAX's own loops and `vmap`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.svt import decompose
from jaxcausal_kernels.loops.indexing import for_range
from jaxcausal_kernels.platforms import assumed_platform
from jaxcausal_kernels.structured.affine import affine_scan
from jaxcausal_kernels.structured.chaining import one_step_errors
from tests.support import as_float32, assert_trees_close

pytestmark = [pytest.mark.per_release, pytest.mark.quick_compile]
RNG = np.random.default_rng(0)
PLATFORMS = ["cpu", "gpu", "tpu"]


def assorted(matrix, vector, place):
    """An operation of each kind that has a rule, and some that have none."""

    def step(state, row):
        state = jnp.tanh(matrix.T @ state + jnp.pad(row[::-1][:2], (1, 0)) * vector.max())
        return lax.dynamic_update_index_in_dim(state, state[place] / 2, 1, 0), jnp.outer(state, row).reshape(
            -1
        )

    state, rows = lax.scan(step, jnp.ones(3), jnp.concatenate([matrix, matrix * vector]), reverse=True)
    grown = lax.while_loop(lambda x: x.sum() < 20, lambda x: 1.5 * x + 1, jnp.abs(vector))
    chosen = lax.cond(vector[0] > 0, lambda: jnp.sort(state), lambda: jnp.cumsum(grown))
    solved = jnp.linalg.solve(matrix @ matrix.T + jnp.eye(3), chosen)
    return (
        jnp.einsum("tab,tcb->cta", rows.reshape(6, 3, 3), rows.reshape(6, 3, 3)[:, :2]),
        solved,
        matrix.sum(0),
    )


@settings(max_examples=6)
@given(
    axes=st.tuples(*[st.sampled_from([None, 0, -1])] * 3).filter(lambda axes: axes != (None,) * 3),
    platform=st.sampled_from(PLATFORMS),
)
def test_lanes_equal_vmap_whatever_is_shared(axes, platform):
    rng = np.random.default_rng(1)
    batches = rng.normal(size=(5, 3, 3)), rng.normal(size=(5, 3)), rng.integers(3, size=5)
    arguments = [
        x[0] if axis is None else np.moveaxis(x, 0, axis) for x, axis in zip(batches, axes, strict=True)
    ]
    expected = jax.jit(jax.vmap(assorted, axes))(*arguments)
    with assumed_platform(platform):
        assert_trees_close(jax.jit(jax.vmap(loops.whole(assorted), axes))(*arguments), expected)


def test_a_loop_that_an_inner_vmap_made_uneven_runs_in_lanes():
    def doubled(rows):
        return jax.vmap(partial(lax.while_loop, lambda x: x.sum() < 20, lambda x: 2 * x))(rows)

    rows = RNG.uniform(0.1, 3, size=(4, 5, 3))
    assert_trees_close(jax.jit(jax.vmap(loops.whole(doubled)))(rows), jax.vmap(doubled)(rows))


def recursion(scan, matrix, data):
    def step(cov, row):
        cross = cov @ row
        return matrix @ (cov - jnp.outer(cross, cross) / (1 + row @ cross)) @ matrix.T + jnp.eye(
            3, dtype=row.dtype
        ), cross

    cov, crosses = scan(step, jnp.eye(3, dtype=data.dtype), data, reverse=True)
    return jnp.sum(crosses * data) + cov[0, 1]


@pytest.mark.parametrize("platform", PLATFORMS)
@pytest.mark.study
def test_nested_batches_and_gradients_on_either_side(platform):
    matrices, data = as_float32((RNG.normal(size=(4, 3, 3)) / 3, RNG.normal(size=(300, 19, 3))))

    def run(scan):
        def over_both(function):
            return jax.vmap(jax.vmap(function, (0, None)), (None, 0))

        value = partial(recursion, scan)
        return over_both(jax.grad(value))(matrices, data), jax.grad(
            lambda x: over_both(value)(x, data).mean()
        )(matrices)

    expected = jax.jit(partial(run, lax.scan))()
    with assumed_platform(platform):
        assert_trees_close(jax.jit(partial(run, loops.scan))(), expected, rtol=1e-3, atol=1e-3)


def test_a_batchs_step_is_elementwise_with_the_batch_last_and_one_kernel_on_a_tpu():
    batch = jax.jit(jax.vmap(partial(recursion, loops.scan)))
    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((70, 3, 3), (70, 19, 3)))
    gpu, tpu = (
        jax.export.export(batch, platforms=[platform])(*arguments).mlir_module()
        for arguments in [tuple(shapes)]
        for platform in ("cuda", "tpu")
    )
    assert "3x3x70xf32" in gpu and "dot_general" not in gpu
    assert tpu.count("@tpu_custom_call") == 1 and "stablehlo.while" not in tpu


@pytest.mark.parametrize(
    ("kind", "checked", "kernels"),
    [("Auto", None, 0), ("Explicit", None, 0), ("Auto", True, 0), ("Auto", False, 1)],
)
def test_a_tpu_mesh_gets_a_kernel_only_in_an_unchecked_shard_map(kind, checked, kernels):
    mesh, split = AbstractMesh((4,), ("items",), (getattr(AxisType, kind),)), PartitionSpec("items")
    batch = jax.vmap(partial(recursion, loops.scan))
    if checked is not None:
        batch = jax.shard_map(batch, mesh=mesh, in_specs=split, out_specs=split, check_vma=checked)
    shapes = [
        jax.ShapeDtypeStruct(shape, np.float32, sharding=NamedSharding(mesh, split))
        for shape in ((64, 3, 3), (64, 19, 3))
    ]
    text = jax.export.export(jax.jit(loops.program(batch)), platforms=["tpu"])(*shapes).mlir_module()
    assert text.count("@tpu_custom_call") == kernels


def test_stragglers_go_on_in_fewer_lanes_and_leave_the_others_alone():
    def settle(value, passes):
        def one_pass(state):
            return state[0] + 1, lax.scan(lambda x, _: (jnp.cos(x + value), None), state[1], length=40)[0]

        return lax.while_loop(lambda state: state[0] < passes, one_pass, (0, value))

    values, passes = RNG.normal(size=64), np.where(np.arange(64) % 13 == 5, 9 + np.arange(64), 2)
    values[18] = np.nan
    batch = jax.jit(jax.vmap(loops.whole(settle)))
    assert "tensor<8xf64>" in batch.lower(values, passes).as_text()
    assert_trees_close(batch(values, passes), lax.map(lambda x: settle(*x), (values, passes)))


@pytest.mark.parametrize("both_sides", [False, True])
def test_stretches_of_time_equal_one_pass(both_sides):
    matrices, offsets = RNG.normal(size=(71, 3, 3)) / 2, RNG.normal(size=(71, 3, 3))

    def step(x, inputs):
        return (inputs[0] @ x @ inputs[0].T if both_sides else inputs[0] @ x) + inputs[1], x

    with assumed_platform("gpu"):
        found = affine_scan(step, offsets[0], (matrices, offsets), lambda now: now[0], both_sides=both_sides)
    assert_trees_close(found, lax.scan(step, offsets[0], (matrices, offsets))[1])


@pytest.mark.parametrize("platform", PLATFORMS)
def test_maps_and_ranges_of_any_length(platform):
    def run(stop):
        total = for_range(2, stop, lambda i, total: total + i, jnp.uint32(0), 9)
        return total, loops.map_in_lanes(lambda x: x * stop, jnp.arange(7), most=3)

    with assumed_platform(platform):
        totals, products = jax.vmap(run)(jnp.arange(10))
    np.testing.assert_array_equal(totals, [sum(range(2, stop)) for stop in range(10)])
    np.testing.assert_array_equal(products, np.outer(np.arange(10), np.arange(7)))


@pytest.mark.parametrize(("shape", "rank"), [((60, 35), 35), ((35, 60), 4), ((9, 1), 1), ((4, 2), 0)])
def test_jacobi_rotations_equal_lapack(shape, rank):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(size, min(shape))))[0][:, :rank] for size in shape)
    matrix = (1e20 * left * np.geomspace(1, 1e-4, rank) @ right.T).astype(np.float32)
    with assumed_platform("tpu"):
        values, scores, loadings = jax.jit(decompose, static_argnums=1)(matrix / 1e10, min(shape))
    np.testing.assert_allclose(values, np.linalg.svd(matrix.astype(float) / 1e10)[1], atol=1e4)
    np.testing.assert_allclose(scores @ loadings.T, matrix / 1e10, atol=1e4)
    assert np.count_nonzero(values) == rank


def test_waves_of_rotations_equal_row_by_row():
    design, used, scored = RNG.normal(size=(30, 6)), RNG.uniform(size=30) > 0.2, np.arange(30) > 12
    run = partial(
        one_step_errors, design[:, :5], design[:, 5], np.array([0, 0.5]), used=used, scored=scored, columns=4
    )
    with assumed_platform("gpu"):
        found = run()
    assert_trees_close(found, run())
