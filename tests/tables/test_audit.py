"""The audit finds each kind of fault, blames the right place, and is silent on clean data."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal import audit
from jaxcausal.cli import main
from jaxcausal.core import registry
from jaxcausal.reading.dataset import read_dataset
from jaxcausal.reading.request import Request

START = 60
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxcausal.StudyWarning")]


def clean(seed=0, units=8, times=80):
    rng = np.random.default_rng(seed)
    sizes = np.append(100, np.append([70, 140], rng.uniform(60, 160, units))[: units - 1])
    values = sizes * (
        1 + 0.01 * rng.normal(size=(times, 1)).cumsum(0) + 0.03 * rng.normal(size=(times, units))
    )
    values[START:, 0] += 10
    return pd.DataFrame(values.round(1)).add_prefix("s").assign(t=range(times))


def dataset(frame, **options):
    return read_dataset(frame, Request(**{"time": "t", "treated": "s0", "start": START} | options))


def found(frame, method=None, **options):
    return audit.before_fit(dataset(frame, **options), method or jc.Auto())


@pytest.mark.parametrize("units", [1, 2, 3, 5, 12, 100])
def test_clean_data_give_no_finding(units):
    assert [found(clean(seed, units)) for seed in range(25)] == [[]] * 25


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(
    ("units", "parts", "how"),
    [
        (8, range(8), "sum"),
        (8, range(8), "mean"),
        (8, [0, 3, 4], "sum"),
        (8, [0, 3, 4], "mean"),
        (100, range(100), "sum"),
        (100, [0, 3, 4, 9], "sum"),
    ],
)
def test_a_sum_or_mean_is_found_by_its_numbers(units, parts, how, log):
    frame = clean(units=units)
    (finding,) = found(frame.assign(z=frame.iloc[:, list(parts)].agg(how, axis=1).round(1)), log=log)
    assert f"'z' is the {how} of the units 's0'" in finding and "(--exclude z)" in finding


def test_subtotals_and_their_total_are_all_found():
    frame = clean()
    north, south = frame.iloc[:, :4].sum(axis=1), frame.iloc[:, 4:8].sum(axis=1)
    findings = found(frame.assign(north=north, south=south, both=north + south))
    assert sorted(text.split("'")[1] for text in findings) == ["both", "north", "south"]


@pytest.mark.parametrize("units", [2, 4, 8, 40])
@pytest.mark.parametrize(("factor", "since"), [(0, START), (0, 74), (0.5, START), (2, 68)])
def test_a_control_that_collapses_or_jumps_is_named_with_its_time(units, factor, since):
    frame = clean(units=units)
    frame.loc[since:, "s1"] *= factor
    (finding,) = found(frame)
    assert f"Control 's1' is far outside its own history from {since} on" in finding
    assert found(frame, jc.CausalArima()) == found(frame, exclude="s1") == []


def test_a_shock_to_every_unit_is_no_fault():
    frame = clean()
    frame.iloc[START:, :8] *= 0.4
    frame.iloc[30, :8] *= 6
    assert found(frame) == []


@pytest.mark.parametrize(
    ("units", "unit", "factor"), [(8, "s0", 10), (8, "s0", 0.1), (8, "s5", 10), (3, "s0", -1)]
)
def test_a_slip_before_the_start_is_named_and_can_be_ignored(units, unit, factor):
    frame = clean(units=units)
    frame.loc[58, unit] *= factor
    (finding,) = found(frame)
    assert f"(--ignore {unit}@58)" in finding and found(frame, ignore=f"{unit}@58") == []


def test_covariates_that_cannot_be_estimated_and_units_beyond_the_controls():
    frame = clean().assign(holiday=lambda f: 1 * f["t"].isin([65, 66]), one=1)
    assert "(--ignore 65 --ignore 66)" in found(frame, covariates="holiday")[0]
    assert found(frame, jc.RegArima(), covariates="holiday") == []
    assert "'one' never varies" in found(frame, covariates="one")[0]
    high = clean().assign(s0=lambda f: f["s0"] + 90)
    assert "'s0' lies outside the controls' range" in found(high, jc.ClassicSynth())[0] and found(high) == []


def test_a_failed_fit_blames_the_unit_with_no_history():
    frame = clean().melt("t", var_name="u", value_name="y")
    frame["on"] = 1 * ((frame["u"] == "s2") | ((frame["u"] == "s0") & (frame["t"] >= START)))
    with pytest.raises(jc.DataError, match=r"--exclude s2") as error:
        jc.analyze(frame, jc.CausalImpact(), time="t", unit="u", outcome="y", treatment="on")
    assert "'s0'" not in str(error.value)


@pytest.mark.parametrize("name", registry.BUILT_IN)
def test_a_season_in_the_gaps_gets_an_option_that_the_method_takes(name):
    data, cls, noise = dataset(clean()), registry.method_class(name), np.random.default_rng(0).normal(size=80)
    assert audit.after_fit(data, cls(), noise) == []
    (finding,) = audit.after_fit(data, cls(), noise + 3 * (np.arange(80) % 7 < 2))
    assert "--set period=7" in finding
    if "--method" not in finding:
        assert registry.describe(cls).seasons(cls(period=7))[0] == 7


def test_gaps_that_drift_get_a_remedy():
    (finding,) = audit.after_fit(dataset(clean()), jc.CausalImpact(), np.sin(np.arange(80) / 12))
    assert "autocorrelated" in finding and "--set prior_level_weight=0.1" in finding


def test_the_command_gives_each_outcome_its_result_findings_and_return_on_spend(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr("jaxcausal.cli.cache.use_cache", lambda **_: None)
    frame = clean().melt("t", var_name="u", value_name="a")
    frame["spend"] = 3 + 4 * ((frame["u"] == "s0") & (frame["t"] >= START))
    frame["../b"] = 2 * frame["a"] * ((frame["u"] != "s3") | (frame["t"] < START))
    frame.to_csv(tmp_path / "in.csv")
    line = f"--time t --unit u --outcome a --outcome ../b --treated s0 --start {START} --cost spend --json"
    assert (
        main(["estimate", str(tmp_path / "in.csv"), *shlex.split(line), "--out", str(tmp_path / "out")]) == 0
    )
    first, second = json.loads(capsys.readouterr().out)["outcomes"].values()
    assert first["warnings"] == [] and "(--exclude s3)" in second["warnings"][0]
    assert first["return_on_spend"]["lower"] < 10 / 4 < first["return_on_spend"]["upper"] < 3.5
    assert first["return_on_spend"]["value"] == pytest.approx(first["cumulative"]["value"] / 80)
    assert jc.load(tmp_path / "out" / "a" / "study.jaxcausal").to_dict() == first
    assert len(list((tmp_path / "out").glob("[!.]*"))) == 2 and not (tmp_path / "b").exists()
