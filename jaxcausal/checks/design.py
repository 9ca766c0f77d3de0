"""Power: inject effects into historical data and count how often the method finds them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcausal.checks import trials, windows
from jaxcausal.checks.trials import Refit, Result, Trial
from jaxcausal.core.method import Method, check_count
from jaxcausal.core.panel import Panel
from jaxcausal.core.status import Status, fault, first_fault
from jaxcausal_kernels import loops


class Power(Result):
    """The result of `power`.

    Attributes:
        status, culprit: As on a fit.
        candidates, durations, effects: The axes of the others.
        power: How often the average effect's interval excludes zero; NaN where no window could be fitted.
        false_positive_rate, poor_coverage: That with no effect, and whether it is more than chance explains.
        windows, independent_windows: How many were fitted, and how many would not overlap.
        standard_error: Of the power, from the independent windows.
        minimum_detectable: The size of effect at which power reaches the target. It is solved for, so it
            may lie outside the grid, and is infinite only if the intervals are.
        rank: For each duration, the candidates' order from 1, by that size and then by mean power. Those with
            a poor coverage come last.

    Example:
        >>> jc.checks.power(method, panel, key, effects=[0.1, 2.0], durations=[4], relative=False).power.shape
        (1, 1, 2)
    """

    power: Float[Array, "candidate duration effect"]
    standard_error: Float[Array, "candidate duration effect"]
    false_positive_rate: Float[Array, "candidate duration"]
    poor_coverage: Bool[Array, "candidate duration"]
    minimum_detectable: Float[Array, "candidate duration"]
    rank: Int[Array, "candidate duration"]
    windows: Int[Array, "candidate duration"]
    independent_windows: Float[Array, "candidate duration"]
    candidates: Bool[Array, "candidate unit"]
    durations: Int[Array, " duration"]
    effects: Float[Array, " effect"]


def power(
    method: Method,
    panel: Panel,
    key: PRNGKeyArray,
    *,
    effects: ArrayLike | Sequence[float],
    durations: ArrayLike | Sequence[int],
    candidates: ArrayLike | Sequence[Sequence[bool]] | None = None,
    relative: bool = True,
    starts: int = 20,
    min_history: ArrayLike | None = None,
    target: ArrayLike = 0.8,
    executor: Any = None,
    progress: bool | None = None,
) -> Power:
    """Inject effects into the times before any real treatment, and count how often the method finds them.

    Args:
        method: Any method.
        panel: The data.
        key: Fixes all random draws.
        effects: Their sizes.
        durations: How many times they last.
        candidates: A mask (candidate, unit) of the sets to treat. By default the one candidate is the panel's
            treated units, or all if it has none.
        relative: Whether an effect of 0.05 raises outcomes by 5%, or by 0.05.
        starts: The most false starts to try.
        min_history: The fewest times before a false start; by default half the history.
        target: The power at which an effect counts as detectable.
        executor: A `dask.distributed.Client` to compute the fits on.
        progress: Whether to show a progress bar. By default only on a terminal, and for long work.

    Returns:
        The power of each candidate, duration and effect.

    Example:
        >>> found = jc.checks.power(method, panel, key, effects=[0.1, 2.0], durations=[4], relative=False)
        >>> float(found.power[0, 0, 1])
        1.0
    """
    trials.check_arguments(method, panel)
    starts = check_count("starts", starts)
    sizes = jnp.atleast_1d(jnp.asarray(effects, panel.outcome.dtype))
    lengths = jnp.atleast_1d(jnp.asarray(durations))
    if sizes.ndim != 1 or not sizes.size:
        raise ValueError(f"effects must be a list of sizes, got shape {sizes.shape}.")
    if lengths.ndim != 1 or not lengths.size or not jnp.issubdtype(lengths.dtype, jnp.integer):
        raise ValueError(f"durations must be a list of whole numbers of times; got {durations!r}.")
    sets = None if candidates is None else jnp.atleast_2d(jnp.asarray(candidates))
    if sets is not None and (
        sets.dtype != bool or sets.shape[1:] != panel.outcome.shape[1:] or not sets.size
    ):
        raise ValueError(
            f"candidates must hold True or False with shape (candidate, {panel.outcome.shape[1]}), "
            f"got {sets.dtype} {sets.shape}."
        )
    planned, spans, sets = _plan(panel, sizes, lengths, sets, relative, min_history, starts)
    refits = trials.run_trials(method, panel, key, planned, executor, progress)
    return _summarise(method.level, target, sizes, lengths, sets, spans, refits)


@partial(loops.program, static_argnums=6)
def _plan(
    panel: Panel,
    effects: Array,
    durations: Array,
    sets: Array | None,
    relative: Array,
    min_history: Array | None,
    starts: int,
) -> tuple[Trial, windows.Windows, Array]:
    """The grid's axes are candidate, duration, effect and window. Zero comes first, and is run only once."""
    if sets is None:
        treated = panel.treated.any(axis=0)
        sets = (treated | ~treated.any())[None]
    spans = windows.spread_windows(windows.history_length(panel), durations, starts, min_history)
    sizes = jnp.append(0, effects)[:, None]
    wanted = spans.wanted[:, None] & jnp.append(True, effects != 0)[:, None]
    planned = trials.make_trials(
        panel,
        jnp.broadcast_to(wanted, (len(sets), *wanted.shape)),
        trials.sources(sets)[:, None, None, None],
        start=spans.start[:, None],
        stop=spans.stop[:, None],
        lift=jnp.where(relative, sizes, 0),
        shift=jnp.where(relative, 0, sizes),
    )
    return planned, spans, sets


