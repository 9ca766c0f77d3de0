"""The effect of an intervention over time, summarised in one way for every method."""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxcausal.core import estimate
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.types import Axes
from jaxcausal_kernels import loops
from jaxcausal_kernels.draws.order_statistics import mean_and_squares
from jaxcausal_kernels.linalg.basics import divide, safe_sqrt
from jaxcausal_kernels.linalg.masks import shares_of


class Effect(eqx.Module):
    """Effects at each time.

    The running effects cover the active times at which `point` is known. They are 0 before the first, and
    hold their value in between.

    Attributes:
        point: The effect while somebody is treated, and the fit's gap at other times.
        cumulative, average: Its running sum and mean.
        relative: The cumulative effect over the absolute cumulative counterfactual. It is undefined (NaN)
            where that counterfactual's interval includes zero.
        overall: The last `average`.
        observed, counterfactual: The treated units' mean outcome, and what it would have been.
        active: Whether somebody is treated.

    Example:
        >>> fit.effect.point.value.shape, round(float(fit.effect.overall.value))
        ((40,), 2)
    """

    point: Estimate
    cumulative: Estimate
    average: Estimate
    relative: Estimate
    overall: Estimate
    observed: Float[Array, " time"]
    counterfactual: Float[Array, " time"]
    active: Bool[Array, " time"]

    _axes: ClassVar[Axes] = dict.fromkeys(
        ["point", "cumulative", "average", "relative", "observed", "counterfactual", "active"], "time"
    )


class Base(NamedTuple):
    """The cumulative counterfactual that a relative effect is a share of."""

    mean: Float[Array, " time"]
    var: Float[Array, " time"]
    cov: Float[Array, " time"]  # With the cumulative effect.


def running_sum(values: Float[Array, "*batch time"], counted: Bool[Array, " time"]) -> Array:
    return jnp.cumsum(jnp.where(counted, values, 0), axis=-1)


def effect_from_moments(
    observed: Float[Array, " time"],
    counterfactual: Float[Array, " time"],
    active: Bool[Array, " time"],
    *,
    point_var: Float[Array, " time"],
    cumulative_var: Float[Array, " time"],
    level: ArrayLike,
    df: ArrayLike | None = None,
    point: Float[Array, " time"] | None = None,
    base: Base | None = None,
) -> Effect:
    """Summarise a normal or Student t law of the counterfactual.

    Args:
        observed, counterfactual: The treated units' mean outcome at each time, and its prediction.
        active: The times at which somebody is treated.
        point_var: The variance of each time's effect.
        cumulative_var: The variance of the running sum over the active times with a known effect.
        level: The probability of the intervals.
        df: Degrees of freedom of a Student t law, whose squared scales the variances then are.
        point, base: The effect, if it is not `observed - counterfactual`, and what it is then relative to.

    Returns:
        The effect, with intervals and p-values that agree.

    Example:
        >>> observed, active, ones = jnp.array([1.0, 4.0, 6.0]), jnp.array([False, True, True]), jnp.ones(3)
        >>> law = {"point_var": ones, "cumulative_var": active.cumsum() * ones}
        >>> float(jc.extend.effect_from_moments(observed, ones, active, **law, level=0.95).overall.value)
        4.0
    """
    point = observed - counterfactual if point is None else point
    known = ~jnp.isnan(point)
    counted = active & known
    total = running_sum(point, counted)
    cumulative_var = jnp.where(jnp.cumsum(counted) > 0, cumulative_var, 0)
    if base is None:
        base = Base(running_sum(counterfactual, counted), cumulative_var, -cumulative_var)
    values, variances = jnp.stack([jnp.where(known, point, 0), total]), jnp.stack([point_var, cumulative_var])
    both = estimate.from_moments(values, variances, level, df)
    each, cumulative = (jax.tree.map(lambda leaf, row=row: leaf[row], both) for row in (0, 1))
    critical = estimate.critical_value(level, None if df is None else jnp.asarray(df, total.dtype))
    relative = _fieller(cumulative, cumulative_var, base, critical.astype(total.dtype))
    each = estimate.masked(each, known)
    count = jnp.cumsum(counted).astype(each.value.dtype)
    return assemble(each, cumulative, relative, count, observed, counterfactual, active)


def _fieller(cumulative: Estimate, variance: Array, base: Base, critical: Array) -> Estimate:
    """Fieller's interval for a ratio. It tests zero just as the cumulative effect's own interval does."""
    size = jnp.abs(base.mean)
    defined = size > critical * safe_sqrt(base.var)
    size = jnp.where(defined, size, 1)
    # In units of the base, so that no fourth power of the data can overflow.
    ratio, second_moments = cumulative.value / size, (variance, base.var, jnp.sign(base.mean) * base.cov)
    variance, base_var, cov = (jnp.where(defined, x, 0) / size / size for x in second_moments)
    spread = variance - 2 * ratio * cov + ratio**2 * base_var
    margin = critical * safe_sqrt(spread - critical**2 * (variance * base_var - cov**2))
    centre, shrink = ratio - critical**2 * cov, 1 - critical**2 * base_var
    lower, upper = divide(centre - margin, shrink, defined), divide(centre + margin, shrink, defined)
    return estimate.masked(Estimate(ratio, safe_sqrt(spread), lower, upper, cumulative.p_value), defined)


