"""From placebos' errors to a Student t law for the real estimate's."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxcausal.checks.calibration.placebos import Errors, Paths, Placebo, copied, window
from jaxcausal.checks.calibration.rollout import waiting
from jaxcausal.checks.calibration.scales import (
    Units,
    departures,
    disagreement,
    intraclass_correlation,
    unit_scales,
)
from jaxcausal.core.clusters import Clusters
from jaxcausal.core.effect import Base, Effect, effect_from_moments
from jaxcausal.core.estimate import Estimate, from_moments, masked
from jaxcausal.core.method import replaced
from jaxcausal.core.panel import Panel, starts_of, unit_weights
from jaxcausal.core.types import Number
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide, precise, safe_sqrt
from jaxcausal_kernels.linalg.masks import masked_mean, running_sums, shares_of, weighted_mean

# The real times matter most, so placebos in earlier windows together count as no more than these.
_MOST_EARLIER, _MOST_OWN = 20, 10
# The real times may be stormier than any before, and a method may fit the treated units worse than any other.
# So the variance is at least what each of those two kinds shows alone, less this multiple of what the rest
# show.
_ALLOWANCE_REAL_TIMES, _ALLOWANCE_OWN = 0.75, 2
# In a storm, how calm a unit used to be is no guide. So that floor is also found with the errors scaled by
# size alone, at this multiple. Four or more treated units show a storm by their disagreement instead.
_ALLOWANCE_COMMON_SHOCKS = 3
# The share of the scale that follows the treated units' disagreement, and how many times the usual counts.
_DISAGREEMENT_SHARE, _MOST_TIMES_USUAL = 1 / 3, 4
# A group's squared departure may be this many times the usual by chance. Each further time adds this share.
_CHANCE_DEPARTURE, _DEPARTURE_SHARE = 4, 0.15
_over_placebos = partial(weighted_mean, axis=0)


class Calibration(NamedTuple):
    """`placebos` counts those that were used, and `df` is how many independent ones they are worth."""

    effect: Effect
    unit_effects: Estimate
    placebos: Int[Array, ""]
    df: Float[Array, ""]
    cell_average: Estimate | None = None  # Release 0.3.0 saved none.

    @classmethod
    def of(cls, fit: Any) -> "Calibration":
        """From the fit of a method that calibrates itself."""
        return cls(*(getattr(fit, name) for name in cls._fields))


class _Profile(NamedTuple):
    """One experiment on the real one's clock. The last three fields are in the outcome's units."""

    scale: Float[Array, "3 time"]  # Of the effect at each time, and of its running means by time and by cell.
    reach: Int[Array, ""]  # How many times from the start it covers.
    errors: Float[Array, "3 time"]
    earlier: Float[Array, ""]  # The root mean square of its gaps before the start.
    disagreement: Float[Array, ""]


def is_enough(placebos: int | Array, level: Number) -> bool | Array:
    """Whether an error larger than every placebo's would be rare enough to reject."""
    return (placebos + 1) * (1 - level) > 1.0001


