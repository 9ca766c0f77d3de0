"""`analyze(by=)` against a study of each part alone."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcausal as jc
from jaxcausal.cli import main
from jaxcausal.study import batch
from tests.support import count_compilations

COLUMNS = {"outcome": "sales", "time": "day", "unit": "store", "treated": "s0", "start": 50}
pytestmark = [
    pytest.mark.slow,
    pytest.mark.quick_compile,
    pytest.mark.filterwarnings("ignore::jaxcausal.StudyWarning"),
]


def product(name, lift=0.0, first=0, stores=7, seed=0):
    rng, days = np.random.default_rng([seed, *name.encode()]), np.arange(first, 60)
    sales = 50 + rng.normal(size=(len(days), 1)).cumsum(axis=0) + rng.normal(size=(len(days), stores))
    sales[days >= 50, 0] += lift
    frame = pd.DataFrame(sales, pd.Index(days, name="day")).add_prefix("s").rename_axis(columns="store")
    return frame.stack().rename("sales").reset_index().assign(product=name)


@pytest.fixture(scope="module")
def table():
    parts = [product("jam", 8), product("tea", first=17, stores=4), product("rye", -8), product("oat")]
    parts[2].loc[[8, 30], "sales"] = np.nan
    broken = product("figs").astype({"sales": object})
    broken.loc[9, "sales"] = "lots"
    late = product("nuts").query("store != 's0' or day < 50")
    return pd.concat([*parts, broken, late]).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def studies(table):
    return jc.analyze(table, **COLUMNS, by="product")


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found.to_frame("verdict"), expected.to_frame("verdict"), rtol=1e-6)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=1e-6)
    assert (found.notices, found.warnings) == (expected.notices, expected.warnings)


def test_each_study_is_that_of_its_rows_alone(table, studies, tmp_path):
    for name in ("jam", "rye", "tea"):
        assert_same(studies[name], jc.analyze(table, **COLUMNS, where={"product": name}))
    studies["TEA "].save(tmp_path / "tea.jaxcausal")
    assert jc.load(tmp_path / "tea.jaxcausal").verdict == studies["tea"].verdict


def test_failures_are_named_and_stop_no_other(table, studies):
    assert list(studies) == ["jam", "oat", "rye", "tea"]
    assert list(studies.failures) == ["figs", "nuts"]
    assert "'lots'" in studies.failures["figs"]
    frame = studies.to_frame()
    assert (list(frame.index[frame["discovery"]]), list(frame.index[frame["value"].isna()])) == (
        ["jam", "rye"],
        ["figs", "nuts"],
    )
    with pytest.raises(KeyError, match="The study of 'figs' failed"):
        studies["figs"]
    with pytest.warns(jc.StudyWarning, match="2 fits failed: 'figs', 'nuts'"):
        jc.analyze(table, **COLUMNS, by="product")
    with pytest.raises(jc.DataError, match=r"No study could be made.*no unit 's9'"):
        jc.analyze(table.query("product != 'figs'"), **COLUMNS | {"treated": "s9"}, by="product")
    with pytest.raises(jc.DataError, match="'store' has another use"):
        jc.analyze(table, **COLUMNS, by="store")


def test_a_few_effects_among_many_are_found_and_chance_ones_are_not(studies):
    many = pd.concat(product(f"p{i}", 8 * (i < 3)) for i in range(120))
    with count_compilations() as compiled:
        frame = jc.analyze(many, **COLUMNS, by="product").to_frame()
    assert len(compiled) <= 1  # For data with no gap.
    assert list(frame.index[frame["discovery"]]) == ["p0", "p1", "p2"]
    assert (frame["p_value"] < 0.05).sum() > 3
    above_floor = frame["p_value"] > frame["p_value"].min()
    adjusted = stats.false_discovery_control(frame["p_value"])
    np.testing.assert_allclose(frame["q_value"][above_floor], adjusted[above_floor])


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_named_method_is_calibrated_in_the_batch_in_turn_or_as_lanes(table, monkeypatch, platform):
    monkeypatch.setattr(batch, "default_platform", lambda: platform)
    rows, method = (
        table.query("product in ['jam', 'tea']").assign(year=2024),
        jc.RobustSynth(rank=2, ridge=0.01),
    )
    options = COLUMNS | {"log": True, "exclude": "s6"}
    found = jc.analyze(rows, method, **options, by=["year", "product"])
    assert list(found.to_frame()["interval"]) == ["calibrated"] * 2
    assert_same(found[2024, "jam"], jc.analyze(rows, method, **options, where={"product": "jam"}))


def test_wide_tables_and_times_that_run_across_are_split_too(table, studies):
    rows = table.query("product in ['jam', 'rye']").astype({"sales": float})
    wide = rows.pivot(index=["product", "day"], columns="store", values="sales").reset_index()
    found = jc.analyze(wide, time="day", treated="s0", start=50, by="product")
    assert found["jam"].verdict.total.value == pytest.approx(studies["jam"].verdict.total.value)
    across = (
        rows.assign(day=rows["day"] + 1950)
        .pivot(index=["product", "store"], columns="day", values="sales")
        .reset_index()
    )
    found = jc.analyze(across, **COLUMNS | {"start": 2000}, by="product")
    assert found["jam"].verdict.total.value == pytest.approx(studies["jam"].verdict.total.value)


def test_a_large_file_is_not_refused_for_repeating_its_times(tmp_path, monkeypatch, table):
    monkeypatch.setattr("jaxcausal.reading.rows._FIRST_CHECK", 1024)
    table.to_csv(tmp_path / "sales.csv", index=False)
    assert len(jc.analyze(tmp_path / "sales.csv", **COLUMNS, by="product")) == 4
    with pytest.raises(jc.DataError, match="study each with by="):
        jc.analyze(tmp_path / "sales.csv", **COLUMNS)


def test_the_command_writes_one_report(table, studies, tmp_path, capsys):
    table.replace({"oat": "<b>=oat"}).to_csv(tmp_path / "sales.csv", index=False)
    flags = [f"--{name}={value}" for name, value in COLUMNS.items()]
    with warnings.catch_warnings(action="default"):
        assert (
            main(
                [
                    "estimate",
                    str(tmp_path / "sales.csv"),
                    *flags,
                    "--by=product",
                    "--json",
                    f"--out={tmp_path}",
                ]
            )
            == 0
        )
    rows = {row["product"]: row for row in json.loads(capsys.readouterr().out)["table"]}
    assert rows["jam"]["value"] == pytest.approx(studies["jam"].verdict.average.value)
    assert (rows["nuts"]["value"], rows["nuts"]["discovery"]) == (None, False)
    page = (tmp_path / "report.html").read_text()
    assert "raised sales in 1 and lowered it in 1. 2 more could not" in page
    assert "&lt;b&gt;=oat" in page and "<b>=oat" not in page
    assert len(pd.read_csv(tmp_path / "studies.csv")) == 6
