"""False treatment periods within the history, and how much they can tell when they overlap."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcausal.checks.trials import Refit
from jaxcausal.core.panel import Panel
from jaxcausal.core.status import Fault, Status, fault, first_fault

_FEWEST_WINDOWS = 2


class Windows(NamedTuple):
    start: Int[Array, "*batch window"]
    stop: Int[Array, "*batch window"]
    wanted: Bool[Array, "*batch window"]


def history_length(panel: Panel) -> Int[Array, ""]:
    """The times before anyone is treated, less any at the end that hold no outcome."""
    time, untouched = jnp.arange(len(panel.outcome)), jnp.cumsum(panel.treated.any(axis=1)) == 0
    return jnp.max(jnp.where(untouched & ~jnp.isnan(panel.outcome).all(axis=1), time + 1, 0))


def spread_windows(history: Array, duration: ArrayLike, count: int, min_history: ArrayLike | None) -> Windows:
    """Up to `count` distinct windows, evenly spread, the first of which ends where the history does."""
    duration = jnp.asarray(duration)[..., None]
    earliest = jnp.maximum((history + 1) // 2 if min_history is None else min_history, 1)
    room, index = history - duration - earliest, jnp.arange(count)
    steps = jnp.minimum(room, count - 1)
    start = history - duration - index * room // jnp.maximum(steps, 1)
    return Windows(start, start + duration, (index <= steps) & (duration >= 1))


def independent_windows(windows: Windows, used: Bool[Array, "*batch window"], dtype: jnp.dtype) -> Array:
    """How many windows would fit, without overlap, into the times that the used ones cover."""
    # Starts fall, so each window adds the times before the nearest later one that was used.
    later = used[..., None, :] & jnp.tri(used.shape[-1], k=-1, dtype=bool)
    covered_from = jnp.min(jnp.where(later, windows.start[..., None, :], windows.stop[..., None]), axis=-1)
    added = jnp.minimum(covered_from, windows.stop) - windows.start
    return jnp.sum(
        used * added.astype(dtype) / jnp.maximum(windows.stop - windows.start, 1).astype(dtype), axis=-1
    )


def share_error(share: Float[Array, "*shape"], count: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The standard error of a share of `count` independent trials; not zero when all or none succeed."""
    smoothed = (share * count + 0.5) / (count + 1)
    return jnp.sqrt(smoothed * (1 - smoothed) / count)


def exceeds(share: Array, count: Array, nominal: ArrayLike) -> Array:
    """Whether a rate of false positives is too high to be chance, by a one-sided 5% likelihood ratio test."""
    share = jnp.minimum(share, 1 - 1e-6)
    divergence = share * jnp.log(share / nominal) + (1 - share) * jnp.log((1 - share) / (1 - nominal))
    return (share > nominal) & (2 * count * divergence > 1.645**2)


def window_fault(refits: Refit, independent: Array) -> Fault:
    """If every window failed, the reason of the one with the longest history."""
    first, failed = jnp.argmax(refits.status > 0), ~jnp.any(refits.status == 0)
    return first_fault(
        Fault(jnp.where(failed, jnp.maximum(refits.status[first], 0), 0), refits.culprit[first]),
        fault(Status.SHORT_PRE_PERIOD, failed),
        fault(Status.TOO_FEW_PLACEBOS, independent < _FEWEST_WINDOWS - 1e-4),
    )
