import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.scipy import stats

import jaxcausal as jc
from jaxcausal.inference import fit_mle, laplace_moments, maximize
from tests.support import assert_trees_close, stack

SAMPLE = np.random.default_rng(0).normal(3, 2, size=200)
pytestmark = pytest.mark.quick_compile


def local_level(params):
    return jc.kernels.StateSpace(
        transition=[[1.0]],
        design=[[1.0]],
        state_var=params["level"][None] ** 2,
        observation_var=params["noise"][None] ** 2,
        diffuse=True,
    )


@jax.jit
def fit_local_level(y):
    start = {"level": jnp.nanstd(y) / 2, "noise": jnp.nanstd(y) / 2}
    return fit_mle(local_level, start, y, constraints=dict.fromkeys(start, "nonnegative"))


@jax.jit
def fit_normal(sample):
    def log_likelihood(params):
        return stats.norm.logpdf(sample, params["mean"], params["sd"]).sum()

    start = {"mean": jnp.zeros((), sample.dtype), "sd": jnp.ones((), sample.dtype)}
    return maximize(log_likelihood, start, constraints={"sd": "positive"})


def test_nile_variances_are_durbin_and_koopmans():
    optimum = fit_local_level(sm.datasets.nile.load_pandas().data[["volume"]].to_numpy())
    assert optimum.ok
    variances = [optimum.params["noise"] ** 2, optimum.params["level"] ** 2]
    np.testing.assert_allclose(variances, [15099, 1469.1], rtol=1e-3)


def test_a_standard_deviation_can_reach_zero():
    y = np.tile([[1.0], [-1.0]], (50, 1))
    optimum = fit_local_level(y)
    assert optimum.ok
    assert optimum.params["level"] < 1e-4


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-4), (np.float32, 5e-3)])
def test_estimates_and_standard_errors_match_the_closed_form(dtype, rtol):
    optimum, sd = fit_normal(SAMPLE.astype(dtype)), SAMPLE.std()
    assert optimum.ok
    assert optimum.params["sd"].dtype == dtype
    assert_trees_close(optimum.params, {"mean": SAMPLE.mean(), "sd": sd}, rtol=rtol)
    assert_trees_close(optimum.standard_errors, {"mean": sd / 200**0.5, "sd": sd / 400**0.5}, rtol=rtol)


def test_vmap_equals_a_loop_and_a_bad_member_only_sets_its_status():
    samples = np.stack([SAMPLE, 5 * SAMPLE, SAMPLE * np.nan])
    batch = jax.vmap(fit_normal)(samples)
    assert batch.status.tolist() == [jc.Status.OK, jc.Status.OK, jc.Status.NUMERICAL_FAILURE]
    assert_trees_close(batch.params, stack([fit_normal(sample).params for sample in samples]), rtol=1e-6)


def test_gradient_through_the_optimum():
    gradient = jax.grad(lambda sample: fit_normal(sample).params["sd"])(SAMPLE)
    np.testing.assert_allclose(gradient, (SAMPLE - SAMPLE.mean()) / (200 * SAMPLE.std()), atol=1e-6)


def test_more_starts_find_the_higher_mode_and_bounds_hold():
    def two_modes(params):
        return jnp.logaddexp(-((params["x"] + 1) ** 2) * 8, 2 - (params["x"] - 1) ** 2 * 8)

    options = {"start": {"x": -0.8}, "scale": {"x": 0.3}}
    assert maximize(two_modes, **options).params["x"] == pytest.approx(-1, abs=1e-3)
    many = maximize(two_modes, **options, starts=12, key=jax.random.key(0))
    assert many.params["x"] == pytest.approx(1, abs=1e-3)
    bounded = maximize(lambda params: -((params["x"] - 3) ** 2), {"x": 0.0}, constraints={"x": (-1, 1)})
    assert bounded.ok
    assert 0.999 < bounded.params["x"] <= 1


def test_running_out_of_evaluations_is_a_status():
    optimum = maximize(lambda params: -jnp.cosh(params["x"] - 9), {"x": 0.0}, max_evaluations=3)
    assert optimum.status == jc.Status.NOT_CONVERGED


def test_laplace_adds_the_variance_of_the_estimate():
    mean, variance = laplace_moments(fit_normal(SAMPLE), lambda params: (params["mean"], jnp.array(4.0)))
    np.testing.assert_allclose([mean, variance], [SAMPLE.mean(), 4 + SAMPLE.var() / 200], rtol=1e-4)


def test_a_misspelt_name_is_refused():
    with pytest.raises(ValueError, match="constraints names \\['sigma'\\]"):
        maximize(lambda params: params["sd"], {"sd": 1.0}, constraints={"sigma": "positive"})
