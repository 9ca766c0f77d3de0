import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.scipy import stats

import jaxcausal as jc
from jaxcausal.inference import fit_mle, laplace_moments, maximize
from tests.support import assert_trees_close, count_compilations, stack

SAMPLE = np.random.default_rng(0).normal(3, 2, size=200)
NILE = sm.datasets.nile.load_pandas().data[["volume"]].to_numpy()
pytestmark = [pytest.mark.slow, pytest.mark.quick_compile]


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
    optimum = fit_local_level(NILE)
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


@pytest.mark.parametrize(
    ("constraint", "dtype"), [("positive", float), ("nonnegative", float), ("positive", np.float32)]
)
def test_no_start_of_any_size_gives_a_wrong_answer(constraint, dtype):
    @jax.jit
    def fit(sds):
        start = {"level": sds[0], "noise": sds[1]}
        return fit_mle(local_level, start, NILE.astype(dtype), constraints=dict.fromkeys(start, constraint))

    starts = np.vstack([[100, 0.1], 10 ** np.random.default_rng(0).uniform(-2, 6, (200, 2))])
    fits = stack([fit(start) for start in starts.astype(dtype)])
    assert fits.ok.all()
    np.testing.assert_allclose(fits.log_likelihood, -633.4646, atol=2e-3, rtol=0)
    np.testing.assert_allclose(fits.standard_errors["level"], 16.70, rtol=0.03)


def test_a_tiny_or_zero_start_caps_neither_the_search_nor_the_error():
    def factor_model(params):
        noise = jnp.ones(2)
        return jc.kernels.StateSpace(
            transition=[[0.5]],
            design=params["loadings"],
            state_var=[1.0],
            observation_var=noise,
            initial_cov=[[4 / 3]],
        )

    y = jc.kernels.simulate(factor_model({"loadings": [[1.0], [2.0]]}), jax.random.key(0), 100)[1]
    fit = jax.jit(lambda start: fit_mle(factor_model, {"loadings": start}, y))
    best = fit(np.array([[1.0], [2.0]]))
    for start in ([[1.0], [1e-5]], [[0.0], [0.0]], [[1e4], [1e-9]]):
        found = fit(np.array(start))
        assert found.ok
        assert_trees_close(
            (found.log_likelihood, found.standard_errors), (best.log_likelihood, best.standard_errors), 1e-3
        )

    optimum = maximize(lambda params: -((params["b"] - 5) ** 2) / 2, {"b": 1e-3})
    assert optimum.standard_errors["b"] == pytest.approx(1)
    assert laplace_moments(optimum, lambda params: (params["b"], jnp.zeros(())))[1] == pytest.approx(1)


def test_what_the_data_leave_open_has_an_infinite_error_and_no_maximum_is_a_status():
    optimum = maximize(
        lambda p: -((p["a"] + p["b"] - 3) ** 2) - (p["c"] - 1) ** 2 / 2, dict.fromkeys("abc", 0.5)
    )
    assert optimum.ok
    assert_trees_close(optimum.standard_errors, {"a": np.inf, "b": np.inf, "c": 1.0}, 1e-6)
    assert not maximize(lambda params: params["x"], {"x": 1.0}).ok


def test_a_variance_can_end_at_its_bound_while_the_others_go_on():
    def log_likelihood(params):
        return -3 * params["var"] - (params["x"] - 2 - params["var"]) ** 2

    optimum = maximize(log_likelihood, {"var": 1.0, "x": 50.0}, constraints={"var": "nonnegative"})
    assert optimum.ok
    assert_trees_close(optimum.params, {"var": 0.0, "x": 2.0}, atol=3e-3)


def test_an_equal_call_compiles_nothing_and_a_changed_function_is_noticed():
    settings = {"target": 3.0}

    def fit(sample):
        return maximize(lambda p: -((p["x"] - settings["target"] * sample.mean()) ** 2), {"x": 0.0}).params[
            "x"
        ]

    samples = jnp.ones(4), 2 * jnp.ones(4)
    fit(samples[0])
    with count_compilations() as compiled:
        found = fit(samples[1])
    assert compiled == [] and found == pytest.approx(6)
    settings["target"] = 4.0
    assert fit(samples[1]) == pytest.approx(8)
