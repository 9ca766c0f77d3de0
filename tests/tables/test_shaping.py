"""Treatment, covariates and units on the grid."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.reading.request import Request
from jaxcausal.study.preparation import prepare
from jaxcausal.tables import DataError
from tests.tables.helpers import COLUMNS, DAYS, START, STORES, read, stores

FRAME = stores(treated=4)


def without(frame, store, *days):
    return frame[~((frame["store"] == store) & frame["date"].isin(DAYS[list(days)]))]


def prepared(method, frame=FRAME, matrices=None, **request):
    return prepare(frame, method, Request(**COLUMNS | {"treatment": "on"} | request), **matrices or {})


def test_absent_rows_take_treatment_and_covariates_from_their_surroundings():
    frame = FRAME.assign(
        weekday=FRAME["date"].dt.day_of_week, price=np.arange(len(FRAME)), on=FRAME["on"] * 2.5
    )
    request = COLUMNS | {"treatment": "on", "covariates": ["area", "weekday", "size", "price"]}
    full = read(frame, **request)
    gappy = read(without(without(frame, "Bath", 0, 29, 30, 35, 39), "Hull", 30, 39), **request)
    assert np.isnan(gappy.outcome).sum() == 7 and "7 absent rows" in gappy.notices[0]
    np.testing.assert_array_equal(gappy.treatment, full.treatment)
    for name, shape in (("area", (1, 10)), ("weekday", (40, 1)), ("size=large", (1, 10))):
        assert gappy.covariates[name].shape == shape
        np.testing.assert_array_equal(gappy.covariates[name], full.covariates[name])
    assert gappy.covariates["price"][35, 1] == full.covariates["price"][34, 1]


def test_a_switch_that_nothing_dates_is_reported():
    data = read(without(stores(), "Aberdeen", 30), **COLUMNS, treatment="on")
    assert data.treatment[:, 0].argmax() == 31
    assert "unit 'Aberdeen' at time 2024-01-31" in data.notices[-1] and "untreated" in data.notices[-1]


def test_a_covariate_is_never_invented_beside_an_outcome():
    frame = FRAME.copy()
    frame.loc[13, "area"] = np.nan
    assert np.argwhere(np.isnan(read(frame, **COLUMNS, covariates="area").covariates["area"])).tolist() == [
        [1, 3]
    ]


def test_text_becomes_indicators():
    frame = pd.DataFrame(
        {"t": range(5), "y": 1, "zone": ["NA", "eu", " EU", "Asia", "EU"], "hol": list("YNNYN")}
    )
    data = read(frame, covariates=["zone", "hol"])
    columns = {name: values[:, 0].tolist() for name, values in data.covariates.items()}
    assert columns == {"zone=EU": [0, 1, 1, 0, 1], "zone=NA": [1, 0, 0, 0, 0], "hol": [1, 0, 0, 1, 0]}


def test_units_sort_naturally_and_match_loosely():
    frame = pd.DataFrame({"t": [1, 2] * 3, "u": np.repeat(["10", "02", "1.0"], 2), "y": range(6)})
    data = read(frame, unit="u", treated=[2, "1"], start=2)
    assert data.units == ("1.0", "02", "10") and data.treatment[1].tolist() == [1, 1, 0]


def test_a_misspelt_unit_is_pointed_out():
    frame = FRAME.copy()
    frame.loc[16, "store"] = "Glasgwo"
    assert "misspelling of 'Glasgow'" in read(frame, **COLUMNS).notices[0]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"treated": "Glasgo", "start": START}, "no unit 'Glasgo'. Did you mean 'Glasgow'"),
        ({}, {"start": START}, "10 units. Name the treated"),
        ({}, {"treatment": "on", "start": START}, "not both"),
        ({}, {"unit": None}, "Duplicate rows.*--unit"),
        ({}, {"covariates": "sales"}, "is the outcome"),
        ({}, {"groups": "on"}, "changes over time for unit 'Aberdeen'"),
        ({"on": None}, {"treatment": "on"}, "column 'on', row 7: an empty cell is no treatment"),
        ({"area": "tbc"}, {"covariates": "area"}, "column 'area', row 7: 'tbc' is not a number"),
        ({"sales": 0}, {"log": True}, "row 7.*no logarithm"),
        ({"sales": np.inf}, {}, "row 7.*infinite"),
        ({"store": None}, {}, "row 7.*names no unit"),
    ],
)
def test_refusals(changes, options, message):
    frame = FRAME.astype(dict.fromkeys(changes, object))
    for name, value in changes.items():
        frame.loc[7, name] = value
    with pytest.raises(DataError, match=message):
        read(frame, **COLUMNS | options)


def test_outcomes_after_the_end_never_pass_silently_as_untreated():
    _, data = prepared(jc.CausalTransfer(), end=DAYS[34])
    assert data.lingering[35:, :4].all() and data.lingering.sum() == 20 and not data.treatment[35:].any()
    assert "20 values" in data.notices[-1]
    _, data = prepared(jc.CausalTransfer(), FRAME.assign(on=FRAME["on"] * (FRAME["date"] <= DAYS[34])))
    assert not data.lingering.any() and "--end 2024-02-04" in data.notices[-1]
    _, data = prepared(jc.RobustSynth(), end=DAYS[34])  # It learns from the pre-period alone.
    assert not data.lingering.any()


def test_the_method_names_its_own_columns():
    method, data = prepared(
        jc.CausalTransfer(effect=["size", "pre_outcome"], pre_period=5), covariates="area"
    )
    assert method.baseline == ("area",) and sorted(data.covariates) == ["area", "size=large"]
    _, data = prepared(jc.CausalTransfer(inference="bootstrap", clusters="size"))
    assert data.covariates["size"].tolist() == [[0, 1] * 5]
    _, data = prepared(jc.BayesianImputation(baseline=["area"]), covariates="size")
    assert "does not use 'size'" in data.notices[-1]
    with pytest.raises(DataError, match="one place only"):
        prepared(jc.CausalArima(log=True), log=True)


def test_a_spatial_graph_comes_from_a_column_or_from_labels(tmp_path):
    expected = np.array([[1, 0, 1, 0], [0, 1, 0, 1]] * 2, bool)
    np.testing.assert_array_equal(prepared(jc.SpatialImpact(region="size"))[0].graph, expected)
    labelled = pd.DataFrame(expected * 1, STORES[:4], STORES[:4]).iloc[[1, 0, 2, 3], [3, 1, 2, 0]]
    labelled.to_csv(tmp_path / "graph.csv", sep=";")
    for graph in (labelled, tmp_path / "graph.csv"):
        np.testing.assert_array_equal(
            prepared(jc.SpatialImpact(), matrices={"graph": graph})[0].graph, expected
        )
    with pytest.raises(DataError, match="'Bath' is not in graph"):
        prepared(jc.SpatialImpact(), matrices={"graph": labelled.iloc[1:]})
    assert "sorted order: 'Aberdeen', 'Bath'" in prepared(jc.SpatialImpact(graph=expected))[1].notices[-1]
