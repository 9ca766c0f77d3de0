"""Long series and models made of components, against the dense joint Gaussian."""

import dataclasses
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.arima_process import arma_acovf
from statsmodels.tsa.statespace.structural import UnobservedComponents

from jaxcausal import kernels
from jaxcausal.kernels import components as c
from jaxcausal_kernels.statespace.decomposition import decompose
from jaxcausal_kernels.statespace.forward import forward
from jaxcausal_kernels.statespace.seasons import without_nested_starts
from jaxcausal_kernels.statespace.steps import prepare
from tests.kernels import dense
from tests.support import as_float32, assert_trees_close, stack

pytestmark = [pytest.mark.slow, pytest.mark.quick_compile]
TIMES = 151  # Several stretches, and the last is padded.
SDS = np.array([0.8, 0.3, 0.05, 0.2, 0.1])


def series(seed=0, times=TIMES):
    rng = np.random.default_rng(seed)
    y = 20 + rng.normal(size=(times, 1)).cumsum(axis=0) + rng.normal(size=(times, 1))
    return np.where(rng.uniform(size=y.shape) < 0.15, np.nan, y)


def seasonal(sds=SDS, law=70):
    """The law's coefficient stays diffuse until it begins."""
    parts = c.local_linear_trend(sds[1], sds[2]) + c.dummy_seasons(4, sds[3])
    parts += c.trigonometric_seasons(9.5, 1, sds[4]) + c.static_regression((np.arange(TIMES) >= law)[:, None])
    return parts.state_space(sds[0])


def stationary(x):
    parts = c.damped_trend(x[0], 0.1, damping=x[1]) + c.cycle(5 + 10 * x[2], x[1], 0.3)
    parts += c.arma(x[3:5], x[:1], 0.5) + c.dummy_seasons(3, 0.1, duration=2, times=TIMES)
    return parts.state_space(x[0])


def slope(function, point, move, step=1e-5):
    return (function(point + step * move) - function(point - step * move)) / (2 * step)


def test_diffuse_states_are_folded_in_once_the_data_determine_them():
    folded = jax.jit(lambda model: forward(prepare(model, jnp.asarray(series()))).is_folded)
    assert folded(seasonal(law=10)).tolist() == [False] + [True] * 6
    assert folded(seasonal(law=70)).tolist() == [False] * 3 + [True] * 4
    assert folded(seasonal(law=TIMES - 1)).tolist() == [False] * 6 + [True]
    # A coefficient that no time uses holds nothing up, and stays unknown.
    assert folded(seasonal(law=TIMES)).tolist() == [False] + [True] * 6
    assert kernels.kalman_smoother(seasonal(law=TIMES), series()).cov[-1, -1, -1] == np.inf


@pytest.mark.parametrize("model", [seasonal(), stationary(SDS)], ids=["seasonal", "stationary"])
def test_every_pass_matches_the_dense_gaussian(model):
    y, t = series(), np.arange(TIMES)
    log_likelihood, mean, cov = dense.posterior(model, y)
    expected = kernels.Smoothed(mean, cov[t, :, t], cov[t[1:], :, t[:-1]], log_likelihood)
    assert_trees_close(kernels.kalman_smoother(model, y), expected, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(kernels.log_likelihood(model, y), log_likelihood, rtol=1e-10)

    draws = kernels.simulation_smoother(model, y, jax.random.key(0), 2000)
    sd = np.sqrt(np.einsum("titi->ti", cov))
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 4.5 / 2000**0.5
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.08)

    known = np.where(t[:, None] < 145, y, np.nan)
    _, mean, cov = dense.posterior(model, known)
    filtered, design = kernels.kalman_filter(model, y), dense.over_time(model.design, TIMES, 2)[145:, 0]
    assert_trees_close((filtered.mean[144], filtered.cov[144]), (mean[144], cov[144, :, 144]), 1e-6, 1e-7)
    joint = np.einsum("si,sitj,tj->st", design, cov[145:, :, 145:], design) + model.observation_var * np.eye(
        6
    )
    ahead = kernels.forecast(model, y[:145], 6)
    np.testing.assert_allclose(ahead.mean[:, 0], (design * mean[145:]).sum(axis=1), rtol=1e-7)
    np.testing.assert_allclose(ahead.cumulative_cov.ravel(), np.diag(joint.cumsum(0).cumsum(1)), rtol=1e-6)


