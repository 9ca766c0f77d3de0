"""Checks across units: placebos in space (Abadie, Diamond and Hainmueller 2010) and leaving one donor out."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxcausal.checks import trials
from jaxcausal.checks.trials import Refit, Result, Trial
from jaxcausal.core.clusters import Clusters
from jaxcausal.core.estimate import Estimate
from jaxcausal.core.method import Method, check_count
from jaxcausal.core.panel import Panel
from jaxcausal.core.status import Fault, Status, fault, first_fault
from jaxcausal.core.types import DaskClient
from jaxcausal_kernels import loops


class Gaps(Result):
    """A fit's gaps, their root mean squares before and during treatment, and the ratio of those."""

    effect: Estimate
    gap: Float[Array, "*placebo time"]
    pre_rmse: Float[Array, "*placebo"]
    post_rmse: Float[Array, "*placebo"]
    ratio: Float[Array, "*placebo"]


class SpacePlacebos(Result):
    """The result of `placebo_in_space`.

    Attributes:
        status, culprit: As on a fit. The status is TOO_FEW_PLACEBOS, with everything still filled in, if even
            the first place would not be significant at the method's level.
        rank: The actual ratio's place, from the largest, among itself and the placebos used.
        p_value: That over their number.
        actual, placebos: Each fit's `effect`, `gap`, `pre_rmse`, `post_rmse` and their `ratio`.
        members, used: Whom each placebo treats, and whether it counts.

    Example:
        >>> jc.checks.placebo_in_space(method, panel, key).placebos.gap.shape
        (24, 40)
    """

    p_value: Float[Array, ""]
    rank: Array
    actual: Gaps
    placebos: Gaps
    members: Bool[Array, "placebo unit"]
    used: Bool[Array, " placebo"]


class LeaveOneOut(Result):
    """The result of `leave_one_out`.

    Attributes:
        status, culprit: As on a fit.
        actual, actual_gap: The overall effect and the gaps with every control.
        effects, gaps: Those without each unit in turn.
        used: The units that were left out; the others' rows are NaN.

    Example:
        >>> int(jc.checks.leave_one_out(method, panel, key).used.sum())
        23
    """

    actual: Estimate
    actual_gap: Float[Array, " time"]
    effects: Estimate
    gaps: Float[Array, "unit time"]
    used: Bool[Array, " unit"]


def placebo_in_space(
    method: Method,
    panel: Panel,
    key: PRNGKeyArray,
    *,
    draws: int | None = None,
    max_pre_error: ArrayLike | None = None,
    executor: DaskClient | None = None,
    progress: bool | None = None,
) -> SpacePlacebos:
    """Is the treated unit's gap, relative to its fit before treatment, unusual among the controls?

    With one treated unit, placebo `i` treats control `i` and leaves the treated unit out. With several, or
    with `draws`, the treatments are dealt at random among all units: Fisher's test that no unit was affected.
    A panel's clusters take the place of its units.

    Args:
        method: Any method.
        panel: The data.
        key: Fixes all random draws.
        draws: How many times to deal; by default once a unit.
        max_pre_error: Placebos with over this many times the actual mean squared gap before treatment do not
            count.
        executor: A `dask.distributed.Client` to compute the fits on.
        progress: Whether to show a progress bar. By default only on a terminal, and for long work.

    Returns:
        The ranking and its p-value.

    Example:
        >>> int(jc.checks.placebo_in_space(method, panel, key).rank)
        1
    """
    trials.check_arguments(method, panel)
    draws = None if draws is None else check_count("draws", draws)
    planned = _plan_placebos(method, panel, key, draws)
    limit = jnp.inf if max_pre_error is None else max_pre_error
    refits = trials.run_trials(method, panel, key, planned, executor, progress)
    return _summarise_placebos(method.level, panel, planned, refits, limit)


@partial(loops.program, static_argnums=3)
def _plan_placebos(method: Method, panel: Panel, key: PRNGKeyArray, draws: int | None) -> Trial:
    treated, controls = panel.treated.any(axis=0), trials.controls(method, panel)
    clusters = Clusters.of(panel.clusters)
    givers, pool = clusters.any(treated), clusters.any(treated | controls)

    def deal(key: PRNGKeyArray) -> Array:
        shuffled = jnp.argsort(jnp.where(pool, jax.random.uniform(key, pool.shape), 2))
        return jnp.where(pool, trials.sources(givers)[shuffled[jnp.cumsum(pool) - 1]], -1)

    source = jax.vmap(deal)(jax.random.split(jax.random.fold_in(key, 1), draws or len(pool)))
    wanted, excluded = jnp.full(len(source), controls.any()), jnp.zeros(source.shape, bool)
    if draws is None:
        alone = givers.sum() == 1
        source = jnp.where(alone, jnp.where(jnp.eye(len(pool), dtype=bool), jnp.argmax(givers), -1), source)
        wanted, excluded = jnp.where(alone, pool & ~givers, wanted), excluded | (alone & treated)
    own, source = trials.sources(treated), clusters.sources(source, treated | controls, treated)
    excluded = jnp.vstack([jnp.zeros_like(pool), excluded])
    return trials.make_trials(panel, jnp.append(True, wanted), jnp.vstack([own, source]), excluded=excluded)


