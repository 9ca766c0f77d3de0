"""One small study of simulated data for each method: fitted afresh, or as saved in format version 1.

`python -m tests.tables.studies [NAME ...]` writes the saved files. They show that old files still open, so
once a release has written this version they are never written again.
"""

import functools
import sys
import warnings
from pathlib import Path

import jaxcausal as jc
from jaxcausal.core.registry import BUILT_IN
from jaxcausal.tables import StudyWarning
from tests.tables.helpers import COLUMNS, DAYS, START, stores

FOLDER = Path(__file__).parent / "version1"


def _analyze(name):
    one, four = stores(), stores(treated=4)
    series = one[one["store"] == "Aberdeen"].assign(nearby=one["sales"][one["store"] == "Bath"].to_numpy())
    alone = {"outcome": "sales", "time": "date", "start": START, "covariates": "nearby"}
    panel = COLUMNS | {"treatment": "on"}
    staggered = four.mask(
        four["store"].isin(["Bath", "Derby"]) & (four["date"] < DAYS[34]), stores(treated=0)
    )
    match name:
        case "auto":
            return jc.analyze(staggered, **panel)
        case "transfer":
            method = jc.CausalTransfer(baseline=["area"], effect=["size"], inference="mle")
            return jc.analyze(four, method, **panel, groups="size")
        case "imputation":
            doses = four.assign(on=2 * four["on"])
            return jc.analyze(doses, jc.BayesianImputation(estimand="att"), **panel, covariates="area")
        case "arima":
            return jc.analyze(series, jc.CausalArima(max_order=(1, 1, 0, 0), differences=(0, 0)), **alone)
        case "reg-arima":
            return jc.analyze(series, jc.RegArima((1, 0, 0), inference="mle"), **alone, log=True)
        case "synth":
            return jc.analyze(one, jc.RobustSynth(), **COLUMNS, treated="Aberdeen", start=START)
        case "classic-synth":
            return jc.analyze(four, jc.ClassicSynth(), **panel, end=DAYS[36])
        case "augmented-synth":
            return jc.analyze(four, jc.AugmentedSynth(draws=20), **panel, covariates="area")
        case "sdid":
            return jc.analyze(staggered, jc.SyntheticDiD(), **panel)
        case "completion":
            return jc.analyze(staggered, jc.MatrixCompletion(draws=10), **panel)
        case "did":
            return jc.analyze(staggered, jc.StaggeredDiD("not-yet"), **panel)
        case "impact":
            return jc.analyze(one, jc.CausalImpact(draws=200), **panel)
        case "spatial":
            method = jc.SpatialImpact(region="size", draws=50, warmup=100, chains=2, test_draws=50)
            return jc.analyze(four, method, **panel)


@functools.cache
def fitted(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StudyWarning)
        return _analyze(name)


@functools.cache
def saved(name):
    return jc.load(FOLDER / f"{name}.jaxcausal")


if __name__ == "__main__":
    for name in sys.argv[1:] or BUILT_IN:
        fitted(name).save(FOLDER / f"{name}.jaxcausal")
        (FOLDER / f"{name}.csv").write_text(fitted(name).to_frame("summary").to_csv())
