"""The report and the notebook display. All text passes through `escape`; plots are inert images."""

import base64
import io
import warnings
from collections.abc import Sequence
from html import escape
from importlib import resources
from typing import TYPE_CHECKING

from jaxcausal.core.errors import require
from jaxcausal.report import calibration, formats, plots, summary
from jaxcausal.report.view import StudyView
from jaxcausal.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MAX_ROWS = 500
_MAX_VECTOR_TIMES = 3000


def _table(rows: Sequence[Sequence[str]], labels: int = 1) -> str:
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


def _items(heading: str, items: Sequence[str], kind: str) -> str:
    listed = "".join(f"<li>{escape(item)}</li>" for item in items)
    return f'<section class="{kind}"><h2>{heading}</h2><ul>{listed}</ul></section>' if items else ""


def _overview(study: StudyView) -> str:
    return (
        _table(summary.estimates(study))
        + f"<p>{escape(summary.finding(study))}</p><p>{escape(summary.assumptions(study))}</p>"
    )


def notebook(study: StudyView) -> str:
    """No style sheet, so that it takes the notebook's theme."""
    facts = "<br>".join(
        f"<b>{escape(name)}</b> {escape(text)}" for name, text in summary.facts(study).items()
    )
    warned = "".join(f"<p><b>Warning:</b> {escape(warning)}</p>" for warning in study.warnings)
    # These classes keep MathJax from reading dollar signs as math.
    return (
        '<div class="tex2jax_ignore mathjax_ignore" style="max-width:50em">'
        f"<h4>{escape(summary.title(study))}</h4><p>{facts}</p>{_overview(study)}{warned}</div>"
    )


def _image(figure: "Figure", vector: bool) -> str:
    matplotlib = require("matplotlib", "plot", "The report")
    buffer = io.BytesIO()
    if not vector:
        figure.savefig(buffer, format="png", dpi=160)
        return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    # The browser draws the text, so scripts that matplotlib's font lacks still show.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _figures(study: StudyView) -> list[str]:
    figures = []
    for plot in plots.ready(study).values():
        caption = escape((plot.__doc__ or "").partition("\n")[0])
        source = _image(plot(study), len(study.times) <= _MAX_VECTOR_TIMES)
        figures.append(
            f'<figure><img alt="{caption}" src="{source}"><figcaption>{caption}</figcaption></figure>'
        )
    return figures


def _details(study: StudyView) -> str:
    sections = []
    for name in (*study.tables[2:], "series"):
        frame = study.to_frame(name)
        if name == "series":
            frame = calibration.series(study, calibration.verdict(study)).set_axis(frame.index.astype(str))
            kept = ["observed", "counterfactual", "point", "point_lower", "point_upper", "cumulative"]
            frame, name = frame.loc[frame["active"], kept], "treated times"
        table = _table(formats.frame_cells(frame, _MAX_ROWS), frame.index.nlevels)
        heading = escape(name.replace("_", " ").capitalize())
        sections.append(
            f"<details{' open' * (len(frame) <= 12)}><summary>{heading}</summary>{table}</details>"
        )
    return "".join(sections)


def page(study: StudyView) -> str:
    title = escape(summary.title(study))
    style = resources.files("jaxcausal.report").joinpath("report.css").read_text()
    facts = "".join(
        f"<dt>{escape(name)}</dt><dd>{escape(text)}</dd>" for name, text in summary.facts(study).items()
    )
    main_plot, *other_plots = _figures(study)
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f'<link rel="icon" href="data:,"><title>{title}</title><style>{style}</style></head><body><main>',
        f"<h1>{title}</h1><dl>{facts}</dl>",
        _overview(study),
        _items("Warnings", study.warnings, "warnings"),
        main_plot,
        "<h2>A closer look</h2>" if other_plots else "",
        *other_plots,
        f"<h2>Tables</h2>{_details(study)}",
        _items("How the data were read", study.notices, "notices"),
        f"<footer>jaxcausal {__version__}, seed {study.seed}</footer></main></body></html>\n",
    ]
    return "\n".join(parts)
