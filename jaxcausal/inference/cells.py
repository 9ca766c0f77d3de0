"""From the gap in each cell of a panel to averages by time, by time since the start, and overall.

A gap is an outcome less its counterfactual, and NaN where either is unknown. Event time `e`, which is 0 at a
unit's first treated time, has the index `e + times - 1`.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcausal.core import estimate
from jaxcausal.core.effect import effect_from_moments, running_sum
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.method import Fit
from jaxcausal.core.panel import starts_of
from jaxcausal.core.types import Axes
from jaxcausal_kernels.linalg.basics import safe_sqrt
from jaxcausal_kernels.linalg.masks import masked_mean, weighted_mean


class PanelFit(Fit):
    """A fit with the averages of Callaway and Sant'Anna (2021).

    In `aggregates`, "simple" counts each treated cell equally, "group" each treated unit, "dynamic" each time
    since the start, and "calendar" each treated time, as `effect.overall` does. `by_event` runs over the
    times since the start, from `1 - times` to `times - 1`, and is NaN where no unit is observed.
    """

    aggregates: dict[str, Estimate]
    by_event: Estimate

    _axes: ClassVar[Axes] = {"by_event": "event"}

    _effects: ClassVar[tuple[str, ...]] = (*Fit._effects, "aggregates", "by_event")

    @property
    def _cell_average(self) -> Estimate:
        return self.aggregates["simple"]


class Schedule(NamedTuple):
    """Who is treated when. A unit that never is starts at the number of times. No weight is below one."""

    treated: Bool[Array, "time unit"]
    starts: Int[Array, " unit"]
    weights: Float[Array, " unit"]

    @property
    def active(self) -> Bool[Array, " time"]:
        return self.treated.any(axis=1)

    @property
    def ever(self) -> Bool[Array, " unit"]:
        return self.starts < len(self.treated)

    @property
    def events(self) -> Int[Array, "time unit"]:
        return jnp.arange(len(self.treated), dtype=jnp.int32)[:, None] - self.starts

    @property
    def cohorts(self) -> Bool[Array, " time"]:
        """The times at which some unit starts."""
        return (self.events == 0).any(axis=1)

    @property
    def shown(self) -> Bool[Array, "time unit"]:
        """The cells behind `effect.point`."""
        return jnp.where(self.active[:, None], self.treated, self.ever)

    @property
    def aligned(self) -> Bool[Array, "time unit"]:
        """The cells behind `by_event`: not those at which a treatment has ended."""
        return self.treated | (self.ever & (self.events < 0))


def schedule_of(treated: Bool[Array, "time unit"], weights: Float[Array, " unit"]) -> Schedule:
    return Schedule(treated, starts_of(treated), weights)


class Averages(NamedTuple):
    """Of the gaps; or the weight of the cells or units behind each; or, with a leading axis, their errors."""

    point: Float[Array, "*draw time"]
    by_event: Float[Array, "*draw event"]
    simple: Float[Array, " *draw"]
    group: Float[Array, " *draw"]


def _totals(values: Array, known: Array, schedule: Schedule) -> Averages:
    times, under, values = (
        len(values),
        known & schedule.treated,
        jnp.where(known, values, 0) * schedule.weights,
    )
    aligned = jnp.where(known & schedule.aligned, values, 0)
    return Averages(
        jnp.where(known & schedule.shown, values, 0).sum(axis=1),
        jnp.zeros(2 * times - 1, values.dtype).at[schedule.events + times - 1].add(aligned),
        jnp.where(under, values, 0).sum(),
        masked_mean(values, under, axis=0).sum(),
    )


def counts_of(gaps: Float[Array, "time unit"], schedule: Schedule) -> Averages:
    return _totals(jnp.ones_like(gaps), ~jnp.isnan(gaps), schedule)


def averages_of(gaps: Float[Array, "time unit"], schedule: Schedule) -> Averages:
    return jax.tree.map(
        lambda total, count: jnp.where(count > 0, total / jnp.maximum(count, 1), jnp.nan),
        _totals(gaps, ~jnp.isnan(gaps), schedule),
        counts_of(gaps, schedule),
    )


def _aggregates(values: Averages, counts: Averages, schedule: Schedule) -> dict[str, Array]:
    later = jnp.arange(len(counts.by_event)) >= len(counts.point) - 1
    return {
        "simple": values.simple,
        "group": values.group,
        "dynamic": masked_mean(values.by_event, later & (counts.by_event > 0), axis=-1),
        "calendar": masked_mean(values.point, schedule.active & (counts.point > 0), axis=-1),
    }


class Errors(NamedTuple):
    """The squares of `draws` sum to each average's variance. `df` gives Student's t intervals.

    Resampling cannot see the noise of a treated unit, or one of the `clusters`, that is alone in an average.
    It is taken to be that of one control: the variance of the controls' part, times `controls`, their
    effective number. Without `lone_in_aggregates`, the aggregates gain it only if nobody else is treated.
    """

    draws: Averages
    controls: ArrayLike | Averages = 0.0
    df: Array | None = None
    clusters: Int[Array, " unit"] | None = None
    lone_in_aggregates: bool = True


def _lone_draws(errors: Errors, known: Array, counts: Averages, schedule: Schedule) -> tuple[Averages, Array]:
    """The errors that resampling misses, and whether one unit or cluster is all that is treated."""
    (times, units), draws = known.shape, errors.draws
    labels = jnp.arange(units, dtype=jnp.int32) if errors.clusters is None else errors.clusters

    def is_alone(cells: Array, axis: int | None = None) -> Array:
        return jnp.where(cells, labels, units).min(axis) == jnp.where(cells, labels, -1).max(axis)

    aligned = known & schedule.aligned
    slots = jnp.full(2 * times - 1, -1, labels.dtype).at[schedule.events + times - 1]
    last, first = (slots.max(jnp.where(aligned, x, -1)) for x in (labels, units - labels))
    controls: Any = errors.controls if isinstance(errors.controls, Averages) else [errors.controls] * 4
    draws = Averages(*(x * safe_sqrt(jnp.asarray(n, x.dtype)) for x, n in zip(draws, controls, strict=True)))
    point, only = draws.point * is_alone(known & schedule.shown, 1), is_alone(known & schedule.treated)
    simple = point @ (counts.point * schedule.active) / jnp.maximum(counts.simple, 1)
    return Averages(point, draws.by_event * (last == units - first), simple, draws.group * only), only


def summarise(
    outcome: Float[Array, "time unit"],
    gaps: Float[Array, "time unit"],
    schedule: Schedule,
    errors: Errors | None,
    level: ArrayLike,
) -> dict[str, Any]:
    """The estimates of a `PanelFit`, by field. With no `errors` every interval is unbounded."""
    values, counts, known = averages_of(gaps, schedule), counts_of(gaps, schedule), ~jnp.isnan(gaps)
    under, shown = known & schedule.treated, schedule.shown & ~jnp.isnan(outcome)
    shown = jnp.where(counts.point[:, None] > 0, shown & known, shown)
    observed = jnp.where(shown.any(axis=1), weighted_mean(outcome, shown * schedule.weights, axis=1), jnp.nan)
    rounding = 16 * jnp.finfo(gaps.dtype).eps * lax.stop_gradient(jnp.where(shown, jnp.abs(outcome), 0).max())

    given = errors or Errors(jax.tree.map(lambda x: jnp.zeros_like(x)[None], values))
    lone, only = _lone_draws(given, known, counts, schedule)

    def variance(statistic: Callable[[Averages], Array], with_lone: Any = True) -> Array:
        """Draws that all agree about an effect say nothing of its error."""
        seen, unseen = (jnp.sum(statistic(x) ** 2, axis=0) for x in (given.draws, lone))
        is_blind = (errors is None) | ((seen == 0) & (jnp.abs(statistic(values)) > rounding))
        return jnp.where(is_blind, jnp.inf, seen + with_lone * unseen + rounding**2)

    def aggregate(name: str, averages: Averages) -> Array:
        return _aggregates(averages, counts, schedule)[name]

    spreads: dict[str, Any] = {
        "point_var": variance(lambda x: x.point),
        "cumulative_var": variance(lambda x: running_sum(x.point, schedule.active & (counts.point > 0))),
    }
    aggregates = {
        name: (value, variance(partial(aggregate, name), given.lone_in_aggregates | only))
        for name, value in _aggregates(values, counts, schedule).items()
    }
    unit_means = jnp.where(under.any(axis=0), masked_mean(gaps, under, axis=0), jnp.nan)
    # As if the units were independent and alike, which errs wide.
    unit_var = jnp.broadcast_to(
        aggregates["group"][1] * under.any(axis=0).sum(dtype=gaps.dtype), unit_means.shape
    )
    by_event = values.by_event, variance(lambda x: x.by_event)
    moments = {"aggregates": aggregates, "by_event": by_event, "unit_effects": (unit_means, unit_var)}

    def estimates(df: Array | None) -> dict[str, Any]:
        paths = observed, observed - values.point, schedule.active
        effect = effect_from_moments(*paths, point=values.point, **spreads, level=level, df=df)
        return {"effect": effect} | _from_moments(moments, level, df)

    if given.df is None:
        return estimates(None)
    # `sd` stays the standard error that the papers and other packages report.
    return jax.tree.map(
        lambda t, normal: dataclasses.replace(t, sd=normal.sd) if isinstance(t, Estimate) else t,
        estimates(given.df),
        estimates(None),
        is_leaf=lambda x: isinstance(x, Estimate),
    )


def _from_moments(moments: dict[str, Any], level: ArrayLike, df: Array | None) -> dict[str, Any]:
    """An estimate for each pair of value and variance. As one vector, the distribution is compiled once."""
    pairs, structure = jax.tree.flatten(moments, is_leaf=lambda x: isinstance(x, tuple))
    values, variances = map(jnp.hstack, zip(*pairs, strict=True))
    joined = estimate.from_moments(values, variances, level, df)
    parts, first = [], 0
    for value, _ in pairs:
        leaves = (x[first : first + value.size].reshape(value.shape) for x in jax.tree.leaves(joined))
        parts.append(Estimate(*leaves))
        first += value.size
    return jax.tree.unflatten(structure, parts)
