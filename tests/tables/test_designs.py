"""Roll-outs, clusters, weights, arms, subgroups and other packages' input, from tables."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.cli import main
from tests.tables.helpers import read

pytestmark = [
    pytest.mark.slow,
    pytest.mark.quick_compile,
    pytest.mark.filterwarnings("ignore::jaxcausal.StudyWarning"),
]
TIMES, UNITS = 24, 48
UNIT, COLUMNS = np.arange(UNITS), {"outcome": "y", "time": "t", "unit": "u"}
TWELVE = np.where(UNIT < 12, 16, TIMES)


def table(starts=TWELVE, effects=3.0, extra=0.0, seed=0, **by_unit):
    rng, on = np.random.default_rng(seed), np.arange(TIMES)[:, None] >= starts
    y = rng.normal(100, 8, UNITS) + rng.normal(1, 1, (TIMES, 1)).cumsum(axis=0) + extra
    y += 0.5 * rng.normal(size=y.shape) + on * effects
    index = pd.MultiIndex.from_product([range(2000, 2000 + TIMES), UNIT], names=["t", "u"])
    columns = {name: np.tile(x, TIMES) for name, x in by_unit.items()}
    return pd.DataFrame({"y": y.ravel(), "on": 1 * on.ravel(), **columns}, index).reset_index()


def analyze(frame, method=None, **options):
    return jc.analyze(frame, method, **COLUMNS | {"treatment": "on"} | options)


def assert_finds(found, truth, width):
    assert found.lower < truth < found.upper < found.lower + width


@pytest.mark.parametrize("starts", [5 + 4 * (UNIT % 4), 4 + UNIT % 16], ids=["four starts", "sixteen"])
def test_a_rollout_uses_those_who_wait_and_names_the_cells_with_no_comparison(starts):
    study = analyze(table(starts))
    assert_finds(study.verdict.average, 3, 0.7)
    assert study.verdict.cells == np.sum(starts.max() - starts)
    assert f"From {2000 + starts.max()} on" in study.warnings[0]
    assert f"{UNITS * (TIMES - starts.max())} treated cells" in study.warnings[0]


def test_a_rollouts_width_does_not_follow_its_effect_and_its_parts_have_controls():
    starts = 5 + 4 * (UNIT % 4)
    growing = 50.0 + 5 * (np.arange(TIMES)[:, None] - starts)
    none, large = (analyze(table(starts, x)).verdict.average for x in (0, growing))
    assert large.upper - large.lower == pytest.approx(none.upper - none.lower, rel=0.1)
    study = analyze(table(starts, np.where(UNIT < 24, 1, 4), half=UNIT < 24), groups="half")
    np.testing.assert_allclose(study.effects_by("half")["value"], [4, 1], atol=0.4)
    assert study.event_study().loc[0, "value"] == pytest.approx(2.5, abs=0.5)


def regional(seed=0):
    shocks = np.random.default_rng(seed + 100).normal(size=(TIMES, 12)).cumsum(axis=0)
    return table(effects=0, extra=shocks[:, UNIT // 4], seed=seed, region=UNIT // 4, parity=UNIT % 2)


def test_clusters_widen_the_interval_and_their_absence_is_warned_of():
    plain, clustered = analyze(regional()), analyze(regional(), cluster="region")
    assert [x for x in plain.warnings if "--cluster region" in x] and "cluster" not in str(clustered.warnings)
    narrow, wide = (x.verdict.average for x in (plain, clustered))
    assert wide.value == pytest.approx(narrow.value) and wide.upper - wide.lower > 1.6 * (
        narrow.upper - narrow.lower
    )


def test_a_column_that_only_restates_the_treatment_or_cuts_across_it_is_no_cluster():
    frame = table(group=UNIT < 12, first=TWELVE, across=UNIT % 6, name=[f"n{x}" for x in UNIT])
    assert read(frame, **COLUMNS, treatment="on").warnings == ()


def test_a_method_whose_own_intervals_ignore_clusters_needs_calibration():
    with pytest.raises(jc.DataError, match=r"Robust synthetic control.*--cluster.*--calibrate"):
        analyze(regional(), jc.RobustSynth(), cluster="region", calibrate=False)


def test_weights_give_the_weighted_average_and_a_method_without_them_refuses():
    people = np.where(UNIT % 2, 900, 100)
    frame = table(effects=np.where(UNIT % 2, 1, 9), people=people)
    study = analyze(frame, weight="people")
    assert_finds(study.verdict.average, 1.8, 1)
    assert study.event_study().loc[0:, "value"].mean() == pytest.approx(study.verdict.average.value)
    treated = frame[frame["on"] == 1]
    assert study.verdict.observed / study.verdict.cells == pytest.approx(
        np.average(treated["y"], weights=treated["people"])
    )
    assert_finds(analyze(frame, weight="people", log=True).verdict.average, 1.8, 1.5)
    with pytest.raises(jc.DataError, match=r"CausalImpact does not take weight=.*'auto'.*'did'"):
        analyze(frame, jc.CausalImpact(), weight="people")
    with pytest.raises(jc.DataError, match=r"'people', row 0: '-100' is not a positive weight"):
        analyze(frame.assign(people=-frame["people"]), weight="people")


def with_arms():
    arm = np.select([UNIT < 6, UNIT < 12], ["A", "B"], "none")
    frame = table(effects=np.where(arm == "A", 5, -5), assigned=arm)
    return frame.assign(arm=frame["assigned"].where(frame["on"] == 1, "none"))


def test_each_arm_has_its_effect_and_each_pair_its_difference():
    study = analyze(with_arms(), treatment="arm", untreated="none")
    arms = study.arms()
    assert list(arms.index) == ["A", "B", "A - B"] and arms.attrs["interval"] == "calibrated"
    for name, truth in zip(arms.index, (5, -5, 10), strict=True):
        assert_finds(arms.loc[name], truth, 1.5)
    assert "A - B" in study.summary() and "pools the arms" in study.warnings[0]


@pytest.mark.parametrize(
    "options",
    [
        {"treatment": "arm"},
        {"treatment": "assigned", "untreated": "NONE", "start": 2016},
        {"treatment": "blank", "untreated": ""},
        {"treatment": "code", "untreated": 0},
    ],
)
def test_arms_may_be_spelled_in_several_ways(options):
    frame = with_arms()
    frame = frame.assign(
        blank=frame["arm"].replace("none", None), code=frame["arm"].map({"A": 1, "B": 2, "none": 0})
    )
    data, on = read(frame, **COLUMNS, **options), np.arange(TIMES)[:, None] >= TWELVE
    np.testing.assert_array_equal(list(data.arms.values()), [on & (UNIT < 6), on & (UNIT >= 6)])
    np.testing.assert_array_equal(data.treatment, on)


def test_pooled_codes_and_names_with_no_control_are_told():
    frame = with_arms()
    study = analyze(frame.assign(on=frame["on"] * (1 + (frame["u"] < 6))))
    assert "on or off" in study.warnings[0] and "--untreated 0" in study.warnings[0]
    with pytest.raises(jc.DataError, match="one treatment"):
        study.arms()
    with pytest.raises(jc.DataError, match=r"'A', 'B', 'C'.*--untreated"):
        read(frame.replace("none", "C"), **COLUMNS, treatment="arm")


def test_subgroups_have_calibrated_effects_and_differences():
    study = analyze(
        table(effects=np.where(UNIT % 2, 1, 4), size=np.where(UNIT % 2, "small", "large")), groups="size"
    )
    groups, difference = study.effects_by("size"), study.group_difference("size", "large", "small")
    assert_finds(groups.loc["large"], 4, 1.2)
    assert_finds(groups.loc["small"], 1, 1.2)
    last = difference.iloc[-1]
    assert last["average_lower"] < 3 < last["average_upper"] < last["average_lower"] + 1.5
    assert groups.attrs == difference.attrs == {"interval": "calibrated"} and "groups" in study.tables
    with pytest.raises(jc.DataError, match="'b' has no treated unit"):
        study.group_difference({"a": [0, 1], "b": [40]}, "a", "b")


@pytest.mark.parametrize("argument", ["first_treated", "treatment"])
@pytest.mark.parametrize("never", [0, None, np.inf, 9999, -1])
def test_a_column_of_starts_is_read_and_recognised(argument, never):
    starts = np.where(UNIT < 12, 10 + UNIT % 3, TIMES)
    frame = table(starts, first=[2000 + x if x < TIMES else never for x in starts])
    data = read(frame, **COLUMNS, **{argument: "first"})
    np.testing.assert_array_equal(data.treatment, np.arange(TIMES)[:, None] >= starts)
    assert bool(data.notices) == (argument == "treatment")


def test_starts_may_be_dates_and_must_not_change():
    frame = table().assign(t=lambda x: pd.to_datetime(x["t"].astype(str), format="%Y"))
    frame["first"] = pd.Series(pd.Timestamp("2016-01-01"), frame.index).where(frame["u"] < 12)
    for source in (frame, frame.to_csv(index=False)):
        np.testing.assert_array_equal(
            read(source, **COLUMNS, treatment="first").treatment.ravel(), frame["on"]
        )
    with pytest.raises(jc.DataError, match="changes over time for unit '0'"):
        read(frame.assign(first=frame["t"]), **COLUMNS, first_treated="first")


def test_repeated_cross_sections_are_told_a_remedy_that_works_with_survey_weights():
    people = pd.concat([table().assign(w=1.0), table().assign(w=3.0, y=lambda x: x["y"] + 4)])
    people["person"] = range(len(people))
    with pytest.raises(jc.DataError, match=r"cross-sections.*--unit.*--aggregate mean"):
        analyze(people, unit="person")
    data = read(people, **COLUMNS, treatment="on", aggregate="mean", weight="w")
    np.testing.assert_allclose(data.outcome.ravel(), table()["y"] + 3)
    np.testing.assert_allclose(data.weights, 4)


@pytest.mark.study
@pytest.mark.parametrize("method", [jc.SyntheticDiD(draws=0), jc.AugmentedSynth(draws=0, fixed_effects=True)])
def test_donors_that_come_and_go_keep_the_common_trend(method):
    frame = table(effects=5, first=np.r_[8 + UNIT[:12] % 6, np.linspace(-3, 16, 36).round()])
    stay = frame["t"] - 2000 - frame["first"]
    study = analyze(frame[stay.between(0, 9)], method, calibrate=False)
    assert study.verdict.average.value == pytest.approx(5, abs=0.6)
    apart = frame[(frame["u"] < 12) | ((frame["t"] < 2012) == (frame["u"] < 30))]
    with pytest.raises(jc.DataError, match="share no unit and no time"):
        analyze(apart, method, calibrate=False)


def test_the_command_takes_each_option_and_the_study_keeps_it(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxcausal.cli.cache.use_cache", lambda **_: None)
    frame = with_arms().assign(
        region=lambda x: x["u"] // 2,
        people=lambda x: 1 + x["u"] % 3,
        first=np.tile(2016 * (UNIT < 12), TIMES),
    )
    frame.to_csv(tmp_path / "in.csv", index=False)
    line = f"estimate {tmp_path}/in.csv --outcome y --time t --unit u --cluster region --weight people --json"
    assert main(f"{line} --first-treated first".split()) == 0
    pooled = json.loads(capsys.readouterr().out)["verdict"]
    assert main(f"{line} --treatment arm --untreated none --sensitivity --out {tmp_path}".split()) == 0
    result, loaded = json.loads(capsys.readouterr().out), jc.load(tmp_path / "study.jaxcausal")
    assert result["verdict"] == pooled == loaded.to_dict()["verdict"] and len(result["sensitivity"]) == 12
    assert [row["value"] for row in result["tables"]["arms"]] == pytest.approx(list(loaded.arms()["value"]))
    assert (loaded.data.cluster_name, loaded.data.weight_name) == ("region", "people")
    assert (tmp_path / "sensitivity.png").exists()
