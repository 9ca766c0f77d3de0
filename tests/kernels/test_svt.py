import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcausal_kernels.linalg.completion import complete
from jaxcausal_kernels.linalg.eigen import iterate_subspace
from jaxcausal_kernels.linalg.svt import decompose_to_rank, ridge_inverse, threshold_singular_values

truncate = jax.jit(threshold_singular_values)


def with_values(values, shape, seed=0):
    random = np.random.default_rng(seed)
    left, right = (np.linalg.qr(random.normal(size=(size, len(values))))[0] for size in shape)
    return left * values @ right.T


def by_numpy(matrix, rank):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left[:, :rank] * values[:rank] @ right[:rank]


@pytest.mark.parametrize("shape", [(12, 5), (5, 12)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 2e-5)])
def test_a_batch_with_a_rank_each_matches_numpy(shape, dtype, tolerance):
    matrices = np.random.default_rng(1).normal(size=(6, *shape)).astype(dtype)
    result = truncate(matrices, rank=np.arange(6))
    assert result.dtype == dtype
    np.testing.assert_allclose(result, [by_numpy(m, k) for k, m in enumerate(matrices)], atol=tolerance)


@pytest.mark.parametrize("rows", [10_000, 10_001])
def test_a_matrix_of_several_blocks_matches_numpy(rows):
    matrix = np.random.default_rng(0).normal(size=(rows, 20))
    np.testing.assert_allclose(truncate(matrix, rank=3), by_numpy(matrix, 3), atol=1e-9)


@given(st.integers(0, 1000), st.floats(0.1, 6))
def test_a_threshold_keeps_the_values_above_it(seed, threshold):
    matrix = np.random.default_rng(seed).normal(size=(12, 5))
    rank = np.sum(np.linalg.svd(matrix, compute_uv=False) >= threshold)
    np.testing.assert_allclose(truncate(matrix, threshold=threshold), by_numpy(matrix, rank), atol=1e-9)


@pytest.mark.parametrize("shape", [(12, 5), (5, 12)])
def test_gradients_are_right_at_repeated_and_zero_singular_values(shape):
    probe, direction = np.random.default_rng(2).normal(size=(2, *shape))
    gradient = jax.jit(jax.grad(lambda matrix: jnp.sum(threshold_singular_values(matrix, rank=2) * probe)))
    for values in ([5, 4, 3, 2, 1], [3, 3, 1, 1, 1], [3, 3, 0, 0, 0]):
        matrix = with_values(values, shape)
        change = by_numpy(matrix + 1e-6 * direction, 2) - by_numpy(matrix - 1e-6 * direction, 2)
        assert np.sum(gradient(matrix) * direction) == pytest.approx(np.sum(change * probe) / 2e-6, rel=1e-6)
    for values in ([2, 2, 2, 2, 2], [1, 0, 0, 0, 0], [0, 0, 0, 0, 0]):  # No derivative exists here.
        assert np.abs(gradient(with_values(values, shape))).max() < 100


SPECTRA = {  # With whether iteration alone finds the first three of the 40.
    "a clear gap": ([9, 5, 4, *np.linspace(1, 0.5, 37)], True),
    "no gap": (np.linspace(2, 1.5, 40), False),
    "repeated": ([5, 5, 5, *np.ones(37)], True),
    "graded": ([1e4, 30, 1, *np.full(37, 0.01)], True),
    "too few": ([3, 2, *np.zeros(38)], True),
    "tiny": (1e-100 * np.array([9, 5, 4, *np.ones(37)]), True),
    "zero": (np.zeros(40), False),
}


@jax.jit
def to_rank(matrix, rank):
    values, scores, loadings = decompose_to_rank(matrix, jnp.arange(8) < rank)
    return values, scores @ loadings.T


@pytest.mark.parametrize("shape", [(60, 40), (40, 60)])
def test_a_given_rank_matches_numpy_whether_or_not_iteration_succeeds(shape):
    matrices = np.array([with_values(values, shape) for values, _ in SPECTRA.values()])
    for matrix, *batched in zip(matrices, *jax.vmap(to_rank, (0, None))(matrices, 3), strict=True):
        expected = np.linalg.svd(matrix, compute_uv=False)
        for values, denoised in (to_rank(matrix, 3), batched):
            np.testing.assert_allclose(values, expected, atol=1e-9 * expected[0])
            np.testing.assert_allclose(denoised, by_numpy(matrix, 3), atol=1e-11 * expected[0])


@pytest.mark.parametrize("name", SPECTRA)
def test_iteration_succeeds_where_the_wanted_values_stand_clear(name):
    values, succeeds = SPECTRA[name]
    matrix = with_values(values, (60, 40))
    assert jax.jit(iterate_subspace)(matrix.T @ matrix, np.arange(8) < 3)[2] == succeeds


@given(st.integers(0, 1000), st.integers(1, 8), st.floats(0.3, 0.99))
def test_a_given_rank_matches_numpy_at_any_decay(seed, rank, decay):
    matrix = with_values(decay ** np.arange(40), (60, 40), seed)
    np.testing.assert_allclose(to_rank(matrix, rank)[1], by_numpy(matrix, rank), atol=1e-10)


def test_a_given_rank_has_the_gradient_of_finite_differences():
    probe, direction = np.random.default_rng(2).normal(size=(2, 60, 40))
    matrix = with_values(SPECTRA["a clear gap"][0], (60, 40))
    gradient = jax.jit(jax.grad(lambda matrix: jnp.sum(to_rank(matrix, 3)[1] * probe)))(matrix)
    change = by_numpy(matrix + 1e-6 * direction, 3) - by_numpy(matrix - 1e-6 * direction, 3)
    assert np.sum(gradient * direction) == pytest.approx(np.sum(change * probe) / 2e-6, rel=1e-6)


def test_rank_and_threshold_exclude_each_other():
    with pytest.raises(ValueError, match="exactly one"):
        threshold_singular_values(np.eye(2), rank=1, threshold=1.0)


def test_without_a_penalty_the_inverse_gives_the_minimum_norm():
    design = with_values([3, 1, 0, 0, 0], (12, 5))
    inverse = jax.jit(ridge_inverse)(design, 0.0)
    np.testing.assert_allclose(inverse @ design.T, np.linalg.pinv(design, rtol=1e-10), atol=1e-10)


def test_completion_recovers_a_low_rank_matrix_and_keeps_what_was_seen():
    random = np.random.default_rng(3)
    truth = with_values([60, 30], (40, 30)) + random.normal(size=30)
    matrix, seen = truth + 0.1 * random.normal(size=truth.shape), random.random(truth.shape) > 0.3
    seen[7], seen[:, 4] = False, False
    filled = np.asarray(jax.jit(complete)(np.where(seen, matrix, np.nan), seen))
    np.testing.assert_array_equal(filled[seen], matrix[seen])
    assert not filled[7].any() and not filled[:, 4].any()
    holes = ~seen & seen.any(axis=0) & seen.any(axis=1, keepdims=True)
    assert np.sqrt(np.mean((filled - truth)[holes] ** 2)) < 0.1
