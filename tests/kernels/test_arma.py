import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from jaxcausal import kernels
from jaxcausal_kernels.compiler import small_calls
from jaxcausal_kernels.structured import arma, arma_score

pytestmark = pytest.mark.quick_compile

TIMES = 30
PROCESS = arma.Process(jnp.array([0.5, -0.2, 0.0, 0.3]), jnp.array([1.0, 0.4, 0.0, -0.5]))
DATA = np.random.default_rng(0).normal(size=(TIMES, 1))


def transition(process):
    matrix = np.eye(len(process.ar), k=1)
    matrix[:, 0] = process.ar
    return matrix


def state_cov(process):
    return linalg.solve_discrete_lyapunov(transition(process), np.outer(process.ma, process.ma))


def dense_cov(process, times=TIMES):
    matrix, cov = transition(process), state_cov(process)
    return linalg.toeplitz([(np.linalg.matrix_power(matrix, k) @ cov)[0, 0] for k in range(times)])


@jax.jit
def both_routes(process):
    column = arma.stationary_column(process)
    cov = arma.stationary_cov(process, column)
    return (
        cov,
        arma.stationary_gains(process.ar, column, TIMES),
        arma.gains(process, cov, jnp.ones(TIMES, bool)),
    )


partials = st.lists(st.floats(-0.9, 0.9), min_size=4, max_size=4)


@given(partials, partials)
def test_any_partials_give_a_stationary_process_on_which_both_routes_agree(ar, ma):
    process = arma.Process(-arma.from_reflections(jnp.array(ar))[1:], jnp.array([1.0, *ma[:3]]))
    assert np.abs(np.linalg.eigvals(transition(process))).max() < 1
    cov, fast, general = both_routes(process)
    np.testing.assert_allclose(cov, state_cov(process), rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(fast.variance, np.diag(np.linalg.cholesky(dense_cov(process))) ** 2, rtol=1e-5)
    np.testing.assert_allclose(fast.cov, general.cov, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "ar", [PROCESS.ar, jnp.array([1.0, 0.0, 1.0, -1.0])], ids=["stationary", "integrated"]
)
def test_filter_with_gaps_matches_the_general_engine(ar):
    process, cov, mean = PROCESS._replace(ar=ar), state_cov(PROCESS), np.array([1.0, -2.0, 0.5, 0.0])
    observed = ~np.isin(np.arange(TIMES), [0, 7, 8, 28, 29])
    model = kernels.StateSpace(
        transition=transition(process),
        design=np.eye(1, 4),
        state_cov=np.outer(process.ma, process.ma),
        observation_var=np.zeros(1),
        initial_mean=mean,
        initial_cov=cov,
    )
    expected = kernels.kalman_filter(model, np.where(observed[:, None], DATA, np.nan))
    gains = arma.gains(process, jnp.asarray(cov), jnp.asarray(observed))
    predicted = arma.predict(ar, gains, observed, DATA, mean[:, None])
    np.testing.assert_allclose(gains.variance, expected.predicted_cov[:, 0, 0], rtol=1e-9)
    np.testing.assert_allclose(predicted, expected.predicted_mean[:, :1], atol=1e-9)


def test_joint_forecast_errors_match_the_dense_gaussian():
    past, joint, cov = 20, dense_cov(PROCESS), jnp.asarray(state_cov(PROCESS))
    expected = np.linalg.inv(np.linalg.inv(joint)[past:, past:])
    future = jnp.arange(TIMES) >= past

    weights = np.where(future, DATA[:, 0], 0)
    loadings, gains = np.random.default_rng(1).normal(size=(TIMES, 2)), arma.gains(PROCESS, cov, ~future)
    running = arma.running_variance(PROCESS.ar, gains, weights[:, None], loadings[:, None])
    sums, loaded = (
        np.tril(np.tile(weights[past:], (TIMES - past, 1))),
        np.square(loadings.cumsum(axis=0)).sum(1),
    )
    np.testing.assert_allclose(
        running[past:, 0], np.diag(sums @ expected @ sums.T) + loaded[past:], rtol=1e-9
    )

    root = arma.forecast_errors(PROCESS.ar, both_routes(PROCESS)[1], future, jnp.eye(TIMES))
    np.testing.assert_allclose((root @ root.T)[past:, past:], expected, atol=1e-9)


@jax.jit
def deviance_and_gradient(process, columns, count):
    column, pull_back = jax.vjp(arma.stationary_column, process)
    deviance, (by_ar, by_column) = arma_score.deviance_and_gradient(process.ar, column, columns, count)
    (gradient,) = pull_back(by_column)
    return deviance, gradient._replace(ar=gradient.ar + by_ar)


@pytest.mark.parametrize(
    ("ma", "count"),
    [([1, 0.4, 0, 0.1], 300), ([1, -0.999, 0, 0], 250), ([1, 0, 0, 0], 250), ([1, 0.4, 0, 0.1], 9)],
    ids=["settles", "never settles", "settles at once", "short"],
)
def test_deviance_and_its_gradient_match_the_dense_gaussian(ma, count):
    rng = np.random.default_rng(2)
    process, columns = PROCESS._replace(ma=np.array(ma, float)), rng.normal(size=(300, 4)) * [1, 0, 1, 1]
    move = arma.Process(rng.normal(size=4), rng.normal(size=4) * [0, 1, 1, 1])

    def dense(step):
        root = np.linalg.cholesky(dense_cov(jax.tree.map(lambda x, dx: x + step * dx, process, move), count))
        white = linalg.solve_triangular(root, columns[:count], lower=True)
        squares = np.linalg.lstsq(white[:, [0, 2]], white[:, 3])[1][0]
        return count * np.log(squares / count) + 2 * np.log(np.diag(root)).sum()

    deviance, gradient = deviance_and_gradient(process, columns, count)
    assert deviance == pytest.approx(dense(0), rel=1e-9)
    slope = np.vdot(np.array(gradient), np.array(move))
    assert slope == pytest.approx((dense(1e-7) - dense(-1e-7)) / 2e-7, rel=1e-5)


def test_polynomial_products():
    left, right = np.array([1.0, -0.5, 0.2]), np.array([1.0, 0.3])
    np.testing.assert_allclose(arma.multiply(left, right, 2), np.convolve(left, [1.0, 0.0, 0.3]))
    np.testing.assert_allclose(arma.convolution_matrix(left) @ left, np.convolve(left, left)[:3])


@pytest.mark.skipif(not small_calls.NEEDED, reason="newer JAX compiles small loops whole unasked")
def test_recursions_compile_whole():
    assert both_routes.lower(PROCESS).as_text().count("xla_cpu_small_call") >= 2
    long = deviance_and_gradient.lower(PROCESS, np.zeros((10_000, 4)), 9000)
    assert long.as_text().count("xla_cpu_small_call") >= 2
