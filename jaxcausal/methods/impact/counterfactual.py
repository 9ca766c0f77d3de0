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
from jaxcausal_kernels.statespace.structural import predictive_draws

_CACHED_NUMBERS = 4096  # Draws go in blocks whose covariances fit a CPU's first cache.


def draw_counterfactuals(
    series: Series,
    structure: Structure,
    params: Params,
    coefficients: Float[Array, "draw regressor"],
    seed: UInt32[Array, " 2"],
) -> Float[Array, "draw time"]:
    """Outcomes without treatment, noise included: forecasts one step ahead before `series.start`, then paths."""
    frame = structure.frame(series.regressors)
    (times, states), (count, regressors) = frame.loadings.shape, coefficients.shape
    size = (
        max(min(_CACHED_NUMBERS // states**2 // 32 * 32, 128), 32)
        if jax.default_backend() == "cpu"
        else count
    )
    blocks = -(-count // size)

    def in_blocks(values: Array) -> Array:
        return values[jnp.arange(blocks * size).reshape(blocks, size) % count]

    def draw_block(block: tuple[Array, Params, Array]) -> Float[Array, "time draw"]:
        number, params, coefficients = block
        return predictive_draws(
            structure.lanes(frame, params),
            series.outcome,
            series.regressors[:, :regressors] @ coefficients.T,
            series.start,
            lambda t: noise.to_normal(noise.uniforms(seed, t * blocks + number, size)),
        )

    numbers = jnp.arange(blocks, dtype=jnp.uint32)
    paths = lax.map(draw_block, (numbers, *jax.tree.map(in_blocks, (params, coefficients))))
    paths = paths.swapaxes(0, 1).reshape(times, -1)[:, :count]
    return jnp.where(series.predictable[:, None], series.origin + series.scale * paths, jnp.nan).T


def decompose(
    series: Series, structure: Structure, params: Params, coefficients: Float[Array, " regressor"]
) -> tuple[dict[str, Float[Array, " time"]], Float[Array, " state"], Float[Array, " state"]]:
    """What each component adds to the outcome at these parameters, and the last states' means and variances."""
    component = structure.component(params, series.regressors)
    regression = series.regressors[:, : len(coefficients)] @ coefficients
    model = component.state_space(params["observation_sd"], initial_sd=1.0, offset=regression)
    smoothed = kalman_smoother(model, series.outcome[:, None])
    parts = {"regression": regression} | component.contributions(smoothed.mean)
    parts = {name: series.scale * part for name, part in parts.items()}
    parts["trend"] += series.origin
    parts["regression"] = jnp.where(series.predictable, parts["regression"], jnp.nan)
    return parts, smoothed.mean[series.start - 1], jnp.diagonal(smoothed.cov[series.start - 1])
