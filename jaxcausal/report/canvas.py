"""Figures and the marks that the plots share. They use neither pyplot nor matplotlib's global settings."""

import functools
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcausal.core.errors import require
from jaxcausal.report import fonts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INK, BLUE, ORANGE, GREY, SHADE = "#1f2328", "#1f6fb2", "#d55e00", "#8c959f", "#faf3e3"
COLORS = (BLUE, ORANGE, "#009e73", "#cc79a7", GREY)
MAX_ROWS = 30


def literal(text: object, limit: int = 48) -> str:
    """A user's text, shortened, with no dollar sign left to start math markup."""
    text = str(text)
    return (text if len(text) <= limit else text[: limit - 1] + "\u2026").replace("$", r"\$")


@functools.cache
def _figure_class(base: Any) -> Any:
    class StudyFigure(base):
        def draw(self, renderer: Any) -> None:
            with fonts.falling_back(self):
                super().draw(renderer)

        def _repr_png_(self) -> bytes:
            """A notebook shows the figure even if pyplot was never imported."""
            buffer = io.BytesIO()
            self.savefig(buffer, format="png")
            return buffer.getvalue()

    return StudyFigure


def new_figure(
    rows: int = 1, columns: int = 1, *, height: float = 3.2, **options: Any
) -> tuple["Figure", Any]:
    """A figure and a flat array of its axes; `height` is that of one row, in inches."""
    require("matplotlib", "plot", "Plotting")
    from matplotlib.figure import Figure

    figure = _figure_class(Figure)(figsize=(9, rows * height), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color=GREY, alpha=0.2, linewidth=0.6)
        axes.set_axisbelow(True)
        axes.tick_params(labelsize=9)
        axes.ticklabel_format(useOffset=False, scilimits=(-5, 8))
    return figure, panels


def heading(axes: "Axes", text: str) -> None:
    axes.set_title(text, loc="left", fontsize=11)


def legend(axes: "Axes") -> None:
    """Above the axes and to the right, where it hides no data."""
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize=9, borderpad=0)


def time_axis(axes: "Axes", times: pd.Index, name: str = "", *, ticks: int = 10) -> np.ndarray:
    """Set up the horizontal axis and return the positions of `times` on it."""
    from matplotlib import dates, ticker

    axes.set_xlabel(literal(name))
    axes.margins(x=0.01)
    if not isinstance(times, pd.DatetimeIndex):
        axes.xaxis.set_major_locator(
            ticker.MaxNLocator(ticks, integer=times.dtype.kind == "i", steps=[1, 2, 5, 10])
        )
        return times.to_numpy()
    locator = dates.AutoDateLocator(minticks=ticks // 3 + 1, maxticks=ticks + 1)
    axes.xaxis.set_major_locator(locator)
    formatter = dates.ConciseDateFormatter(locator)
    # A bare day under the last tick's month would date the earlier ticks wrongly.
    formatter.formats[2] = formatter.zero_formats[2] = "%d %b"
    formatter.offset_formats[2] = "%Y"
    axes.xaxis.set_major_formatter(formatter)
    return dates.date2num(times.tz_localize(None).to_numpy())


def shade(axes: "Axes", x: np.ndarray, active: np.ndarray, color: str = SHADE, **style: Any) -> None:
    """Tint the treated times, or others in another colour."""
    edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    runs = np.flatnonzero(np.diff(active, prepend=False, append=False)).reshape(-1, 2)
    spans = [(edges[first], edges[stop] - edges[first]) for first, stop in runs]
    full_height = axes.get_xaxis_transform()
    axes.broken_barh(spans, (0, 1), transform=full_height, color=color, linewidth=0, zorder=0, **style)


def line(axes: "Axes", x: np.ndarray, y: Any, **style: Any) -> None:
    """With dots for the values between two gaps, which a line alone would hide."""
    known = np.pad(np.isfinite(np.asarray(y, float)), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    dots = {"marker": ".", "markevery": alone} if alone.any() else {}
    axes.plot(x, y, linewidth=1.4 if len(x) < 300 else 0.8, **dots, **style)


def band(
    axes: "Axes", x: np.ndarray, value: Any, lower: Any, upper: Any, color: str = BLUE, **style: Any
) -> None:
    known = np.pad(np.isfinite(np.asarray(lower, float)), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    axes.fill_between(x, lower, upper, color=color, alpha=0.2, linewidth=0)
    axes.vlines(
        x[alone], np.asarray(lower)[alone], np.asarray(upper)[alone], color=color, alpha=0.3, linewidth=3
    )
    line(axes, x, value, color=color, **style)


def zero_line(axes: "Axes") -> None:
    axes.axhline(0, color=INK, linewidth=0.7)


def label_rows(axes: "Axes", labels: Sequence[object]) -> np.ndarray:
    """Name the rows from the top down, and return their positions."""
    rows = np.arange(len(labels))
    if len(labels) <= 2 * MAX_ROWS:
        axes.set_yticks(rows, [literal(label, 36) for label in labels])
    else:
        axes.set_yticks([])
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.grid(axis="y", visible=False)
    axes.axvline(0, color=INK, linewidth=0.7)
    return rows


def rows_height(count: int) -> float:
    return 1.4 + 0.19 * min(count, 2 * MAX_ROWS)


def bars(values: pd.Series, title: str, label: str, *, negative: pd.Series | None = None) -> "Figure":
    """The largest values, by name."""
    order = np.argsort(-values.abs().to_numpy(), kind="stable")[:MAX_ROWS]
    shown, orange = values.iloc[order], (values < 0 if negative is None else negative).iloc[order]
    figure, (axes,) = new_figure(height=rows_height(len(shown)))
    axes.barh(label_rows(axes, shown.index), shown, color=np.where(orange, ORANGE, BLUE), height=0.7)
    heading(
        axes, title + (f" (the largest {len(shown)} of {len(values):,})" if len(shown) < len(values) else "")
    )
    axes.set_xlabel(label)
    return figure


def intervals(frame: pd.DataFrame, title: str, label: str) -> "Figure":
    """A row for each estimate, with its interval."""
    figure, (axes,) = new_figure(height=rows_height(len(frame)))
    rows = label_rows(axes, frame.index)
    axes.hlines(rows, frame["lower"], frame["upper"], color=BLUE, alpha=0.5, linewidth=2)
    axes.plot(frame["value"], rows, "o", color=BLUE, markersize=4)
    heading(axes, title)
    axes.set_xlabel(label)
    return figure