@precise
def calibrate(
    panel: Panel, paths: Paths, placebos: Placebo, errors: Errors, controls: Array, level: Number
) -> Calibration:
    """The last of the `placebos` and `errors` is the real experiment."""
    scales, usual, sizes = unit_scales(panel.outcome, panel.treated, window(panel)[1])
    counted, dtype = paths.active & ~jnp.isnan(errors.gaps[-1]), panel.outcome.dtype
    cells = estimated_cells(panel.treated & ~jnp.isnan(panel.outcome), counted, errors.by_unit[-1])
    clusters, is_shuffled = Clusters.of(panel.clusters), placebos.is_shuffled(panel)[0]
    false = (placebos.wanted & errors.ok).at[-1].set(False)[:, None] & (placebos.source >= 0)
    by_unit = errors.by_unit.reshape(len(false), -1)  # A user's method may give one value for all.
    correlation = intraclass_correlation(jnp.where(false, by_unit, jnp.nan) / scales, clusters)
    units = Units(scales, unit_weights(panel), clusters, correlation)
    counts = jnp.stack([counted, cells @ units.weights])
    # In a roll-out the controls are those who wait at the middle treated cell.
    middle = jnp.argmax(2 * jnp.cumsum(counts[1]) >= counts[1].sum())
    later = is_shuffled & waiting(panel)[middle]

    def profile(item: tuple[Placebo, Errors]) -> _Profile:
        others = units.effective_count(later | controls & (item[0].source < 0))
        return _profile(panel, counts, units, sizes, others, *item)

    found = loops.map_in_lanes(profile, (placebos, errors))
    used = placebos.wanted & errors.ok & jnp.isfinite(found.errors[:, 1, -1]) & (found.scale[:, 1, -1] > 0)
    used = used.at[-1].set(False)
    count, times = used.sum(dtype=jnp.int32), jnp.cumsum(counted)
    inflation = _dispersion_inflation(found, used)
    variances, df = _pool(
        panel, placebos, found, used, inflation * _selection_inflation(panel, placebos, found, used), usual
    )
    # Shuffles see the same errors again and again, less the mean that went with the effects.
    free = jnp.maximum(_kish(clusters.sum(panel.treated.any(axis=0) * units.weights * scales)) - 1, 1)
    variances *= 1 + is_shuffled / free
    df = jnp.where(is_shuffled, jnp.maximum(free * count / (free + count), 1), df)
    point, on_treated = errors.gaps[-1], errors.on_treated[-1]
    unseen = [] if paths.loadings is None else [paths.loadings]
    if paths.shaped is not None:
        # No placebo shows the error of a wrong shape. The estimate's distance from the forecasts' gaps does.
        is_shaped = ~jnp.isnan(paths.shaped)
        unseen.append(jnp.where(is_shaped, paths.shaped - point, 0)[:, None])
        point, on_treated = (jnp.where(is_shaped, paths.shaped, x) for x in (point, on_treated))
    for loadings in unseen:
        loadings = jnp.where(counted[:, None], loadings, 0)
        means = jnp.cumsum(counts[..., None] * loadings, 1) / jnp.maximum(counts.cumsum(1), 1)[..., None]
        variances += jnp.sum(jnp.concatenate([loadings[None], means]) ** 2, axis=-1)
    point_var, average_var, cell_var = jnp.where(is_enough(count, level), variances, jnp.inf)
    cumulative_var = times.astype(dtype) ** 2 * jnp.where(times > 0, average_var, 0)
    base = None if paths.base is None else Base(paths.base, cumulative_var, -cumulative_var)
    spreads = {"point_var": point_var, "cumulative_var": cumulative_var}
    effect = effect_from_moments(*paths[:3], point=point, **spreads, base=base, level=level, df=df)

    # A unit's own effect is as uncertain as the running average after as many times, at that unit's scale.
    alike = jnp.argmax(counted & (times >= cells.sum(axis=0)[:, None]), axis=1)
    scales *= jnp.sqrt(1 + 1 / jnp.maximum(units.effective_count(controls | later), 1)) / inflation[-1]
    unit_var = average_var[alike] * (scales / found.scale[-1, 1, alike]) ** 2
    over_cells = counts[1] @ jnp.where(counts[1] > 0, on_treated, 0) / jnp.maximum(counts[1].sum(), 1)
    values = jnp.append(jnp.broadcast_to(errors.by_unit[-1], unit_var.shape), over_cells)
    others = masked(from_moments(values, jnp.append(unit_var, cell_var[-1]), level, df), ~jnp.isnan(values))

    def floored(part: Any) -> Any:
        if not isinstance(part, Estimate):
            return part
        return replaced(part, p_value=jnp.maximum(part.p_value, 1 / (count + 1).astype(dtype)))

    effect, others = jax.tree.map(floored, (effect, others), is_leaf=lambda x: isinstance(x, Estimate))
    by_unit, by_cell = (jax.tree.map(lambda x, part=part: x[part], others) for part in (slice(-1), -1))
    return Calibration(effect, by_unit, count, df, by_cell)


def _kish(weights: Array) -> Float[Array, ""]:
    """The effective number of terms in a weighted mean."""
    return divide(weights.sum() ** 2, weights @ weights, weights.any())


