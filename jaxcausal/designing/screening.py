"""A cheap score for a set of units: how well the controls would forecast its total.

Over a test's length, each unit's mean departs from its recent level. Given the covariance of those
departures, the variance that the controls leave in a set's total is one small solve: with `P` the inverse
covariance, the set's own block of `P` is the inverse of its conditional covariance.
"""

from typing import NamedTuple

import numpy as np

# The weight of a plain model, one common movement and each unit's own noise, against the sample covariance.
# More units offer more chance likenesses, so it grows with them.
_CAUTION_A_UNIT, _LEAST_CAUTION, _MOST_CAUTION = 0.001, 0.02, 0.5
_ENTRIES_AT_ONCE = 4_000_000


class Screen(NamedTuple):
    """Everything is in shares of a unit's own `size`. The last row and column stand for no unit.

    A unit that may not be a control is `loadings` on those that may, plus an error of covariance `leftover`.
    """

    sizes: np.ndarray
    precision: np.ndarray
    loadings: np.ndarray
    leftover: np.ndarray


def _departures(relative: np.ndarray, length: int) -> np.ndarray:
    """At each time, the mean of the next `length` less that of the last."""
    sums = np.cumsum(np.pad(relative, ((1, 0), (0, 0))), axis=0)
    return (sums[2 * length :] - 2 * sums[length:-length] + sums[: -2 * length]) / length


def _covariance(outcome: np.ndarray, sizes: np.ndarray, duration: int) -> np.ndarray:
    """A history holds few spans of a test's length, so shorter ones count too, each scaled to the longest."""
    relative = outcome / sizes
    common = np.nan_to_num(np.nanmedian(relative - np.nanmean(relative, axis=0), axis=1, keepdims=True))
    apart = relative - common
    apart = np.nan_to_num(apart - np.nanmean(apart, axis=0))
    longest, parts = max(min(duration, len(outcome) // 4), 1), []
    for length in sorted({1, max(longest // 4, 1), max(longest // 2, 1), longest}):
        own, shared = _departures(apart, length), _departures(common, length)
        typical = max(np.median(np.mean(own**2, axis=0)), 1e-18)
        own_gram, whole_gram = (x.T @ x / len(own) / typical for x in (own, own + shared))
        parts.append((own_gram, whole_gram, np.mean(shared**2) / typical))
    own, whole, shared = (np.mean(x, axis=0) for x in zip(*parts, strict=True))
    trust = 1 - np.clip(_CAUTION_A_UNIT * len(sizes), _LEAST_CAUTION, _MOST_CAUTION)
    # A tenth of the usual noise keeps a unit that was still by chance from looking perfect.
    return typical * (trust * whole + (1 - trust) * (np.diag(np.diag(own) + 0.1) + shared))


def build_screen(outcome: np.ndarray, duration: int, may_control: np.ndarray) -> Screen:
    """`outcome` is (time, unit). Every unit needs some outcome that is not zero."""
    sizes = np.nanmean(np.abs(outcome), axis=0)
    cov, units = _covariance(outcome, sizes, duration), len(sizes)
    free, barred = np.flatnonzero(may_control), np.flatnonzero(~may_control)
    precision, loadings, leftover = np.zeros((3, units + 1, units + 1))
    precision[np.ix_(free, free)] = inverse = np.linalg.inv(cov[np.ix_(free, free)])
    loadings[np.ix_(barred, free)] = slopes = cov[np.ix_(barred, free)] @ inverse
    loadings[free, free] = 1
    leftover[np.ix_(barred, barred)] = cov[np.ix_(barred, barred)] - slopes @ cov[np.ix_(free, barred)]
    return Screen(np.append(sizes, 0), precision, loadings, leftover)


def errors(screen: Screen, cells: np.ndarray) -> np.ndarray:
    """Each candidate's relative error in its worst cell. `cells` is (candidate, unit); 0 is a control."""
    width = max(int(np.count_nonzero(cells, axis=1).max()), 1)
    parts = np.array_split(cells, len(cells) * max(width**2, cells.shape[1]) // _ENTRIES_AT_ONCE + 1)
    return np.concatenate([_errors(screen, part, width) for part in parts if len(part)])


def _errors(screen: Screen, cells: np.ndarray, width: int) -> np.ndarray:
    members = np.argsort(cells == 0, axis=1, kind="stable")[:, :width]
    labels = np.take_along_axis(cells, members, axis=1)
    members = np.where(labels > 0, members, -1)
    weights = screen.sizes[members][..., None] * (labels[..., None] == np.arange(1, cells.max() + 1))
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    precision, loadings, leftover = (x[members[:, :, None], members[:, None]] for x in screen[1:])
    precision += np.eye(width) * (np.diagonal(precision, axis1=1, axis2=2) == 0)[:, None]
    pulled = loadings.mT @ weights
    variances = np.sum(pulled * np.linalg.solve(precision, pulled) + weights * (leftover @ weights), axis=1)
    return np.sqrt(variances.max(axis=1))
