"""Which false experiments to run on a panel, and the data that each is given."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcausal.checks.calibration.rollout import without_effects
from jaxcausal.core.clusters import Clusters
from jaxcausal.core.padding import time_count
from jaxcausal.core.panel import Panel, starts_of, with_arrays
from jaxcausal.core.status import MIN_PRE_PERIOD
from jaxcausal_kernels import loops
from jaxcausal_kernels.draws import noise
from jaxcausal_kernels.linalg.masks import masked_mean, varies

_FEWEST_SHUFFLED = 6  # Clusters of a roll-out. Fewer have too few orders, and take placebos in time.


class Placebo(NamedTuple):
    """Unit `i` takes the treatment of unit `source[i]`, `lag` times earlier, or none if that is -1.

    An `own` placebo treats the units that really are. One that goes `backwards` reverses the history, so that
    its first times are forecast too. The real experiment is the one that is own with no lag.
    """

    wanted: Bool[Array, "*placebo"]
    own: Bool[Array, "*placebo"]
    backwards: Bool[Array, "*placebo"]
    lag: Int[Array, "*placebo"]
    source: Int[Array, "*placebo unit"]

    def is_shuffled(self, panel: Panel) -> Bool[Array, "*placebo"]:
        """Whether it deals the starts of a roll-out among the treated units themselves."""
        return ~self.own & ((self.source >= 0) & panel.treated.any(axis=0)).any(axis=-1)


class Errors(NamedTuple):
    """What a method found where there was nothing to find.

    `on_treated` differs from `gaps` only if the method averages its effect over other units too.
    """

    ok: Bool[Array, "*placebo"]
    gaps: Float[Array, "*placebo time"]
    on_treated: Float[Array, "*placebo time"]
    by_unit: Float[Array, "*placebo unit"]


class Paths(NamedTuple):
    """The real estimate. The relative effect is a share of `base`, or else of the summed counterfactual.

    `shaped` is the estimate at each time, where a method gives the effect a shape and its errors are those of
    its forecasts. It is NaN otherwise. `loadings` are the errors that independent standard normals add, for a
    doubt that no placebo shows.
    """

    observed: Float[Array, " time"]
    counterfactual: Float[Array, " time"]
    active: Bool[Array, " time"]
    base: Float[Array, " time"] | None = None
    shaped: Float[Array, " time"] | None = None
    loadings: Float[Array, "time source"] | None = None


def window(panel: Panel) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """The first treated time, and how many times run from it to the last."""
    active = panel.treated.any(axis=1)
    start = jnp.argmax(active)
    return start, len(active) - jnp.argmax(active[::-1]) - start


def plan(panel: Panel, pool: Bool[Array, " unit"], count: int, is_rollout: ArrayLike = False) -> Placebo:
    """`count` placebos, and then the real experiment.

    The controls in `pool` come first, at the real times and then in one earlier window after another. A fifth
    or more of the places go to the treated units' own history, of which a placebo keeps at least a third.
    A roll-out has no pool, and shuffles its own starts.
    """
    (start, length), slot, ever = window(panel), jnp.arange(count), panel.treated.any(axis=0)
    history = start - _first_seen(panel)
    room = jnp.maximum(history - jnp.maximum(history // 3, MIN_PRE_PERIOD), 0)
    step = jnp.clip(room, 1, length)
    layers, places = 1 + room // step, count - jnp.minimum(count // 5, 2 * room)
    clusters = Clusters.of(panel.clusters)
    treated = clusters.count_with(ever, int)
    is_shuffled = (treated >= _FEWEST_SHUFFLED) & is_rollout
    pool = jnp.where(is_shuffled, ever, pool & _can_stand_in(panel, start))
    size = clusters.count_with(pool, int)
    members = jnp.where(is_shuffled, treated, jnp.maximum(jnp.minimum(treated, size // 2), 1))
    # There are more groups than units, which helps where the history is short.
    groups = jnp.clip(places // layers, size, size * (size - 1) // 2)
    size = jnp.where(size > 1, jnp.where(members > 1, groups, size), 0)
    size, places = (jnp.where(is_shuffled, count, x) for x in (size, places))
    others = jnp.minimum(size * layers, places)
    layer, place = jnp.divmod(slot, jnp.maximum(size, 1))

    def spread(index: Array, number: Array, most: Array) -> Array:
        """Distinct lags up to `most`, which leave room for the whole treatment if they can."""
        least = jnp.clip(most - number + 1, 1, length)
        return least + index * (most - least) // jnp.maximum(number - 1, 1)

    own, index = slot >= others, slot - others
    total = jnp.minimum(count - others, 2 * room)
    forwards = jnp.minimum(jnp.where(size > 0, total, (total + 1) // 2), room)
    backwards = own & (index >= forwards)
    reversed_lag = spread(
        index - forwards, total - forwards, jnp.clip(total - forwards, history - room, room)
    )
    lag = jnp.where(own, jnp.where(backwards, reversed_lag, spread(index, forwards, room)), layer * step)

    itself = jnp.where(ever, jnp.arange(len(ever)), -1)
    source = jnp.where(own[:, None], itself, _groups(panel, clusters, pool, members, place))
    placebos = Placebo(index < total, own, backwards, lag, source)
    real = Placebo(jnp.array(True), jnp.array(True), jnp.array(False), jnp.array(0), itself)
    return jax.tree.map(
        lambda many, one: jnp.concatenate([many, one[None].astype(many.dtype)]), placebos, real
    )


def _first_seen(panel: Panel) -> Int[Array, ""]:
    return jnp.argmax((panel.treated.any(axis=0) & ~jnp.isnan(panel.outcome)).any(axis=1))


def opens_late(outcome: Any, treated: Any) -> Any:
    """The controls that are zero until they open and never after, where zeros are otherwise rare.

    It takes NumPy's arrays or JAX's.
    """
    zero, other = outcome == 0, abs(outcome) > 0
    has_zeros = (zero & ~treated).any(axis=0)
    is_rare = 4 * has_zeros.sum() <= (zero | other).any(axis=0).sum()
    return is_rare & has_zeros & ~(treated | (zero & (other.cumsum(axis=0) > 0))).any(axis=0)


def _can_stand_in(panel: Panel, start: Array) -> Bool[Array, " unit"]:
    """A control with little history, or that never moves though the treated do, says nothing of them."""
    seen = (jnp.arange(len(panel.outcome)) < start)[:, None] & ~jnp.isnan(panel.outcome)
    ever, moves, history = panel.treated.any(axis=0), varies(panel.outcome, seen, 0), seen.sum(axis=0)
    is_known = (history > 0) & (4 * history * ever.sum() >= jnp.sum(history * ever))
    return (
        (is_known | (start == 0))
        & (moves | ~(moves & ever).any())
        & ~opens_late(panel.outcome, panel.treated)
    )


def _groups(
    panel: Panel, clusters: Clusters, pool: Array, members: Array, place: Array
) -> Int[Array, "n unit"]:
    """The pool's clusters are shuffled and dealt into groups of so many `members`.

    The shuffles are fixed and start from an order that the history gives, so no name or key matters.
    """
    takers, givers, starts = pool, panel.treated.any(axis=0), starts_of(panel.treated)
    units, time = len(pool), jnp.arange(len(panel.outcome))[:, None]
    before = (time < jnp.where(givers, starts, starts.min())) & ~jnp.isnan(panel.outcome)
    # Uneven weights, lest units that were scaled to one mean or one first value tie.
    marks = masked_mean(panel.outcome * jnp.sqrt(1 + time).astype(panel.outcome.dtype), before, 0)
    pool, ever, marks = clusters.any(takers), clusters.any(givers), clusters.mean(marks, takers | givers)
    starts = jnp.where(ever, clusters.mean(starts.astype(marks.dtype), givers), len(time))
    by_mark, by_start = (jnp.lexsort((marks, x)) for x in (~pool, starts))
    hand = place % jnp.maximum(pool.sum() // members, 1)
    seed = noise.seeds(jax.random.key(0, impl="threefry2x32"), 1)[0]
    shuffles = noise.uniforms(seed, 0, units, len(place)).T[jnp.arange(len(place)) - hand]
    orders = by_mark[jnp.argsort(jnp.where(pool[by_mark], shuffles, 2), axis=1)]
    seat = jnp.arange(units) - (hand * members)[:, None]
    dealt = jnp.where((seat >= 0) & (seat < members), by_start[seat * ever.sum() // members], -1)
    dealt = jnp.zeros_like(dealt).at[jnp.arange(len(place))[:, None], orders].set(dealt)
    return clusters.sources(dealt, takers, givers)


def copied(values: Array, placebo: Placebo) -> Array:
    """For each of the placebo's units, the column of the treated unit that it stands for."""
    return jnp.where(placebo.source >= 0, values[:, placebo.source], jnp.zeros((), values.dtype))


