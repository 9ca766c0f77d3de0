"""The benchmark's scores as Markdown tables."""

import numpy as np
import pandas as pd

from bench import common
from bench.real.experiments import DESIGNS, TUNING


def _cells(rows):
    """Misses, those on the worst panel, and the geometric means of the ratios to the baseline."""
    if rows.empty:
        return [""] * 4
    ratios = [f"{np.exp(np.log(rows[name]).mean()):.2f}" for name in ("error", "score")]
    return [f"{rows['misses'].mean():.1%}", f"{rows['misses'].max():.0%}", *ratios]


def _table(header, rows):
    return "\n".join(map(common.table_line, (header, ["---"] * len(header), *rows)))


def _methods(scores):
    rows = []
    for name, own in scores[scores["design"].isin(["one", "five"])].groupby("method", sort=False):
        one, five = (own[own["design"] == design] for design in ("one", "five"))
        cells = [name, own.loc[own["calibrated"] == own["calibrated"].max(), "count"].min()]
        for part in (one, five):
            plain, calibrated = _cells(part[~part["calibrated"]]), _cells(part[part["calibrated"]])
            cells += [plain[0], plain[3], *calibrated[:2], calibrated[2] or plain[2], calibrated[3]]
        rows.append(cells)
    columns = "own: misses", "score", "calibrated: misses", "worst panel", "error", "score"
    return _table(
        (
            "method",
            "runs",
            *(f"{n}{x}" for k in ("one, ", "five, ") for n, x in zip([k, *[""] * 5], columns, strict=True)),
        ),
        rows,
    )


def _designs(scores):
    rows, real = [], scores[scores["design"] != "recast"]
    for design in DESIGNS:
        chosen = real[(real["design"] == design) & real["calibrated"]]
        if design in ("one", "five"):
            auto = chosen[chosen["method"] == "auto"]
            for label, tuned in (("tuning panels", True), ("held-out panels", False)):
                rows.append(
                    [
                        f"{DESIGNS[design].title}, {label}",
                        "auto",
                        *_cells(auto[auto["panel"].isin(TUNING) == tuned]),
                    ]
                )
            continue
        for name, own in chosen.groupby("method", sort=False):
            cells = _cells(own)
            rows.append(
                [DESIGNS[design].title, name, *(cells[:2] + [""] * 2 if design == "alone" else cells)]
            )
    return _table(("experiments", "calibrated method", "misses", "worst panel", "error", "score"), rows)


def _recast(scores):
    rows = [
        [panel, *(x for row in own.itertuples() for x in (f"{row.misses:.1%}", f"{row.width:,.0f}"))]
        for panel, own in scores[scores["design"] == "recast"].groupby("panel", sort=False)
    ]
    names = scores.loc[scores["design"] == "recast", "method"].unique()
    return _table(
        ("scenario", *(x for name in names for x in (f"{name}: false positives", "mean width"))), rows
    )


def all_tables(rows):
    scores = pd.DataFrame(rows)
    for row in scores[scores["answered"] < 1].itertuples():
        print(
            f"{row.method} (calibrated: {row.calibrated}) answered {row.answered:.0%} of {row.design} on "
            f"{row.panel}."
        )
    return {"methods": _methods(scores), "designs": _designs(scores), "recast": _recast(scores)}
