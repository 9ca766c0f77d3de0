"""Units that are the sum or the mean of others, found by their numbers."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcausal.audit.series import measured
from jaxcausal.core.errors import listing, option, quoted
from jaxcausal.reading import names
from jaxcausal.reading.dataset import Dataset

_FEWEST_TIMES = 6
_MOST_FACTORED = 1000  # Units. Among more, only a total of all the others is looked for.
_MOST_SEARCHED = 30  # Of the largest units, where there are too few times to factor them all.
_NAMED_TOTAL = re.compile(r"(grand )?total( .*)?|sum|all")


class _Total(NamedTuple):
    unit: int
    parts: np.ndarray
    kind: str


def findings(data: Dataset, used: np.ndarray) -> list[str]:
    if len(data.units) < 2:
        return []
    found = {}
    for total in _totals(measured(data)):
        involves_treated = data.ever_treated[[total.unit, *total.parts]].any()
        if len(total.parts) == 1 and data.ever_treated[total.unit]:
            total = _Total(total.parts[0], np.array([total.unit]), total.kind)
        if used[total.unit] and (
            len(total.parts) > 1 or (involves_treated and not data.ever_treated[total.unit])
        ):
            found[total.unit] = _message(data, total)
    for unit, name in enumerate(data.units):
        if (
            used[unit]
            and not data.ever_treated[unit]
            and unit not in found
            and _NAMED_TOTAL.fullmatch(names.key(name))
        ):
            found[unit] = (
                f"{quoted(name)} was taken as a control. If it adds up other units, it holds their effect "
                f"and hides it from the estimate. Then pass {option('exclude', name)}."
            )
    return list(found.values())


def _message(data: Dataset, total: _Total) -> str:
    name, parts = data.units[total.unit], [data.units[unit] for unit in total.parts]
    relation = f"is the {total.kind} of the units" if len(parts) > 1 else "is a copy of"
    fact = f"{quoted(name)} {relation} {listing(parts, 5)}."
    if data.ever_treated[total.unit] and not data.ever_treated[total.parts].all():
        return (
            f"{fact} It is treated, so its own parts predict it, effect included, and the estimate falls "
            f"towards zero. Treat the parts that were reached instead, and pass {option('exclude', name)}."
        )
    harm = "counts those units twice"
    if data.ever_treated[total.parts].any() and not data.ever_treated[total.unit]:
        harm = "holds the effect itself, so as a control it pulls the estimate towards zero"
    return f"{fact} It {harm}. Pass {option('exclude', name)}."


def _resolution(values: np.ndarray) -> np.ndarray:
    """The last decimal place of each column."""
    values, found = values[:200], 1e-7 * np.abs(values).max(axis=0)
    for places in range(6, -1, -1):
        scaled = values * 10.0**places
        found = np.where(
            (np.abs(scaled - np.round(scaled)) < 1e-4).all(axis=0), np.maximum(found, 10.0**-places), found
        )
    return found


def _totals(outcome: np.ndarray) -> Iterator[_Total]:
    """Smaller totals come first and are then set aside, so a total of subtotals is found by its own parts."""
    complete = ~np.isnan(outcome).any(axis=1)
    rows = complete if complete.sum() >= _FEWEST_TIMES else ~np.isnan(outcome).all(axis=1)
    values = np.nan_to_num(outcome[rows])
    if len(values) < _FEWEST_TIMES:
        return
    resolution, free = _resolution(values), values.std(axis=0) > 0

    def verified(unit: int, parts: np.ndarray) -> _Total | None:
        """To within rounding, which must be far less than the unit's own changes."""
        changes = np.diff(values[:, unit])
        for kind, divisor in (("sum", 1), ("mean", len(parts))):
            error = np.sqrt(np.mean((values[:, unit] - values[:, parts].sum(axis=1) / divisor) ** 2))
            rounding = np.sqrt(resolution[unit] ** 2 + np.sum(resolution[parts] ** 2) / divisor**2)
            if (
                error <= min(0.45 * rounding, changes.std() / 4)
                and np.count_nonzero(changes) >= _FEWEST_TIMES - 2
            ):
                return _Total(unit, parts, kind)
        return None

    for search in (_by_factoring, _of_all_others, _by_searching):
        for unit, parts in search(values, free):
            if len(parts) and (total := verified(unit, parts)):
                free[unit] = False
                yield total


def _of_all_others(values: np.ndarray, free: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    units = np.flatnonzero(free)
    if len(units) > 2:
        everything = values[:, units].sum(axis=1, keepdims=True)
        for divisor in (2, len(units)):
            nearest = np.abs(values[:, units] - everything / divisor).sum(axis=0).argmin()
            if free[units].all():
                yield units[nearest], np.delete(units, nearest)


def _by_factoring(values: np.ndarray, free: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """From the smallest unit up. One that the earlier ones nearly explain suggests a relation."""
    units = np.flatnonzero(free)
    if len(units) + 3 > len(values) or len(units) > _MOST_FACTORED:
        return
    units, resolution = units[np.argsort(np.abs(values[:, units]).sum(axis=0))], _resolution(values)
    upper: Any = np.linalg.qr(values[:, units], mode="r")
    position = 1
    while position < len(units):
        unexplained = abs(upper[position, position]) / np.sqrt(len(values) - position)
        # For a mean, the largest part is explained only to the mean's rounding times their number.
        if unexplained <= (position + 1) * resolution[units[: position + 1]].max() / 2:
            relation = np.append(
                np.linalg.lstsq(upper[:position, :position], upper[:position, position])[0], -1
            )
            members = np.abs(relation) > 0.5
            for side in (relation > 0.5, relation < -0.5):
                if side.sum() == 1 and free[units[: position + 1]].all():
                    yield units[side.argmax()], np.sort(units[np.flatnonzero(members & ~side)])
            if not free[units].all():
                upper, units = np.linalg.qr(upper[:, free[units]], mode="r"), units[free[units]]
                continue
        position += 1


def _by_searching(values: np.ndarray, free: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """With more units than times, non-negative least squares still finds a sum of a few."""
    sizes = np.abs(values).sum(axis=0)
    if free.sum() + 3 <= len(values) or free.sum() > _MOST_FACTORED:
        return
    large = np.flatnonzero(free & (sizes > 2.5 * np.median(sizes)))
    for unit in large[np.argsort(sizes[large])][-_MOST_SEARCHED:]:
        from scipy.optimize import nnls

        smaller = np.flatnonzero(free & (sizes <= sizes[unit]) & (np.arange(len(free)) != unit))
        try:
            yield unit, smaller[nnls(values[:, smaller], values[:, unit])[0] > 0.5]
        except RuntimeError:  # It ran out of iterations, as it does where nothing fits.
            continue
    yield from _of_all_others(values, free)
