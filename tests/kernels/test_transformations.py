"""The engine under a caller's transformations."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpyro.distributions import HalfNormal

import jaxcausal as jc
from jaxcausal import inference, kernels
from tests.transformations import MODES, WAYS, assert_two_derivatives_match, in_shard_map, on_an_explicit_mesh

pytestmark = [pytest.mark.study, pytest.mark.quick_compile]
KEY = jax.random.key(0)
SERIES = np.random.default_rng(0).normal(size=(2, 24, 1)).cumsum(axis=1)
SERIES += np.random.default_rng(1).normal(size=SERIES.shape)


def build(params):
    trend = kernels.components.local_linear_trend(params["sd"], 0.1)
    return trend.state_space(params.get("noise", 1.0))


def model(y):
    """Its parameters move with the data, so that they are sharded and differentiated too."""
    return build({"sd": 1 + jnp.tanh(y[0, 0]) / 2})


def nonlinear(transition=lambda x, t: jnp.sin(x), start=1.0):
    return kernels.NonlinearStateSpace(transition, lambda x, t: x, [[0.5]], [0.5], [start], [[0.5]])


def optimum(y):
    start = {"sd": 1.0, "noise": 1.0}
    found = inference.fit_mle(build, start, y, constraints=dict.fromkeys(start, "positive"), tolerance=1e-12)
    return jnp.stack([found.params["sd"], found.standard_errors["sd"], found.log_likelihood])


def long_seasonal(y):
    """Long enough for the diffuse states to be folded in."""
    parts = kernels.components.level(1 + jnp.tanh(y[0, 0]) / 2) + kernels.components.dummy_seasons(3, 0.5)
    return kernels.log_likelihood(parts.state_space(1.0), jnp.tile(y, (6, 1)))[None]


def structural(y):
    fit = inference.fit_structural(kernels.components.level(), y[:, 0])
    return jnp.stack([fit.params["level_sd"], fit.forecast(2).upper[1], fit.components["level"].value[3]])


def counts(y):
    parts = kernels.components.level(0.3 + jnp.tanh(y[0, 0]) / 5)
    found = kernels.laplace_approximation(
        parts.state_space(0.0), np.arange(24.0)[:, None] % 5, kernels.Poisson()
    )
    return found.log_likelihood[None]


def factors(y):
    noise = np.random.default_rng(2).normal(size=(len(y), 4))
    return inference.fit_factors(jnp.sin(y) + noise / 3).factors.value[3]


SMOOTH = {
    "likelihood": lambda y: kernels.log_likelihood(model(y), y)[None],
    "filter": lambda y: kernels.kalman_filter(model(y), y).mean[-1],
    "smoother": lambda y: kernels.kalman_smoother(model(y), y).mean[3],
    "parallel smoother": lambda y: kernels.kalman_smoother(model(y[:4]), y[:4], parallel=True).mean[1],
    "forecast": lambda y: kernels.forecast(model(y), y, 2).mean[:, 0],
    "simulation": lambda y: kernels.simulate(model(y), KEY, 5)[1][-1],
    "simulation smoother": lambda y: kernels.simulation_smoother(model(y), y, KEY)[0, 3],
    "unscented": lambda y: kernels.unscented_smoother(nonlinear(), y).mean[3],
    "long likelihood": long_seasonal,
    "counts": counts,
    "maximum": optimum,
}
FITS = {"structural": structural, "factors": factors}
SAMPLED = {
    "particles": lambda y: kernels.particle_smoother(nonlinear(), y, KEY, 50, 2)[0, 3],
    "nuts": lambda y: inference.fit_nuts(
        build, {"sd": 1.0}, y, {"sd": HalfNormal()}, KEY, draws=8, warmup=4, chains=1
    ).states[0, -1, 3],
}


def each(functions):
    return pytest.mark.parametrize("function", functions.values(), ids=functions)


@pytest.mark.parametrize("way", WAYS)
@each(SMOOTH | FITS | SAMPLED)
def test_it_gives_the_tuned_calls_results(function, way):
    expected = np.stack([jax.jit(function)(y) for y in SERIES])
    if function is SAMPLED["nuts"] and way is in_shard_map:
        with pytest.raises(TypeError, match="check_vma=False"):
            way(function, SERIES)
        way = partial(way, check_vma=False)
    np.testing.assert_allclose(way(function, SERIES), expected, rtol=1e-5)


@pytest.mark.parametrize("modes", MODES)
@each(SMOOTH)
def test_two_derivatives_match_finite_differences(function, modes):
    assert_two_derivatives_match(jax.jit(lambda step: function(SERIES[0] + step * SERIES[1])), modes)


@each(FITS)
def test_a_fits_gradient_matches_finite_differences(function):
    along = jax.jit(jax.value_and_grad(lambda step: function(SERIES[0] + step * SERIES[1]).sum()))
    np.testing.assert_allclose(along(0.0)[1], (along(0.003)[0] - along(-0.003)[0]) / 0.006, rtol=0.02)


def test_every_component_is_built_on_an_explicit_mesh():
    def likelihood(y):
        parts, sd = kernels.components, jnp.exp(y[0, 0])
        whole = parts.level(sd) + parts.stationary_slope_trend(0.1, sd, persistence=1 / (1 + sd))
        whole += parts.dummy_seasons(3, sd, duration=2, times=24) + parts.trigonometric_seasons(5, 1, sd)
        whole += parts.dynamic_regression(y[::-1], sd) + parts.static_regression(y**2, name="fixed")
        whole += (
            parts.damped_trend(sd, damping=1 / (2 + sd), name="damped") + parts.cycle(3 + sd, 0.5).fixed()
        )
        whole += parts.arma([1 / (2 + sd)], [sd]) + parts.autoregressive([0.5], sd)
        return kernels.log_likelihood(whole.state_space(sd, initial_sd=sd), y)[None]

    np.testing.assert_allclose(on_an_explicit_mesh(likelihood, SERIES), [likelihood(y) for y in SERIES])


def test_a_model_may_close_over_a_traced_value_under_an_explicit_mesh():
    def likelihood(rate):
        return kernels.unscented_filter(nonlinear(lambda x, t: rate * x), SERIES[0]).log_likelihood

    expected = likelihood(0.5)
    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("items",))):
        np.testing.assert_allclose(jax.jit(likelihood)(0.5), expected)


def test_the_particle_likelihood_has_no_gradient():
    with pytest.raises(TypeError, match=r"particle.* cannot be differentiated"):
        jax.grad(lambda y: kernels.particle_filter(nonlinear(), y, KEY, 50).log_likelihood)(SERIES[0])


@each(SMOOTH)
def test_debug_nans_is_quiet_on_clean_data(function):
    with jc.plain(), jax.debug_nans(True):
        assert np.isfinite(function(jnp.asarray(SERIES[0]))).all()


def test_checkify_sees_a_nan_that_arises_inside_a_loop():
    def likelihood(y):
        return kernels.unscented_filter(nonlinear(lambda x, t: 20 + jnp.log(x), 20.0), y).log_likelihood

    with jc.plain():
        checked = jax.jit(checkify.checkify(likelihood, checkify.nan_checks))
        assert checked(jnp.full((5, 1), 20.0))[0].get() is None
        assert "primitive: log" in checked(jnp.full((5, 1), -200.0))[0].get()