def _gaps(refit: Refit, active: Bool[Array, " time"]) -> Gaps:
    known, squares = ~jnp.isnan(refit.gap), refit.gap**2
    pre = jnp.sqrt(trials.mean_where(squares, known & (jnp.cumsum(active) == 0)))
    post = jnp.sqrt(trials.mean_where(squares, known & active))
    return Gaps(refit.status, refit.culprit, refit.overall, refit.gap, pre, post, post / pre)


@loops.program
def _summarise_placebos(
    level: Array, panel: Panel, planned: Trial, refits: Refit, limit: Array
) -> SpacePlacebos:
    actual, placebos = (_gaps(part, panel.treated.any(axis=1)) for part in trials.split_first(refits))
    # With no gap before treatment there is nothing to divide by, and the gaps themselves are ranked.
    own, theirs = (jnp.where(actual.pre_rmse > 0, x.ratio, x.post_rmse) for x in (actual, placebos))
    used = placebos.ok & ~jnp.isnan(theirs) & ~(placebos.pre_rmse**2 > limit * actual.pre_rmse**2)
    rank, count = 1 + jnp.sum(used & (theirs >= own * (1 - 1e-6))), 1 + used.sum()
    # However often they are drawn, there are only so many ways to deal the treatments.
    members = planned.source[1:] >= 0
    dealt = members.any(axis=0) | planned.excluded[-1], planned.source[0] >= 0
    units, treated = (Clusters.of(panel.clusters).count_with(x, own.dtype) for x in dealt)
    ways = jnp.prod(jnp.where((k := jnp.arange(members.shape[1])) < treated, (units - k) / (k + 1), 1))
    found = first_fault(
        Fault(actual.status, actual.culprit),
        fault(Status.INVALID_SETTING, ~(limit > 0)),
        fault(Status.NO_DONOR, ~planned.wanted[1:].any()),
        fault(Status.TOO_FEW_PLACEBOS, jnp.minimum(count, ways) * (1 - level) < 1 - 1e-5),
    )
    p_value = jnp.where(actual.ok & used.any(), rank / count, jnp.nan).astype(own.dtype)
    return SpacePlacebos(*found, p_value, rank, actual, placebos, members & planned.wanted[1:, None], used)


def leave_one_out(
    method: Method,
    panel: Panel,
    key: PRNGKeyArray,
    *,
    executor: DaskClient | None = None,
    progress: bool | None = None,
) -> LeaveOneOut:
    """Does the estimate hang on one control? Refit without each in turn.

    Args:
        method: Any method.
        panel: The data.
        key: Fixes all random draws.
        executor: A `dask.distributed.Client` to compute the fits on.
        progress: Whether to show a progress bar. By default only on a terminal, and for long work.

    Returns:
        The effect without each control.

    Example:
        >>> round(float(jnp.nanmin(jc.checks.leave_one_out(method, panel, key).effects.value)))
        2
    """
    trials.check_arguments(method, panel)
    planned = _plan_omissions(method, panel)
    return _summarise_omissions(trials.run_trials(method, panel, key, planned, executor, progress))


@loops.program
def _plan_omissions(method: Method, panel: Panel) -> Trial:
    controls = trials.controls(method, panel)
    excluded = jnp.eye(len(controls) + 1, len(controls), -1, dtype=bool)
    source = trials.sources(panel.treated.any(axis=0))
    return trials.make_trials(panel, jnp.append(True, controls), source, excluded=excluded)


@loops.program
def _summarise_omissions(refits: Refit) -> LeaveOneOut:
    actual, rest = trials.split_first(refits)
    used = rest.status == 0
    found = first_fault(
        Fault(actual.status, actual.culprit),
        fault(Status.NO_DONOR, jnp.all(rest.status == trials.SKIPPED)),
        fault(Status.TOO_FEW_PLACEBOS, ~used.any()),
    )
    return LeaveOneOut(*found, actual.overall, actual.gap, rest.overall, rest.gap, used)
