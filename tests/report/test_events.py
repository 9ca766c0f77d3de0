"""Event studies and campaigns recover known effects, whatever the method."""

import json

import numpy as np
import pytest

import jaxcausal as jc
from jaxcausal.cli import main
from tests import support
from tests.methods.panels.cases import KEY, TIMES, UNITS, analyze, as_table, outcomes, treatment

pytestmark = [
    pytest.mark.slow,
    pytest.mark.quick_compile,
    pytest.mark.filterwarnings("ignore::jaxcausal.StudyWarning"),
]
METHODS = [
    pytest.param(jc.ClassicSynth(), id="classic"),
    pytest.param(jc.StaggeredDiD(), id="did"),
    *(
        pytest.param(method, id=type(method).__name__, marks=pytest.mark.study)
        for method in (
            jc.RobustSynth(),
            jc.SyntheticDiD(),
            jc.AugmentedSynth(fixed_effects=True, draws=20),
            jc.MatrixCompletion(draws=10),
            jc.CausalTransfer(pre_period=4, inference="mle"),
            jc.CausalArima((0, 0, 0)),
        )
    ),
]


def growing(treated):
    """The effect is 100 at a unit's start, and gains 100 a time."""
    return as_table(outcomes(factor=0) + 100 * treated.cumsum(axis=0), treated)


@pytest.mark.parametrize("method", METHODS)
def test_effects_line_up_by_each_units_start(method):
    study = analyze(growing(treatment()), method)
    table = study.event_study()
    np.testing.assert_allclose(table.loc[0:, "value"], 100 * np.arange(1, 7), atol=5)
    assert table.loc[0:, "units"].tolist() == [5, 5, 5, 3, 3, 3] and table.loc[:-1, "value"].abs().max() < 5
    support.assert_verdicts_agree(table)
    assert len(study.plot("event_study").axes[0].lines[1].get_xdata()) == 6


@pytest.mark.parametrize("method", METHODS)
def test_each_campaign_has_its_own_effect(method):
    effect = np.zeros((TIMES, UNITS))
    effect[7:9, :3], effect[11:13, 1:5] = 100, 300
    study = analyze(as_table(outcomes(factor=0) + effect, effect > 0), method)
    table = study.campaigns()
    assert table[["first", "last", "times", "units"]].to_numpy().tolist() == [
        [2007, 2008, 2, 3],
        [2011, 2012, 2, 4],
    ]
    np.testing.assert_allclose(table["value"], [100, 300], atol=5)
    assert (table["lower"] > 0).all() and len(study.plot("campaigns").axes[0].get_yticks()) == 2


def test_refitted_cohorts_keep_the_studys_own_gaps_and_a_single_cohort_its_intervals():
    study = analyze(growing(treatment()), jc.ClassicSynth())
    gaps = study.data.outcome - np.asarray(study.fit.unit_counterfactuals)
    assert study.event_study().at[1, "value"] == pytest.approx(
        gaps[[9, 9, 9, 12, 12], range(5)].mean(), abs=1e-4
    )
    single = analyze(growing(treatment({0: 9, 1: 9})), jc.ClassicSynth())
    np.testing.assert_allclose(single.event_study()["upper"], single.calibrated.point.upper)
    assert single.campaigns().at[1, "upper"] == single.calibrated.overall.upper


def test_a_panel_estimators_event_study_keeps_its_values_and_takes_its_cohorts_calibrated_intervals():
    study = analyze(growing(treatment()), jc.StaggeredDiD(draws=20))
    own, found = study.to_frame("event_study"), study.event_study()
    assert (own.attrs, found.attrs) == ({"interval": "model"}, {"interval": "calibrated"})
    np.testing.assert_allclose(found["value"], own["value"])
    first = analyze(
        growing(treatment()).pipe(lambda x: x[~x["unit"].isin(x["unit"].unique()[3:5])]), study.method
    )
    assert found["upper"].iloc[-1] == pytest.approx(first.calibrated.point.upper[-1], rel=1e-3)
    assert (found["band_upper"] >= found["upper"]).all()


@pytest.mark.parametrize("method", METHODS[:-2])
def test_a_unit_treated_from_the_first_is_left_out_by_name(method):
    y, treated = outcomes(), treatment({0: 9, 1: 9, 7: 2})
    y[:2, 7] = np.nan
    with pytest.warns(jc.StudyWarning, match="first observation: '7'"):
        study = analyze(as_table(y, treated), method)
    without = analyze(as_table(y, treated).query("unit != 7"), method)
    assert study.units == without.units and study.to_dict()["overall"] == without.to_dict()["overall"]


def test_a_panel_leaves_such_a_unit_out_too():
    y, key = outcomes(), KEY
    for method in (jc.ClassicSynth(), jc.StaggeredDiD()):
        fits = [
            method.fit(jc.Panel(y + shift * (np.arange(UNITS) == 7), treatment({0: 9, 1: 9, 7: 0})), key)
            for shift in (0, 50)
        ]
        assert fits[0].ok and np.isnan(fits[0].unit_effects.value[7]) and fits[0].effect.active.sum() == 5
        assert fits[0].effect.overall.value == fits[1].effect.overall.value


def test_the_command_prints_and_writes_both(tmp_path, capsys):
    growing(treatment()).to_csv(tmp_path / "data.csv", index=False)
    flags = (
        "--method did --outcome y --time year --unit unit --treatment on --event-study --campaigns --no-cache"
    )
    main(["estimate", str(tmp_path / "data.csv"), *flags.split(), "--json", "--out", str(tmp_path)])
    result = json.loads(capsys.readouterr().out)
    assert result["event_study"][-1]["event"] == 5 and result["campaigns"][0]["first"] == 2008
    assert all(
        (tmp_path / f"{name}.{kind}").exists()
        for name in ("event_study", "campaigns")
        for kind in ("csv", "png")
    )
