"""The filter over lanes against the general engine, each built from the same description of a model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcausal import kernels
from jaxcausal.methods.impact.series import Series
from jaxcausal.methods.impact.structure import Structure
from jaxcausal_kernels.structured.structural import draw_states, one_step_forecasts, simulator
from jaxcausal_kernels.structured.structural_products import whitened_products

pytestmark = pytest.mark.quick_compile
TIMES, START = 80, 72
LEVEL = Structure("level", 1, 1, (), False)
SLOPE = Structure("stationary_slope", 3, 1, (), False)
EVERYTHING = Structure("stationary_slope", 4, 2, ((6.0, 3), (9.5, 1)), True)


def problem(structure):
    rng = np.random.default_rng(0)
    params = {name: rng.uniform(0.1, 0.9, 3) for name in structure.parameters}
    y, regressors = rng.normal(size=TIMES), rng.normal(size=(TIMES, 2))
    y[[0, 1, 7, 8, 63]] = y[START - 1 :] = np.nan
    return params, Series(jnp.asarray(y), jnp.asarray(regressors), *[None] * 8)


def general_model(structure, params, series):
    return structure.component(params, series).state_space(params["observation_sd"], initial_sd=1.0)


@pytest.mark.parametrize(("structure", "columns"), [(LEVEL, 14), (SLOPE, 14), (EVERYTHING, 3)])
def test_products_give_the_likelihood_and_forecast_of_any_combination_of_columns(structure, columns):
    params, series = problem(structure)
    rng = np.random.default_rng(1)
    values, weights = (
        rng.normal(size=(TIMES, columns)) + 0 * series.outcome[:, None],
        rng.normal(size=columns),
    )

    def expected(one):
        model = general_model(structure, one, series)
        filtered = kernels.kalman_filter(model, values @ weights[:, None])
        design = jnp.broadcast_to(model.design, (TIMES, *model.design.shape[-2:]))[START, 0]
        mean, cov = filtered.predicted_mean[START], filtered.predicted_cov[START]
        return filtered.log_likelihood, design @ mean, design @ cov @ design

    @jax.jit
    def both(params, series, values):
        lanes = structure.lanes(structure.frame(series), params)
        log_determinant, products, (mean, cov) = whitened_products(
            lanes, values, series.seen, jnp.array(START)
        )
        squares, design = jnp.einsum("a,b,abl->l", weights, weights, products), lanes.loadings[START]
        found = (
            -(log_determinant + squares + series.seen.sum() * np.log(2 * np.pi)) / 2,
            jnp.einsum("s,a,sal->l", design, weights, mean),
            jnp.einsum("a,b,abl->l", design, design, cov),
        )
        return found, jax.vmap(expected)(params)

    np.testing.assert_allclose(*both(params, series, values), rtol=1e-10)


def test_one_step_forecasts_have_the_moments_of_the_mixture_of_lanes():
    (params, series), offsets = problem(EVERYTHING), np.arange(TIMES) / 10

    def expected(one):
        model = general_model(EVERYTHING, one, series)
        filtered, design = kernels.kalman_filter(model, series.outcome[:, None]), model.design[:, 0]
        variance = jnp.einsum("ta,tab,tb->t", design, filtered.predicted_cov, design)
        return (design * filtered.predicted_mean).sum(axis=1), variance + one["observation_sd"] ** 2

    @jax.jit
    def both(params):
        lanes = EVERYTHING.lanes(EVERYTHING.frame(series), params)
        mean, variance, _ = one_step_forecasts(
            lanes, series.outcome + offsets, lambda t: t / 10, jnp.array(START)
        )
        means, variances = jax.vmap(expected)(params)
        found, wanted = [mean - offsets, variance], [means.mean(0), variances.mean(0) + means.var(0)]
        return jnp.stack(found)[:, :START], jnp.stack(wanted)[:, :START]

    np.testing.assert_allclose(*both(params), atol=1e-5, rtol=1e-6)


def test_paths_from_drawn_states_have_the_joint_law_of_forecasts():
    params, series = problem(EVERYTHING)
    one = {name: values[0] for name, values in params.items()}
    # Paths are linear in the noise, so unit vectors give their mean and a root of their covariance.
    lanes, rows = 20 * (TIMES - START + 1) + 1, 20
    units = jnp.eye(lanes - 1, lanes).reshape(-1, rows, lanes)

    @jax.jit
    def draw(one):
        model = EVERYTHING.lanes(EVERYTHING.frame(series), jax.tree.map(lambda x: jnp.full(lanes, x), one))
        mean, cov = one_step_forecasts(model, series.outcome, lambda t: 0.0, jnp.array(START))[2]
        states = draw_states(mean, cov[..., :1], jnp.zeros(lanes, int), units[-1, : len(mean)])
        step = simulator(model, lambda t, count: units[t - START, :count])
        return jax.lax.scan(step, states, jnp.arange(START, TIMES))[1]

    draws = np.asarray(draw(one))
    mean, root = draws[:, -1], draws - draws[:, -1:]
    model = jax.jit(general_model, static_argnums=0)(EVERYTHING, one, series)
    filtered, design = kernels.kalman_filter(model, series.outcome[:, None]), np.asarray(model.design[:, 0])
    np.testing.assert_allclose(mean, (design * filtered.predicted_mean).sum(axis=1)[START:], atol=1e-6)
    variance = np.einsum("ta,tab,tb->t", design, filtered.predicted_cov, design) + one["observation_sd"] ** 2
    np.testing.assert_allclose(np.square(root).sum(axis=1), variance[START:], rtol=1e-6)
    carried = model.transition[START + 1] @ model.transition[START] @ filtered.predicted_cov[START]
    np.testing.assert_allclose(root[2] @ root[0], design[START + 2] @ carried @ design[START], rtol=1e-6)
