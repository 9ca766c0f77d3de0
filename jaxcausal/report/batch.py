"""Many studies of one design, as a summary, a plot and a page."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import pasteable
from jaxcausal.core.registry import describe
from jaxcausal.report import canvas, formats, html
from jaxcausal.report.summary import Summary
from jaxcausal.report.view import StudyView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 15


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    table: pd.DataFrame
    studies: Mapping[Any, StudyView]
    notices: tuple[str, ...]
    flags: str

    @property
    def first(self) -> StudyView:
        return next(iter(self.studies.values()))

    @property
    def fitted(self) -> pd.DataFrame:
        """The clearest first, and then the largest."""
        fitted = self.table[self.table["failure"] == ""]
        return fitted.iloc[np.lexsort((-fitted["relative"].abs().to_numpy(), fitted["q_value"].to_numpy()))]

    @property
    def failures(self) -> pd.Series:
        return self.table["failure"][self.table["failure"] != ""]

    @functools.cached_property
    def warnings(self) -> dict[Any, tuple[str, ...]]:
        """Of the discoveries, since a fault in the data is what makes a false one."""
        found = self.fitted.index[self.fitted["discovery"]]
        return {name: doubts for name in found if (doubts := self.studies[name].warnings)}


def _title(batch: Batch) -> str:
    by = " and ".join(batch.table.index.names)
    return f"{describe(batch.first.method).title}: {batch.first.data.outcome_name} by {by}"


def _label(name: Any) -> str:
    return ", ".join(name) if isinstance(name, tuple) else name


def _directions(batch: Batch) -> tuple[int, int]:
    found = batch.table["value"][batch.table["discovery"]]
    return int((found > 0).sum()), int((found < 0).sum())


def headline(batch: Batch) -> str:
    (raised, lowered), count, what = _directions(batch), len(batch.studies), batch.first.data.outcome_name
    text = f"Of {count:,} series, the intervention raised {what} in {raised:,} and lowered it in {lowered:,}."
    text = text if raised + lowered else f"Of {count:,} series, none shows a clear effect on {what}."
    return text + f" {len(batch.failures):,} more could not be analysed." * bool(len(batch.failures))


def _on_false_discoveries(batch: Batch) -> str:
    rate, table = 1 - batch.first.level, batch.fitted
    alone = int(((table["lower"] > 0) | (table["upper"] < 0)).sum())
    return (
        f"A discovery allows for the number of series, and aims for at most {formats.level(rate)} false "
        f"ones. Each interval is for its own series alone: {alone:,} exclude zero, where chance would "
        f"give about {rate * len(table):,.1f}."
    )


def _uncalibrated(batch: Batch) -> str:
    count = int((batch.table["interval"] == "model").sum())
    return f"{count:,} series have only the model's own intervals, which are often too narrow." * bool(count)


def _shown(batch: Batch) -> pd.DataFrame:
    table = batch.fitted
    shown = table[["value", "lower", "upper"]].rename(columns={"value": "average effect"})
    return shown.assign(
        relative=[formats.percent(x) if x == x else "" for x in table["relative"]],
        p_value=table["p_value"],
        **{"q-value": table["q_value"].map(formats.p_value), "discovery": table["discovery"]},
    )


def summary(batch: Batch) -> Summary:
    blocks = [
        _title(batch),
        formats.wrapped(f"{headline(batch)} {_on_false_discoveries(batch)} {_uncalibrated(batch)}"),
        formats.aligned(formats.frame_cells(_shown(batch), _SHOWN), batch.table.index.nlevels),
    ]
    doubts = {name: " ".join(found) for name, found in batch.warnings.items()}
    for heading, found in (("Warnings on discoveries", doubts), ("Failures", batch.failures.to_dict())):
        lines = [f"{_label(name)}: {text}" for name, text in found.items()]
        more = [f"And {len(lines) - _SHOWN:,} more, which the report lists."] * (len(lines) > _SHOWN)
        blocks += [formats.bullets(heading, lines[:_SHOWN] + more)] * bool(lines)
    return Summary("\n\n".join(blocks))


def plot(batch: Batch) -> "Figure":
    """In per cent if every series has that, since their sizes may differ widely."""
    table, what = batch.fitted, canvas.literal(batch.first.data.outcome_name)
    in_percent = table["relative"].notna().all()
    names = ["relative", "relative_lower", "relative_upper"] if in_percent else ["value", "lower", "upper"]
    table = table.sort_values(names[0], ascending=False)
    value, lower, upper = table[names].to_numpy(float).T * (100 if in_percent else 1)
    is_many = len(table) > 2 * canvas.MAX_ROWS
    figure, (axes,) = canvas.new_figure(height=5 if is_many else canvas.rows_height(len(table)))
    rows = canvas.label_rows(axes, [*map(_label, table.index)])
    found = table["discovery"].to_numpy()
    for chosen, color, label in ((found, canvas.ORANGE, "discovery"), (~found, canvas.GREY, "not clear")):
        axes.hlines(
            rows[chosen], lower[chosen], upper[chosen], color, alpha=0.5, linewidth=0.6 if is_many else 2
        )
        axes.plot(
            value[chosen], rows[chosen], "o", color=color, markersize=1.5 if is_many else 4, label=label
        )
    canvas.heading(axes, f"Effects, with {formats.level(batch.first.level)} intervals")
    canvas.legend(axes)
    axes.set_xlabel(f"% of expected {what}" if in_percent else what)
    return figure


def page(batch: Batch, command: str | None) -> str:
    (raised, lowered), failures, doubts = _directions(batch), batch.failures, batch.warnings
    flags = f"{batch.flags} {pasteable('by', ','.join(batch.table.index.names))}"
    counts = {"Raised": raised, "Lowered": lowered, "Not clear": len(batch.studies) - raised - lowered}
    audited = (
        f"{len(doubts):,} of the discoveries have warnings, listed below."
        if doubts
        else "No discovery has a warning."
    )
    return html.page(
        title=_title(batch),
        verdict=headline(batch),
        numbers=[html.Number(name, f"{x:,}") for name, x in (counts | {"Failed": len(failures)}).items()],
        main=html.picture(plot(batch), "The series in order of their effects.", is_main=True),
        reasons=[
            html.Reason(True, "False discoveries", _on_false_discoveries(batch)),
            html.Reason(
                not _uncalibrated(batch), "Intervals", _uncalibrated(batch) or "All come from placebos."
            ),
            html.Reason(not doubts, "Audit", audited),
        ],
        rest=[
            html.frame_table(_shown(batch), _SHOWN),
            _listed("Warnings on discoveries", {name: " ".join(found) for name, found in doubts.items()}),
            _listed("Failures", failures.to_dict()),
            html.folded("The whole table", html.frame_table(_shown(batch), len(batch.studies))),
            html.folded("How the data were read", html.paragraphs(*batch.notices)) * bool(batch.notices),
        ],
        made_by=html.origin(dataclasses.replace(batch.first.data, flags=flags), command, batch.first.seed),
    )


def _listed(heading: str, found: Mapping[Any, str]) -> str:
    entries = html.definitions({_label(name): text for name, text in found.items()})
    return html.folded(f"{heading} ({len(found):,})", entries, printed=True) * bool(found)
