from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcausal as jc
from jaxcausal.core import batching, chunks, workers
from jaxcausal_kernels.platforms import assumed_platform
from tests.support import assert_trees_close, count_compilations

pytestmark = pytest.mark.per_release


def scaled_sum(scale, row):
    return {"sum": scale * row.sum(), "positive": row > 0}


def factor_all(_, matrices):
    return jnp.linalg.qr(matrices)[1][:, 0, 0]


@pytest.mark.parametrize("route", ["loop", "vmap"])
def test_every_item_comes_back_in_order_also_under_jit(route):
    def run(rows):
        return batching.map_batch(scaled_sum, 2.0, rows, route=route)

    for count in (1, 19, 300):
        rows = np.random.default_rng(count).normal(size=(count, 3))
        for result in (run(rows), jax.jit(run)(rows)):
            np.testing.assert_allclose(result["sum"], 2 * rows.sum(axis=1))
            np.testing.assert_array_equal(result["positive"], rows > 0)


def test_a_new_batch_size_does_not_compile_the_function_again():
    with count_compilations() as first:
        batching.map_batch(scaled_sum, 2.0, np.ones((5, 4)), route="loop")
    with count_compilations() as second:
        batching.map_batch(scaled_sum, 3.0, np.ones((23, 4)), route="loop")
    assert [sum("run_chunk" in name for name in compiled) for compiled in (first, second)] == [1, 0]


def solve_tridiagonal(x):
    return jax.lax.linalg.tridiagonal_solve(x[..., 0], x[..., 1], x[..., 2], x)


@pytest.mark.parametrize(
    "call",
    [
        jnp.linalg.qr,
        jax.lax.linalg.schur,
        jax.lax.linalg.hessenberg,
        jax.lax.linalg.tridiagonal,
        solve_tridiagonal,
        lambda x: jax.lax.linalg.ormqr(x, x[..., 0], x),
    ],
)
def test_batched_lapack_leaves_threads_free_where_it_could_deadlock(call):
    def threads(*shape):
        return workers.thread_count(lambda: jax.jit(call).trace(np.ones(shape)))

    cores = workers.core_count()
    assert threads(4, 4) == cores
    assert threads(9, 4, 4) == (max(cores // 2, 1) if jax.__version_info__ <= (0, 11, 0) else cores)


def test_batched_lapack_in_every_item_comes_to_an_end():
    matrices = np.random.default_rng(0).normal(size=(32, 200, 20, 20))
    found = batching.map_batch(factor_all, None, matrices)
    np.testing.assert_allclose(np.abs(found), np.linalg.norm(matrices[..., 0], axis=-1))


def sorted_outer(_, row):
    """80 kB of temporaries for a row of 100."""
    return jnp.sort(jnp.outer(row, row).ravel())[17]


def test_chunks_fit_the_memory_of_the_device_also_under_jit(monkeypatch):
    rows = jax.ShapeDtypeStruct((1000, 100), float)
    monkeypatch.setattr(chunks, "most_lanes", lambda: 2**16)
    monkeypatch.setattr(chunks, "core_count", lambda: 1)
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [SimpleNamespace(platform="gpu")])

    def temporaries(budget):
        monkeypatch.setattr(chunks, "memory_budget", lambda: budget)
        with assumed_platform("gpu"):
            program = jax.jit(lambda rows: batching.map_batch(sorted_outer, None, rows)).lower(rows).compile()
        width = batching._Job(sorted_outer, None, jax.ShapeDtypeStruct((100,), float), 1000, "vmap").width
        return program.memory_analysis().temp_size_in_bytes, 80_000 * width

    assert all(1e6 < used < 6e6 for used in temporaries(5e6))
    assert all(used >= 8e7 for used in temporaries(1e9))


def test_running_out_of_memory_halves_the_chunk_and_goes_on():
    program, sizes = chunks.compile_chunk(scaled_sum, "vmap"), []

    def with_little_memory(shared, chunk, length):
        sizes.append(len(chunk))
        if len(chunk) > 4 or (chunk < 0).any():
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return program(shared, chunk, length)

    rows = np.arange(30.0).reshape(10, 3)
    mapper = chunks.Mapper(with_little_memory, 2.0, rows[0], 16)
    np.testing.assert_array_equal(mapper.fill(None, rows, 0, 10)[1], 2 * rows.sum(axis=1))
    assert sizes == [16, 8, 4, 4, 4]
    with pytest.raises(jax.errors.JaxRuntimeError, match="RESOURCE_EXHAUSTED"):
        mapper.fill(None, -rows, 0, 10)


def product_with_draws(matrix, key):
    return matrix @ jax.random.normal(key, (3, 3)), jax.random.key_data(jax.random.key(0))


def test_scoped_settings_reach_the_threads():
    keys, matrix = jax.random.split(jax.random.key(0), 20), np.eye(3, dtype=np.float32)
    with jax.enable_x64(False), jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
        expected = jax.vmap(product_with_draws, (None, 0))(matrix, keys)
        assert_trees_close(batching.map_batch(product_with_draws, matrix, keys), expected, rtol=1e-6)


def test_progress_is_shown_when_asked_for(capsys):
    batching.map_batch(scaled_sum, 2.0, np.ones((19, 3)))
    assert not capsys.readouterr().err
    batching.map_batch(scaled_sum, 2.0, np.ones((19, 3)), progress=True)
    assert "19/19" in capsys.readouterr().err


def test_fit_many_refuses_a_single_panel():
    with pytest.raises(ValueError, match="batch, time, unit"):
        jc.fit_many(jc.CausalTransfer(), jc.Panel(np.ones((3, 2)), np.ones((3, 2))), jax.random.key(0))


def test_fields_give_those_parts_of_the_whole_fits_and_compile_once():
    method, key = jc.RobustSynth(rank=2, ridge=0.1), jax.random.key(0)
    outcomes, treated = np.random.default_rng(0).normal(size=(3, 20, 8)), np.arange(160).reshape(20, 8) == 152
    panels = jc.stack(jc.Panel(outcome, treated) for outcome in outcomes)
    whole, part = (
        jc.fit_many(method, panels, key, fields=x) for x in (None, ["effect.overall", "params.df"])
    )
    assert_trees_close(*[(x.effect.overall, x.params["df"], x.ok) for x in (whole, part)], atol=1e-10)
    assert len(jax.tree.leaves(part)) == 8 and part.weights is None
    with count_compilations() as compiled:
        jc.fit_many(method, panels, key, fields=("params.df", "effect.overall"))
    assert compiled == []
    with pytest.raises(ValueError, match=r"'effect.over', which this fit lacks. It has .*effect.overall"):
        jc.fit_many(method, panels, key, fields="effect.over")
