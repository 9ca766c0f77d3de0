"""Performance measures and their Monte Carlo errors (Morris, White and Crowther 2019, table 6).

A measure carries each replication's influence on it, scaled so that the squares add up to the paper's
variance. Influences add within a replication, which gives the error of a difference or an average of measures
that share their draws.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from jaxcausal.sweeps.outputs import Column, indexed, lineage

# The last axis of each array runs over the replications. It is NaN where one has no value.
Scores = dict[str, np.ndarray]
_ESTIMATES = ("estimate", "value")


class Measure(NamedTuple):
    """`replications` counts those that it rests on."""

    value: np.ndarray
    replications: np.ndarray
    influence: np.ndarray

    @property
    def mcse(self) -> np.ndarray:
        return np.sqrt(np.sum(self.influence**2, axis=-1))


def scores_by_part(found: list[Column], done: np.ndarray, truth: np.ndarray | None) -> dict[str, Scores]:
    """For each group of outputs that holds an estimate or its error. `truth` overrides any among them."""
    groups: dict[tuple[str, tuple[int, ...]], dict[str, Column]] = defaultdict(dict)
    for column in found:
        groups[column.parent, column.entry][column.field] = column
    if truth is not None and not any({"bias", *_ESTIMATES} & set(group) for group in groups.values()):
        groups = {(x.name, ()): {"estimate": x} for x in found if x.values.dtype.kind == "f"}
    parts = {}
    for (parent, index), group in groups.items():
        near = [groups.get((x, place), {}) for x in reversed(lineage(parent)) for place in (index, ())]
        known = next((x["truth"].values for x in near if "truth" in x), None) if truth is None else truth
        if "bias" in group or (known is not None and set(_ESTIMATES) & set(group)):
            parts[indexed(parent, index)] = _scores(group, known, done, trusts_scores=truth is None)
    return parts


def _scores(
    group: Mapping[str, Column], truth: np.ndarray | None, done: np.ndarray, trusts_scores: bool
) -> Scores:
    given = {name: column.values.astype(float) for name, column in group.items()}
    found: Scores = {name: given[name] for name in ("bias", "coverage", "width", "power") if name in given}
    derived = {"sd": given[spread]} if (spread := "sd" if "sd" in given else "se") in given else {}
    if truth is not None and (estimate := next((x for x in _ESTIMATES if x in given), None)):
        derived["bias"] = given[estimate] - truth
    if "lower" in given and "upper" in given:
        lower, upper = given["lower"], given["upper"]
        shown = np.where(np.isnan(lower) | np.isnan(upper), np.nan, 1)
        derived |= {"width": upper - lower, "power": shown * ((lower > 0) | (upper < 0))}
        if truth is not None:
            covered = shown * ((lower <= truth) & (truth <= upper))
            derived |= {"coverage": covered, "lower": lower - truth, "upper": upper - truth}
    found = derived | found if trusts_scores else found | derived
    failed = np.isnan(found["bias"]) | next(group[x].failed for x in ("bias", *_ESTIMATES) if x in group)
    scores = {name: np.where(done & ~failed, values, np.nan) for name, values in found.items()}
    return scores | {"failures": np.where(done, failed, np.nan)}


def stacked(parts: Collection[Scores]) -> Scores:
    """With an axis for the parts before that of the replications."""
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: np.stack([x.get(name, np.nan * x["bias"]) for x in parts], axis=-2) for name in names}


def _mean(values: np.ndarray, ddof: int = 1) -> Measure:
    """With `ddof=0`, a share p has the variance p (1 - p) / n."""
    known = ~np.isnan(values)
    count = known.sum(axis=-1, keepdims=True)
    mean = np.sum(values, axis=-1, where=known, keepdims=True) / count
    influence = np.where(known, values - mean, 0) / np.sqrt(count * (count - ddof))
    return Measure(mean[..., 0], count[..., 0], influence)


def _root_mean_square(values: np.ndarray) -> Measure:
    square, count, influence = _mean(values**2)
    return Measure(
        np.sqrt(square), count, influence / np.where(square > 0, 2 * np.sqrt(square), 1)[..., None]
    )


def _standard_deviation(values: np.ndarray) -> Measure:
    squares = _mean((values - _mean(values).value[..., None]) ** 2)
    count, size = squares.replications, squares.mcse[..., None]
    value = np.sqrt(squares.value * count / (count - 1))
    shares = np.where(size > 0, squares.influence / size, values.shape[-1] ** -0.5)
    return Measure(value, count, shares * (value / np.sqrt(2 * (count - 1)))[..., None])


def _share(values: np.ndarray) -> Measure:
    return _mean(values, ddof=0)


# Each measure's score, and how it is found from that.
MEASURES = {
    "bias": ("bias", _mean),
    "empirical_se": ("bias", _standard_deviation),
    "model_se": ("sd", _root_mean_square),
    "rmse": ("bias", _root_mean_square),
    "coverage": ("coverage", _share),
    "width": ("width", _mean),
    "power": ("power", _share),
    "failures": ("failures", _share),
}


def measure(
    name: str, scores: Scores, paired: Collection[int], against: tuple[int, int] | None, over: Collection[int]
) -> Measure:
    """Less that at a place on an axis, if `against` names one, and then averaged `over` some axes."""
    score, find = MEASURES[name]
    with np.errstate(invalid="ignore", divide="ignore"):
        if against is None:
            found = find(scores[score])
        else:
            axis, place = against
            ours = scores[score]
            theirs = np.broadcast_to(np.take(ours, [place], axis), ours.shape)
            if axis in paired:  # On the replications that both have.
                ours, theirs = np.where(np.isnan(ours) | np.isnan(theirs), np.nan, [ours, theirs])
            one, other = find(ours), find(theirs)
            both = one.influence, -other.influence
            influence = np.add(*both) if axis in paired else np.concatenate(both, axis=-1)
            found = Measure(one.value - other.value, one.replications, influence)
        for axis in sorted(over, reverse=True):
            each = np.moveaxis(found.influence, axis, 0) / found.value.shape[axis]
            influence = each.sum(axis=0) if axis in paired else np.concatenate(list(each), axis=-1)
            found = Measure(found.value.mean(axis), found.replications.sum(axis), influence)
    return found
