"""The treated units' trend against their controls', as an event study with its covariance."""

from typing import NamedTuple

import numpy as np

from jaxcausal.core.errors import DataError
from jaxcausal.reading.dataset import Dataset

_FEWEST_CLUSTERS = 5  # A cohort with fewer cannot show its own noise, and borrows the controls'.
_FEWEST_STEPS = 8  # From which such a cohort shows how much noisier than they it is.


class Trends(NamedTuple):
    """`values` holds the average effect, and then the change in the gap at each step back from the start.

    The squares of the `draws`, one a row, sum to their covariance. `shares` is the part of the average that
    each time since the start has, and `df` is that of Student's t.
    """

    values: np.ndarray
    draws: np.ndarray
    shares: np.ndarray
    df: float


def _shares(mass: np.ndarray) -> np.ndarray:
    total = mass.sum(axis=1, keepdims=True)
    return mass / np.where(total > 0, total, 1)


class _Comparisons(NamedTuple):
    """One cohort's, a row each: the change to each treated time, or a step before the start."""

    columns: np.ndarray  # The entry of `Trends.values` that each adds to.
    changes: np.ndarray
    members: np.ndarray  # Their weights, as are the next.
    controls: np.ndarray
    times: np.ndarray  # Since the last one that is seen before the start.


def _compare(data: Dataset, starts: np.ndarray, start: int, steps: int, not_yet: bool) -> _Comparisons:
    members, seen = starts == start, ~np.isnan(data.outcome)
    history = np.flatnonzero(seen[:start, members].any(axis=1))[::-1][: steps + 1]
    after = np.flatnonzero(data.treatment[:, members].any(axis=1)) if len(history) else history
    ends, bases = np.r_[after, history[:-1]], np.r_[np.repeat(history[:1], len(after)), history[1:]]
    changes = data.outcome[ends] - data.outcome[bases]
    known = ~np.isnan(changes) * data.unit_weights
    controls = (
        known * ~members * (starts > np.maximum(ends, start)[:, None] if not_yet else ~data.ever_treated)
    )
    counted = ((data.treatment[ends] != 0) | (ends < start)[:, None]) & controls.any(axis=1, keepdims=True)
    columns = np.r_[np.zeros(len(after), int), 1 : len(history)]
    return _Comparisons(columns, np.nan_to_num(changes), known * members * counted, controls, ends - bases)


def _borrowed(cohort: _Comparisons, sums: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    """Draws for a small cohort: the control clusters' own deviations, as if each were the cohort."""
    rows = _shares(cohort.controls)
    apart = cohort.changes - np.sum(rows * cohort.changes, axis=1, keepdims=True)
    totals, mass = (_by_cluster(x.T, clusters) for x in (rows * apart, rows))
    deviations = totals / np.where(mass > 0, mass, 1) / np.sqrt(np.maximum((mass > 0).sum(axis=0) - 1, 1))
    shares = _by_cluster(_shares(cohort.members).T, clusters)
    draws = deviations * np.sqrt(np.sum(shares**2, axis=0))
    earlier = (cohort.columns > 0) & cohort.members.any(axis=1)
    if earlier.sum() >= _FEWEST_STEPS and (usual := np.sum(draws[:, earlier] ** 2, axis=0).mean()) > 0:
        own = np.sum(_shares(cohort.members) * apart, axis=1)[earlier].var(ddof=1)
        draws *= np.sqrt(max(own / usual, 1))
    return draws @ sums


def _by_cluster(values: np.ndarray, clusters: np.ndarray) -> np.ndarray:
    sums = np.zeros((clusters.max() + 1, values.shape[1]))
    np.add.at(sums, clusters, values)
    return sums


def event_trends(data: Dataset, steps: int, *, not_yet: bool) -> Trends:
    """Callaway and Sant'Anna's (2021), with no covariates. Steps that under half the units show are cut."""
    times, ever = len(data.outcome), data.ever_treated
    starts = np.where(ever, (data.treatment != 0).argmax(axis=0), times)
    clusters = np.arange(len(ever)) if data.clusters is None else data.clusters.astype(int)
    compared = np.unique(starts[ever])

    mass, shares = np.zeros(steps + 1), np.zeros(times)
    totals, influence, own, borrowed = mass.copy(), *np.zeros((2, len(ever), steps + 1)), []
    for start in compared:
        cohort = _compare(data, starts, start, steps, not_yet)
        sizes, picks = cohort.members.sum(axis=1), cohort.columns[:, None] == np.arange(steps + 1)
        sums = picks * sizes[:, None]
        members, controls = _shares(cohort.members), _shares(cohort.controls)
        ours, theirs = (np.sum(x * cohort.changes, axis=1, keepdims=True) for x in (members, controls))
        mass, totals = mass + sums.sum(axis=0), totals + (ours - theirs)[:, 0] @ sums
        np.add.at(shares, cohort.times[picks[:, 0]] - 1, sizes[picks[:, 0]])
        influence -= (controls * (cohort.changes - theirs)).T @ sums
        if (count := len(np.unique(clusters[starts == start]))) >= _FEWEST_CLUSTERS:
            own += np.sqrt(count / (count - 1)) * (members * (cohort.changes - ours)).T @ sums
        else:
            borrowed.append(_borrowed(cohort, sums, clusters))
    kept = 1 + int(np.cumprod((mass[1:] > 0) & (2 * mass[1:] >= mass[1:].max())).sum())
    if not mass[0] or kept == 1:
        raise DataError(
            "The sensitivity to trends needs controls, and two times before the start at which both they and "
            "the treated units are observed."
        )
    draws = np.vstack([_by_cluster(influence + own, clusters), *borrowed])[:, :kept] / mass[:kept]
    # Satterthwaite's, for the smaller side: the controls, or the treated units if they show their own noise.
    sides = [
        _by_cluster(x[:, None] * data.unit_weights[:, None], clusters)[:, 0]
        for x in (np.any(influence, axis=1), np.any(own, axis=1))
    ]
    df = max(min(x.sum() ** 2 / (x @ x) for x in sides if x.any()) - 1, 1) if any(map(np.any, sides)) else 1
    return Trends(totals[:kept] / mass[:kept], draws, shares / shares.sum(), float(df))
