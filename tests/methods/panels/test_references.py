"""Values that the R packages synthdid, augsynth, GeoLift and did print, and the papers' weights."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc

pytestmark = [
    pytest.mark.study,
    pytest.mark.quick_compile,
    pytest.mark.filterwarnings("ignore::jaxcausal.StudyWarning"),
]


def overall(study):
    return float(study.fit.effect.overall.value)


def weights(study):
    return study.to_frame("weights")["weight"]


def test_prop_99(data_dir):
    def analyze(method):
        return jc.analyze(
            data_dir / "prop99.csv", method, outcome="packs", time="year", unit="state", treatment="treated"
        )

    study = analyze(jc.SyntheticDiD())
    assert overall(study) == pytest.approx(-15.6054, abs=1e-4) and 8.4 < study.fit.effect.overall.sd < 9.8
    assert study.to_frame("time_weights")["weight"][1989].round(2).to_dict() == {
        1986: 0.37,
        1987: 0.21,
        1988: 0.43,
    }
    assert weights(study).head(3).round(2).to_dict() == {
        "Nevada": 0.12,
        "New Hampshire": 0.1,
        "Connecticut": 0.08,
    }
    assert overall(analyze(jc.SyntheticDiD(weights="none", draws=0))) == pytest.approx(-27.349, abs=5e-4)

    # MCPanel's range over its random folds is printed to one decimal.
    study = analyze(jc.MatrixCompletion(draws=0))
    assert -20.2 <= round(overall(study), 1) <= -19.9
    y, hidden = study.data.outcome, study.data.treatment != 0
    filled, threshold = y.copy(), study.fit.params["penalty"] * np.sum(~hidden) / 2
    for _ in range(5000):  # Soft-impute with two-way effects, at the penalty that was chosen.
        effects = filled.mean(axis=0) + filled.mean(axis=1, keepdims=True) - filled.mean()
        left, values, right = np.linalg.svd(filled - effects, full_matrices=False)
        filled = np.where(hidden, effects + left * np.maximum(values - threshold, 0) @ right, y)
    assert overall(study) == pytest.approx(np.mean((y - filled)[hidden]), abs=0.005)


def test_prop_99_matched_on_covariates(data_dir):
    predictors = [
        *(f"{x}:1980..1988" for x in ("lnincome", "retprice", "age15to24")),
        "beer:1984..1988",
        ("cigsale", [1975, 1980, 1988]),
    ]
    columns = {"outcome": "cigsale", "time": "year", "unit": "state", "treated": "California", "start": 1989}
    study = jc.analyze(
        data_dir / "estimators/prop99_covariates.csv", jc.ClassicSynth(predictors=predictors), **columns
    )
    published = pd.Series(
        {"Utah": 0.334, "Nevada": 0.234, "Montana": 0.199, "Colorado": 0.164, "Connecticut": 0.069}
    )
    np.testing.assert_allclose(weights(study)[published.index], published, atol=0.0025)
    before = pd.DataFrame(study.data.outcome[:19], columns=study.units)
    assert np.nanmax(study.fit.params["loss"]) <= np.mean(
        (before["California"] - before[published.index] @ published) ** 2
    )


def test_basque_matched_on_covariates(data_dir):
    table = pd.read_csv(data_dir / "basque.csv").query("regionno != 1")
    table["school_high"] += table.pop("school_post_high")
    schooling, sectors = (list(table.filter(like=x)) for x in ("school_", "sec_"))
    totals = table[schooling].sum(axis=1, min_count=1).groupby(table["regionno"]).transform("mean")
    table[schooling] = table[schooling].div(totals, axis=0)
    predictors = dict.fromkeys([*schooling, "invest"], (1964, 1969)) | {"gdpcap": (1960, 1969)}
    predictors |= dict.fromkeys(sectors, (1961, 1969)) | {"popdens": 1969}
    method = jc.ClassicSynth(predictors=predictors, loss_window=(1960, 1969))
    study = jc.analyze(table, method, outcome="gdpcap", time="year", unit="regionname", treatment="treated")
    assert weights(study).head(2).round(3).to_dict() == {"Cataluna": 0.851, "Madrid (Comunidad De)": 0.149}


def test_kansas(data_dir):
    table = pd.read_csv(data_dir / "estimators/kansas.csv").assign(gdp=lambda x: x["lngdpcapita"])
    logged = ["revstatecapita", "revlocalcapita", "avgwklywagecapita"]
    table[logged] = np.log(table[logged])

    def estimate(method, covariates=()):
        columns = {"outcome": "lngdpcapita", "time": "year_qtr", "unit": "state", "treatment": "treated"}
        return jc.analyze(table, method, **columns, covariates=covariates)

    assert overall(estimate(jc.ClassicSynth(placebos=0))) == pytest.approx(-0.029435, abs=1e-6)
    assert overall(estimate(jc.AugmentedSynth(draws=0))) == pytest.approx(-0.040063, abs=1e-6)
    covariates = ["gdp", *logged, "estabscapita", "emplvlcapita"]
    # augsynth also holds out all covariates but the last, which takes it to the next larger penalty.
    params = estimate(jc.AugmentedSynth(draws=0), covariates).fit.params
    theirs = params["penalties"][params["penalties"] > params["ridge"].max()].min()
    assert overall(estimate(jc.AugmentedSynth(theirs, draws=0), covariates)) == pytest.approx(
        -0.060937, abs=1e-6
    )


@pytest.mark.parametrize(("ridge", "expected"), [(np.inf, 155.556), (None, 156.805)])
def test_geolift(data_dir, ridge, expected):
    method = jc.AugmentedSynth(ridge, fixed_effects=True, draws=0)
    columns = {
        "outcome": "Y",
        "time": "date",
        "unit": "location",
        "treated": ["chicago", "portland"],
        "start": "2021-04-01",
    }
    study = jc.analyze(data_dir / "estimators/geolift_test.csv", method, **columns)
    assert overall(study) == pytest.approx(expected, abs=5e-4)
    interval = study.conformal().result
    assert interval.lower < expected < interval.upper


def test_mpdta(data_dir):
    table = pd.read_csv(data_dir / "estimators/mpdta.csv")
    table["on"] = table["first.treat"].between(1, table["year"])
    columns = {"outcome": "lemp", "time": "year", "unit": "countyreal", "treatment": "on"}
    study = jc.analyze(table, jc.StaggeredDiD(), **columns)
    found = study.to_frame("aggregates")
    assert found.at["simple", "value"] == pytest.approx(-0.039951, abs=1e-6)
    assert found.loc["dynamic", ["value", "sd"]].astype(float).round(4).tolist() == [-0.0772, 0.02]
    assert (
        round(found.at["group", "value"], 3) == -0.031
        and study.fit.params["pretrend_p_value"].round(3) == 0.168
    )
    expected = [0.0305, -0.0006, -0.0245, -0.0199, -0.051, -0.1373, -0.1008]
    assert study.event_study()["value"].round(4).to_dict() == dict(zip(range(-3, 4), expected, strict=True))
    # The first cohort has a single year of history.
    for method in (
        jc.SyntheticDiD(),
        jc.AugmentedSynth(fixed_effects=True, draws=20),
        jc.MatrixCompletion(draws=10),
    ):
        simple = jc.analyze(table, method, **columns).fit.aggregates["simple"]
        assert abs(simple.value + 0.04) < 2 * simple.sd < 0.1


def test_castle(data_dir):
    table = pd.read_csv(data_dir / "estimators/castle.csv")
    table["on"] = table["effyear"].between(1, table["year"])
    study = jc.analyze(
        table, jc.StaggeredDiD(), outcome="l_homicide", time="year", unit="state", treatment="on"
    )
    expected = [[0.110383, 0.038724], [0.110281, 0.03667], [0.108447, 0.036333], [0.074176, 0.031489]]
    found = study.to_frame("aggregates").loc[["simple", "dynamic", "group", "calendar"], ["value", "sd"]]
    np.testing.assert_allclose(found, expected, atol=1e-6)