@given(seed=st.integers(0, 1000), law=st.integers(1, TIMES - 10))
def test_the_score_matches_differences_wherever_the_fold_comes(seed, law):
    rng, y = np.random.default_rng(seed), series(seed)
    point, move = np.append(SDS, 0), rng.normal(size=6)
    expected = slope(lambda x: dense.posterior(seasonal(x, law), y + x[5] * np.cos(y))[0], point, move)
    np.testing.assert_allclose(_score(point, y, law) @ move, expected, rtol=1e-5, atol=1e-4)


@jax.jit
@jax.grad
def _score(x, y, law):
    return kernels.log_likelihood(seasonal(x, law), y + x[5] * jnp.cos(jnp.nan_to_num(y)))


def test_second_derivatives_and_the_gradient_in_coefficients_match_differences():
    point, move, y = np.append(SDS, 0), np.linspace(1, -1, 6), series()
    second = jax.jit(lambda x: jax.jvp(lambda x: _score(x, y, 70), (x,), (move,))[1])(point)
    np.testing.assert_allclose(second, slope(lambda x: _score(x, y, 70), point, move), rtol=1e-5)
    gradient = jax.jit(jax.grad(lambda x: kernels.log_likelihood(stationary(x), y)))(SDS + 0.2)
    expected = slope(lambda x: dense.posterior(stationary(x), y)[0], SDS + 0.2, move[:5])
    np.testing.assert_allclose(gradient @ move[:5], expected, rtol=1e-5)


def test_lanes_that_fold_at_different_times_equal_a_loop():
    laws, point, y = np.array([3, 100, TIMES]), np.append(SDS, 0), series()
    batch = jax.jit(jax.vmap(_score, (None, None, 0)))(point, y, laws)
    assert_trees_close(batch, stack([_score(point, y, law) for law in laws]))


def test_harmonics_that_the_first_times_cannot_tell_apart_match_the_dense_gaussian():
    model, y = (c.level(0.3) + c.trigonometric_seasons(365.25, 3, 0.02)).state_space(1.0), series(times=300)
    np.testing.assert_allclose(kernels.log_likelihood(model, y), dense.posterior(model, y)[0], rtol=1e-9)


def test_nested_seasons_leave_their_split_open_and_nothing_else():
    parts = c.level(0.3) + c.dummy_seasons(3, 0.1, name="short") + c.dummy_seasons(6, 0.1, name="long")
    weights = jnp.stack([jnp.eye(8)[0], jnp.eye(8)[1], parts.loadings])[None]
    found = jax.jit(lambda y: decompose(parts.state_space(1.0), y, weights, [0]))(series()[:, 0])
    assert found.determined == 6
    assert (
        np.isinf(found.var).all(axis=0).tolist()
        == np.isinf(found.var).any(axis=0).tolist()
        == [False, True, False]
    )
    vague = dense.posterior(parts.state_space(1.0, initial_sd=1e4), series())[0]
    np.testing.assert_allclose(found.log_likelihood, vague + 6 * np.log(1e4), atol=1e-4)


def test_starting_nested_seasons_from_zero_shifts_the_likelihood_by_a_constant():
    def gap(sd):
        parts = c.dummy_seasons(3, sd, name="short") + c.dummy_seasons(6, 0.1, name="long")
        model, y = (parts + c.trigonometric_seasons(4, 1, sd)).state_space(1.0), series(times=30)
        assert without_nested_starts(model).diffuse == (False,) * 2 + (True,) * 7
        return kernels.log_likelihood(model, y) - dense.posterior(without_nested_starts(model), y)[0]

    np.testing.assert_allclose(gap(0.1), gap(2.0))


def test_float32_keeps_the_likelihood_at_a_large_mean():
    """Every sum at 10,000 is rounded, which leaves each series with a chance error of about 0.015."""
    model, many = seasonal(), [(series(seed) + 1e4).astype(np.float32) for seed in range(10)]
    single = np.array([kernels.log_likelihood(as_float32(model), y) for y in many])
    assert single.dtype == np.float32
    assert np.abs(single - [kernels.log_likelihood(model, y.astype(float)) for y in many]).mean() < 0.02


