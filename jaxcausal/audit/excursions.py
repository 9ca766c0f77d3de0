"""Spells before the start in which the treated units left their usual course."""

from typing import NamedTuple

import numpy as np

from jaxcausal.audit.series import MOST_NAMED, levels, median, number
from jaxcausal.core.errors import counted, option
from jaxcausal.reading.dataset import Dataset

_FEWEST_TIMES, _MOST_TIMES = 12, 200
_SHORTEST_EARLIER = 3  # An earlier spell that is shorter does little harm, unless it is a gross outlier.
_LEAST_HEIGHT, _LEAST_SCORE = 3, 7  # In standard deviations of the other times, and as a t statistic.
_MOST_RIVALS = 20  # Groups of controls whose own spells the treated units' must exceed.


class Spell(NamedTuple):
    """It runs from `first` times before the start to `last`, which is 1 for the end of the history."""

    first: int
    last: int
    height: float
    score: float


def findings(data: Dataset, used: np.ndarray) -> list[str]:
    outcome, treated = data.outcome[:, used], (data.treatment != 0)[:, used]
    if not (spell := excursion(outcome, treated, data.timeline.season or 1)):
        return []
    who = "The outcome" if len(data.units) == 1 else "The outcome of the treated"
    side = f"about {number(abs(spell.height))} {'above' if spell.height > 0 else 'below'} its usual course"
    side += " on the log scale" * data.log
    if spell.last == 1:
        return [
            f"{who} is {side} in the last {counted(spell.first, data.timeline.period)} before the start. If "
            "the intervention was foreseen or began early, or that was a passing spell, it is taken for the "
            f"new level and counts as effect. Pass {option('anticipation', spell.first)}."
        ]
    first, last = (data.timeline.label(data.history - x) for x in (spell.first, spell.last))
    names = [data.units[unit] for unit in np.flatnonzero(data.ever_treated)]
    is_named = len(names) <= MOST_NAMED and len(data.units) > 1
    spans = [f"{name}@{first}..{last}" for name in names] if is_named else [f"{first}..{last}"]
    return [
        f"{who} is {side} from {first} to {last}, as in an earlier campaign. That shifts the counterfactual "
        f"and widens the intervals. Pass {option('ignore', spans if len(spans) > 1 else spans[0])}."
    ]


def excursion(outcome: np.ndarray, treated: np.ndarray, season: int) -> Spell | None:
    """The clearest spell, if it stands out from the treated units' other times and from the controls'."""
    ever, starts = treated.any(axis=0), treated.argmax(axis=0)
    members = np.flatnonzero(ever & (starts >= _FEWEST_TIMES))
    if not members.size:
        return None
    first = starts[members].min()
    size = levels(outcome[:first])
    relative = (outcome - median(outcome[:first])) / size
    controls = np.flatnonzero(~ever & np.isfinite(relative[:first]).any(axis=0))
    apart = relative - (median(relative[:, controls], 1)[:, None] if controls.size else 0)
    before = np.arange(-min(first, _MOST_TIMES), 0)[:, None]

    def clearest(units: np.ndarray, own_starts: np.ndarray) -> Spell:
        return _clearest(np.nanmean(apart[before + own_starts, units], axis=1), season)

    # The end of the history is each unit's own, and an earlier spell is the calendar's.
    spell = clearest(members, starts[members])
    if spell.last > 1 and np.ptp(starts[members]):
        spell = clearest(members, first)
    if spell.score < _LEAST_SCORE or (spell.last > 1 and first != starts[ever].min()):
        return None
    count = min(len(controls) // len(members), _MOST_RIVALS) if len(controls) > 2 else 0
    by_size = controls[np.argsort(np.abs(np.log(size[controls] / np.nanmean(size[members]))))]
    rivals = by_size[: count * len(members)].reshape(count, len(members))
    if any(clearest(units, starts[members]).score > spell.score for units in rivals):
        return None
    return spell._replace(height=spell.height * np.nanmean(size[members]))


def _clearest(series: np.ndarray, season: int) -> Spell:
    """By least squares, beside a line and a season. A spell lasts at most a quarter of the history."""
    seen, time = np.isfinite(series), np.arange(len(series))
    phases = season if seen.sum() >= 3 * season else 1
    design = np.column_stack([time, time[:, None] % phases == np.arange(phases)])[seen].astype(float)
    count = len(design)
    if count < _FEWEST_TIMES:
        return Spell(0, 0, 0, 0)
    basis = np.linalg.qr(design)[0]
    errors = series[seen] - basis @ (basis.T @ series[seen])
    sums = np.pad(np.column_stack([errors, basis]).cumsum(axis=0), ((1, 0), (0, 0)))
    stop, length = np.meshgrid(np.arange(count + 1), np.arange(1, count // 4 + 1))
    wanted = (stop > length) & ((stop == count) | (length >= _SHORTEST_EARLIER))
    stop, length = stop[wanted], length[wanted]
    inside = sums[stop] - sums[stop - length]
    spread = np.maximum(length - np.sum(inside[:, 1:] ** 2, axis=1), 1e-9)
    best = np.argmax(inside[:, 0] ** 2 / spread)
    height, box = inside[best, 0] / spread[best], np.zeros(count)
    box[stop[best] - length[best] : stop[best]] = 1
    errors -= height * (box - basis @ inside[best, 1:])
    sd = max(np.sqrt(errors @ errors / (count - phases - 2)), 1e-6)
    # Errors that persist leave fewer independent times.
    persistence = np.clip(errors[1:] @ errors[:-1] / (count * sd**2), 0, 1)
    score = abs(height) / sd * np.sqrt(spread[best] * (1 - persistence) / (1 + persistence))
    first, last = len(series) - time[seen][np.flatnonzero(box)[[0, -1]]]
    return Spell(
        int(first),
        1 if stop[best] == count else int(last),
        height,
        score * (abs(height) > _LEAST_HEIGHT * sd),
    )
