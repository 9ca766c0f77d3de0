"""The filter over lanes against the general engine, each built from the same description of a model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcausal import kernels
from jaxcausal.methods.impact.structure import Structure
from jaxcausal_kernels.statespace.structural import predictive_draws, whitened_products

pytestmark = pytest.mark.quick_compile
TIMES, START = 30, 22
LEVEL = Structure("level", 1, 1, (), False)
EVERYTHING = Structure("stationary_slope", 4, 2, ((6.0, 3), (9.5, 1)), True)


def problem(structure):
    rng = np.random.default_rng(0)
    params = {name: rng.uniform(0.1, 0.9, 3) for name in structure.parameters}
    y, regressors = rng.normal(size=TIMES), rng.normal(size=(TIMES, 2))
    y[[0, 7, 8]] = y[START:] = np.nan
    return params, y, regressors


def general_model(structure, params, regressors):
    return structure.component(params, regressors).state_space(params["observation_sd"], initial_sd=1.0)


@pytest.mark.parametrize(("structure", "columns"), [(LEVEL, 14), (EVERYTHING, 3)])
def test_products_give_the_likelihood_of_any_combination_of_columns(structure, columns):
    params, y, regressors = problem(structure)
    rng = np.random.default_rng(1)
    values, weights = rng.normal(size=(TIMES, columns)) + 0 * y[:, None], rng.normal(size=columns)

    @jax.jit
    def both(params, regressors, values):
        lanes = structure.lanes(structure.frame(regressors), params)
        log_determinant, products = whitened_products(lanes, values, ~jnp.isnan(y))
        squares = jnp.einsum("a,b,abl->l", weights, weights, products)
        expected = jax.vmap(
            lambda one: kernels.log_likelihood(
                general_model(structure, one, regressors), values @ weights[:, None]
            )
        )(params)
        return -(log_determinant + squares + np.isfinite(y).sum() * np.log(2 * np.pi)) / 2, expected

    np.testing.assert_allclose(*both(params, regressors, values), rtol=1e-10)


def test_draws_are_one_step_forecasts_and_then_joint_paths():
    params, y, regressors = problem(EVERYTHING)
    one, offsets = {name: values[0] for name, values in params.items()}, np.arange(TIMES) / 10
    # Draws are linear in the noise, so unit vectors give their mean and a root of their covariance.
    units = jnp.eye(TIMES + 1, TIMES + 2)

    @jax.jit
    def draw(one, regressors):
        lanes = EVERYTHING.lanes(
            EVERYTHING.frame(regressors), jax.tree.map(lambda x: jnp.full(TIMES + 2, x), one)
        )
        return predictive_draws(lanes, y + offsets, lambda t: t / 10, jnp.array(START), lambda t: units[t])

    draws = np.asarray(draw(one, regressors)) - offsets[:, None]
    mean, root = draws[:, -1], draws - draws[:, -1:]
    model = jax.jit(general_model, static_argnums=0)(EVERYTHING, one, regressors)
    filtered, design = kernels.kalman_filter(model, y[:, None]), np.asarray(model.design[:, 0])
    np.testing.assert_allclose(mean, (design * filtered.predicted_mean).sum(axis=1), atol=1e-6)
    variance = np.einsum("ta,tab,tb->t", design, filtered.predicted_cov, design) + one["observation_sd"] ** 2
    np.testing.assert_allclose(np.square(root).sum(axis=1), variance, rtol=1e-6)
    carried = model.transition[START + 1] @ model.transition[START] @ filtered.predicted_cov[START]
    np.testing.assert_allclose(
        root[START + 2] @ root[START], design[START + 2] @ carried @ design[START], rtol=1e-6
    )
