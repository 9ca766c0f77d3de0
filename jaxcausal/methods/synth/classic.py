"""The synthetic control of Abadie, Diamond and Hainmueller (2010), matched on outcomes alone."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from jaxcausal.core.method import Method, check_level
from jaxcausal.core.panel import Panel
from jaxcausal.methods.synth import errors
from jaxcausal.methods.synth.donors import DonorPool, Target, as_mask, build_pool
from jaxcausal.methods.synth.fit import SynthFit
from jaxcausal.methods.synth.summary import UnitFit, fit_treated
from jaxcausal_kernels.compiler import loops
from jaxcausal_kernels.linalg.nonnegative import Solution, simplex_least_squares
from jaxcausal_kernels.linalg.svt import ridge_inverse

_PLACEBOS = 12
_LARGEST_WEIGHTS = 48  # Only these count towards the weights' uncertainty.


class ClassicSynth(Method[SynthFit]):
    """Weights that are non-negative, sum to one and best match the outcomes before treatment.

    Gaps in the donors are filled from their leading components. Covariates are not used.

    Args:
        donors: A mask over the units; by default every never-treated unit is a donor.
        level: The probability of the intervals.

    Example:
        >>> round(float(jc.ClassicSynth().fit(panel, key).mean_weights.sum()), 3)
        1.0
    """

    donors: Bool[Array, " unit"] | None
    level: Any

    def __init__(self, *, donors: ArrayLike | Sequence[bool] | None = None, level: ArrayLike = 0.95):
        self.donors = as_mask(donors)
        self.level = check_level(level)

    def _covariates_used(self, panel: Panel) -> Sequence[str]:
        return ()

    def _fit(self, panel: Panel, key: PRNGKeyArray) -> SynthFit:
        pool, found = build_pool(panel, self.donors, centred=False, impute=True)
        return fit_treated(_fit_unit, None, pool, pool.matrix, found, level=self.level)


def _fit_unit(_: None, pool: DonorPool, target: Target) -> UnitFit:
    """Fit the unit and, as placebos, the donors nearest to it."""
    units = len(pool.donors)
    table = jnp.column_stack([pool.matrix, target.outcome]) * target.training[:, None]
    distances = jnp.sum((table[:, :-1] - table[:, -1:]) ** 2, axis=0)
    nearest = lax.top_k(jnp.where(pool.donors, -distances, -jnp.inf), min(_PLACEBOS, units))[1]
    if len(table) > 2 * units:
        table = jnp.linalg.qr(lax.stop_gradient(table))[0].T @ table

    def solve(column: Array) -> Solution:
        others = pool.donors & (jnp.arange(units) != column)
        return simplex_least_squares(table[:, :-1], table[:, column], others)

    solutions = loops.map_in_lanes(solve, jnp.append(nearest, units))
    paths = pool.matrix @ solutions.weights.T
    weights, counterfactual = solutions.weights[-1], paths[:, -1]
    residual = (target.outcome - counterfactual) * target.training

    largest, index = lax.top_k(weights, min(_LARGEST_WEIGHTS, units))
    features = (pool.matrix[:, index] - pool.matrix[:, index[:1]]) * (largest > 0)
    design = features * target.training[:, None]
    inverse = ridge_inverse(design, jnp.zeros((), design.dtype))
    model = errors.Linearised(features, design @ inverse, jnp.zeros_like(inverse))
    correlation = errors.autocorrelation(residual, target.training, errors.absorbed_terms(model, target))
    own, absorbed = errors.own_variances(model, target, correlation)
    count = target.training.sum()
    noise_var = jnp.sum(residual**2) / jnp.maximum(count - absorbed, 1)

    usable = pool.donors[nearest] & (pool.donors.sum() > 1)
    shares = usable.astype(residual.dtype) / jnp.maximum(usable.sum(), 1)
    placebo = errors.placebo_variances(jnp.subtract, (pool.matrix[:, nearest], paths[:, :-1]), shares, target)
    variances = jax.tree.map(lambda mine, theirs: jnp.maximum(noise_var * mine, theirs), own, placebo)
    df = jnp.maximum(count - jnp.sum(weights > 0) + 1, usable.sum()).astype(residual.dtype)
    return UnitFit(weights, counterfactual, variances, noise_var, correlation, df, solutions.converged[-1])
