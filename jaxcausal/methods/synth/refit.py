"""The weights' regression again, on other times and outcomes, with a fit's donors, rank and penalty."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxcausal.methods.synth.fit import SynthFit
from jaxcausal_kernels.linalg.basics import divide
from jaxcausal_kernels.linalg.nonnegative import lasso
from jaxcausal_kernels.linalg.simplex import simplex_least_squares
from jaxcausal_kernels.linalg.svt import decompose


def residual_maker(
    fit: SynthFit, used: Bool[Array, " time"], pooled: Bool[Array, " time"]
) -> Callable[[Array], Array]:
    """A function from a series to its residuals when fitted on the `used` times; they are zero elsewhere.

    Of the `pooled` times only the mean is fitted.
    """
    robust = "rank" in fit.params
    centre = fit.params["centre"] if robust else 0
    scale = fit.params["scale"] if robust else jnp.nanmax(jnp.abs(fit.denoised))
    shares = pooled.astype(fit.denoised.dtype) / jnp.maximum(pooled.sum(), 1)
    donors = jnp.where(used[:, None] & fit.donors, (fit.denoised - centre) / scale, 0)
    design = jnp.where(pooled[:, None], shares @ donors, donors)
    if robust:
        values, scores, loadings = decompose(design, min(design.shape))
        kept = (values > 0) & (jnp.arange(len(values)) < fit.params["rank"])
        basis = divide(scores, values, kept)

    def weights(target: Array) -> Array:
        if not robust:
            return simplex_least_squares(design, target, fit.donors).weights
        if "lasso" in fit.params:
            return lasso((loadings * values * kept).T, target @ basis, fit.params["lasso"]).weights
        return loadings @ (target @ basis * divide(values, values**2 + fit.params["ridge"], kept))

    def residuals(series: Array) -> Array:
        target = jnp.where(used, (series - centre) / scale, 0)
        return scale * (target - donors @ weights(jnp.where(pooled, shares @ target, target)))

    return residuals
