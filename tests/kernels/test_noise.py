import jax
import numpy as np
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxcausal_kernels.draws import noise


def test_the_bits_are_those_of_jax():
    seed = noise.seeds(jax.random.key(3), 2)[1]
    counters = np.concatenate([np.full(99, 7), np.arange(99)]).astype(np.uint32)
    expected = np.asarray(threefry_2x32(seed, counters))[:99] >> 9
    np.testing.assert_array_equal(noise.uniforms(seed, 7, 99), (expected + 0.5) / 2**23)


def test_rows_streams_and_seeds_give_independent_normals():
    first, second = noise.seeds(jax.random.PRNGKey(0), 2)
    rows = np.vstack([noise.normals(*case, 3, 100_001) for case in [(first, 0), (first, 1), (second, 0)]])
    assert stats.kstest(rows.ravel(), "norm").pvalue > 0.01
    np.testing.assert_allclose(np.mean(np.abs(rows) > 3), 2 * stats.norm.sf(3), rtol=0.06)
    for power in (1, 2):  # A pair shares its radius, which only the squares would show.
        np.testing.assert_allclose(np.corrcoef(rows**power), np.eye(9), atol=0.012)
