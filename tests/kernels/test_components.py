import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

from jaxcausal import kernels
from jaxcausal.kernels import components
from tests.kernels import dense

pytestmark = pytest.mark.quick_compile


def noiseless_path(component, start, times):
    transition = dense.over_time(component.transition, times, 2)
    states = [np.asarray(start, float)]
    for t in range(times - 1):
        states.append(transition[t] @ states[-1])
    return sum(component.contributions(np.array(states)).values())


def test_a_sum_matches_statsmodels():
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=40).cumsum(), rng.normal(size=(40, 2))
    y[[5, 20]] = np.nan
    peer = UnobservedComponents(
        y,
        "lltrend",
        seasonal=4,
        freq_seasonal=[{"period": 9.5, "harmonics": 2}],
        exog=x,
        mle_regression=False,
    )
    peer.ssm.initialize_known(np.zeros(11), 4 * np.eye(11))
    expected = peer.smooth(np.square([0.9, 0.5, 0.1, 0.3, 0.2]))
    total = (
        components.local_linear_trend(0.5, 0.1)
        + components.dummy_seasons(4, 0.3)
        + components.trigonometric_seasons(9.5, 2, 0.2)
        + components.static_regression(x)
    )
    smoothed = kernels.kalman_smoother(total.state_space(0.9, initial_sd=2.0), y[:, None])
    parts = total.contributions(smoothed.mean)
    np.testing.assert_allclose(smoothed.log_likelihood, expected.llf_obs.sum())
    np.testing.assert_allclose(parts["trend"], expected.level.smoothed, atol=1e-8)
    np.testing.assert_allclose(parts["seasons"], expected.seasonal.smoothed, atol=1e-8)
    np.testing.assert_allclose(parts["cycle_9.5"], expected.freq_seasonal[0].smoothed, atol=1e-8)
    assert total.noisy == (True,) * 3 + (False,) * 2 + (True,) * 4 + (False,) * 2


def test_a_season_holds_for_its_duration_and_is_disturbed_only_when_it_ends():
    seasons = components.dummy_seasons(3, 0.5, duration=2, times=8)
    np.testing.assert_allclose(noiseless_path(seasons, [1, 2], 8), [1, 1, -3, -3, 2, 2, 1, 1])
    np.testing.assert_allclose(seasons.state_var, [[0, 0], [0.25, 0]] * 4)


def test_a_stationary_slope_returns_to_its_long_run_value():
    path = noiseless_path(components.stationary_slope_trend(persistence=0.5), [0, 9, 1], 5)
    np.testing.assert_allclose(np.diff(path), 1 + 8 * 0.5 ** np.arange(4))


def test_all_harmonics_of_an_even_period_span_the_dummy_seasons():
    waves = components.trigonometric_seasons(4, 2)
    paths = np.array([noiseless_path(waves, start, 8) for start in np.eye(waves.size)])
    assert waves.size == np.linalg.matrix_rank(paths) == 3
    np.testing.assert_allclose(paths[:, :4].sum(axis=1), 0, atol=1e-12)
    np.testing.assert_allclose(paths[:, :4], paths[:, 4:], atol=1e-12)


def test_float32_is_kept_and_a_model_is_diffuse_by_default():
    sd, x = jnp.float32(0.5), jnp.ones((6, 2), jnp.float32)
    model = (components.level(sd) + components.dynamic_regression(x, jnp.stack([sd, 2 * sd]))).state_space(
        1.0
    )
    assert {leaf.dtype for leaf in jax.tree.leaves(model)} == {jnp.dtype("float32")}
    assert all(model.diffuse)
    np.testing.assert_allclose(np.diag(model.state_cov), [0.25, 0.25, 1])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: components.level() + components.level(), "named 'level'"),
        (lambda: components.dummy_seasons(1), "at least 2"),
        (lambda: components.dummy_seasons(4, duration=2), "needs times"),
        (lambda: components.trigonometric_seasons(7, 4), "half the period"),
        (lambda: components.static_regression(np.ones(5)), "shape"),
        (
            lambda: (
                components.dummy_seasons(3, duration=2, times=4)
                + components.static_regression(np.ones((5, 1)))
            ),
            "different numbers of times",
        ),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