def test_a_long_likelihood_and_its_gradient_store_no_covariance():
    def likelihood(sds, y):
        model = (c.local_linear_trend(sds[1], sds[2]) + c.dummy_seasons(24, sds[3])).state_space(sds[0])
        return kernels.log_likelihood(model, y)

    lowered = jax.jit(jax.value_and_grad(likelihood)).lower(SDS, np.zeros((100_000, 1)))
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 100_000 * 25 * 25 * 8 / 2


def test_innovations_and_residuals_match_statsmodels():
    y = series()
    model = (c.local_linear_trend(*SDS[1:3]) + c.dummy_seasons(4, SDS[3])).state_space(SDS[0])
    peer = UnobservedComponents(y, "lltrend", seasonal=4, use_exact_diffuse=True).smooth(SDS[:4] ** 2)
    filtered, later = kernels.kalman_filter(model, y), slice(peer.nobs_diffuse, None)
    np.testing.assert_allclose(filtered.innovation[later, 0], peer.forecasts_error[0, later], atol=1e-8)
    np.testing.assert_allclose(filtered.innovation_var[later, 0], peer.forecasts_error_cov[0, 0, later])

    found = jax.jit(lambda y: decompose(model, y, jnp.eye(5)[None], [0]))(y[:, 0])
    is_defined = np.isfinite(filtered.innovation + filtered.innovation_var)[:, 0]
    assert is_defined.sum() == np.isfinite(y).sum() - 5
    expected = np.where(is_defined, (filtered.innovation / filtered.innovation_var**0.5)[:, 0], np.nan)
    np.testing.assert_allclose(found.residuals, expected, atol=1e-8)
    np.testing.assert_allclose(found.var, np.einsum("iit->ti", peer.smoothed_state_cov), rtol=1e-7)
    noise = peer.smoothed_measurement_disturbance[0], peer.smoothed_measurement_disturbance_cov[0, 0]
    seen = np.isfinite(y[:, 0])
    np.testing.assert_allclose(
        found.auxiliary[seen, 0], noise[0][seen] / (SDS[0] ** 2 - noise[1][seen]) ** 0.5
    )
    shock = peer.smoothed_state_disturbance[0, 10:140], peer.smoothed_state_disturbance_cov[0, 0, 10:140]
    np.testing.assert_allclose(found.auxiliary[11:141, 1], shock[0] / (SDS[1] ** 2 - shock[1]) ** 0.5)


def test_only_the_first_times_and_the_laws_own_have_no_innovation():
    y = np.nan_to_num(series(), nan=20.0)
    variance = kernels.kalman_filter(seasonal(), y).innovation_var[:, 0]
    assert np.flatnonzero(~np.isfinite(variance)).tolist() == [*range(7), 70]


@given(ar=st.floats(-0.95, 0.95), partial=st.floats(-0.9, 0.9), ma=st.floats(-2, 2))
def test_an_arma_starts_from_its_stationary_law(ar, partial, ma):
    coefficients = np.array([ar * (1 - partial), partial])
    model = _arma(coefficients, np.array([ma, 0.3]))
    covs = [
        model.design @ np.linalg.matrix_power(model.transition, k) @ model.initial_cov @ model.design.T
        for k in range(4)
    ]
    expected = arma_acovf(np.append(1, -coefficients), [1, ma, 0.3], 4, sigma2=0.25)
    np.testing.assert_allclose(np.ravel(covs), expected, atol=1e-9)
    assert not any(model.diffuse)


_arma = jax.jit(lambda ar, ma: c.arma(ar, ma, 0.5).state_space(0.0))


def test_a_fixed_component_has_no_shocks_and_starts_diffuse():
    y, t = series(times=30), np.arange(30)
    model = (c.local_linear_trend() + c.cycle(7.0, 0.9)).fixed().state_space(1.0)
    columns, seen = (
        np.column_stack([t**0, t, *(0.9**t * f(2 * np.pi * t / 7) for f in (np.cos, np.sin))]),
        np.isfinite(y[:, 0]),
    )
    np.testing.assert_allclose(
        kernels.kalman_smoother(model, y).mean[0], np.linalg.lstsq(columns[seen], y[seen, 0])[0]
    )


