"""Effects in parts of a study, such as its arms or some groups of its units, and their differences."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import DataError, option, quoted
from jaxcausal.core.registry import describe
from jaxcausal.reading import names
from jaxcausal.report import frames, queries
from jaxcausal.report.view import StudyView
from jaxcausal.study import margins
from jaxcausal.study.deciding import decide
from jaxcausal.study.parts import Part, about, refits

_FEWEST_PAIRED = 4  # Earlier times from which two parts' errors show their correlation.


def _averages(parts: Mapping[str, Part | None], level: float) -> pd.DataFrame:
    """Each part's verdict on its average."""
    rows = {name: dataclasses.asdict(decide(*x).average) if x else {} for name, x in parts.items()}
    frame = pd.DataFrame(list(rows.values()), list(rows), list(frames.FIELDS), float)
    return frame.assign(sd=margins.of(frame) / margins.Law(level).critical)


def _correlation(first: Part, second: Part) -> float:
    """Of two parts' errors: what shared controls would give, or less if their earlier gaps show less."""
    sizes = []
    for data in (first.data, second.data):
        groups = np.arange(len(data.units)) if data.clusters is None else data.clusters
        weights, is_seen = data.unit_weights, ~np.isnan(data.outcome).all(axis=0)
        for members in (data.ever_treated, ~data.ever_treated & is_seen):
            mass = np.bincount(groups.astype(int), weights * members)
            sizes.append(mass.sum() ** 2 / (mass @ mass) if mass.any() else np.inf)
    shared = np.sqrt(np.prod([1 / (1 + controls / own) for own, controls in (sizes[:2], sizes[2:])]))
    history = min(first.data.history, second.data.history)
    gaps = np.array(
        [(x.fit.effect.observed - x.fit.effect.counterfactual)[:history] for x in (first, second)]
    )
    gaps = gaps[:, ~np.isnan(gaps).any(axis=0)]
    if np.isinf(sizes).any() or gaps.shape[1] < _FEWEST_PAIRED or not gaps.std(axis=1).all():
        return 0.0
    return float(np.clip(np.corrcoef(gaps)[0, 1], 0, shared))


def _difference(first: Any, second: Any, correlation: float, level: float) -> dict[str, Any]:
    """Of two frames or rows with values and bounds."""
    one, other = margins.of(first), margins.of(second)
    squares = (one - other) ** 2 + 2 * (1 - correlation) * one * other
    margin = np.where(np.isinf(one + other), np.inf, np.sqrt(squares))
    return about(first["value"] - second["value"], margin[()], level)


def arms(study: StudyView) -> pd.DataFrame:
    if not (cells := study.data.arms):
        raise DataError(
            f"This study has one treatment. Name several in the column of {option('treatment')}, and say "
            f"which is {option('untreated')}."
        )
    parts, interval = refits(study, cells, "Arm {}")
    frame = _averages(parts, study.level)
    frame.insert(0, "units", pd.array([x.any(axis=0).sum() for x in cells.values()], "Int64"))
    differences = {
        f"{first} - {second}": _difference(
            frame.loc[first], frame.loc[second], _correlation(one, other), study.level
        )
        for (first, one), (second, other) in itertools.combinations(parts.items(), 2)
        if one and other
    }
    if differences:
        frame = pd.concat([frame, pd.DataFrame.from_dict(differences, "index").astype(float)])
    return frames.labelled(frame.rename_axis("arm"), interval)


def _is_modelled(study: StudyView) -> bool:
    return "mcate" in describe(study.method).questions


def _treated_cells(study: StudyView, by: queries.Grouping) -> dict[str, np.ndarray]:
    return {name: (study.data.treatment != 0) & mask for name, mask in queries.masks(study, by).items()}


def effects_by(study: StudyView, by: queries.Grouping) -> pd.DataFrame:
    if _is_modelled(study):
        return frames.labelled(queries.effects_by(study, by), "model")
    groups = {name: cells for name, cells in _treated_cells(study, by).items() if cells.any()}
    if not groups:
        raise DataError("None of these groups has a treated unit, and only those have effects.")
    parts, interval = refits(study, groups, "Group {}")
    frame = _averages(parts, study.level).rename_axis("group")
    frame.insert(0, "units", [int(cells.any(axis=0).sum()) for cells in groups.values()])
    return frames.labelled(frame, interval)


def group_difference(study: StudyView, by: queries.Grouping, first: Any, second: Any) -> pd.DataFrame:
    if _is_modelled(study):
        return frames.labelled(queries.group_difference(study, by, first, second), "model")
    groups = _treated_cells(study, by)
    chosen = [list(groups)[names.find(name, list(groups), "group")] for name in (first, second)]
    if empty := [name for name in chosen if not groups[name].any()]:
        raise DataError(f"Group {quoted(empty[0])} has no treated unit, and only those have effects.")
    parts, interval = refits(study, {name: groups[name] for name in chosen}, "Group {}")
    one, other = (parts[name] for name in chosen)
    if not (one and other):
        raise DataError("One of the groups cannot be fitted alone, so they cannot be compared.")
    effects = [(x.calibration or x.fit).effect for x in (one, other)]
    table = {"active": effects[0].active | effects[1].active}
    for name in ("point", "cumulative", "average"):
        both = [pd.DataFrame(frames.columns(getattr(effect, name)), study.times) for effect in effects]
        found = _difference(both[0], both[1], _correlation(one, other), study.level)
        table |= {name if field == "value" else f"{name}_{field}": x for field, x in found.items()}
    return frames.labelled(pd.DataFrame(table, study.times.rename("time")).rename_axis("time"), interval)