def altered(panel: Panel, placebo: Placebo, may_shuffle: bool = False) -> Panel:
    """What a placebo's fit is given. Unless it shuffles, it sees no outcome that the treatment touched."""
    outcome = panel.outcome
    if may_shuffle:
        outcome = loops.update_if(_unaffected, placebo.is_shuffled(panel), panel, outcome)
    (start, _), first, time = window(panel), _first_seen(panel), jnp.arange(len(panel.outcome))
    rows = jnp.where(placebo.backwards & (first <= time) & (time < start), first + start - 1 - time, time)
    ended = ((placebo.lag > 0) & (time >= jnp.minimum(start, time_count(panel) - placebo.lag)))[:, None]
    inside, later = (time + placebo.lag < len(time))[:, None], (time + placebo.lag) % len(time)
    treatment = jnp.where(inside, copied(panel.treatment[later], placebo), 0)
    gaps = inside & copied(jnp.isnan(panel.outcome)[later], placebo)
    # A unit whose turn comes after the end stays marked, lest it be a control that the real fit lacks.
    treatment = jnp.where(ended & ((treatment != 0) & ~ended).any(axis=0), 0, treatment)
    excluded = (placebo.source < 0) & panel.treated.any(axis=0)
    return with_arrays(
        panel,
        outcome=jnp.where(ended | excluded | gaps, jnp.nan, outcome[rows]),
        treatment=treatment,
        covariates={name: x[rows] if len(x) > 1 else x for name, x in panel.covariates.items()},
    )


def _unaffected(panel: Panel, _: Array) -> Array:
    return without_effects(panel)
