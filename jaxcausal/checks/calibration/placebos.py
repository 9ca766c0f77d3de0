"""Which false experiments to run on a panel, and the data that each is given."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxcausal.core.panel import Panel
from jaxcausal.core.status import MIN_PRE_PERIOD
from jaxcausal_kernels.compiler import loops
from jaxcausal_kernels.draws import noise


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


class Errors(NamedTuple):
    """What a method found where there was nothing to find."""

    ok: Bool[Array, "*placebo"]
    gaps: Float[Array, "*placebo time"]
    by_unit: Float[Array, "*placebo unit"]


class Paths(NamedTuple):
    """The real estimate. The relative effect is a share of `base`, or else of the summed counterfactual."""

    observed: Float[Array, " time"]
    counterfactual: Float[Array, " time"]
    active: Bool[Array, " time"]
    base: Float[Array, " time"] | None = None


def window(panel: Panel) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """The first treated time, and how many times run from it to the last."""
    active = panel.treated.any(axis=1)
    start = jnp.argmax(active)
    return start, len(active) - jnp.argmax(active[::-1]) - start


@partial(loops.program, hasty=True, static_argnums=3)
def plan(panel: Panel, pool: Bool[Array, " unit"], key: PRNGKeyArray, count: int) -> Placebo:
    """`count` placebos, and then the real experiment.

    The controls in `pool` come first, at the real times and then in one earlier window after another. A fifth
    or more of the places go to the treated units' own history, of which a placebo keeps at least a third.
    """
    (start, length), slot = window(panel), jnp.arange(count)
    ever = panel.treated.any(axis=0)
    size = jnp.where(pool.sum() > 1, pool.sum(), 0)
    room = jnp.maximum(start - jnp.maximum(start // 3, MIN_PRE_PERIOD), 0)
    step = jnp.clip(room, 1, length)
    others = jnp.minimum(size * (1 + room // step), count - jnp.minimum(count // 5, 2 * room))
    layer, place = jnp.divmod(slot, jnp.maximum(size, 1))

    def spread(index: Array, number: Array, most: Array) -> Array:
        """Distinct lags up to `most`, which leave room for the whole treatment if they can."""
        least = jnp.clip(most - number + 1, 1, length)
        return least + index * (most - least) // jnp.maximum(number - 1, 1)

    own, index = slot >= others, slot - others
    total = jnp.minimum(count - others, 2 * room)
    forwards = jnp.minimum(jnp.where(size > 0, total, (total + 1) // 2), room)
    backwards = own & (index >= forwards)
    reversed_lag = spread(index - forwards, total - forwards, jnp.clip(total - forwards, start - room, room))
    lag = jnp.where(own, jnp.where(backwards, reversed_lag, spread(index, forwards, room)), layer * step)

    itself = jnp.where(ever, jnp.arange(len(ever)), -1)
    source = jnp.where(own[:, None], itself, _groups(panel, pool, layer, place, key))
    placebos = Placebo(index < total, own, backwards, lag, source)
    real = Placebo(*map(jnp.asarray, (True, True, False, 0)), itself)
    return jax.tree.map(
        lambda many, one: jnp.concatenate([many, one[None].astype(many.dtype)]), placebos, real
    )


def _groups(panel: Panel, pool: Array, layer: Array, place: Array, key: PRNGKeyArray) -> Int[Array, "n unit"]:
    """Controls are shuffled and dealt into groups as large as the treated one, or else half their number."""
    ever, units = panel.treated.any(axis=0), len(pool)
    members = jnp.maximum(jnp.minimum(ever.sum(), pool.sum() // 2), 1)
    deal, hand = jnp.divmod(place, jnp.maximum(pool.sum() // members, 1))
    shuffles = noise.uniforms(noise.seeds(key, 1)[0], 0, len(place), units)[layer * pool.sum() + deal]
    starts = jnp.where(ever, jnp.argmax(panel.treated, axis=0), len(panel.outcome)).astype(shuffles.dtype)
    orders = jnp.argsort(jnp.concatenate([jnp.where(pool, shuffles, 2), starts[None]]), axis=1)
    seat = jnp.arange(units) - (hand * members)[:, None]
    dealt = jnp.where((seat >= 0) & (seat < members), orders[-1][seat * ever.sum() // members], -1)
    return jnp.zeros_like(dealt).at[jnp.arange(len(place))[:, None], orders[:-1]].set(dealt)


def treatment_of(panel: Panel, placebo: Placebo) -> Float[Array, "time unit"]:
    """On the real experiment's clock."""
    return jnp.where(placebo.source >= 0, panel.treatment[:, placebo.source], 0)


@loops.program
def altered(panel: Panel, placebo: Placebo) -> Panel:
    """What a placebo's fit is given. It sees no outcome that the real treatment may have touched."""
    (start, _), time = window(panel), jnp.arange(len(panel.outcome))
    rows = jnp.where(placebo.backwards & (time < start), start - 1 - time, time)
    ended = ((placebo.lag > 0) & (time >= jnp.minimum(start, len(time) - placebo.lag)))[:, None]
    excluded = ~placebo.own & (placebo.lag == 0) & panel.treated.any(axis=0)
    outcome = jnp.where(ended | excluded, jnp.nan, panel.outcome[rows])
    treatment = jnp.where(ended, 0, jnp.roll(treatment_of(panel, placebo), -placebo.lag, axis=0))
    covariates = {name: x[rows] if len(x) > 1 else x for name, x in panel.covariates.items()}
    return Panel(outcome, treatment, covariates)
