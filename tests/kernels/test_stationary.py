import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxcausal_kernels.draws.stationary import diagonal_stable, make_stable, stable_matrix, update_stable
from tests import support

build = jax.jit(stable_matrix)


@given(arrays(float, (4, 4), elements=st.floats(-4, 4)), st.booleans())
def test_any_parameters_give_a_stable_matrix(parameters, reflect):
    matrix = np.asarray(build(parameters, reflect))
    assert np.abs(np.linalg.eigvals(matrix)).max() < 1
    assert (np.linalg.det(matrix) < 0) == reflect


def test_a_scalar_has_the_closed_form():
    np.testing.assert_allclose(build(np.log([[3.0]]), True), -(0.75**0.5))


def test_the_diagonal_form_is_the_general_one():
    logs = np.array([0.5, -2.0, 1.0])
    for reflect in (False, True):
        expected = jax.jit(make_stable)(np.diag(logs), reflect, 2)
        support.assert_trees_close(jax.jit(diagonal_stable)(logs, reflect, 2), expected)


def test_the_chain_matches_prior_draws_weighted_by_the_likelihood():
    rng, count = np.random.default_rng(1), 100_000
    series = np.cumsum(rng.normal(size=(7, 2)), axis=0)
    squares, cross = series[:-1].T @ series[:-1], series[1:].T @ series[:-1]
    cov = np.array([[2.0, 0.8], [0.8, 1.5]])
    prior = np.asarray(
        jax.jit(jax.vmap(stable_matrix))(rng.normal(size=(count, 2, 2)), rng.random(count) < 0.5)
    )
    residuals = series[1:] - series[:-1] @ prior.swapaxes(1, 2)
    weights = np.exp(-np.einsum("nti,ij,ntj->n", residuals, np.linalg.inv(cov), residuals) / 2)

    sums = [jnp.pad(x, (0, 1)) for x in (squares, cross, np.linalg.inv(cov))]  # With an unused third series.

    def step(state, noise):
        state = update_stable(state, 2, lambda x: -jnp.square(x.parameters).sum() / 2, sums, *noise)
        return state, state.matrix

    noise = rng.normal(size=(20_000, 40)), rng.random((20_000, 40, 3))
    draws = np.asarray(
        jax.jit(lambda noise: jax.lax.scan(step, make_stable(jnp.eye(3), jnp.array(False), 2), noise)[1])(
            noise
        )
    )
    assert not draws[:, 2].any() and not draws[:, :, 2].any()
    draws = draws[:, :2, :2]
    assert np.abs(np.linalg.eigvals(draws)).max() < 1
    for statistic in (lambda x: x, np.square, lambda x: np.linalg.det(x) < 0):
        expected = np.average(statistic(prior), axis=0, weights=weights)
        np.testing.assert_allclose(statistic(draws).mean(axis=0), expected, atol=0.02)