def estimated_cells(observed: Any, times: Any, by_unit: Any) -> Any:
    """Of the treated cells that are `observed`, those of `times` and of the units that a method keeps."""
    left_out = by_unit != by_unit  # NaN, in NumPy or JAX.
    return observed & times[:, None] & (~left_out | left_out.all())


def _pool(
    panel: Panel, placebos: Placebo, found: _Profile, used: Array, inflation: Array, usual: Array
) -> tuple[Float[Array, "3 time"], Float[Array, ""]]:
    """The variances of the real effect at each time and of its running means, and their df."""
    (start, length), time, dtype = window(panel), jnp.arange(len(panel.outcome)), panel.outcome.dtype
    ratios = divide(found.scale[-1], found.scale, found.scale > 0)
    errors = jnp.where(jnp.isfinite(found.errors), found.errors, 0)
    in_real_terms = errors * ratios * (inflation[-1] / inflation)[:, None, None]
    weights = _weights(placebos, used, ratios[:, 1, -1])

    # Past its reach, a placebo's error is taken to grow as a random walk's, and counts for less and less.
    elapsed = jnp.maximum(jnp.stack([time, *[jnp.minimum(time, start + length - 1)] * 2]) - start + 1, 1)
    covered = jnp.minimum(jnp.maximum(found.reach, 1)[:, None, None] / elapsed, 1).astype(dtype)
    known = used[:, None, None] & jnp.isfinite(found.errors) & jnp.isfinite(in_real_terms) & (ratios > 0)
    squares = jnp.where(known, in_real_terms, 0) ** 2 / covered
    mass = known * weights[:, None, None] * covered**2

    kinds = jnp.stack([placebos.lag == 0, placebos.own, ~placebos.own & (placebos.lag > 0)], axis=1)
    by_kind, by_rest = (
        _over_placebos(squares[:, None], mass[:, None] * x[..., None, None]) for x in (kinds, ~kinds)
    )
    allowances = jnp.array([_ALLOWANCE_REAL_TIMES, _ALLOWANCE_OWN], dtype)[:, None, None]
    variances = jnp.maximum(_over_placebos(squares, mass), jnp.max(by_kind[:2] - allowances * by_rest[:2], 0))
    by_size = masked_mean(usual, placebos.source >= 0, 1)
    by_size = divide(by_size[-1], by_size, by_size > 0)[:, None, None]
    sized = jnp.where(known, errors * by_size, 0) ** 2 / covered
    alike = known * _similarity_weight(by_size) * covered**2
    real, rest = (_over_placebos(sized, alike * x[:, None, None]) for x in (kinds[:, 0], ~kinds[:, 0]))
    floor = jnp.isnan(found.disagreement[-1]) * (real - _ALLOWANCE_COMMON_SHOCKS * rest)
    variances = jnp.maximum(variances, floor)
    relative = jnp.where(variances[1, -1] > 0, divide(by_kind, variances, variances > 0)[:, 1, -1], 1)
    contributions = mass[:, 1, -1] * (kinds.astype(dtype) @ relative)
    df = _effective_count(placebos, contributions, start, jnp.minimum(found.reach, length))

    earlier = jnp.where(used, jnp.nan_to_num(found.earlier * ratios[:, 1, -1]), 0)
    before = _over_placebos(earlier**2, weights * (earlier > 0))
    return jnp.where(time < start, before, jnp.where(known.any(axis=0), variances, jnp.inf)), df


