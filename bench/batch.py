"""False discoveries of `analyze(by=)` on real panels, where a tenth of the series get a lift of a fifth."""

import warnings

import numpy as np
import pandas as pd

import jaxcausal as jc
from bench import common
from bench.real import experiments

SERIES, LIFTED, LIFT = 200, 20, 0.2


def _counts(name, design):
    """True and false discoveries, and null series whose own interval excludes zero."""
    drawn = experiments.draw(name, design, SERIES, with_effects=False)
    lifts = LIFT * drawn.level * (np.arange(SERIES) < LIFTED)
    outcome = drawn.outcome + lifts[:, None, None] * drawn.treatment
    index = pd.MultiIndex.from_product(list(map(range, outcome.shape)), names=["series", "time", "unit"])
    table = pd.DataFrame({"y": outcome.ravel(), "on": drawn.treatment.ravel()}, index).reset_index()
    with warnings.catch_warnings(action="ignore"):
        found = jc.analyze(
            table, outcome="y", time="time", unit="unit", treatment="on", by="series"
        ).to_frame()
    alone = (found["lower"] > 0) | (found["upper"] < 0)
    return (
        found["discovery"].iloc[:LIFTED].sum(),
        found["discovery"].iloc[LIFTED:].sum(),
        alone.iloc[:LIFTED].sum(),
        alone.iloc[LIFTED:].sum(),
    )


def discoveries():
    rows = []
    for design in (experiments.DESIGNS[name] for name in ("one", "alone")):
        counts = np.array([_counts(name, design) for name in experiments.panels_for(design)]).T
        for rule, (true, false) in (("discoveries", counts[:2]), ("each interval alone", counts[2:])):
            shares = false / np.maximum(true + false, 1)
            rows.append(
                [
                    design.title,
                    rule,
                    f"{shares.mean():.1%}",
                    f"{shares.max():.0%}",
                    f"{true.mean() / LIFTED:.0%}",
                ]
            )
    common.print_table(["series", "rule", "false", "worst panel", "lifts found"], rows)


if __name__ == "__main__":
    common.main(discoveries)
