"""Bayesian imputation: a separate regression at each time (Li and Bühlmann 2022, algorithms 6 and 7)."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxcausal.core.method import Method, check_choice, check_level
from jaxcausal.core.panel import Panel, covariate_names
from jaxcausal.core.status import Status, fault, first_fault
from jaxcausal.core.types import Axes, Number
from jaxcausal.inference.nuts import check_sizes
from jaxcausal.methods.transfer.blocks import build_blocks, cell_values
from jaxcausal.methods.transfer.contrast import ESTIMANDS, build_contrast
from jaxcausal.methods.transfer.design import Columns, Design, build_design, map_time
from jaxcausal.methods.transfer.faults import design_fault, factor
from jaxcausal.methods.transfer.fit import RegressionFit
from jaxcausal.methods.transfer.posterior import RegressionPosterior, new_seed
from jaxcausal.methods.transfer.sampled import CellDraw, Sampler
from jaxcausal.methods.transfer.settings import Model, as_names, expand_factors
from jaxcausal_kernels.linalg.basics import divide, invert_unit_lower, safe_sqrt


class _LeastSquares(NamedTuple):
    coefficients: Float[Array, "*time term"]
    root: Float[Array, "*time term term"]  # Of their covariance over the noise variance.
    squares: Float[Array, "*time"]
    df: Float[Array, "*time"]
    identified: Bool[Array, "*time term"]


def _least_squares(design: Design) -> _LeastSquares:
    def one_time(columns: Columns, values: Array, precision: Array) -> _LeastSquares:
        rows = columns.rows()
        lower, pivots = factor(rows * precision @ rows.T)
        root = divide(invert_unit_lower(lower).T, safe_sqrt(pivots), pivots > 0)
        coefficients = jnp.zeros_like(pivots)
        for _ in range(2):  # The second pass recovers the digits that the normal equations lose.
            coefficients += root @ (root.T @ (rows @ (precision * (values - coefficients @ rows))))
        squares = precision @ (values - coefficients @ rows) ** 2
        df = (precision > 0).sum() - (pivots > 0).sum()
        return _LeastSquares(coefficients, root, squares, df.astype(squares.dtype), pivots > 0)

    return map_time(one_time, design.columns, design.working.values, design.working.precision)


class StaticPosterior(RegressionPosterior):
    """Independent regressions with flat priors on the coefficients and the log noise variance."""

    def sampler(self, design: Design) -> Sampler:
        fitted, dtype = _least_squares(design), design.outcome.dtype
        blocks = build_blocks(self.model, design.used.any(axis=0))
        df = jnp.maximum(fitted.df, 1).astype(jnp.float32)
        chi_square = jax.random.chisquare(
            self.key(0), df[:, None], (len(df), self.draws), jnp.float32
        ).T.astype(dtype)

        def draw(number: Array, key: PRNGKeyArray) -> CellDraw:
            sd = jnp.where(number < self.draws, safe_sqrt(fitted.squares / chi_square[number]), 0)[:, None]
            normal = jax.random.normal(key, fitted.coefficients.shape, dtype)
            states = fitted.coefficients + sd * (fitted.root * normal[:, None]).sum(axis=-1)
            return CellDraw(*cell_values(blocks, design.columns, (states,)), sd * design.spread)

        return Sampler(draw, self.draws, has_centre=True)

    def outcome_moments(self, design: Design) -> tuple[Array, Array]:
        mean, variance = super().outcome_moments(design)
        return jnp.where((_least_squares(design).df > 0)[:, None], mean, jnp.nan), variance


class ImputationFit(RegressionFit):
    """The result of `BayesianImputation.fit`.

    `params` holds each time's least-squares "baseline" and "effect" coefficients and its "noise_sd", NaN
    where that time does not determine them.
    """

    _axes: ClassVar[Axes] = {"params": "time"}


class BayesianImputation(Method[ImputationFit]):
    """The regression of Causal Transfer, fitted to each time on its own.

    Running effects treat the times as independent, so they are too sure when units differ in lasting ways
    that the covariates miss.

    Args:
        baseline, effect: Names of covariates. "name" also stands for all indicators "name=level".
        estimand: "ate", "att", "sate" or "sarte".
        weights: The covariate that holds each observation's relative precision.
        draws: From the posterior.
        level: The probability of the intervals.

    Example:
        >>> jc.BayesianImputation().fit(panel, key).params["effect"].shape
        (40, 1)
    """

    baseline: tuple[str, ...] = eqx.field(static=True)
    effect: tuple[str, ...] = eqx.field(static=True)
    estimand: str = eqx.field(static=True)
    weights: str | None = eqx.field(static=True)
    draws: int = eqx.field(static=True)
    level: Number

    def __init__(
        self,
        baseline: Sequence[str] = (),
        effect: Sequence[str] = (),
        *,
        estimand: str = "ate",
        weights: str | None = None,
        draws: int = 1000,
        level: ArrayLike = 0.95,
    ):
        self.baseline, self.effect = as_names("baseline", baseline), as_names("effect", effect)
        self.estimand = check_choice("estimand", estimand, ESTIMANDS)
        self.weights, self.draws, self.level = weights, check_sizes(draws, 0, 1)[0], check_level(level)

    def _covariates_used(self, panel: Panel) -> Sequence[str]:
        return expand_factors(
            [*self.baseline, *self.effect, *([self.weights] if self.weights else [])], panel
        )

    def _fit(self, panel: Panel, key: PRNGKeyArray) -> ImputationFit:
        self._covariates_used(panel)
        model = Model(expand_factors(self.baseline, panel), expand_factors(self.effect, panel), self.weights)
        design, width = build_design(model, panel), len(model.baseline) + 1
        fitted = _least_squares(design)
        estimable = fitted.identified[:, width:].all(axis=1) & (fitted.df > 0)
        # A time with no treated outcome has no effect to report; one with too few is an error.
        dosed = (design.used & panel.treated).any(axis=1)
        informative = jnp.where(panel.treated.any(axis=1), dosed, fitted.df > 0)[:, None]
        panel_kept = Panel(
            jnp.where(informative, panel.outcome, jnp.nan), panel.treatment * informative, panel.covariates
        )
        level = jnp.asarray(self.level, design.spread.dtype)
        regression = StaticPosterior(model, panel_kept, new_seed(key), level, self.estimand, self.draws)
        kept = build_design(model, panel_kept)
        effect, unit_effects = regression.summarise(kept, build_contrast(kept, self.estimand))
        blank = jnp.where(informative[:, 0], effect.counterfactual, jnp.nan)
        effect = eqx.tree_at(
            lambda x: (x.active, x.counterfactual), effect, (panel.treated.any(axis=1), blank)
        )

        units = jnp.concatenate([design.baseline_unit, design.effect_unit])
        terms = jnp.where(fitted.identified, fitted.coefficients * units, jnp.nan).at[:, 0].add(design.centre)
        noise_sd = design.spread * safe_sqrt(divide(fitted.squares, fitted.df, fitted.df > 0))
        params = {
            "baseline": terms[:, :width],
            "effect": terms[:, width:],
            "noise_sd": jnp.where(fitted.df > 0, noise_sd, jnp.nan),
        }
        rounding = (100 * jnp.finfo(noise_sd.dtype).eps) ** 2 * design.working.precision.sum()
        status = first_fault(
            design_fault(model, panel, design, covariate_names(panel)),
            fault(Status.TOO_FEW_UNITS, dosed & ~estimable),
            fault(Status.PERFECT_FIT, fitted.squares.sum() <= rounding),
        )
        return ImputationFit(*status, params, effect, unit_effects, regression)
