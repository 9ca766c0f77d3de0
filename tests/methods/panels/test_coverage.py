"""With no effect, 95% intervals cover zero in designs where resampling units alone would not."""

import jax
import numpy as np
import pytest

import jaxcausal as jc
from tests.methods.panels.cases import KEY, treatment

pytestmark = pytest.mark.study
RUNS, TIMES, UNITS = 300, 14, 60
METHODS = {
    "did": jc.StaggeredDiD(draws=39),
    "sdid": jc.SyntheticDiD(draws=40),
    "jackknife": jc.SyntheticDiD(errors="jackknife"),
    "completion": jc.MatrixCompletion(0.01, draws=20),
}
# Who starts when, and how many units are still observed from time 10 on.
DESIGNS = {
    "even": (dict.fromkeys(range(20), 10), UNITS),
    "a pilot long before the rest": (dict.fromkeys(range(20), 13) | {0: 4}, UNITS),
    "one unit, and most donors leave": ({0: 10}, 16),
    "two controls": (dict.fromkeys(range(UNITS - 2), 10), UNITS),
}
CASES = [
    *((method, design) for method in METHODS for design in list(DESIGNS)[:2]),
    ("sdid", "one unit, and most donors leave"),
    ("sdid", "two controls"),
]


@pytest.mark.parametrize(("method", "design"), CASES)
def test_the_overall_interval_covers(method, design):
    (starts, staying), outcomes = DESIGNS[design], np.random.default_rng(0).normal(size=(RUNS, TIMES, UNITS))
    outcomes[:, 10:, staying:] = np.nan
    panels = jax.vmap(lambda outcome: jc.Panel(outcome, treatment(starts, TIMES, UNITS)))(outcomes)
    fits = jc.fit_many(METHODS[method], panels, KEY)
    overall = fits.effect.overall
    assert fits.ok.all() and np.isfinite(overall.upper).all()
    assert np.mean(overall.p_value > 0.05) > 0.9 and np.median(overall.sd) < 1.6 * np.std(overall.value)
