"""The synthetic control of Abadie, Diamond and Hainmueller (2010), matched on outcomes or on predictors."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxcausal.core.method import Method, check_count, check_level, check_penalty, replaced
from jaxcausal.core.panel import Panel, as_mask
from jaxcausal.core.status import Fault, Status, fault, first_fault
from jaxcausal.core.types import Number
from jaxcausal.methods.synth import errors, matching
from jaxcausal.methods.synth.donors import DonorPool, Target, build_pool
from jaxcausal.methods.synth.fit import SynthFit
from jaxcausal.methods.synth.predictors import OUTCOME, Predictor, Window, as_predictors, as_rows, as_window
from jaxcausal.methods.synth.summary import UnitFit, fit_treated
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.masks import standardised
from jaxcausal_kernels.linalg.nonnegative import Solution
from jaxcausal_kernels.linalg.simplex import simplex_least_squares
from jaxcausal_kernels.linalg.svt import ridge_inverse

_LARGEST_WEIGHTS = 48  # Only these count towards the weights' uncertainty.


class ClassicSynth(Method[SynthFit]):
    """Weights that are non-negative, sum to one and best match the outcomes before treatment, or predictors.

    Gaps in the donors are filled from their leading components. Only covariates named as predictors are used.

    Args:
        predictors: Columns to match on instead, each averaged over a window of times before the start:
            "price" for them all, ("price", 1980, 1988) or "price:1980..1988", and ("sales", 1975) for one.
            With a `Panel`, times are row numbers and the outcome is called "outcome".
        importance: A positive weight for each predictor, on the scale of its spread. By default those are
            searched for which the donors best track the outcome.
        loss_window: The times over which that is judged, as (first, last); by default all before the start.
        starts: How many starts that search runs at once.
        placebos: How many of the nearest donors are fitted as if treated, to widen the intervals.
        donors: A mask over the units; by default every never-treated unit is a donor.
        level: The probability of the intervals.

    Example:
        >>> round(float(jc.ClassicSynth().fit(panel, key).mean_weights.sum()), 3)
        1.0
    """

    donors: Bool[Array, " unit"] | None
    level: Number
    predictors: tuple[Predictor, ...] = eqx.field(static=True, default=())
    importance: Float[Array, " predictor"] | None = None
    loss_window: Window = eqx.field(static=True, default=(None, None))
    starts: int = eqx.field(static=True, default=64)
    placebos: int = eqx.field(static=True, default=12)
    # Each predictor's covariate and rows, then the loss's rows, once a table has settled them.
    rows: tuple | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        *,
        predictors: Sequence[str | tuple] | Mapping[str, Any] | None = None,
        importance: ArrayLike | Sequence[float] | None = None,
        loss_window: tuple | str | None = None,
        starts: int = 64,
        placebos: int = 12,
        donors: ArrayLike | Sequence[bool] | None = None,
        level: ArrayLike = 0.95,
    ):
        self.predictors, self.loss_window = as_predictors(predictors), as_window(loss_window)
        if not self.predictors and (importance is not None or loss_window is not None):
            raise ValueError("importance and loss_window are about predictors. Name some.")
        self.importance = check_penalty("importance", importance)
        if importance is not None and jnp.size(jnp.asarray(self.importance)) != len(self.predictors):
            raise ValueError(
                f"importance must have a number for each of the {len(self.predictors)} predictors."
            )
        self.starts, self.placebos = check_count("starts", starts, 4), check_count("placebos", placebos, 0)
        self.donors, self.level, self.rows = as_mask(donors), check_level(level), None

    def _covariates_used(self, panel: Panel) -> Sequence[str]:
        return [name for name, *_ in self.predictors]

    def _fit(self, panel: Panel, key: PRNGKeyArray) -> SynthFit:
        pool, found = build_pool(panel, self.donors, centred=False, impute=True)
        if not self.predictors:
            return fit_treated(
                partial(_on_outcomes, self.placebos), None, pool, pool.matrix, found, level=self.level
            )
        times = len(panel.outcome)
        *sources, loss_rows = self.rows or (
            *((None if name == OUTCOME else name, *as_rows((a, b), times)) for name, a, b in self.predictors),
            as_rows(self.loss_window, times),
        )
        dtype = pool.scale.dtype
        given = None if self.importance is None else jnp.atleast_1d(jnp.asarray(self.importance, dtype))
        inputs = _Matching(matching.gather(pool, sources), matching.within(loss_rows, times), given, key)
        visit = partial(_on_predictors, self.placebos, self.starts)
        fit = fit_treated(visit, inputs, pool, pool.matrix, found, level=self.level)
        params = dict(fit.params)
        status, culprit = first_fault(
            found,
            fault(Status.INVALID_SETTING, given is not None and ~(given > 0).all()),
            fault(Status.SHORT_PRE_PERIOD, params.pop("unmatched") > 0),
            fault(Status.MISSING_PREDICTOR, jnp.nansum(params.pop("lacking"), axis=0) > 0),
            Fault(fit.status, fit.culprit),
        )
        return replaced(fit, status=status, culprit=culprit, params=params)


class _Matching(NamedTuple):
    predictors: matching.Predictors
    judged: Bool[Array, " time"]
    importance: Float[Array, " predictor"] | None
    key: PRNGKeyArray


def _outcomes(pool: DonorPool, target: Target, times: Array) -> Float[Array, "time column"]:
    """The donors, and last the treated unit."""
    return jnp.column_stack([pool.matrix, target.outcome]) * times[:, None]


def _on_outcomes(placebos: int, _: None, pool: DonorPool, target: Target) -> UnitFit:
    return _fit_unit(_outcomes(pool, target, target.training), placebos, pool, target, _match_fewer_rows)


def _on_predictors(placebos: int, starts: int, inputs: _Matching, pool: DonorPool, target: Target) -> UnitFit:
    """The placebos keep the unit's importances."""
    means, used = inputs.predictors.means(~target.later), jnp.append(pool.donors, True)
    lacking = jnp.isnan(means).any(axis=0) & (pool.donors | (jnp.arange(len(pool.donors)) == target.unit))
    means = jnp.nan_to_num(jnp.column_stack([means, means[:, target.unit]]))
    table, judged = standardised(means, used), target.training & inputs.judged
    outcomes = _outcomes(pool, target, judged)
    if (importance := inputs.importance) is None:
        importance = matching.search_importance(table, outcomes, pool.donors, starts, inputs.key)
    weighted = table * jnp.sqrt(importance)[:, None]
    tie_break = matching.tie_break(weighted, outcomes, pool.donors)
    fit = _fit_unit(jnp.vstack([weighted, tie_break * outcomes]), placebos, pool, target, _match)
    if inputs.importance is None:
        importance = jnp.where(tie_break > 0, 1, importance)
    shares = jnp.stack(
        [fit.weights, pool.donors / jnp.maximum(pool.donors.sum(dtype=table.dtype), 1)], axis=1
    )
    squares = (target.outcome - fit.counterfactual) ** 2 * judged
    matched = (inputs.predictors.windows & ~target.later).any(axis=1)
    params = {
        "importance": importance * matched / jnp.sum(jnp.where(matched | ~matched.any(), importance, 0)),
        "balance": jnp.where(
            matched[:, None], jnp.column_stack([means[:, -1], means[:, :-1] @ shares]), jnp.nan
        ),
        "loss": pool.scale**2 * squares.sum() / jnp.maximum(judged.sum(dtype=table.dtype), 1),
        "lacking": lacking.astype(table.dtype),
        "unmatched": (~matched.any() | ~judged.any()).astype(table.dtype),
    }
    return fit._replace(params=params)


