import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

from jaxcausal import kernels
from tests.kernels import dense
from tests.support import as_float32, assert_accelerator_ready, assert_trees_close, count_compilations, stack

HARDEST = {"varying": True, "full": True, "diffuse": True}
KEY = jax.random.key(0)
pytestmark = pytest.mark.quick_compile


def assert_smoother_is_dense(model, y, **options):
    log_likelihood, mean, cov = dense.posterior(model, y)
    t = np.arange(len(y))
    expected = kernels.Smoothed(mean, cov[t, :, t], cov[t[1:], :, t[:-1]], log_likelihood)
    assert_trees_close(kernels.kalman_smoother(model, y, **options), expected, atol=1e-9)


def local_level(level_var, noise_var, **start):
    return kernels.StateSpace(
        transition=[[1.0]], design=[[1.0]], state_var=[level_var], observation_var=[noise_var], **start
    )


@pytest.mark.parametrize("kind", [{}, HARDEST], ids=["plain", "varying-full-diffuse"])
@given(seed=st.integers(0, 1000), singular=st.booleans(), missing=st.sampled_from([0, 0.3]))
def test_smoother_matches_the_dense_gaussian(kind, seed, singular, missing):
    model, y = dense.random_problem(seed, singular=singular, missing=missing, **kind)
    _, _, cov = dense.posterior(model, y)
    if np.abs(cov).max() < 1e3:  # Beyond that the oracle's own inverse is too coarse.
        assert_smoother_is_dense(model, y)


def test_parallel_smoother_matches_the_dense_gaussian():
    for seed in range(3):
        assert_smoother_is_dense(*dense.random_problem(seed, **HARDEST), parallel=True)


def test_filter_and_forecast_match_the_dense_gaussian():
    model, y = dense.random_problem(1, **HARDEST)
    known = y.copy()
    known[8:] = np.nan
    _, mean, cov = dense.posterior(model, known)
    filtered, ahead = kernels.kalman_filter(model, y), kernels.forecast(model, y[:8], 4)
    assert_trees_close((filtered.mean[7], filtered.cov[7]), (mean[7], cov[7, :, 7]))
    assert_trees_close((filtered.predicted_mean[8], filtered.predicted_cov[8]), (mean[8], cov[8, :, 8]))
    assert np.isinf(np.diag(filtered.predicted_cov[0])).tolist() == [True, False, True]
    t, design = np.arange(8, 12), model.design[8:]
    expected = kernels.Forecast(
        (design @ mean[8:, :, None])[..., 0] + model.observation_offset[8:],
        design @ cov[t, :, t] @ design.mT + model.observation_cov[8:],
        mean[8:],
        cov[t, :, t],
        np.einsum("hs,sai,sitj,tbj,ht->hab", np.tri(4), design, cov[8:, :, 8:], design, np.tri(4))
        + model.observation_cov[8:].cumsum(axis=0),
    )
    assert_trees_close(ahead, expected)


