import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcausal as jc
from jaxcausal import batching
from tests.support import count_compilations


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
    batching.map_batch(scaled_sum, 2.0, np.ones((5, 4)), route="loop")
    with count_compilations() as compiled:
        batching.map_batch(scaled_sum, 3.0, np.ones((23, 4)), route="loop")
    assert not any("map_chunk" in name for name in compiled)


def test_batched_lapack_leaves_threads_free():
    matrices = np.random.default_rng(0).normal(size=(32, 200, 20, 20))
    assert batching.thread_count(factor_all, None, matrices) == max(batching.core_count() // 2, 1)
    assert batching.thread_count(scaled_sum, 1.0, matrices) == batching.core_count()
    found = batching.map_batch(factor_all, None, matrices)
    np.testing.assert_allclose(np.abs(found), np.linalg.norm(matrices[..., 0], axis=-1))


def test_fit_many_refuses_a_single_panel():
    with pytest.raises(ValueError, match="batch, time, unit"):
        jc.fit_many(jc.CausalTransfer(), jc.Panel(np.ones((3, 2)), np.ones((3, 2))), jax.random.key(0))
