"""A simulation study's performance measures as a long table, and as a paper prints them."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import listing
from jaxcausal.core.files import PathLike
from jaxcausal.report.sweeps.tables import points
from jaxcausal.report.writing import write_text
from jaxcausal.sweeps import measures
from jaxcausal.sweeps.axes import CASE
from jaxcausal.sweeps.labelled import Labelled

_FIGURES = ["measure", "value", "mcse", "replications"]
_HEADINGS = {"empirical_se": "empirical SE", "model_se": "model SE", "rmse": "RMSE"}
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {x: f"${x}$" for x in "<>|"} | {x: f"\\{x}" for x in "&%$#_{}"} | {x: f"{{{x}}}" for x in "[]"}


def estimates(sweep: Labelled, truth: float | str | None) -> tuple[measures.Scores, dict[str, list[Any]]]:
    """The scores, and their axes' labels. The last runs over the parts of the result."""
    if not (parts := sweep.scores(truth)):
        raise ValueError(
            "The sweep's outputs hold no estimate with its truth. Return jc.score(fit, truth), or a dict "
            'with "estimate" and "truth"; or pass truth=.'
        )
    name = "part" if "method" in (*sweep.grid, *sweep.case_columns) else "method"
    return measures.stacked(parts.values()), {**sweep.labels, name: list(parts)}


def performance(
    sweep: Labelled, truth: float | str | None, against: Any, over: Sequence[str]
) -> "Performance":
    scores, axes = estimates(sweep, truth)
    names = list(axes)
    base = None if against is None else _baseline(sweep, axes, against)
    if unknown := [x for x in over if x not in names or (base and x == names[base[0]])]:
        raise ValueError(f"over names {listing(unknown)}, which is compared or is none of {listing(names)}.")
    paired = [i for i, name in enumerate(names) if name in sweep.paired or name == names[-1]]
    found = {
        name: measures.measure(name, scores, paired, base, {names.index(x) for x in over})
        for name, (score, _) in measures.MEASURES.items()
        if score in scores
    }
    frame = points(sweep, {**{x: axes[x] for x in names if x not in over}, "measure": list(found)})
    for column in _FIGURES[1:]:
        frame[column] = np.stack([getattr(x, column) for x in found.values()], axis=-1).ravel()
    if base:
        label = axes[names[base[0]]][base[1]]
        frame = frame[frame[names[base[0]]] != label].reset_index(drop=True)
        frame.insert(len(frame.columns) - len(_FIGURES), "against", label)
    if axes[names[-1]] == [""]:
        frame = frame.drop(columns=names[-1], errors="ignore")
    return Performance(frame)


def place_among(sweep: Labelled, axes: dict[str, list[Any]], name: str, value: Any) -> tuple[int, int]:
    """Which axis this is, and the value's place on it."""
    *_, parts = axes
    if name == parts and value not in axes[parts]:
        raise ValueError(f"The result has no {parts} {value!r}. It has {listing(axes[parts], 20)}.")
    place = axes[parts].index(value) if name == parts else sweep.places({name: value})[name]
    return list(axes).index(name), place


def _baseline(sweep: Labelled, axes: dict[str, list[Any]], against: Any) -> tuple[int, int]:
    if isinstance(against, Mapping) and len(against) == 1:
        return place_among(sweep, axes, *next(iter(against.items())))
    holders = [name for name, labels in axes.items() if isinstance(against, str) and against in labels]
    return place_among(sweep, axes, holders[0] if len(holders) == 1 else "method", against)


class Performance(pd.DataFrame):
    """A long table, whose Markdown and LaTeX have a column a measure, with Monte Carlo errors in brackets."""

    @property
    def _constructor(self) -> type["Performance"]:
        return Performance

    def _is_long(self) -> bool:
        return set(_FIGURES[:3]) <= set(self.columns) and self.index.names == [None] and len(self) > 0

    def _rows(self) -> tuple[list[list[str]], int]:
        """With the header; and how many columns are labels."""
        labels = [name for name in self.columns if name not in _FIGURES]
        if (
            CASE in labels
            and self[CASE].astype(str).str.contains("=").all()
            and labels[0] == CASE != labels[-1]
        ):
            labels.remove(CASE)  # Its arguments follow it.
        rows: dict[tuple[str, ...], dict[str, str]] = {}
        decimals = {name: _decimals(own) for name, own in self.groupby("measure", sort=False)["mcse"]}
        for row in self.to_dict("records"):
            cell = "{:z.{n}f} ({:.{n}f})".format(row["value"], row["mcse"], n=decimals[row["measure"]])
            point = tuple("" if pd.isna(row[name]) else str(row[name]) for name in labels)
            rows.setdefault(point, {})[row["measure"]] = "" if math.isnan(row["value"]) else cell
        body = [[*point, *(cells.get(name, "") for name in decimals)] for point, cells in rows.items()]
        return [[*map(str, labels), *(_HEADINGS.get(name, name) for name in decimals)], *body], len(labels)

    def to_markdown(self, buf: PathLike | None = None, **options: Any) -> Any:
        """The text, which is also written to the file `buf`. With pandas' options, it is pandas' table."""
        if options or not self._is_long():
            return super().to_markdown(buf, **options)
        (header, *body), left = self._rows()
        rule = ["---" if i < left else "---:" for i in range(len(header))]
        lines = (" | ".join(cell.replace("|", r"\|") for cell in row) for row in (header, rule, *body))
        return _written(buf, "".join(f"| {line} |\n" for line in lines))

    def to_latex(self, buf: PathLike | None = None, **options: Any) -> Any:
        """Likewise, as a `tabular` for the package booktabs."""
        if options or not self._is_long():
            return super().to_latex(buf, **options)
        rows, left = self._rows()
        header, *body = (" & ".join(map(_for_latex, row)) + r" \\" for row in rows)
        opening = rf"\begin{{tabular}}{{{'l' * left}{'r' * (len(rows[0]) - left)}}}"
        lines = [opening, r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
        return _written(buf, "\n".join(lines) + "\n")


def _decimals(errors: pd.Series) -> int:
    """Enough for two digits of a column's typical error."""
    known = errors[np.isfinite(errors) & (errors > 0)]
    return max(1 - math.floor(math.log10(known.median())), 0) if len(known) else 3


def _for_latex(text: str) -> str:
    return re.sub(r"^-(?=\d)", "$-$", "".join(_LATEX.get(character, character) for character in text))


def _written(path: Any, text: str) -> str:
    if hasattr(path, "write"):
        path.write(text)
    elif path is not None:
        write_text(path, text)
    return text
