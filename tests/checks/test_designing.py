"""The screen against dense algebra, the search against brute force, and whole designs."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcausal as jc
from jaxcausal.cli import main
from jaxcausal.designing import screening, search, trials

pytestmark = [
    pytest.mark.slow,
    pytest.mark.quick_compile,
    pytest.mark.filterwarnings("ignore::jaxcausal.StudyWarning"),
]
UNITS = 12
EVERY = np.ones(UNITS, bool)
RULES = search.Rules(1, (3,), (0, 1), np.inf, EVERY / UNITS, np.arange(1.0, 13), ~EVERY, EVERY, EVERY)


def history(times=80):
    """Stores 0 to 3 are quiet."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(times, UNITS)) * np.where(np.arange(UNITS) < 4, 1, 6)
    return pd.DataFrame(100 + rng.normal(size=(times, 1)).cumsum(0) + noise).add_prefix("s")


def test_the_screen_is_the_conditional_variance_of_each_cells_total():
    outcome, may_control = history().to_numpy(), np.arange(UNITS) % 5 > 0
    cells = np.array([[1, 1, 0, 2, 0, 0, 0, 0, 0, 0, 0, 0], [0, 2, 2, 0, 0, 1, 0, 0, 0, 1, 2, 0]], np.int8)
    sizes = outcome.mean(axis=0)
    cov, expected = screening._covariance(outcome, sizes, 8), []
    for design in cells:
        given = (design == 0) & may_control
        left = cov - cov[:, given] @ np.linalg.solve(cov[given][:, given], cov[given])
        weights = [sizes * (design == cell) / sizes[design == cell].sum() for cell in (1, 2)]
        expected.append(max(w @ left @ w for w in weights) ** 0.5)
    np.testing.assert_allclose(
        screening.errors(screening.build_screen(outcome, 8, may_control), cells), expected
    )


def test_evolution_finds_the_optimum_of_brute_force_within_every_limit():
    worth = np.random.default_rng(1).random(UNITS)
    rules = RULES._replace(
        sizes=(3, 4, 5), budget=24, must_treat=np.arange(UNITS) == 6, may_treat=np.arange(UNITS) != 1
    )
    everything, evolved = (
        search.search(lambda x: -((x > 0) @ worth), rules, n, 0, False) for n in (10**4, 300)
    )
    assert everything.tried == 45 + 120 + 210 and evolved.tried <= 300
    np.testing.assert_array_equal(evolved.candidates[0], everything.candidates[0])
    assert evolved.candidates[:, 6].all() and not evolved.candidates[:, 1].any()
    assert (evolved.candidates @ rules.costs).max() <= 24


def test_cells_are_disjoint_and_each_has_its_share():
    rules = RULES._replace(cells=2, sizes=(1, 2, 3), share=(0.15, 0.2), unit_shares=RULES.costs / 78)
    found = search.search(lambda x: x @ rules.costs, rules, 2000, 0, False).candidates
    shares = np.array([(found == cell) @ rules.unit_shares for cell in (1, 2)])
    assert len(found) > 20 and shares.min() >= 0.15 and shares.max() <= 0.2


def test_the_detectable_effect_is_the_textbooks_with_many_windows():
    errors = np.tile([0.01, -0.01], (1, 1, 1, 4))
    record = trials.Record(
        errors, 0 * errors + 0.0196, errors > 1, np.ones((1, 1, 1, 1)), np.array([1e6]), None
    )
    assert trials.detectable(record, 0.8).item() == pytest.approx(
        0.01 * (1.96 + stats.norm.ppf(0.8)), rel=1e-4
    )


def test_the_later_times_have_no_part_in_the_choice_and_lower_the_promise_if_they_are_noisy():
    frame = history()
    stormy = frame + 20 * np.random.default_rng(1).normal(size=frame.shape) * (frame.index >= 48)[:, None]
    calm, storm = (
        jc.design(x, time="index", wide=True, size=3, duration=6, shortlist=2) for x in (frame, stormy)
    )
    assert set(calm.best) < {"s0", "s1", "s2", "s3"}
    np.testing.assert_array_equal(calm.result.cells, storm.result.cells)
    assert storm.to_dict()["minimum_detectable"] > 4 * calm.to_dict()["minimum_detectable"]
    assert np.interp(
        calm.to_dict()["minimum_detectable"], calm.result.effects, calm.result.power[0, 0, 0]
    ) == pytest.approx(0.8, abs=0.01)


def test_the_command_that_a_design_prints_finds_the_lift_afterwards(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxcausal.cli.cache.use_cache", lambda **_: None)
    path, frame = (
        tmp_path / "my sales.csv",
        history(86).reset_index().melt("index", var_name="u", value_name="y"),
    )
    frame["price"] = np.where(frame["u"] == "s0", 100, 10)
    frame[frame["index"] < 80].to_csv(path)
    line = (
        "--time index --unit u --outcome y --size 2 --cells 2 --duration 6 --shortlist 2 --costs price "
        "--budget 50"
    )
    assert (
        main(["design", str(path), *line.split(), "--never-control", "s9", "--json", "--out", str(tmp_path)])
        == 0
    )
    plan = json.loads(capsys.readouterr().out)
    first, second = plan["best"]
    assert (
        len({*first, *second} - {"s0"}) == 4 and "jaxcausal design" in (tmp_path / "design.html").read_text()
    )
    frame.loc[frame["u"].isin(first) & (frame["index"] >= 80), "y"] *= 1.3
    frame.to_csv(path)
    command = shlex.split(plan["command"].splitlines()[0])
    assert main([*command[1:], "--json"]) == 0 and {"s9", *second} <= {*command, *first}
    assert json.loads(capsys.readouterr().out)["relative"]["value"] == pytest.approx(0.3, abs=0.07)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": 30}, "needs a history of 120"),
        ({"size": 11}, "None of the 12 sets"),
        ({"size": 1, "must_treat": ["s0", "s1"]}, "2 units must be treated"),
        ({"must_treat": "s0", "never_treat": "s0"}, "'s0' is also in never_treat"),
        ({"budget": 5}, "needs each unit's cost"),
        ({"budget": 5, "costs": {"s0": 1}}, "no cost for 's1'"),
        ({"share": 30}, "must be one share"),
    ],
)
def test_impossible_limits_are_explained(options, message):
    with pytest.raises(jc.DataError, match=message):
        jc.design(history(), time="index", wide=True, **options)


def test_the_minimum_detectable_effect_of_power_does_not_depend_on_the_grid():
    options = {"time": "index", "treated": "s0", "durations": 6}
    found = [
        jc.plan(history(), jc.RobustSynth(), effects=x, **options)
        for x in ([0.001, 0.002], [0.1, 0.2], [2, 5])
    ]
    sizes = [plan.result.minimum_detectable.item() for plan in found]
    assert sizes == pytest.approx([sizes[0]] * 3, rel=1e-6)
    around = jc.plan(
        history(), jc.RobustSynth(), effects=[0.99 * sizes[0], 1.01 * sizes[0]], **options
    ).result
    assert around.power[0, 0, 0] < 0.8 <= around.power[0, 0, 1]
