"""Power: inject effects into historical data and see how surely the method finds them."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcausal.checks import detection, trials, windows
from jaxcausal.checks.trials import Refit, Result, Trial
from jaxcausal.core.method import Method, check_count
from jaxcausal.core.panel import Panel
from jaxcausal.core.status import Status, fault, first_fault
from jaxcausal.core.types import DaskClient
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.basics import divide
from jaxcausal_kernels.linalg.masks import masked_mean


class Power(Result):
    """The result of `power`.

    Attributes:
        status, culprit: As on a fit.
        candidates, durations, effects: The axes of the others.
        power: The chance that the average effect's interval excludes zero on the effect's side; NaN where no
            window could be fitted.
        false_positive_rate, poor_coverage: How often it excluded zero with no effect, and whether that is
            more than chance explains.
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
    executor: DaskClient | None = None,
    progress: bool | None = None,
) -> Power:
    """Inject effects into the times before any real treatment, and see how surely the method finds them.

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


def _probes(effects: Float[Array, " effect"]) -> Float[Array, " 3"]:
    """No effect, and the mean rise and fall. An interval's end is nearly straight in the effect."""
    return jnp.append(0, masked_mean(jnp.stack([effects] * 2), jnp.stack([effects > 0, effects < 0]), 1))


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
    """The grid's axes are candidate, duration, probe and window."""
    if sets is None:
        treated = panel.treated.any(axis=0)
        sets = (treated | ~treated.any())[None]
    spans = windows.spread_windows(windows.history_length(panel), durations, starts, min_history)
    sizes = _probes(effects)[:, None]
    wanted = spans.wanted[:, None] & (sizes != 0).at[0].set(True)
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
    shape, probes = (len(sets), len(durations), 3, -1), _probes(effects)
    fitted = (refits.status == 0).reshape(shape)
    overall = jax.tree.map(lambda x: jnp.where(fitted, x.reshape(shape), jnp.nan), refits.overall)
    rejected = (overall.p_value[:, :, 0] < 1 - level).astype(effects.dtype)
    false_positives = trials.mean_where(rejected, fitted[:, :, 0])
    independent = windows.independent_windows(spans, fitted[:, :, 0], effects.dtype)
    poor = windows.exceeds(false_positives, independent, 1 - level)

    # A rise, and then a fall seen in a mirror.
    errors = jnp.stack([overall.value[:, :, 0], -overall.value[:, :, 0]], axis=2)
    ends, probed = (
        jnp.stack([overall.lower[:, :, i], -overall.upper[:, :, j]], 2) for i, j in ((0, 0), (1, 2))
    )
    response = divide(probed - ends, jnp.abs(probes[1:, None]), probes[1:, None] != 0)
    known = jnp.isfinite(response)
    response = jnp.where(known, response, masked_mean(response, known, -1)[..., None])
    sides = detection.Evidence(errors, errors - ends, response, independent[..., None])
    side = (effects < 0).astype(int)
    by_effect = detection.Evidence(
        errors[:, :, side], (errors - ends)[:, :, side], response[:, :, side], sides.independent
    )
    rates = jnp.where(effects == 0, false_positives[..., None], detection.power(by_effect, jnp.abs(effects)))
    # If effects of both signs were tried, the harder direction counts.
    detectable = jnp.where(probes[1:] != 0, detection.detectable(sides, target), -jnp.inf).max(axis=-1)
    detectable = jnp.where(detectable < 0, jnp.inf, detectable)
    order = jnp.lexsort((-rates.mean(axis=-1), detectable, poor, jnp.isnan(detectable)), axis=0)
    invalid = ~((target > 0) & (target < 1)) | jnp.any(durations < 1) | ~jnp.isfinite(effects).all()
    return Power(
        *first_fault(fault(Status.INVALID_SETTING, invalid), windows.window_fault(refits, independent.min())),
        power=rates,
        standard_error=windows.share_error(rates, independent[..., None]),
        false_positive_rate=false_positives,
        poor_coverage=poor,
        minimum_detectable=detectable,
        rank=jnp.argsort(order, axis=0) + 1,
        windows=fitted[:, :, 0].sum(axis=-1),
        independent_windows=independent,
        candidates=sets,
        durations=durations,
        effects=effects,
    )