def _minimum_detectable(
    sizes: Float[Array, " effect"], lower: Float[Array, "effect window"], upper: Array, target: Array
) -> Array:
    """Solve each window for the effect that lifts its interval clear of zero, and take the target's quantile.

    An interval's end is nearly straight in the effect, so the size tried that comes closest gives its slope.
    The first size is zero. If effects of both signs were tried, the harder direction counts.
    """

    def solve(sizes: Array, ends: Array) -> Array:
        nearest = jnp.argmin(
            jnp.where((sizes > 0)[:, None] & ~jnp.isnan(ends), jnp.abs(ends), jnp.inf), axis=0
        )
        slope = (jnp.take_along_axis(ends, nearest[None], 0)[0] - ends[0]) / sizes[nearest]
        needed = jnp.where(ends[0] >= 0, 0, jnp.where(slope > 0, -ends[0] / slope, jnp.inf))
        count = jnp.sum(~jnp.isnan(ends[0]), dtype=sizes.dtype)
        place = jnp.ceil(target * count - 1e-4).astype(int) - 1
        found = jnp.sort(jnp.where(jnp.isnan(ends[0]), jnp.nan, needed))[place]
        return jnp.where((sizes > 0).any(), found, -jnp.inf)

    harder = jnp.maximum(solve(sizes, lower), solve(-sizes, -upper))
    return jnp.where(harder < 0, jnp.inf, harder)


@loops.program
def _summarise(
    level: Array,
    target: Array,
    effects: Array,
    durations: Array,
    sets: Array,
    spans: windows.Windows,
    refits: Refit,
) -> Power:
    shape, sizes = (len(sets), len(durations), len(effects) + 1, -1), jnp.append(0, effects)
    fitted, p_values = (
        jnp.where((sizes == 0)[:, None], grid[:, :, :1], grid)
        for grid in ((refits.status == 0).reshape(shape), refits.overall.p_value.reshape(shape))
    )
    rates = trials.mean_where((p_values < 1 - level).astype(effects.dtype), fitted)
    independent = windows.independent_windows(spans, fitted[:, :, 0], effects.dtype)
    poor = windows.exceeds(rates[..., 0], independent, 1 - level)
    ends = (
        jnp.where(fitted, x.reshape(shape), jnp.nan) for x in (refits.overall.lower, refits.overall.upper)
    )
    detectable = jax.vmap(jax.vmap(lambda low, high: _minimum_detectable(sizes, low, high, target)))(*ends)
    order = jnp.lexsort((-rates[..., 1:].mean(axis=-1), detectable, poor, jnp.isnan(detectable)), axis=0)
    invalid = ~((target > 0) & (target < 1)) | jnp.any(durations < 1) | ~jnp.isfinite(effects).all()
    return Power(
        *first_fault(fault(Status.INVALID_SETTING, invalid), windows.window_fault(refits, independent.min())),
        power=rates[..., 1:],
        standard_error=windows.share_error(rates[..., 1:], independent[..., None]),
        false_positive_rate=rates[..., 0],
        poor_coverage=poor,
        minimum_detectable=detectable,
        rank=jnp.argsort(order, axis=0) + 1,
        windows=fitted[:, :, 0].sum(axis=-1),
        independent_windows=independent,
        candidates=sets,
        durations=durations,
        effects=effects,
    )
