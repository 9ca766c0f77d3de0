"""From draws of the parameters to the counterfactual and its parts, whichever sampler drew them."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxcausal.inference.parameters import Params
from jaxcausal.methods.impact.series import Series
from jaxcausal.methods.impact.structure import Structure
from jaxcausal_kernels import noise
from jaxcausal_kernels.statespace.smoothing import kalman_smoother
from jaxcausal_kernels.statespace.structural import predictive_draws, weighted_sum

_CACHED_NUMBERS = 4096  # Draws go in blocks whose covariances fit a CPU's first cache.


def draw_counterfactuals(
    series: Series,
    structure: Structure,
    params: Params,
    coefficients: Float[Array, "draw regressor"],
    seed: UInt32[Array, " 2"],
) -> tuple[Float[Array, "draw time"], Float[Array, " draw"]]:
    """Outcomes without treatment, noise included, and the cumulative effect that each implies.

    They are forecasts one step ahead before `series.start`, and paths from there on.
    """
    frame = structure.frame(series.regressors)
    (times, states), (count, regressors) = frame.loadings.shape, coefficients.shape
    size = count
    if jax.default_backend() == "cpu":
        size = min(max(min(_CACHED_NUMBERS // states**2 // 32 * 32, 128), 32), count)
    blocks, counted = -(-count // size), series.active & ~jnp.isnan(series.observed)

    def draw_block(number: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
        first = number * size  # Slicing moves a last block that would overrun back over the one before.
        own, weights = jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, first, size, -1), (params, coefficients.T)
        )
        paths = predictive_draws(
            structure.lanes(frame, own),
            series.outcome,
            lambda t: weighted_sum(series.regressors[t, :regressors], weights),
            series.start,
            lambda t: noise.to_normal(noise.uniforms(seed, t * blocks + number, size)),
        )
        totals = counted.astype(paths.dtype) @ paths
        paths = jnp.where(series.predictable[:, None], series.origin + series.scale * paths, jnp.nan)
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, first, -1), results, (paths, totals)
        )

    blank = jnp.zeros((times, count), coefficients.dtype), jnp.zeros(count, coefficients.dtype)
    paths, totals = lax.fori_loop(jnp.uint32(0), jnp.uint32(blocks), draw_block, blank)
    return paths.T, jnp.where(counted, series.observed - series.origin, 0).sum() - series.scale * totals


def decompose(
    series: Series, structure: Structure, params: Params, coefficients: Float[Array, " regressor"]
) -> tuple[dict[str, Float[Array, " time"]], Float[Array, " state"], Float[Array, " state"]]:
    """Each component's contribution at these parameters, and the last states' means and variances."""
    component = structure.component(params, series.regressors)
    regression = series.regressors[:, : len(coefficients)] @ coefficients
    model = component.state_space(params["observation_sd"], initial_sd=1.0, offset=regression)
    smoothed = kalman_smoother(model, series.outcome[:, None])
    parts = {"regression": regression} | component.contributions(smoothed.mean)
    parts = {name: series.scale * part for name, part in parts.items()}
    parts["trend"] += series.origin
    parts["regression"] = jnp.where(series.predictable, parts["regression"], jnp.nan)
    return parts, smoothed.mean[series.start - 1], jnp.diagonal(smoothed.cov[series.start - 1])
