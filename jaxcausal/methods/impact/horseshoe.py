"""NUTS under the regularised horseshoe (Piironen and Vehtari 2017).

The states and the coefficients are both integrated out, so the sampler moves on scales alone and meets no
funnel. The coefficients are drawn afterwards.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxcausal.inference.nuts import map_draws, sample_nuts
from jaxcausal.inference.parameters import Params
from jaxcausal.methods.impact.counterfactual import Draws, filter_draws
from jaxcausal.methods.impact.priors import Priors
from jaxcausal.methods.impact.series import Series
from jaxcausal.methods.impact.structure import Structure
from jaxcausal_kernels.statespace.forward import forward, refined
from jaxcausal_kernels.statespace.steps import prepare
from jaxcausal_kernels.structured.structural import draw_states

_SLAB_SD = 2.0  # Of the largest standardised coefficients.


def sample_horseshoe(
    series: Series,
    structure: Structure,
    priors: Priors,
    expected_size: ArrayLike,
    key: PRNGKeyArray,
    **sizes: int,
) -> tuple[Draws, Float[Array, " regressor"], Int[Array, ""]]:
    """The draws, the share of each coefficient that escapes shrinkage, and divergences."""
    from numpyro import distributions

    dtype, count = series.outcome.dtype, structure.static_regressors(series)
    design, available = series.regressors[:, :count], jnp.maximum(series.usable.sum(), 1)
    relevant = jnp.minimum(expected_size, available / 2)
    sparsity = (relevant / (available - relevant) / jnp.sqrt(series.seen.sum())).astype(dtype)

    def integrate(point: Params) -> tuple[Array, ...]:
        """The log density, the coefficients' prior s.d., and in that unit their precision root and score."""
        params, log_prior = priors.locate(point["free"])
        model = structure.component(params, series).state_space(params["observation_sd"], initial_sd=1.0)
        run = forward(refined(prepare(model, series.outcome[:, None], design[:, None]))[0])
        log_density = run.log_likelihood() + log_prior.sum()
        if not count:
            return log_density, *[jnp.zeros(0, dtype)] * 3
        shrunk = sparsity * params["observation_sd"] * point["global"] * point["local"]
        sd = _SLAB_SD * shrunk / jnp.hypot(_SLAB_SD, shrunk)
        innovations = run.innovations.value[:, 0]
        products = sd[:, None] * ((innovations[:, 1:] * run.innovations.precision).T @ innovations)
        root = jnp.linalg.cholesky(products[:, 1:] * sd + jnp.eye(count, dtype=dtype))
        score = solve_triangular(root, products[:, 0], lower=True)
        return log_density + score @ score / 2 - jnp.log(jnp.diagonal(root)).sum(), sd, root, score

    def draw_coefficients(point: Params, key: PRNGKeyArray) -> tuple[Array, Array]:
        _, sd, root, score = integrate(point)
        inverse = solve_triangular(root, jnp.eye(count, dtype=dtype), lower=True)
        values = sd * ((score + jax.random.normal(key, (count,), dtype)) @ inverse)
        return jnp.where(series.usable, values, 0), 1 - jnp.square(inverse).sum(axis=0)

    centre, spread = priors.centre_and_spread(dtype)
    start, scale = {"free": centre}, {"free": spread / 2}
    densities = {"free": distributions.ImproperUniform(distributions.constraints.real, (), ())}
    if count:
        start |= {"global": jnp.ones((), dtype), "local": jnp.ones(count, dtype)}
        densities |= dict.fromkeys(["global", "local"], distributions.HalfCauchy(1.0))
    nuts_key, coefficient_key, state_key = jax.random.split(key, 3)
    points, diagnostics = sample_nuts(
        lambda point: integrate(point)[0], start, densities, nuts_key, scale=scale, target_accept=0.9, **sizes
    )
    coefficients = unshrunk = jnp.zeros((*points["free"].shape[:2], 0), dtype)
    if count:
        coefficients, unshrunk = map_draws(draw_coefficients, points, coefficient_key)
    free, coefficients = (lax.collapse(x, 0, 2).T for x in (points["free"], coefficients))
    params = priors.locate(free)[0]
    mean, cov = filter_draws(series, structure, params, coefficients)[2]
    normals = jax.random.normal(state_key, mean.shape, dtype)
    states = draw_states(mean, cov, jnp.arange(mean.shape[1]), normals)
    return Draws(params, coefficients, states), unshrunk.mean(axis=(0, 1)), diagnostics.divergences
