"""How often the audit speaks up on real panels in which nothing is wrong, and how often it finds a fault."""

import dataclasses

import numpy as np
import pandas as pd

import jaxcausal as jc
from bench import common
from bench.real import experiments
from jaxcausal import audit
from jaxcausal.reading.dataset import read_dataset
from jaxcausal.reading.request import Request

KINDS = {
    "controls": "Control",
    "totals": " is the |copy of",
    "outliers": "to be expected",
    "spells": "usual course",
}


def datasets(name, design, count):
    found = experiments.draw(name, experiments.DESIGNS[design], count)
    for outcome, treatment in zip(found.outcome, found.treatment, strict=True):
        frame = pd.DataFrame(outcome).add_prefix("u").assign(time=range(len(outcome)))
        treated = list(frame.columns[:-1][treatment.any(axis=0)])
        yield read_dataset(frame, Request(time="time", treated=treated, start=treatment.any(axis=1).argmax()))


def kinds_found(data):
    found = pd.Series(audit.before_fit(data, jc.Auto()), dtype=object)
    return [found.str.contains(pattern).any() for pattern in KINDS.values()]


def spoilt(data):
    """For each kind in turn: a control that halves, a total of five units, a tenfold slip, and a late dip."""
    halved, summed, slipped, dipped = (data.outcome.copy() for _ in KINDS)
    halved[data.history :, -1] /= 2
    summed[:, -1] = summed[:, :5].sum(axis=1)
    slipped[data.history - 3, 0] *= 10
    dipped[data.history - 3 : data.history, 0] *= 0.8
    return [dataclasses.replace(data, outcome=outcome) for outcome in (halved, summed, slipped, dipped)]


def false_experiments(count=40):
    rows = {}
    for name, kind in experiments.index()["set"].items():
        clean = [data for design in ("one", "five") for data in datasets(name, design, count // 2)]
        fired = np.array([kinds_found(data) for data in clean])
        caught = [[kinds_found(x)[i] for i, x in enumerate(spoilt(data))] for data in clean[::2]]
        group = "hard" if kind == "hard" else "tuning" if name in experiments.TUNING else "held out"
        rows[group, name] = [fired.any(axis=1).mean(), *fired.mean(axis=0), *np.mean(caught, axis=0)]
    frame = pd.DataFrame(rows, ["any", *KINDS, *(f"caught: {kind}" for kind in KINDS)]).T.sort_index()
    for table in (frame.droplevel(0), frame.groupby(level=0).mean()):
        common.print_table(
            ["panels", *table], [[name, *map("{:.0%}".format, x)] for name, x in table.iterrows()]
        )


if __name__ == "__main__":
    common.main(false_experiments)
