"""The studies of a table's parts, with control of false discoveries among them."""

import functools
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import counted, listing
from jaxcausal.core.files import PathLike
from jaxcausal.reading import names
from jaxcausal.reading.request import as_tuple
from jaxcausal.reading.splitting import Name
from jaxcausal.report import batch
from jaxcausal.report.summary import Summary
from jaxcausal.report.writing import csv_text, plain, write_text
from jaxcausal.study import margins
from jaxcausal.study.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NOTICES = 5


class Studies(Mapping[Name, Study]):
    """What `analyze` returns with `by`: a mapping from each name to its `Study`.

    It lists those that succeeded. `failures` says why the others did not, and asking for one raises that.

    Example:
        >>> list(studies), studies["jam"].verdict.average.sign
        (['jam', 'tea'], 1)
    """

    def __init__(self, found: Mapping[Name, Study | Exception], by: tuple[str, ...], flags: str):
        self._found, self._by, self._flags = dict(found), by, flags
        self._studies = {name: study for name, study in found.items() if isinstance(study, Study)}

    def _name(self, given: Any) -> Name:
        wanted = [*map(names.key, as_tuple(given))]
        for name in [given] if given in self._found else self._found:
            if [*map(names.key, as_tuple(name))] == wanted:
                return name
        raise KeyError(f"There is no study of {given!r}. There are {listing(list(self._found))}.")

    def __getitem__(self, name: Any) -> Study:
        if isinstance(found := self._found[self._name(name)], Exception):
            raise KeyError(f"The study of {name!r} failed. {found}") from found
        return found

    def __iter__(self) -> Iterator[Name]:
        return iter(self._studies)

    def __len__(self) -> int:
        return len(self._studies)

    @property
    def failures(self) -> dict[Name, str]:
        """Why each study failed that did."""
        return {name: str(error) for name, error in self._found.items() if name not in self._studies}

    @property
    def notices(self) -> tuple[str, ...]:
        """The commonest of the studies' notices, and the failures."""
        holders: dict[str, list[Name]] = {}
        for name, study in self._studies.items():
            for notice in study.notices:
                holders.setdefault(notice, []).append(name)
        common = Counter({notice: len(who) for notice, who in holders.items()}).most_common(_MOST_NOTICES)
        lines = [x if count == len(self) else f"For {listing(holders[x], 3)}: {x}" for x, count in common]
        if more := len(holders) - len(common):
            lines.append(f"The studies' own notices hold {more:,} more.")
        if failures := self.failures:
            name, reason = next(iter(failures.items()))
            lines.append(
                f"{counted(len(failures), 'fit')} failed: {listing(list(failures))}. For {name!r}: {reason}"
            )
        return tuple(lines)

    @functools.cached_property
    def _table(self) -> pd.DataFrame:
        rows = [_row(x) if isinstance(x, Study) else {"failure": str(x)} for x in self._found.values()]
        index = pd.Index(list(self._found)).set_names(list(self._by))
        table = pd.DataFrame(rows, index)
        table["failure"] = table.pop("failure").fillna("")
        q_values = np.maximum(_adjusted(table.pop("tail").to_numpy()), table["p_value"])
        place = table.columns.get_loc("p_value")
        table.insert(place + 1, "q_value", q_values)
        table.insert(place + 2, "discovery", q_values <= 1 - next(iter(self.values())).level)
        return table

    def to_frame(self) -> pd.DataFrame:
        """Each study's verdict.

        Returns:
            A row for each name, failed or not. `value`, `lower`, `upper` and `p_value` are the average
            effect's. `q_value` allows for the number of studies (Benjamini and Hochberg 1995), and marks a
            `discovery` where it is within one less the level.

        Example:
            >>> studies.to_frame()["discovery"].to_dict()
            {'jam': True, 'tea': False}
        """
        return self._table.copy()

    def to_csv(self, path: PathLike) -> None:
        """Write the table.

        Args:
            path: The file to write. It appears whole or not at all.

        Example:
            >>> studies.to_csv("products.csv")
        """
        write_text(path, csv_text(self._table))

    def to_dict(self) -> dict[str, Any]:
        """The whole result as plain Python values.

        Returns:
            The object that `jaxcausal estimate --by COL --json` prints.

        Example:
            >>> studies.to_dict()["by"]
            ['product']
        """
        doubts = [{"name": name, "warnings": found} for name, found in self._view.warnings.items()]
        rows = self._table.reset_index(allow_duplicates=True).to_dict("records")
        level = self._view.first.level
        return plain(
            {"by": self._by, "level": level, "table": rows, "notices": self.notices, "warnings": doubts}
        )

    @functools.cached_property
    def _view(self) -> batch.Batch:
        return batch.Batch(self._table, self._studies, self.notices, self._flags)

    def summary(self) -> Summary:
        """The discoveries, the warnings on them, and the failures.

        Returns:
            Text, which a prompt shows without quotes.

        Example:
            >>> "jam" in studies.summary()
            True
        """
        return batch.summary(self._view)

    def plot(self) -> "Figure":
        """Draw the effects in order of size, with the discoveries marked.

        Returns:
            A matplotlib figure.

        Example:
            >>> studies.plot().savefig("products.png")
        """
        return batch.plot(self._view)

    def report(self, path: PathLike) -> None:
        """Write one HTML page that needs no other file and no network.

        Args:
            path: The file to write. It appears whole or not at all.

        Example:
            >>> studies.report("products.html")
        """
        write_text(path, batch.page(self._view, None))

    def __repr__(self) -> str:
        return f"<Studies: {batch.headline(self._view)}>"


def _row(study: Study) -> dict[str, Any]:
    verdict = study.verdict
    row = vars(verdict.average).copy()
    for name in ("relative", "total", "return_on_spend"):
        if part := getattr(verdict, name):
            row |= {name: part.value, f"{name}_lower": part.lower, f"{name}_upper": part.upper}
    return row | {"interval": verdict.interval, "failure": "", "tail": _tail(study)}


def _tail(study: Study) -> float:
    """The p-value without its floor of one over the placebos, which no study among hundreds could pass."""
    average, found = study.verdict.average, study._calibration
    if isinstance(found, str) or average.p_value > 1.001 / (found.placebos + 1):
        return average.p_value
    relative = study.verdict.relative
    ends = np.log1p([relative.value, relative.upper]) if study.data.log else (average.value, average.upper)
    return float(margins.Law(study.level, float(found.df), math.inf).p_value(ends[0], ends[1] - ends[0]))


def _adjusted(p_values: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's, among those that are not NaN."""
    order, adjusted = np.argsort(p_values)[: np.sum(~np.isnan(p_values))], np.full(len(p_values), np.nan)
    scaled = p_values[order] * len(order) / np.arange(1, len(order) + 1)
    adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return adjusted