def effect_from_draws(
    observed: Float[Array, " time"],
    counterfactuals: Float[Array, "draw time"],
    active: Bool[Array, " time"],
    *,
    level: ArrayLike,
) -> Effect:
    """Summarise joint draws of the counterfactual path, observation noise included.

    Args:
        observed: The treated units' mean outcome at each time.
        counterfactuals: The draws, (draw, time).
        active: The times at which somebody is treated.
        level: The probability of the intervals.

    Returns:
        The effect, with intervals from the draws' order statistics.

    Example:
        >>> draws, active = jax.random.normal(key, (1000, 3)), jnp.array([False, True, True])
        >>> round(float(jc.extend.effect_from_draws(5.0 * active, draws, active, level=0.95).overall.value))
        5
    """
    return _from_rows(observed, counterfactuals.T, active, level)


@loops.program
def _from_rows(observed: Array, rows: Float[Array, "time draw"], active: Array, level: Array) -> Effect:
    return effect_from_steps(observed, lambda _, t: (None, rows[t]), None, active, level=level)[0]


class _Running(NamedTuple):
    """Sums over the times counted so far: of each path's effects, of the outcome, and of one."""

    totals: Float[Array, " draw"]
    observed: Float[Array, ""]
    times: Float[Array, ""]
    cumulative: Estimate


def effect_from_steps(
    observed: Float[Array, " time"],
    step: Callable[[PyTree, Array], tuple[PyTree, Float[Array, " draw"]]],
    state: PyTree,
    active: Bool[Array, " time"],
    *,
    level: ArrayLike,
    first: ArrayLike = 0,
) -> tuple[Effect, Float[Array, " draw"]]:
    """`effect_from_draws` for paths that are never stored, and each path's cumulative effect.

    `step(state, t)` gives the next state and the draws at t. Times before `first` have no counterfactual.
    """
    observed, active = jnp.asarray(observed), jnp.asarray(active)
    draws = jax.eval_shape(step, state, jnp.uint32(0))[1]
    zero = jnp.zeros((), jnp.result_type(observed, draws))
    nothing = Estimate(*[zero] * 5)

    @loops.whole
    def summarise(running: _Running, value: Array, draws: Array, is_active: Array) -> tuple:
        def accumulate() -> _Running:
            totals = running.totals + (value - draws)
            return _Running(
                totals, running.observed + value, running.times + 1, estimate.from_draws(totals, level)
            )

        mean = mean_and_squares(draws)[0]
        known = ~jnp.isnan(value - mean)
        point = estimate.from_draws(jnp.where(known, value - draws, 0), level)
        return loops.cond(is_active & known, accumulate, lambda: running), mean, point

    def skip(running: _Running, _: Array, draws: Array, __: Array) -> tuple:
        return running, jnp.full((), jnp.nan, draws.dtype), nothing

    def advance(t: Array, carry: tuple) -> tuple:
        state, running, summaries = carry
        state, draws = step(state, t)
        # The branch also has XLA compute the draws once, and not again in each pass over them.
        running, mean, point = loops.cond(
            jnp.isnan(draws[0]), skip, summarise, running, observed[t], draws, active[t]
        )
        return state, running, loops.store(summaries, (mean, point, *running[1:]), t)

    @loops.whole
    def run() -> tuple:
        running = _Running(jnp.full(draws.shape, zero), zero, zero, nothing)
        before = jnp.full((), jnp.nan, draws.dtype), nothing, *running[1:]
        blank = jax.tree.map(lambda x: jnp.full(len(observed), x), before)
        # One time after another, so that its draws stay in the cache.
        _, running, summaries = loops.for_range(
            first, len(observed), advance, (state, running, blank), len(observed)
        )
        return running.totals, *summaries

    totals, counterfactual, each, total, count, cumulative = run()

    # While the counterfactual keeps its sign the ratio is monotone in it, so the bounds carry over.
    defined = jnp.sign(total - cumulative.lower) * jnp.sign(total - cumulative.upper) > 0
    value, *bounds = (
        divide(x, jnp.abs(total - x), defined) for x in (cumulative.value, cumulative.lower, cumulative.upper)
    )
    size = jnp.abs(total - cumulative.value)
    sd = divide(cumulative.sd, size, defined) * divide(jnp.abs(total), size, defined)
    relative = Estimate(value, sd, jnp.minimum(*bounds), jnp.maximum(*bounds), cumulative.p_value)
    each = estimate.masked(each, ~jnp.isnan(observed - counterfactual))
    relative = estimate.masked(relative, defined)
    return assemble(each, cumulative, relative, count, observed, counterfactual, active), totals


def assemble(
    point: Estimate,
    cumulative: Estimate,
    relative: Estimate,
    count: Array,
    observed: Array,
    counterfactual: Array,
    active: Array,
) -> Effect:
    cumulative, relative = (estimate.zero_unless(running, count > 0) for running in (cumulative, relative))
    average = estimate.scaled(cumulative, 1 / jnp.maximum(count, 1))
    overall = jax.tree.map(lambda leaf: leaf[-1], average)
    return Effect(point, cumulative, average, relative, overall, observed, counterfactual, active)


def shown_shares(
    treated: Bool[Array, "time unit"],
    preferred: Sequence[Bool[Array, "time unit"]],
    dtype: jnp.dtype,
    weights: Float[Array, " unit"] | None = None,
) -> Float[Array, "time unit"]:
    """Each unit's weight in the mean that an effect shows.

    A time shows the units under treatment, or else all that are ever treated. Each mask of `preferred`
    narrows them in turn, unless it would leave none.
    """
    members = jnp.where(treated.any(axis=1, keepdims=True), treated, treated.any(axis=0))
    for mask in preferred:
        members = jnp.where((members & mask).any(axis=1, keepdims=True), members & mask, members)
    return shares_of(members if weights is None else members * weights, dtype)
