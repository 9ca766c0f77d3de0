import jax
import numpy as np
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxcausal_kernels import noise


def test_the_bits_are_those_of_jax():
    seed = noise.seeds(jax.random.key(3), 2)[1]
    counters = np.concatenate([np.full(50, 7), np.arange(50)]).astype(np.uint32)
    expected = np.asarray(threefry_2x32(seed, counters))[:99] >> 9
    np.testing.assert_array_equal(noise.uniforms(seed, 7, 99), (expected + 0.5) / 2**23)


def test_streams_and_seeds_give_independent_normals():
    first, second = noise.seeds(jax.random.PRNGKey(0), 2)
    rows = np.array(
        [noise.to_normal(noise.uniforms(*case, 20_000)) for case in [(first, 0), (first, 1), (second, 0)]]
    )
    assert stats.kstest(rows.ravel(), "norm").pvalue > 0.01
    np.testing.assert_allclose(np.corrcoef(rows), np.eye(3), atol=0.025)
