"""The result of a synthetic control."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcausal.core.method import Fit, blank_unless
from jaxcausal.core.types import Axes
from jaxcausal_kernels.linalg.basics import divide, precise
from jaxcausal_kernels.linalg.svt import decompose


class Validation(eqx.Module):
    """Forward chaining's mean squared one-step error, in the outcome's units; NaN where it was not tried."""

    ranks: Int[Array, " rank"]
    penalties: Float[Array, " penalty"]
    error: Float[Array, "rank penalty"]

    _axes: ClassVar[Axes] = {"ranks": "component", "error": "component"}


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

    _axes: ClassVar[Axes] = {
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
    def posterior(
        self,
        unit: ArrayLike | None = None,
        *,
        prior: tuple[Float[ArrayLike, " unit"], Float[ArrayLike, "unit unit"]] | None = None,
    ) -> Posterior:
        """Algorithm 2 of the paper, which takes noise as independent, for `unit` or the first treated one.

        `prior` is the mean and the covariance of a Gaussian prior on the weights, in place of the one that
        the ridge penalty stands for. It has an entry for every unit, of which the donors' count. The
        posterior is then normal, with `noise_sd` taken as known. All is NaN for a unit that is not treated.
        """
        if "ridge" not in self.params or "block" in self.params:
            raise ValueError("Only RobustSynth without lasso or block has a posterior.")
        unit = jnp.argmax(self.treated) if unit is None else unit
        ridge, centre, scale = (self.params[name] for name in ("ridge", "centre", "scale"))
        donors = jnp.where(self.donors, (self.denoised - centre) / scale, 0)
        design = jnp.where(self.training[:, unit, None], donors, 0)
        weights, df = self.weights[unit], self.params["df"][unit]
        variance = (self.params["noise_sd"][unit] / scale) ** 2
        if prior is None:
            values, _, loadings = decompose(design, min(design.shape))
            inverse = divide(loadings, values**2 + ridge, values > 0) @ loadings.T
            cov = variance * (
                inverse + divide(jnp.diag(self.donors) - loadings @ loadings.T, ridge, ridge > 0)
            )
        else:
            gram = design.T @ design
            cross = (
                gram @ weights + ridge * weights
            )  # The ridge's normal equations give `design.T @ outcome`.
            weights, cov = _condition(self._checked(prior), gram / variance, cross / variance)
            df = jnp.full_like(df, jnp.inf)
        path_cov = scale**2 * (variance * jnp.eye(len(donors), dtype=donors.dtype) + donors @ cov @ donors.T)
        posterior = Posterior(weights, cov, centre + scale * donors @ weights, path_cov, df)
        return blank_unless(self.ok & self.treated[unit], posterior)

    def _checked(self, prior: tuple[ArrayLike, ArrayLike]) -> tuple[Array, Array]:
        mean, cov = (jnp.asarray(part, self.weights.dtype) for part in prior)
        units = len(self.donors)
        if mean.shape != (units,) or cov.shape != (units, units):
            raise ValueError(
                f"prior needs a mean of shape ({units},) and a covariance of shape ({units}, {units}), with "
                f"an entry for every unit; got {mean.shape} and {cov.shape}."
            )
        return jnp.where(self.donors, mean, 0), jnp.where(self.donors[:, None] & self.donors, cov, 0)


def _condition(prior: tuple[Array, Array], precision: Array, information: Array) -> tuple[Array, Array]:
    """Equations 35 and 36, with no inverse of the prior's covariance, so that it may pin weights."""
    mean, cov = prior
    cov = jnp.linalg.solve(jnp.eye(len(mean), dtype=mean.dtype) + cov @ precision, cov)
    return mean + cov @ (information - precision @ mean), (cov + cov.T) / 2
