import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxcausal_kernels.draws.order_statistics import largest, mean_and_squares, smaller_tail, tail_values
from jaxcausal_kernels.platforms import assumed_platform

pytestmark = pytest.mark.quick_compile


def assert_matches_a_sort(draws, depth):
    ordered = np.sort(draws, axis=0)
    with np.errstate(all="ignore"):
        guides = draws.mean(axis=0), draws.std(axis=0)
    np.testing.assert_array_equal(tail_values(draws, depth, *guides), [ordered[depth - 1], ordered[-depth]])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_awkward_shapes_of_distribution(dtype):
    normal = np.random.default_rng(0).normal(size=200)
    columns = [
        normal,
        np.exp(9 * normal),
        normal.round(),
        0 * normal,
        normal * (normal > 1),
        1e6 + normal / 10,
    ]
    columns.append(np.where(np.abs(normal) > 1.5, normal * np.inf, normal))
    for depth in (1, 2, 5, 60, 100, 200):
        assert_matches_a_sort(np.column_stack(columns).astype(dtype), depth)


@given(arrays(float, (17, 2), elements=st.floats(allow_nan=False, allow_subnormal=False)), st.integers(1, 17))
def test_any_numbers(draws, depth):
    assert_matches_a_sort(draws, depth)
    np.testing.assert_array_equal(smaller_tail(draws), np.minimum((draws <= 0).sum(0), (draws >= 0).sum(0)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("top", [-2.5, 0.0, 3.0, np.inf, -np.inf])
def test_the_largest_value_passes_over_nan_of_either_sign(dtype, top):
    assert largest(np.array([np.nan, -np.inf, top, min(top, -7), -np.nan], dtype)) == top


def test_the_route_for_accelerators():
    with assumed_platform("gpu"):
        assert_matches_a_sort(np.random.default_rng(0).normal(size=(17, 2)), 3)


def test_a_missing_value_ends_the_search_and_spares_other_columns():
    draws = np.random.default_rng(0).normal(size=(17, 2))
    draws[3, 0] = np.nan
    assert tail_values(draws, 2, draws.mean(axis=0), np.ones(2))[0][1] == np.sort(draws[:, 1])[1]


def test_the_gradient_reaches_the_chosen_draw_and_moments_keep_their_shape():
    draws = np.array([3.0, 1.0, 2.0, 5.0, 4.0])
    np.testing.assert_array_equal(
        jax.grad(lambda x: tail_values(x, 2, x.mean(), x.std())[0])(draws), [0, 0, 1, 0, 0]
    )
    np.testing.assert_allclose(mean_and_squares(draws.reshape(5, 1, 1)), [[[3]], [[10]]])