def test_a_model_whose_arrays_were_replaced_is_taken_as_it_now_is():
    model, y = (c.level(0.5) + c.dummy_seasons(4, 0.2)).state_space(1.0), series(times=20)
    edited = [
        pickle.loads(pickle.dumps(model)),
        eqx.tree_at(lambda x: x.transition, model, 0.9 * model.transition + 0.01),
        eqx.tree_at(lambda x: x.transition, model, model.transition.at[1, 2].set(-0.5)),
        eqx.tree_at(lambda x: x.state_cov, model, model.state_cov + 0.1),
        eqx.tree_at(lambda x: x.design, model, model.design + 0.1),
        dataclasses.replace(model, transition=0.5 * model.transition),
    ]
    for one in edited:
        np.testing.assert_allclose(kernels.log_likelihood(one, y), dense.posterior(one, y)[0])
    whole = jax.jit(jax.grad(kernels.log_likelihood))
    assert_trees_close(*(jax.tree.leaves(whole(x, y)) for x in (model, dataclasses.replace(model))))


@pytest.mark.parametrize(
    "fields",
    [
        {"state_cov": np.diag([1.0, -0.01])},
        {"state_cov": [[1.0, 1.1], [1.1, 1.0]]},
        {"initial_cov": [[1.0, 0.1], [0.1, 0.0]]},
        {"initial_cov": np.diag([np.inf, 1.0])},
        {"observation_cov": [[1.0, 1.1], [1.1, 1.0]]},
        {"observation_cov": None, "observation_var": [1.0, -0.01]},
    ],
)
def test_what_is_no_covariance_has_no_likelihood(fields):
    def model(**changed):
        sound = dict.fromkeys(["transition", "design", "observation_cov"], np.eye(2))
        return kernels.StateSpace(
            **sound | {"state_cov": np.ones((2, 2)), "initial_cov": np.zeros((2, 2))} | changed
        )

    assert np.isfinite(kernels.log_likelihood(model(), np.ones((5, 2))))
    assert kernels.log_likelihood(model(**fields), np.ones((5, 2))) == -np.inf


def test_an_infinite_initial_sd_is_diffuse_and_an_explosive_autoregression_impossible():
    trend, y = c.local_linear_trend(), series(times=20)
    assert trend.state_space(1.0, initial_sd=np.inf).diffuse == (True, True)
    partly = trend.state_space(1.0, initial_sd=jnp.array([jnp.inf, 2.0]))
    assert partly.diffuse == (True, False)
    np.testing.assert_array_equal(partly.initial_cov, np.diag([0, 4]))
    traced = jax.jit(lambda sd: kernels.log_likelihood(trend.state_space(1.0, initial_sd=sd), y))
    assert traced(np.inf) == -np.inf
    assert kernels.log_likelihood(c.autoregressive([0.7, 0.5]).state_space(1.0), y) == -np.inf


@pytest.mark.parametrize("noiseless", [False, True])
def test_many_series_on_few_states_match_the_dense_gaussian(noiseless):
    rng, t = np.random.default_rng(0), np.arange(8)
    y = np.where(rng.uniform(size=(8, 14)) < 0.2, np.nan, rng.normal(size=(8, 14)))
    y[2], y[3, 1:] = np.nan, np.nan

    def model(design):
        noise = np.linspace(0 if noiseless else 0.1, 2, 14)
        return kernels.StateSpace(
            transition=[[0.9, 0.1], [0, 1]],
            design=design,
            state_var=[1, 0.5],
            observation_var=noise,
            initial_cov=np.eye(2),
            diffuse=(False, True),
        )

    design, move = rng.normal(size=(2, 14, 2))
    log_likelihood, mean, cov = dense.posterior(model(design), y)
    expected = kernels.Smoothed(mean, cov[t, :, t], cov[t[1:], :, t[:-1]], log_likelihood)
    assert_trees_close(kernels.kalman_smoother(model(design), y), expected)
    gradient = jax.grad(lambda x: kernels.log_likelihood(model(x), y))(design)
    np.testing.assert_allclose(
        (gradient * move).sum(), slope(lambda x: dense.posterior(model(x), y)[0], design, move), rtol=1e-6
    )
