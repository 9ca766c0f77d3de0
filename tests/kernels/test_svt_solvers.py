import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from jaxcausal_kernels.draws.student import two_sided_tail
from jaxcausal_kernels.linalg import nonnegative
from jaxcausal_kernels.linalg.simplex import simplex_least_squares
from jaxcausal_kernels.loops.selected import for_selected

nnls = jax.jit(nonnegative.nonnegative_least_squares)
simplex = jax.jit(simplex_least_squares)
lasso = jax.jit(nonnegative.lasso)
seeds = st.integers(0, 10_000)


def problem(seed):
    """More columns than rows, one of them repeated and one zero."""
    random = np.random.default_rng(seed)
    design = random.normal(size=(9, 14)) + random.normal(size=(9, 1))
    design[:, 1], design[:, 2] = design[:, 0], 0
    return design, random.normal(size=9)


@given(seeds)
def test_nonnegative_least_squares_matches_scipy(seed):
    design, target = problem(seed)
    weights, converged = nnls(design, target)
    assert converged and weights.min() >= 0
    assert np.linalg.norm(design @ weights - target) == pytest.approx(
        optimize.nnls(design, target)[1], abs=1e-9
    )


@given(seeds, st.sampled_from([1e-6, 1, 1e8]))
def test_simplex_weights_are_optimal_at_any_scale(seed, scale):
    design, target = problem(seed)
    allowed = np.arange(14) != 5
    weights = np.asarray(simplex(design * scale, target * scale, allowed).weights)
    assert weights.min() >= 0 and weights[5] == 0 and weights.sum() == pytest.approx(1)
    slopes = design.T @ (design @ weights - target)
    assert slopes[weights > 0].max() <= slopes[allowed].min() + 1e-9


@given(seeds, st.sampled_from([1e-3, 1, 1e3]), st.sampled_from([9, 40]))
def test_simplex_weights_with_a_ridge_are_optimal_with_few_rows_or_many(seed, ridge, rows):
    random, allowed = np.random.default_rng(seed), np.arange(14) != 5
    table = random.normal(size=(rows, 15)).cumsum(axis=0)
    design, target = table[:, 1:], table[:, 0]
    weights, converged = map(np.asarray, simplex(design, target, allowed, ridge))
    assert converged and weights.min() >= 0 and weights[5] == 0 and weights.sum() == pytest.approx(1)
    slopes = design.T @ (design @ weights - target) + ridge * weights
    assert slopes[weights > 0].max() <= slopes[allowed].min() + 1e-6


@given(seeds, st.floats(1e-3, 30))
def test_lasso_weights_are_optimal(seed, penalty):
    design, target = problem(seed)
    weights = np.asarray(lasso(design, target, penalty).weights)
    slopes = 2 * design.T @ (target - design @ weights)
    assert np.abs(slopes).max() <= penalty + 1e-8
    np.testing.assert_allclose(slopes[weights != 0], penalty * np.sign(weights[weights != 0]), atol=1e-8)


def test_the_solution_has_the_derivative_of_finite_differences():
    design, target = problem(0)
    design, direction = design[:, 3:], np.random.default_rng(1).normal(size=(9, 11))

    def along(step):
        moved = design + step * direction
        return simplex(moved, target, np.ones(11, bool)).weights + lasso(moved, target, 2 + step).weights

    slope = jax.jit(lambda step: jax.jvp(along, (step,), (1.0,)))
    np.testing.assert_allclose(slope(0.0)[1], (slope(1e-6)[0] - slope(-1e-6)[0]) / 2e-6, atol=1e-6)


def test_only_selected_indices_are_visited():
    def total(values, selected):
        return for_selected(lambda shared, i: (jnp.log(shared[i]), shared[i]), values, selected)

    values, selected = jnp.array([2.0, -1.0, 4.0]), jnp.array([True, False, True])
    (logarithm, rows), gradient = jax.jit(jax.value_and_grad(total, has_aux=True))(values, selected)
    np.testing.assert_allclose([logarithm, *rows, *gradient], [np.log(8), 2, 0, 4, 0.5, 0, 0.25])


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 1e-4)])
def test_student_tails_match_scipy(dtype, tolerance):
    statistic, df = np.append(0, np.logspace(-3, 5, 200))[:, None], np.array([0.5, 1, 2, 3.3, 20, 1600, 1e6])
    tails = jax.jit(two_sided_tail)(statistic.astype(dtype), df.astype(dtype))
    np.testing.assert_allclose(tails, 2 * stats.t.sf(statistic, df), rtol=tolerance, atol=1e-30)