@pytest.mark.parametrize("noise", [0.5, 0.0])
def test_exact_diffuse_start_matches_statsmodels(noise):
    rng = np.random.default_rng(0)
    y = rng.normal(size=40).cumsum() + 50
    y[[1, 2, 17]] = np.nan
    peer = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=4, use_exact_diffuse=True)
    expected = peer.smooth([noise, 0.3, 0.01, 0.1])
    model = kernels.StateSpace(
        transition=peer["transition"],
        design=peer["design"],
        state_cov=peer["selection"] @ peer["state_cov"] @ peer["selection"].T,
        observation_var=[noise],
        diffuse=True,
    )
    smoothed = kernels.kalman_smoother(model, y[:, None])
    np.testing.assert_allclose(smoothed.log_likelihood, expected.llf_obs.sum(), rtol=1e-8)
    np.testing.assert_allclose(smoothed.mean, expected.smoothed_state.T, rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(smoothed.cov, expected.smoothed_state_cov.T, rtol=1e-8, atol=1e-9)


def test_nile_matches_r_dlm(data_dir, reference):
    expected = reference["nile_dlm"]
    flow = pd.read_csv(data_dir / "nile.csv")[["flow"]].to_numpy(float)
    model = local_level(
        expected["level_var"], expected["obs_var"], initial_cov=[[1e7 + expected["level_var"]]]
    )
    for name, result in (("filtered", kernels.kalman_filter), ("smoothed", kernels.kalman_smoother)):
        moments = result(model, flow)
        np.testing.assert_allclose(moments.mean[:, 0], expected[f"{name}_mean"], rtol=1e-8)
        np.testing.assert_allclose(moments.cov[:, 0, 0], expected[f"{name}_var"], rtol=1e-8)
        np.testing.assert_allclose(moments.log_likelihood, expected["loglik"], rtol=1e-8)


def test_a_state_the_data_never_reach_has_infinite_variance():
    def model(**start):
        design = [[1.0, 2.0, 0.0], [0.0, 0.0, 1.0]]
        return kernels.StateSpace(
            transition=np.eye(3), design=design, state_var=np.ones(3), observation_var=np.ones(2), **start
        )

    y = np.random.default_rng(0).normal(size=(10, 2))
    smoothed = kernels.kalman_smoother(model(diffuse=True), y)
    assert np.isinf(np.diag(smoothed.cov[4])).tolist() == [True, True, False]
    vague = dense.posterior(model(initial_cov=1e7 * np.eye(3)), y)[0]
    np.testing.assert_allclose(smoothed.log_likelihood, vague + np.log(1e7), atol=1e-5)


def test_noiseless_data_count_once_and_a_contradiction_is_impossible():
    model = local_level(0.0, 0.0, initial_cov=[[3.0]])
    once = -(np.log(2 * np.pi * 3) + 0.7**2 / 3) / 2
    np.testing.assert_allclose(kernels.log_likelihood(model, np.full((3, 1), 0.7)), once)
    assert kernels.log_likelihood(model, np.array([[0.7], [0.7], [0.8]])) == -np.inf


def test_gradients_with_missing_values_match_differences():
    model, y = dense.random_problem(2, **HARDEST, singular=True)
    gradient = jax.jit(jax.grad(kernels.log_likelihood, (0, 1)))(model, y)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    rng = np.random.default_rng(0)
    # Proportional moves keep the singular covariances positive semi-definite.
    move = jax.tree.map(lambda leaf: np.nan_to_num(leaf) * rng.normal(), (model, y))
    up, down = (
        dense.posterior(*jax.tree.map(lambda x, dx, h=h: np.asarray(x + h * dx), (model, y), move))[0]
        for h in (1e-6, -1e-6)
    )
    slope = sum(np.sum(g * dx) for g, dx in zip(*map(jax.tree.leaves, (gradient, move)), strict=True))
    np.testing.assert_allclose(slope, (up - down) / 2e-6, rtol=1e-5)


def test_vmap_equals_a_loop_and_new_values_compile_nothing():
    problems = [dense.random_problem(seed) for seed in range(3)]
    kernels.kalman_smoother(*problems[0])
    with count_compilations() as compiled:
        looped = [kernels.kalman_smoother(*problem) for problem in problems]
    assert compiled == []
    assert_trees_close(jax.vmap(kernels.kalman_smoother)(*stack(problems)), stack(looped))


@pytest.mark.parametrize(
    ("start", "parallel"),
    [({"diffuse": True}, False), ({"initial_cov": [[1e12]]}, False), ({"diffuse": True}, True)],
    ids=["diffuse", "vague", "parallel"],
)
def test_float32_on_a_long_series_with_a_large_mean(start, parallel):
    rng = np.random.default_rng(0)
    times = 500 if parallel else 50_000
    y = (1e6 + 0.01 * rng.normal(size=times).cumsum() + rng.normal(size=times)).astype(np.float32)[:, None]
    y[rng.uniform(size=times) < 0.1] = np.nan
    model = local_level(1e-4, 1.0, **start)
    single = kernels.kalman_smoother(as_float32(model), y, parallel=parallel)
    double = kernels.kalman_smoother(model, y.astype(float))
    assert single.mean.dtype == single.log_likelihood.dtype == jnp.float32
    np.testing.assert_allclose(single.log_likelihood, double.log_likelihood, rtol=1e-5)
    np.testing.assert_allclose(single.mean, double.mean, rtol=0, atol=0.07)  # One unit in the last place.
    np.testing.assert_allclose(single.cov, double.cov, rtol=1e-3)


def assert_draws_follow(draws, mean, cov):
    flat, cov = np.reshape(draws, (len(draws), -1)), cov.reshape(mean.size, mean.size)
    sd = np.sqrt(np.diag(cov).clip(0)) + 1e-6
    assert np.abs((flat.mean(axis=0) - mean.ravel()) / sd).max() < 4.5 / len(flat) ** 0.5
    assert np.abs((np.cov(flat.T) - cov) / np.outer(sd, sd)).max() < 6 / len(flat) ** 0.5


def test_simulation_smoother_draws_the_joint_posterior():
    model, y = dense.random_problem(3, **HARDEST, singular=True)
    assert_draws_follow(kernels.simulation_smoother(model, y, KEY, 20_000), *dense.posterior(model, y)[1:])


def test_simulate_draws_the_prior():
    model, y = dense.random_problem(4)
    states, observations = jax.vmap(lambda key: kernels.simulate(model, key, 12))(
        jax.random.split(KEY, 20_000)
    )
    assert_draws_follow(states, *dense.posterior(model, y * np.nan)[1:])
    noise = (observations - states @ model.design.T)[:, 5]
    assert_draws_follow(noise, np.asarray(model.observation_offset), np.diag(model.observation_var))


def test_lowers_for_accelerators():
    def everything(model, y, key):
        return kernels.kalman_smoother(model, y, parallel=True), kernels.simulation_smoother(model, y, key)

    model, y = as_float32(dense.random_problem(0, diffuse=True, times=4))
    assert_accelerator_ready(lambda *inputs: jax.tree.leaves(everything(model, *inputs)), y, KEY)


def test_shape_errors_name_the_argument():
    model, y = dense.random_problem(0, varying=True)
    with pytest.raises(ValueError, match="observations must have shape"):
        kernels.log_likelihood(model, y[:, 0])
    with pytest.raises(ValueError, match="transition covers 12 times, but 15"):
        kernels.forecast(model, y, 3)
    with pytest.raises(ValueError, match="state_var must have shape"):
        kernels.StateSpace(
            transition=[[1]], design=[[1]], state_var=[1, 2], observation_var=[1], diffuse=True
        )
    with pytest.raises(ValueError, match="initial_cov"):
        local_level(1.0, 1.0)
