import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxcausal import kernels
from tests.kernels import dense
from tests.support import as_float32, assert_accelerator_ready, assert_trees_close

KEY = jax.random.key(0)
pytestmark = pytest.mark.quick_compile


def as_nonlinear(model):
    return kernels.NonlinearStateSpace(
        lambda state, t: model.transition @ state + model.state_offset,
        lambda state, t: model.design @ state + model.observation_offset,
        model.state_cov,
        model.observation_var,
        model.initial_mean,
        model.initial_cov,
    )


@jax.jit
def unscented(model, y):
    return kernels.unscented_filter(as_nonlinear(model), y), kernels.unscented_smoother(
        as_nonlinear(model), y
    )


@pytest.mark.parametrize("singular", [False, True])
def test_unscented_equals_kalman_on_a_linear_model(singular):
    model, y = dense.random_problem(0, singular=singular)
    expected = kernels.kalman_filter(model, y), kernels.kalman_smoother(model, y)
    assert_trees_close(unscented(model, y), expected, atol=1e-8)


def test_unscented_moments_are_exact_for_a_square():
    model = kernels.NonlinearStateSpace(
        lambda x, t: x**2, lambda x, t: x, np.eye(1), np.ones(1), np.array([2.0]), np.array([[0.25]])
    )
    filtered = kernels.unscented_filter(model, np.full((2, 1), np.nan))
    np.testing.assert_allclose(filtered.predicted_mean[1], 2**2 + 0.25)
    np.testing.assert_allclose(filtered.predicted_cov[1], 4 * 2**2 * 0.25 + 2 * 0.25**2 + 1)


@pytest.mark.study
def test_particles_agree_with_kalman_within_monte_carlo_error():
    model, missing = dense.random_problem(0, times=8)
    y = np.where(np.isnan(missing), np.nan, kernels.simulate(model, KEY, 8)[1])

    def run(key):
        filtered = kernels.particle_filter(as_nonlinear(model), y, key, 3000)
        paths = kernels.particle_smoother(as_nonlinear(model), y, key, 3000, 50)
        return jnp.exp(filtered.log_likelihood), filtered.mean, paths.mean(axis=0), (paths**2).mean(axis=0)

    log_likelihood, mean, cov = dense.posterior(model, y)
    squares = mean**2 + np.einsum("tata->ta", cov)
    exact = np.exp(log_likelihood), kernels.kalman_filter(model, y).mean, mean, squares
    for runs, expected in zip(jax.jit(jax.vmap(run))(jax.random.split(KEY, 30)), exact, strict=True):
        assert np.abs((runs.mean(axis=0) - expected) / (runs.std(axis=0) / 30**0.5)).max() < 4.5


def test_particle_paths_keep_their_dependence_over_time():
    model = kernels.NonlinearStateSpace(
        lambda x, t: 0.5 * x, lambda x, t: x, 0.75 * np.eye(2), np.ones(2), np.zeros(2), np.eye(2)
    )
    paths = kernels.particle_smoother(model, np.full((3, 2), np.nan), KEY, 2000, 1000)
    np.testing.assert_allclose(np.corrcoef(paths[..., 0].T)[0], [1, 0.5, 0.25], atol=0.1)


def test_particles_take_any_observation_density():
    model = kernels.NonlinearStateSpace(
        lambda x, t: x, lambda x, t: x, np.eye(1), np.ones(1), np.zeros(1), np.eye(1)
    )
    found = kernels.particle_filter(
        model, np.array([[3.0]]), KEY, 50_000, log_density=lambda y, x, t: jax.scipy.stats.t.logpdf(y - x, 3)
    )
    grid = np.linspace(-8, 8, 2001)
    density = stats.norm.pdf(grid) * stats.t.pdf(3 - grid, 3)
    assert found.mean[0, 0] == pytest.approx(grid @ density / density.sum(), abs=0.03)


def test_lower_for_accelerators_in_float32():
    model, y = as_float32(dense.random_problem(0, times=3))

    def both(y):
        return kernels.unscented_smoother(as_nonlinear(model), y).mean, kernels.particle_smoother(
            as_nonlinear(model), y, KEY
        )

    assert [x.dtype for x in jax.eval_shape(both, y)] == [jnp.float32] * 2
    assert_accelerator_ready(both, y)
