"""One kind of page for every result. All text passes through `escape`; plots are inert images."""

import base64
import datetime
import io
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib import resources
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from jaxcausal.core.errors import require
from jaxcausal.reading.dataset import Dataset
from jaxcausal.report import fonts, formats
from jaxcausal.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MAX_ROWS = 500
_PHONE_INCHES = 4.4


class Number(NamedTuple):
    label: str
    value: str
    note: str = ""


class Reason(NamedTuple):
    """One line on whether to believe a result."""

    is_sound: bool
    label: str
    text: str


def table(rows: Sequence[Sequence[str]], labels: int = 1) -> str:
    header = "".join(
        f'<th scope="col"{" class=label" * (index < labels)}>{escape(text)}</th>'
        for index, text in enumerate(rows[0])
    )
    body = "".join(
        "<tr>"
        + "".join(f'<th scope="row">{escape(text)}</th>' for text in row[:labels])
        + "".join(f"<td>{escape(text)}</td>" for text in row[labels:])
        + "</tr>"
        for row in rows[1:]
    )
    return f'<div class="wide"><table><thead><tr>{header}</tr></thead><tbody>{body}</tbody></table></div>'


def frame_table(frame: pd.DataFrame, most: int = _MAX_ROWS) -> str:
    return table(formats.frame_cells(frame, most), frame.index.nlevels)


def paragraphs(*texts: str) -> str:
    return "".join(f"<p>{escape(text)}</p>" for text in texts if text)


def definitions(facts: Mapping[str, str]) -> str:
    entries = "".join(f"<dt>{escape(name)}</dt><dd>{escape(text)}</dd>" for name, text in facts.items())
    return f"<dl>{entries}</dl>"


def command(heading: str, text: str) -> str:
    return f"<h2>{escape(heading)}</h2><pre>{escape(text)}</pre>"


def folded(heading: str, content: str, *, printed: bool = False) -> str:
    """A `printed` one unfolds on paper."""
    return f"<details{' class=printed' * printed}><summary>{escape(heading)}</summary>{content}</details>"


def _image(figure: "Figure", vector: bool) -> str:
    matplotlib = require("matplotlib", "plot", "The report")
    buffer = io.BytesIO()
    if not vector:
        figure.savefig(buffer, format="png", dpi=160)
        return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}), fonts.left_to_the_browser():
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def picture(figure: "Figure", caption: str, *, vector: bool = True, is_main: bool = False) -> str:
    """A main one with a single column of panels is drawn again for a phone. Others scroll sideways there."""
    image = f'<img alt="{escape(caption)}" src="{_image(figure, vector)}">'
    if is_main and all(axes.get_gridspec().ncols == 1 for axes in figure.axes):  # type: ignore[union-attr]
        _narrow(figure)
        image = (
            f'<picture><source media="(max-width: 36rem)" srcset="{_image(figure, vector)}">{image}</picture>'
        )
    else:
        image = f'<div class="wide">{image}</div>'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def _narrow(figure: "Figure") -> None:
    figure.set_figwidth(_PHONE_INCHES)
    for axes in figure.axes:
        limits, ticks = axes.get_xlim(), axes.get_xticks()
        axes.set(xticks=ticks[:: 1 + len(ticks) // 6], xlim=limits)
        if title := textwrap.fill(axes.get_title("left"), 46):
            axes.set_title(title, loc="left", fontsize=10, pad=22 if axes.get_legend() else None)


def warning_lines(warnings: Sequence[str], label: str = "Warning") -> list[Reason]:
    return [Reason(False, label, warning) for warning in warnings]


def audit_lines(findings: Sequence[str]) -> list[Reason]:
    return warning_lines(findings, "Data") or [
        Reason(True, "Data", "The audit found no hidden total, broken control or gross outlier.")
    ]


def notices(data: Dataset | None) -> str:
    listed = "".join(f"<li>{escape(notice)}</li>" for notice in (data.notices if data else ()))
    return listed and folded("How the data were read", f"<ul>{listed}</ul>", printed=True)


def origin(data: Dataset | None, run: str | None, seed: int | None) -> dict[str, str]:
    """What made a page. `run` is the command line, if there was one."""
    file = data and {"-": "standard input", "": "a table in memory"}.get(data.source, data.source)
    in_python = "called from Python" + (f", as with {data.flags}" if data and data.flags else "")
    return ({"File": file} if file else {}) | {
        "Command": run or in_python,
        "Version": f"jaxcausal {__version__}" + ("" if seed is None else f", seed {seed}"),
        "Date": datetime.datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z"),
    }


def page(
    *,
    title: str,
    verdict: str,
    numbers: Sequence[Number] = (),
    main: str,
    reasons: Sequence[Reason],
    rest: Iterable[str],
    made_by: Mapping[str, str],
) -> str:
    """`main` and `rest` are markup from this module. The others are text."""
    style = resources.files("jaxcausal.report").joinpath("report.css").read_text()
    cards = "".join(
        f"<li><span>{escape(label)}</span><b>{escape(value)}</b><span>{escape(note)}</span></li>"
        for label, value, note in numbers
    )
    lines = "".join(
        f'<li class="{"sound" if is_sound else "doubtful"}"><b>{escape(label)}.</b> {escape(text)}</li>'
        for is_sound, label, text in reasons
    )
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title>',
        f"<style>{style}</style></head><body><main>",
        f'<h1>{escape(title)}</h1><p class="verdict">{escape(verdict)}</p>',
        f'<ul class="numbers">{cards}</ul>' if cards else "",
        f'<div class="evidence">{main}<section><h2>Can it be believed?</h2>',
        f'<ul class="reasons">{lines}</ul></section></div>',
        *rest,
        f"<footer>{definitions(made_by)}</footer></main></body></html>\n",
    ]
    return "\n".join(parts)