def _match(table: Float[Array, "row column"], columns: Array, donors: Bool[Array, " unit"]) -> Solution:
    """Each of these columns, by the other donors."""

    def solve(column: Array) -> Solution:
        others = donors & (jnp.arange(len(donors)) != column)
        return simplex_least_squares(table[:, :-1], table[:, column], others)

    return loops.map_in_lanes(solve, columns)


@jax.custom_jvp
def _match_fewer_rows(table: Float[Array, "row column"], columns: Array, donors: Array) -> Solution:
    """A long table's triangular factor has the same inner products, but no derivative at a low rank."""
    return _match(jnp.linalg.qr(table, mode="r") if len(table) > 2 * len(donors) else table, columns, donors)


@_match_fewer_rows.defjvp
def _match_jvp(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
    return jax.jvp(lambda table: _match(table, *primals[1:]), primals[:1], tangents[:1])


def _fit_unit(
    table: Float[Array, "row column"],
    placebos: int,
    pool: DonorPool,
    target: Target,
    match: Callable[..., Solution],
) -> UnitFit:
    """Match the table's last column and, as placebos, the donors nearest to it."""
    units = len(pool.donors)
    distances = jnp.sum((table[:, :-1] - table[:, -1:]) ** 2, axis=0)
    nearest = lax.top_k(jnp.where(pool.donors, -distances, -jnp.inf), min(placebos, units))[1]
    solutions = match(table, jnp.append(nearest, units), pool.donors)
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
    variances = jax.tree.map(lambda mine: noise_var * mine, own)
    if placebos:
        placebo = errors.placebo_variances(
            jnp.subtract, (pool.matrix[:, nearest], paths[:, :-1]), shares, target
        )
        variances = jax.tree.map(jnp.maximum, variances, placebo)
    df = jnp.maximum(count - jnp.sum(weights > 0) + 1, usable.sum()).astype(residual.dtype)
    return UnitFit(weights, counterfactual, variances, noise_var, correlation, df, solutions.converged[-1])
