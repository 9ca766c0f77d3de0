"""Choose among methods by their errors on the same placebos. No fit sees a treated outcome."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxcausal.checks.calibration import placebos as design
from jaxcausal.checks.calibration.method import estimate_only
from jaxcausal.checks.calibration.placebos import Placebo
from jaxcausal.checks.calibration.scales import unit_scales
from jaxcausal.checks.trials import controls, with_donors_left
from jaxcausal.core.batching import map_batch
from jaxcausal.core.method import Method, replaced
from jaxcausal.core.panel import Panel
from jaxcausal.core.registry import describe
from jaxcausal.core.status import Status
from jaxcausal_kernels import loops
from jaxcausal_kernels.linalg.masks import masked_mean

# Among more candidates than this, after each round of so many placebos, one is dropped that trails the leader
# by so many paired standard errors.
_FEW_CANDIDATES, _ROUND, _CLEARLY = 8, 10, 3


class Race(NamedTuple):
    """For each candidate. `losses` is NaN at the placebos that it did not run, or that none could fit.

    `error` is the best's mean loss plus the candidate's mean `excess` over that, on the placebos that it ran.
    It is NaN for one that failed on most of them, and `status` then says why.
    """

    error: np.ndarray
    excess: np.ndarray
    se: np.ndarray
    failures: np.ndarray
    status: np.ndarray
    dropped: np.ndarray
    losses: np.ndarray


def race(
    candidates: Sequence[Method], panel: Panel, key: PRNGKeyArray, count: int, drop: bool, **running: Any
) -> Race:
    """The first candidate's controls are those that placebos treat."""
    placebos, scales = jax.device_get(_plan(panel, controls(candidates[0], panel), count))
    # Each round should have placebos of every kind.
    order = np.random.default_rng(0).permutation(np.flatnonzero(placebos.wanted[:-1]))
    losses = np.full((len(candidates), len(order)), np.nan)
    statuses, running_now = np.full(losses.shape, -1), np.ones(len(candidates), bool)
    groups = _by_structure(candidates)
    step = _ROUND if drop and len(candidates) > _FEW_CANDIDATES else max(len(order), 1)
    for start in range(0, len(order), step):
        columns = np.arange(start, min(start + step, len(order)))
        for members, stacked in groups:
            places, column = (x.ravel() for x in np.meshgrid(np.flatnonzero(running_now[members]), columns))
            if len(places):
                items = _rows(stacked, places), *_rows((placebos, scales), order[column])
                cells = members[places], column
                losses[cells], statuses[cells] = map_batch(_loss, (panel, key), items, **running)
        if start + step < len(order):
            so_far = _ranked(losses, statuses, running_now)
            running_now &= ~(so_far.excess > _CLEARLY * so_far.se)
    return _ranked(losses, statuses, running_now)


def _rows(tree: PyTree, index: np.ndarray) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _by_structure(candidates: Sequence[Method]) -> list[tuple[np.ndarray, Method]]:
    """Those that differ only in numbers are stacked, and share a compiled program."""
    methods, groups = list(map(_estimator, candidates)), defaultdict(list)
    for index, method in enumerate(methods):
        leaves, structure = jax.tree.flatten(method)
        groups[structure, *map(np.shape, leaves)].append(index)
    return [
        (np.array(members), jax.tree.map(lambda *x: np.stack(x), *(methods[i] for i in members)))
        for members in groups.values()
    ]


def _estimator(method: Method) -> Method:
    """Without the work that only its intervals need."""
    if describe(method).wrapped:
        return _estimator(method.method)  # type: ignore[attr-defined]
    return replaced(method, placebos=1) if describe(method).calibrated else estimate_only(method)


@partial(loops.program, fast_compile=True, static_argnums=2)
def _plan(panel: Panel, pool: Array, count: int) -> tuple[Placebo, Array]:
    """The placebos, and how many times the treated units' errors theirs should be."""
    placebos = design.plan(panel, pool, count)
    scales = unit_scales(panel.outcome, panel.treated, design.window(panel)[1])[0]
    own = masked_mean(scales, placebos.source >= 0, 1)
    return placebos, own / own[-1]


def _loss(shared: tuple[Panel, PRNGKeyArray], item: tuple[Method, Placebo, Array]) -> tuple[Array, Array]:
    """The root mean square of the false effects over the treated times."""
    (panel, key), (method, placebo, scale) = shared, item
    shown = design.altered(panel, placebo)
    fit = with_donors_left(method, panel, shown).fit(shown, key)
    # A method that shrinks the effect would look best at finding none, so its plain gaps count.
    gaps = fit._on_treated if fit._free_gaps is None else fit._free_gaps
    return jnp.sqrt(jnp.nanmean(gaps**2, where=fit.effect.active)) / scale, fit.status


def _ranked(losses: np.ndarray, statuses: np.ndarray, running: np.ndarray) -> Race:
    """A failure costs as much as the worst fit of that placebo."""
    fitted = (statuses == 0) & np.isfinite(losses)
    tried = (statuses >= 0) & fitted.any(axis=0)
    failures, count = np.sum(tried & ~fitted, axis=1), tried.sum(axis=1)
    worst = np.max(losses, axis=0, where=fitted, initial=0)
    losses = np.where(tried, np.where(fitted, losses, worst), np.nan)
    is_sound = 2 * failures < count
    with np.errstate(invalid="ignore", divide="ignore"):
        means = np.where(is_sound, np.nansum(losses, axis=1) / count, np.nan)
        best = np.argmin(np.where(is_sound & running, means, np.inf))
        differences = losses - losses[best]
        excess = np.where(is_sound, np.nansum(differences, axis=1) / count, np.nan)
        se = np.sqrt(np.nansum((differences - excess[:, None]) ** 2, axis=1) / (count * (count - 1)))
    causes = [int(np.bincount(x[x > 0], minlength=1).argmax() or Status.TOO_FEW_PLACEBOS) for x in statuses]
    se, status = np.where(is_sound, se, np.nan), np.where(is_sound, 0, causes)
    return Race(means[best] + excess, excess, se, failures, status, ~running, losses)
