"""Roll-outs, which reach every unit in the end. Those that wait are the controls.

No unit is free to stand in for a treated one, so a placebo takes the effect out and shuffles the starts.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcausal.core.panel import Panel, starts_of, unit_weights
from jaxcausal_kernels.linalg.basics import divide
from jaxcausal_kernels.linalg.masks import masked_mean, running_sums, weighted_mean


def is_rollout(panel: Panel, allowed: Bool[Array, " unit"]) -> Bool[Array, ""]:
    """Whether the only `allowed` controls are units that start later than some other."""
    starts, usable = starts_of(panel.treated), allowed & ~jnp.isnan(panel.outcome).all(axis=0)
    return (usable & (starts > starts.min())).any() & ~(usable & (starts == len(panel.outcome))).any()


def waiting(panel: Panel) -> Bool[Array, "time unit"]:
    """The observed cells of units whose treatment has not begun."""
    return (jnp.arange(len(panel.outcome))[:, None] < starts_of(panel.treated)) & ~jnp.isnan(panel.outcome)


def _gaps(
    outcome: Array, untreated: Array, weights: Float[Array, " unit"], loadings: Float[Array, " unit"]
) -> tuple[Array, Array]:
    """From a level for each unit and a chain of common changes; and the untreated cells' mean error."""
    scaled, pairs = outcome / loadings, untreated[1:] & untreated[:-1]
    changes = weighted_mean(jnp.diff(scaled, axis=0), pairs * weights, 1)
    common = jnp.pad(running_sums(changes), (1, 0))[:, None]
    gaps = (scaled - common - masked_mean(scaled - common, untreated, 0)) * loadings
    return gaps, weighted_mean(jnp.abs(gaps), untreated * weights)


def two_way_gaps(
    panel: Panel, untreated: Array
) -> tuple[Float[Array, "2 time unit"], Float[Array, " 2"], Array]:
    """If units move by equal amounts, and if in proportion; the loss of each; and the units' sizes."""
    outcome = jnp.where(jnp.isnan(panel.outcome), 0, panel.outcome)
    sizes = masked_mean(jnp.abs(outcome), untreated, 0)
    loadings = jnp.stack([jnp.ones_like(sizes), jnp.where(sizes > 0, sizes, 1)])
    return *jax.vmap(_gaps, (None, None, None, 0))(outcome, untreated, unit_weights(panel), loadings), sizes


def without_effects(panel: Panel) -> Float[Array, "time unit"]:
    """The outcomes less an effect for each time since the start, and one in proportion to a unit's size.

    A rough estimate does, since its error is nearly orthogonal to shuffled starts. What it leaves of the
    effects only widens the intervals. The times at which nobody waits become missing.
    """
    untreated, seen = waiting(panel), ~jnp.isnan(panel.outcome)
    outcome, covered = jnp.where(seen, panel.outcome, 0), untreated.any(axis=1, keepdims=True)
    gaps, losses, sizes = two_way_gaps(panel, untreated)
    gaps = gaps[jnp.argmin(losses)]

    weights = (seen & covered & ~untreated) * unit_weights(panel)
    events = jnp.maximum(jnp.arange(len(outcome))[:, None] - starts_of(panel.treated), 0)
    terms = weights[..., None] * jnp.stack(jnp.broadcast_arrays(gaps, sizes, jnp.ones_like(sizes)), axis=-1)
    sums = jnp.zeros((len(outcome), 3), outcome.dtype).at[events].add(terms)
    effect, usual_size = jnp.moveaxis(divide(sums[:, :2], sums[:, 2:], sums[:, 2:] > 0)[events], -1, 0)
    larger = sizes - usual_size
    spread = jnp.sum(weights * larger**2)
    is_unequal = spread > 1e-8 * jnp.sum(weights * sizes**2)
    effect += larger * divide(jnp.sum(weights * larger * gaps), spread, is_unequal)
    return jnp.where(seen & covered, outcome - jnp.where(untreated, 0, effect), jnp.nan)
