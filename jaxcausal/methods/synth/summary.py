"""From the fits of single treated units to the effect of their mean."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxcausal.core import estimate
from jaxcausal.core.effect import effect_from_moments
from jaxcausal.core.status import Fault, Status, fault, first_fault
from jaxcausal.methods.synth.donors import DonorPool, Target
from jaxcausal.methods.synth.errors import Variances, autocorrelation
from jaxcausal.methods.synth.fit import SynthFit
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, safe_sqrt


class UnitFit(NamedTuple):
    """One treated unit's fit, on the pool's scale."""

    weights: Float[Array, " unit"]
    counterfactual: Float[Array, " time"]
    variances: Variances
    noise_var: Float[Array, ""]
    autocorrelation: Float[Array, ""]
    df: Float[Array, ""]
    converged: Bool[Array, ""]
    params: dict[str, Array] | None = None  # Further ones, for the user.


FitUnit = Callable[[PyTree, DonorPool, Target], UnitFit]


class _Spread(NamedTuple):
    """Sums over units that give the variance of their total at any common correlation."""

    sd: Array
    var: Array

    def total(self, correlation: Array) -> Array:
        return self.var + correlation * (self.sd**2 - self.var)

    def correlation(self, total: Array) -> Array:
        room = self.sd**2 - self.var
        return jnp.clip(divide(total - self.var, room, room > 1e-4 * self.var), 0, 1)


def _spread(variance: Array) -> _Spread:
    return _Spread(safe_sqrt(variance), variance)


def _residual_variances(residual: Array, common: Array) -> Array:
    """The variance at one time and in the long run."""
    correlation = autocorrelation(residual, common)
    return jnp.sum(residual**2) * jnp.stack(
        [jnp.ones_like(correlation), (1 + correlation) / (1 - correlation)]
    )


def _visit(fit_unit: FitUnit, shared: tuple[PyTree, DonorPool, Array], unit: Array) -> tuple[dict, dict]:
    inputs, pool, common = shared
    target = pool.target(unit)
    fit = fit_unit(inputs, pool, target)
    gap = target.outcome - fit.counterfactual
    count = jnp.maximum(target.counted.sum(), 1)
    residual = gap * (common & target.training)
    summed = {
        "share": target.share,
        "observed": target.share * target.outcome,
        "counterfactual": target.share * fit.counterfactual,
        "point": _spread(target.share**2 * fit.variances.point),
        "cumulative": _spread(fit.variances.cumulative),
        "residual": residual,
        "residual_spread": _spread(_residual_variances(residual, common)),
    }
    row = {
        "weights": fit.weights,
        "count": target.counted.sum().astype(gap.dtype),
        "effect": jnp.sum(gap * target.counted) / count,
        "variance": fit.variances.total / count / count,
        "noise_sd": safe_sqrt(fit.noise_var),
        "pre_rmse": safe_sqrt(jnp.sum(gap**2 * target.training) / jnp.maximum(target.training.sum(), 1)),
        "autocorrelation": fit.autocorrelation,
        "df": jnp.maximum(fit.df, 1),
        "stuck": (~fit.converged).astype(gap.dtype),
        "params": fit.params or {},
    }
    return summed, row


def fit_treated(
    fit_unit: FitUnit,
    inputs: PyTree,
    pool: DonorPool,
    denoised: Float[Array, "time unit"],
    found: Fault,
    *,
    level: ArrayLike,
    student: bool = True,
) -> SynthFit:
    """Fit each treated unit, and no other, and summarise their mean.

    Units share donors and shocks, so their errors are added at the mean correlation of their residuals.
    """
    common = pool.covered & (jnp.arange(len(pool.covered)) < pool.starts.min())
    sums, rows = loops.for_selected(partial(_visit, fit_unit), (inputs, pool, common), pool.treated)
    now, long_run = sums["residual_spread"].correlation(_residual_variances(sums["residual"], common))

    def restored(values: Array, known: Array) -> Array:
        return jnp.where(known, pool.centre + pool.scale * values, jnp.nan)

    unit_df = jnp.where(pool.treated, rows["df"], len(common))
    effect = effect_from_moments(
        restored(sums["observed"], pool.members > 0),
        restored(divide(sums["counterfactual"], sums["share"], sums["share"] > 0), pool.covered),
        pool.active,
        point_var=pool.scale**2 * sums["point"].total(now),
        cumulative_var=pool.scale**2 * sums["cumulative"].total(long_run),
        level=level,
        df=unit_df.min() if student else None,
    )
    unit_effects = estimate.from_moments(
        pool.scale * rows["effect"], pool.scale**2 * rows["variance"], level, unit_df if student else None
    )
    params = {
        "noise_sd": pool.scale * rows["noise_sd"],
        "pre_rmse": pool.scale * rows["pre_rmse"],
        "autocorrelation": rows["autocorrelation"],
        "df": unit_df if student else jnp.full_like(unit_df, jnp.inf),
    } | rows["params"]
    status, culprit = first_fault(found, fault(Status.NOT_CONVERGED, rows["stuck"].sum() > 0))
    return SynthFit(
        status=status,
        culprit=culprit,
        params=jax.tree.map(lambda values: jnp.where(pool.treated, values.T, jnp.nan).T, params),
        effect=effect,
        unit_effects=estimate.masked(unit_effects, rows["count"] > 0),
        weights=rows["weights"],
        intercept=pool.treated * pool.centre * (1 - rows["weights"].sum(axis=1)),
        treated=pool.treated,
        donors=pool.donors,
        denoised=jnp.where(pool.donors, restored(denoised, pool.covered[:, None]), 0),
        training=pool.training,
        singular_values=None,
        validation=None,
    )
