"""What each method is given in a comparison or a plan. The fits themselves are left out."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.checks import comparison
from jaxcausal.cli import main
from jaxcausal.reading.request import Request
from jaxcausal.study import checking
from jaxcausal.study.comparing import by_name
from jaxcausal.study.preparation import prepare
from tests.tables.helpers import COLUMNS, STORES, read, series_text, stores
from tests.tables.studies import saved

pytestmark = pytest.mark.quick_compile
FLAGS = "--outcome sales --time date --unit store"


def unequal_stores():
    frame = stores(treated=4)
    return frame.assign(sales=frame["sales"] + 50 * frame["area"])


def study_of(method):
    method, data = prepare(unequal_stores(), method, Request(**COLUMNS, treatment="on"))
    return dataclasses.replace(saved("transfer"), method=method, data=data)


@pytest.fixture
def given(monkeypatch):
    """The method and the data of each fit that was asked for, which is then refused."""
    calls = []

    def refuse(method, data, *_, **__):
        calls.append((method, data))
        raise jc.DataError("Not fitted.")

    monkeypatch.setattr(comparison, "score", refuse)
    monkeypatch.setattr(checking, "power", refuse)
    return calls


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("jaxcausal.cli.cache.use_cache", lambda **_: None)

    def run(name, frame, line):
        frame.to_csv(tmp_path / "sales.csv", index=False)
        main([name, str(tmp_path / "sales.csv"), *f"{FLAGS} {line}".split()])
        assert "Not fitted" in capsys.readouterr().err

    return run


def test_one_methods_clusters_and_weights_are_no_regressors_of_another(given):
    study = study_of(jc.CausalTransfer(inference="bootstrap", clusters="size", weights="area"))
    with pytest.raises(jc.DataError, match="Not fitted"):
        study.compare({"own": "transfer", "other": "imputation"})
    (own, own_panel), (other, other_panel) = given
    assert list(own_panel.covariates) == ["area", "size"] and not other_panel.covariates
    assert own.baseline == other.baseline == ()


@pytest.mark.parametrize("method", [jc.SpatialImpact(region="size"), jc.CausalTransfer(["size"])])
def test_a_column_that_the_study_lacks_is_named(method):
    with pytest.raises(jc.DataError, match="names 'size', which the study lacks"):
        study_of(jc.RobustSynth()).compare([method])


def test_only_transfer_by_name_gets_the_default_baseline(given, command):
    for own, methods in (
        (jc.RobustSynth(), ["transfer", jc.CausalTransfer()]),
        (jc.CausalTransfer(), "transfer"),
    ):
        with pytest.raises(jc.DataError, match="Not fitted"):
            study_of(own).compare(methods)
    for setting in ("inference=mle", "pre_period=none"):
        command("compare", unequal_stores(), f"--treatment on --method transfer --set transfer.{setting}")
    assert [method.pre_period for method, _ in given] == [15, None, None, 15, None]


def test_power_on_an_untreated_table_has_the_baseline_that_the_estimate_will(given, command):
    command("power", unequal_stores(), "--method transfer --treated Bath")
    assert given[0][0].pre_period == 20


def test_a_weekly_season_keeps_the_weekends_on_the_grid_of_a_comparison(given, command):
    weekdays = stores().query("date.dt.day_of_week < 5")
    command("compare", weekdays, "--treatment on --method arima --set arima.period=7")
    assert len(given[0][1].outcome) == 40


def test_a_method_by_name_has_the_calendars_season():
    hours = pd.date_range("2024-01-01", periods=150, freq="h")
    for start, seasons in ((hours[144], 24), (hours[143], 1)):
        method = by_name("arima", read(series_text(hours), start=start), 0.95).method
        assert method.family.period == seasons


def test_a_plan_takes_treated_units_as_a_candidate_and_a_labelled_graph(monkeypatch):
    def power(method, data, seed, *, candidates):
        assert candidates == [("Hull", "Bath"), "Derby"] and np.argwhere(method.graph).tolist() == [
            [1, 7],
            [7, 1],
        ]
        raise jc.DataError("Not fitted.")

    monkeypatch.setattr(checking, "power", power)
    graph = pd.DataFrame([[0, 1], [1, 0]], *[[STORES[7], STORES[1]]] * 2)
    with pytest.raises(jc.DataError, match="Not fitted"):
        jc.plan(
            stores(), jc.SpatialImpact(), **COLUMNS, treated=["Hull", "Bath"], candidates="Derby", graph=graph
        )
