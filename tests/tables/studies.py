"""One small study of simulated data for each method: fitted afresh, or as saved in an earlier format version.

`python -m tests.tables.studies NAME ...` writes files of the current version. They show that old files still
open, so once a release has written a version they are never written again.
"""

import functools
import sys
import warnings
from pathlib import Path

import jaxcausal as jc
from jaxcausal.study.storage import VERSION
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
        case "structural":
            return jc.analyze(one, jc.StructuralImpact(trend="level", ar=0), **panel)
        case "design":
            arms = four["size"].where(four["on"] == 1, "none")
            design = {"cluster": "pair", "weight": "area", "untreated": "none", "timezone": "Asia/Tokyo"}
            table = four.assign(on=arms, pair=four.index % 10 // 2)
            return jc.analyze(table, jc.StaggeredDiD(), **panel, **design)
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


def oldest_file(name):
    return min(FOLDER.parent.glob(f"version*/{name}.jaxcausal"))


@functools.cache
def saved(name):
    return jc.load(oldest_file(name))


if __name__ == "__main__":
    for name in sys.argv[1:]:
        fitted(name).save(path := FOLDER.parent / f"version{VERSION}" / f"{name}.jaxcausal")
        path.with_suffix(".csv").write_text(fitted(name).to_frame("summary").to_csv())
