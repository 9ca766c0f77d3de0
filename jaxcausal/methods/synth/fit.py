"""The result of a synthetic control."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcausal.core.method import Fit, blank_unless
from jaxcausal_kernels.linalg.basics import divide, precise
from jaxcausal_kernels.linalg.svt import decompose


class Validation(eqx.Module):
    """Forward chaining's mean squared one-step error, in the outcome's units; NaN where it was not tried."""

    ranks: Int[Array, " rank"]
    penalties: Float[Array, " penalty"]
    error: Float[Array, "rank penalty"]

    _axes: ClassVar[dict[str, Any]] = {"ranks": "component", "error": "component"}


class Posterior(eqx.Module):
    """Joint laws of one unit's weights and of its untreated outcomes, noise included.

    Each is a multivariate Student t with `df` degrees of freedom (normal if infinite) and the scale matrix
    given. With no penalty, directions of the weights that change no prediction are given no spread.
    """

    weights: Float[Array, " unit"]
    weights_scale: Float[Array, "unit unit"]
    counterfactual: Float[Array, " time"]
    counterfactual_scale: Float[Array, "time time"]
    df: Float[Array, ""]


class SynthFit(Fit):
    """Weights and what they apply to. Units keep their places in the panel throughout.

    Row `i` of `weights` belongs to treated unit `i`, whose counterfactual is
    `intercept[i] + denoised @ weights[i]`; other rows, and the columns of units that are no `donors`, are
    zero. `denoised` holds the donors after filling and thresholding, in the outcome's units, and NaN at times
    when no donor is observed. `training` marks the outcomes that the weights were fitted to.

    `params` holds each treated unit's `noise_sd`, `autocorrelation`, `pre_rmse` and `df`, NaN for the others.
    `RobustSynth` adds the scalars `rank`, `ridge` or `lasso`, `observed_share`, and the `centre` and `scale`
    that map outcomes to the scale of the penalty and of the `singular_values`. `validation` is None when
    nothing was left to be chosen. With predictors, `ClassicSynth` adds each treated unit's `importance` of
    each, its `loss`, and `balance`: the predictor's value for the unit, its synthetic twin and the mean
    donor.
    """

    weights: Float[Array, "unit unit"]
    intercept: Float[Array, " unit"]
    treated: Bool[Array, " unit"]
    donors: Bool[Array, " unit"]
    denoised: Float[Array, "time unit"]
    training: Bool[Array, "time unit"]
    singular_values: Float[Array, " component"] | None
    validation: Validation | None

    _axes: ClassVar[dict[str, Any]] = {
        **dict.fromkeys(["params", "intercept", "treated", "donors"], "unit"),
        "weights": "unit unit",
        "denoised": "time unit",
        "training": "time unit",
        "singular_values": "component",
    }

    @property
    def mean_weights(self) -> Float[Array, " unit"]:
        """Each donor's weight, averaged over the treated units."""
        return self.weights.sum(axis=-2) / self.treated.sum(axis=-1, keepdims=True)

    @property
    def unit_counterfactuals(self) -> Float[Array, "time unit"]:
        """The counterfactual of each treated unit, and NaN for the others."""
        paths = self.intercept[..., None, :] + jnp.matmul(self.denoised, self.weights.mT, precision="highest")
        return jnp.where(self.treated[..., None, :], paths, jnp.nan)

    @precise
    def posterior(self, unit: ArrayLike | None = None) -> Posterior:
        """Algorithm 2 of the paper, which takes noise as independent, for `unit` or the first treated one.

        It is NaN for a unit that is not treated.
        """
        if "ridge" not in self.params or "block" in self.params:
            raise ValueError("Only RobustSynth without lasso or block has a posterior.")
        unit = jnp.argmax(self.treated) if unit is None else unit
        ridge, scale = self.params["ridge"], self.params["scale"]
        donors = jnp.where(self.donors, (self.denoised - self.params["centre"]) / scale, 0)
        design = jnp.where(self.training[:, unit, None], donors, 0)
        values, _, loadings = decompose(design, min(design.shape))
        inverse = divide(loadings, values**2 + ridge, values > 0) @ loadings.T
        prior = divide(jnp.diag(self.donors) - loadings @ loadings.T, ridge, ridge > 0)
        variance = self.params["noise_sd"][unit] ** 2
        posterior = Posterior(
            self.weights[unit],
            variance / scale**2 * (inverse + prior),
            self.intercept[unit] + self.denoised @ self.weights[unit],
            variance * (jnp.eye(len(donors), dtype=donors.dtype) + donors @ (inverse + prior) @ donors.T),
            self.params["df"][unit],
        )
        return blank_unless(self.ok & self.treated[unit], posterior)
