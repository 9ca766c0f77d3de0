"""Placebos in time: how often does the method find an effect where there was none?"""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcausal.checks import trials, windows
from jaxcausal.checks.trials import Refit, Result, Trial
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.method import Method, check_count
from jaxcausal.core.panel import Panel
from jaxcausal.core.status import Fault, first_fault
from jaxcausal.core.types import DaskClient
from jaxcausal_kernels import loops


class TimePlacebos(Result):
    """The result of `placebo_in_time`.

    Attributes:
        status, culprit: As on a fit. The status is TOO_FEW_PLACEBOS with fewer than two independent windows.
        starts, duration: The false starts, latest first, and how long each lasts.
        effects, used: The average effect found at each, which is NaN where it was not used.
        actual: The real estimate.
        false_positive_rate, coverage, rmse: Over the false starts.
        independent_windows: How many trials they are worth, as overlapping windows repeat each other's
            errors. It sets the next three.
        standard_error: Of the rate and of the coverage.
        poor_coverage: Whether the coverage is below the level by more than chance.
        p_value: Of the actual estimate, standardised, among the placebos'.

    Example:
        >>> jc.checks.placebo_in_time(method, panel, key, starts=5, duration=3).effects.value.shape
        (5,)
    """

    false_positive_rate: Float[Array, ""]
    coverage: Float[Array, ""]
    standard_error: Float[Array, ""]
    independent_windows: Float[Array, ""]
    poor_coverage: Bool[Array, ""]
    rmse: Float[Array, ""]
    p_value: Float[Array, ""]
    duration: Int[Array, ""]
    actual: Estimate
    starts: Int[Array, " placebo"]
    effects: Estimate
    used: Bool[Array, " placebo"]


def placebo_in_time(
    method: Method,
    panel: Panel,
    key: PRNGKeyArray,
    *,
    starts: int = 50,
    duration: ArrayLike | None = None,
    min_history: ArrayLike | None = None,
    executor: DaskClient | None = None,
    progress: bool | None = None,
) -> TimePlacebos:
    """Pretend that the treated units' treatment began before anyone's did. No fit sees past its window.

    Args:
        method: Any method.
        panel: The data.
        key: Fixes all random draws.
        starts: The most false starts to try.
        duration: How many times each false treatment lasts. By default as long as the real one, but at most a
            quarter of the history.
        min_history: The fewest times before a false start; by default half the history.
        executor: A `dask.distributed.Client` to compute the fits on.
        progress: Whether to show a progress bar. By default only on a terminal, and for long work.

    Returns:
        The effects found, and how often they were significant.

    Example:
        >>> bool(jc.checks.placebo_in_time(method, panel, key, starts=5, duration=3).rmse < 0.5)
        True
    """
    trials.check_arguments(method, panel)
    planned = plan(panel, check_count("starts", starts), duration, min_history)
    return summarise(
        method.level, planned, trials.run_trials(method, panel, key, planned, executor, progress)
    )


@partial(loops.program, static_argnames="starts")
def plan(panel: Panel, starts: int, duration: ArrayLike | None, min_history: ArrayLike | None) -> Trial:
    history = windows.history_length(panel)
    if duration is None:
        duration = jnp.maximum(jnp.minimum(panel.treated.any(axis=1).sum(), history // 4), 1)
    start, stop, wanted = windows.spread_windows(history, duration, starts, min_history)
    source = trials.sources(panel.treated.any(axis=0))
    return trials.make_trials(
        panel, jnp.append(True, wanted), source, start=jnp.append(0, start), stop=jnp.append(0, stop)
    )


@loops.program
def summarise(level: Array, planned: Trial, refits: Refit) -> TimePlacebos:
    actual, placebos = trials.split_first(refits)
    effects, used = placebos.overall, placebos.status == 0
    spans = windows.Windows(planned.start[1:], planned.stop[1:], planned.wanted[1:])
    dtype = effects.value.dtype
    independent = windows.independent_windows(spans, used, dtype)
    rate = trials.mean_where((effects.p_value < 1 - level).astype(dtype), used)
    # Draws give p-values a floor, so estimates are compared in widths of their intervals instead.
    own, theirs = (jnp.abs(x.value) / (x.upper - x.lower) for x in (actual.overall, effects))
    beyond = trials.mean_where((~(theirs < own)).astype(dtype), used)
    return TimePlacebos(
        *first_fault(Fault(actual.status, actual.culprit), windows.window_fault(placebos, independent)),
        false_positive_rate=rate,
        coverage=1 - rate,
        standard_error=windows.share_error(rate, independent),
        independent_windows=independent,
        poor_coverage=windows.exceeds(rate, independent, 1 - level),
        rmse=jnp.sqrt(trials.mean_where(effects.value**2, used)),
        p_value=jnp.where(actual.status == 0, (1 + beyond * independent) / (1 + independent), jnp.nan),
        duration=spans.stop[0] - spans.start[0],
        actual=actual.overall,
        starts=spans.start,
        effects=effects,
        used=used,
    )