def _profile(
    panel: Panel,
    counts: Float[Array, "2 time"],
    units: Units,
    sizes: Array,
    controls: Array,
    placebo: Placebo,
    errors: Errors,
) -> _Profile:
    """`counts` are each time's weights in the two running means, and `controls` is their effective number."""
    (start, _), time = window(panel), jnp.arange(counts.shape[1])
    reach = jnp.where(placebo.lag > 0, placebo.lag, len(time))
    gaps = jnp.stack([errors.gaps, errors.on_treated])[:, jnp.minimum(time, start + reach - 1) - placebo.lag]
    known = counts * (~jnp.isnan(gaps) & (time < start + reach))
    sums, mass = jnp.split(
        running_sums(jnp.concatenate([known * jnp.where(known > 0, gaps, 0), known]).T).T, 2
    )
    means = jnp.where(mass > 0, divide(sums, mass, mass > 0), jnp.nan)

    members, treated = placebo.source >= 0, copied(panel.treated & ~jnp.isnan(panel.outcome), placebo)
    shown = jnp.where(treated.any(axis=1, keepdims=True), treated, members)
    shares = shares_of(shown * units.weights, gaps.dtype)
    exposure = jnp.stack(
        jnp.split(running_sums(jnp.hstack([x[:, None] * shares for x in counts])), 2, axis=1)
    )
    exposure /= jnp.maximum(exposure.sum(-1, keepdims=True), 1)
    scale = units.mean_scale(jnp.concatenate([shares[None], exposure]), controls)
    before = (time < start - placebo.lag) & ~jnp.isnan(errors.gaps)
    earlier = safe_sqrt(masked_mean(jnp.where(before, errors.gaps, 0) ** 2, before))
    traits = [sizes, starts_of(panel.treated)[placebo.source].astype(gaps.dtype)]
    traits += [] if panel.weights is None else [jnp.log(units.weights)]
    scatter = disagreement(jnp.where(members, errors.by_unit, jnp.nan), traits, units)
    return _Profile(scale, reach, jnp.concatenate([gaps[:1], means]), earlier, scatter)


def _dispersion_inflation(found: _Profile, used: Array) -> Float[Array, " placebo"]:
    """A group whose members disagree more than is usual has likely one astray, and so a larger error."""
    known, scale = jnp.isfinite(found.disagreement), found.scale[:, 1, -1]
    squares, known = divide(found.disagreement, scale, known & (scale > 0)) ** 2, known | ~(scale > 0)
    usual = masked_mean(squares, used & known)
    ratio = jnp.minimum(divide(squares, usual, usual > 0), _MOST_TIMES_USUAL**2)
    return jnp.sqrt(1 + _DISAGREEMENT_SHARE * jnp.where(known & known[-1] & (usual > 0), ratio - 1, 0))


def _selection_inflation(
    panel: Panel, placebos: Placebo, found: _Profile, used: Array
) -> Float[Array, " placebo"]:
    """Units that were chosen for having grown or slumped may go on or turn back, as few random ones do."""
    (start, length), scale = window(panel), found.scale[:, 1, -1]
    moved = masked_mean(
        departures(panel.outcome, panel.treated, length)[start - placebos.lag], placebos.source >= 0, 1
    )
    squares = divide(moved, scale, (scale > 0) & ~placebos.backwards) ** 2
    usual = masked_mean(squares, used & (placebos.lag == 0))
    ratio = jnp.clip(divide(squares, usual, usual > 0), _CHANCE_DEPARTURE, _MOST_TIMES_USUAL**2)
    return jnp.sqrt(1 + _DEPARTURE_SHARE * (ratio - _CHANCE_DEPARTURE))


def _similarity_weight(ratios: Array) -> Array:
    """A placebo of twice or half the real experiment's scale counts half."""
    return jnp.minimum(ratios, divide(jnp.ones_like(ratios), ratios, ratios > 0))


def _weights(placebos: Placebo, used: Array, ratios: Array) -> Float[Array, " placebo"]:
    weights = _similarity_weight(ratios)
    for kind, most in ((placebos.own, _MOST_OWN), (~placebos.own & (placebos.lag > 0), _MOST_EARLIER)):
        weights *= jnp.where(kind, most / jnp.maximum(jnp.sum(used & kind, dtype=ratios.dtype), most), 1)
    return jnp.where(used, weights, 0)


def _effective_count(placebos: Placebo, weights: Array, start: Array, reach: Array) -> Float[Array, ""]:
    """Satterthwaite's (1946), with two placebos as correlated as the share of cells that they share."""
    first = jnp.where(placebos.backwards, placebos.lag - reach, start - placebos.lag)
    shared = jnp.minimum(first + reach, (first + reach)[:, None]) - jnp.maximum(first, first[:, None])
    members = (placebos.source >= 0).astype(weights.dtype)
    cells = members @ members.T * jnp.maximum(shared, 0).astype(weights.dtype)
    shares = divide(weights, jnp.diagonal(cells), weights > 0)
    return jnp.maximum(divide(weights.sum() ** 2, shares @ cells**2 @ shares, weights.sum() > 0), 1)
