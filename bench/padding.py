"""What padding costs a warm fit of a table: `python -m bench.padding`.

Prop 99 is cut to 25 years and 33 states, the least of its size class, which has 55% more cells.
"""

import warnings
from functools import partial
from statistics import median
from unittest import mock

import pandas as pd

import jaxcausal as jc
from bench import common
from bench.first import COLUMNS
from jaxcausal.core import padding, registry
from jaxcausal.study.fitting import fit_table


def ratio(name, table):
    """The median over pairs of fits that run one after the other."""
    study = jc.analyze(table, registry.method_class(name)(), **COLUMNS, calibrate=False)
    padded = partial(fit_table, study.method, study.data, 0, False)
    plain = mock.patch.object(padding, "size_class", lambda size: size)(lambda: padded())
    plain()
    return median(common.timed(padded)[0] / common.timed(plain)[0] for _ in range(7))


def cost():
    warnings.simplefilter("ignore", jc.StudyWarning)
    table = pd.read_csv(common.data_folder() / "prop99.csv")
    table = table[(table["year"] < 1995) & table["state"].isin(sorted(set(table["state"]))[:33])]
    rows = [(f"`{name}`", f"{ratio(name, table):.2f}") for name in registry.BUILT_IN]
    common.print_table(("method", "padded time over unpadded"), rows)


if __name__ == "__main__":
    common.main(cost)
